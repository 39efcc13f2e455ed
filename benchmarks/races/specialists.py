"""The peers that serve one kind of work: heyoka, CVODES and a hand-written integrating factor.

The first two get `terms(y, p, library)`, which gives `f` from their own symbols.
"""

import concurrent.futures
import copy
import importlib.util
import itertools
import os
import time

import jax
import jax.numpy as jnp
import numpy as np

from ..measure import Program
from .task import Way

LARGE = 40
"""Beyond so many equations, heyoka's compact mode is what compiles in reasonable time."""


def _built(build):
    """From a setting to its program, with the time that `build` takes for compile time."""

    def program(setting):
        start = time.perf_counter()
        gradient = build(float(setting))
        return Program(lambda: (gradient(), 0), time.perf_counter() - start)

    return program


def by_heyoka(task, terms):
    """Its variational equations. An ensemble runs in batches, on one thread or on all."""
    if not importlib.util.find_spec("heyoka"):
        return []
    import heyoka

    heyoka.llvm_state.set_diskcache_enabled(False)
    size, count = task.weights.size, np.shape(task.args)[-1] if np.ndim(task.args) else 0
    y = heyoka.make_vars(*(f"y{i}" for i in range(size)))
    rates = terms(y, [heyoka.par[i] for i in range(count)], heyoka)
    varied = heyoka.var_args.vars if task.in_start else heyoka.var_args.params
    weights, skipped = task.weights.ravel(), int(task.times[0] > 0)
    grid = np.array([0.0] * skipped + list(task.times))

    def integrator(kind, start, tolerance):
        heyoka.llvm_state.clear_memcache()
        system = heyoka.var_ode_sys(list(zip(y, rates, strict=True)), varied)
        return kind(system, start, tol=tolerance, compact_mode=len(system.sys) > LARGE)

    def slopes(found):
        """From states and sensitivities, with the members last, to the members' gradients."""
        states = weights[:, None] * found[:, :size]
        changes = found[:, size:].reshape(len(found), size, -1, found.shape[-1])
        return 2 * np.einsum("tim,tipm->mp", states, changes)

    def single(tolerance):
        own = integrator(heyoka.taylor_adaptive, np.ravel(task.y0), tolerance)
        start, own.pars[:] = own.state.copy(), np.ravel(task.args)[: len(own.pars)]

        def gradient():
            own.time, own.state[:] = 0.0, start
            found = own.propagate_grid(grid)[-1]
            return slopes(found[skipped:, :, None]) if len(found) == len(grid) else np.nan

        return gradient

    def in_batches(registers, threads):
        members, width = len(task.varied), registers * heyoka.recommended_simd_size()
        starts = np.broadcast_to(task.y0, (members, size))
        grids, pool = np.outer(grid, np.ones(width)), concurrent.futures.ThreadPoolExecutor()
        shares = np.array_split(np.arange(0, members, width), threads)

        def build(tolerance):
            first = integrator(heyoka.taylor_adaptive_batch, np.zeros((size, width)), tolerance)
            copies, unit = [copy.deepcopy(first) for _ in shares], first.state.copy()

            def batch(own, at):
                own.set_time(0.0)
                own.state[:] = unit
                own.state[:size] = starts[at : at + width].T
                if count:
                    own.pars[:] = task.args[at : at + width].T
                return own.propagate_grid(grids)[-1][skipped:]

            def share(own, places):  # heyoka's loop releases the GIL.
                return [batch(own, at) for at in places]

            def gradient():
                parts = (pool.map if threads > 1 else map)(share, copies, shares)
                return slopes(np.concatenate(list(itertools.chain(*parts)), axis=-1))

            return gradient

        return Way(f"batches of {width} on {threads} threads", tolerances, _built(build))

    tolerances = task.tolerances[::2]  # Its order changes about once a decade.
    if not task.member_axes:
        return [Way("Taylor", tolerances, _built(single))]
    first, *others = itertools.starmap(
        in_batches, itertools.product((1, 2, 4), {1, os.cpu_count() or 1})
    )
    return [first._replace(variants=lambda _: others)]


def by_cvodes(task, terms):
    """Through CasADi, which gives it the sparse Jacobian. The gradient is by its adjoint."""
    import casadi

    y, p = casadi.SX.sym("y", len(task.y0)), casadi.SX.sym("p", len(task.args))
    model = {"x": y, "p": p, "ode": casadi.vertcat(*terms(y, p, casadi))}

    def build(tolerance):
        options = {"reltol": tolerance, "abstol": task.absolute * tolerance}
        options |= {"linear_solver": "csparse", "max_num_steps": 10**5}
        flow = casadi.integrator("flow", "cvodes", model, 0, list(task.times), options)
        given = casadi.MX.sym("p", len(task.args))
        loss = casadi.sum2(casadi.DM(task.weights).T @ flow(x0=task.y0, p=given)["xf"] ** 2)
        gradient = casadi.Function("gradient", [given], [casadi.gradient(loss, given)])
        return lambda: gradient(task.args).full().ravel()

    return Way("BDF", task.tolerances, _built(build))


def by_integrating_factor(task, symbol, to_modes, to_grid):
    """RK4 in a `lax.scan`, with the linear part solved exactly. `symbol(args)` is that part's."""

    def program(dt):
        steps = int(np.ceil(task.t1 / dt))

        def states(y0, args, _):
            half = jnp.exp(symbol(args) * task.t1 / steps / 2)

            def rate(modes):
                return task.t1 / steps * to_modes(task.f.explicit(0, to_grid(modes), args))

            def step(v, _):
                first = rate(v)
                second = rate(half * (v + first / 2))
                third = rate(half * v + second / 2)
                fourth = rate(half * (half * v + third))
                return half**2 * (v + first / 6) + half * (second + third) / 3 + fourth / 6, None

            end, _ = jax.lax.scan(jax.checkpoint(step), to_modes(y0), length=steps)
            return to_grid(end), steps

        return task.by_jax(states)(dt)

    return Way("RK4", task.step_sizes, program)
