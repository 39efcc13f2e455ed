"""Ensembles beside heyoka's batch mode and diffrax, at equal gradient error, and on two threads.

Each contender gets the loosest tolerance from which on the error stays below the goal.
"""

import concurrent.futures
import copy
import importlib.util
import itertools
import os
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import relaxad

from .contenders import ours
from .measure import Program, compiled, difference, interleave, table
from .workloads import Workload, pendulums

GOAL = 1e-6
TOLERANCES = np.geomspace(1e-3, 1e-12, 19)
MAX_STEPS = 512


class Fit(NamedTuple):
    """The gradient of the sum of squares of the states at `times`, in each member's own numbers."""

    terms: Callable
    """`f`, as a list, from the state and the rates. heyoka calls it with symbols."""
    starts: np.ndarray
    rates: np.ndarray
    times: np.ndarray

    @property
    def varies_rates(self):
        """If not, the gradient is in the starts."""
        return bool(self.rates.size)

    def by_jax(self, states):
        def f(t, y, rates):
            return jnp.stack(self.terms(y, rates))

        def loss(starts, rates, tolerance):
            return jnp.sum(jax.vmap(lambda *x: states(f, *x, tolerance))(starts, rates) ** 2)

        gradient = jax.jit(jax.grad(loss, int(self.varies_rates)))
        given = jnp.asarray(self.starts), jnp.asarray(self.rates)
        return lambda tolerance: lambda: jax.block_until_ready(gradient(*given, tolerance))


def _predation(y, k):
    return [k[0] * y[0] - k[1] * y[0] * y[1], k[3] * y[0] * y[1] - k[2] * y[1]]


def _henon_heiles(y, _):
    return [y[2], y[3], -y[0] - 2 * y[0] * y[1], -y[1] - y[0] * y[0] + y[1] * y[1]]


def _orbits(members):
    return np.random.default_rng(0).uniform(-0.2, 0.2, (members, 4))


def fits(members):
    rates = [1.5, 1, 3, 1] * np.exp(0.2 * np.random.default_rng(0).normal(size=(members, 4)))
    return {
        "Lotka-Volterra, in 4 rates": Fit(
            _predation, np.ones((members, 2)), rates, np.linspace(0.5, 10, 20)
        ),
        "Hénon-Heiles, in the start": Fit(
            _henon_heiles, _orbits(members), np.ones((members, 0)), np.array([20.0])
        ),
    }


def _by_relaxad(fit, method):
    def states(f, y0, rates, tolerance):
        given = {"saveat": fit.times, "rtol": tolerance, "atol": tolerance, "throw": False}
        return relaxad.solve(f, y0, t1=fit.times[-1], args=rates, method=method, **given).ys

    return fit.by_jax(states)


def _by_diffrax(fit, solver):
    every_step = diffrax.RecursiveCheckpointAdjoint(MAX_STEPS)

    def states(f, y0, rates, tolerance):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(f), solver, 0, fit.times[-1], None, y0, rates, max_steps=MAX_STEPS,
            stepsize_controller=diffrax.PIDController(tolerance, tolerance), throw=False,
            saveat=diffrax.SaveAt(ts=fit.times), adjoint=every_step,
        ).ys  # fmt: skip

    return fit.by_jax(states)


def _by_heyoka(fit, registers, threads):
    """Variational equations, in batches of so many SIMD registers. Its loop releases the GIL."""
    import heyoka

    (members, size), width = fit.starts.shape, registers * heyoka.recommended_simd_size()
    y = heyoka.make_vars(*(f"y{i}" for i in range(size)))
    terms = fit.terms(y, [heyoka.par[i] for i in range(fit.rates.shape[1])])
    varied = heyoka.var_args.params if fit.varies_rates else heyoka.var_args.vars
    system = heyoka.var_ode_sys(list(zip(y, terms, strict=True)), varied)
    grid, pool = np.outer([0, *fit.times], np.ones(width)), concurrent.futures.ThreadPoolExecutor()
    shares = np.array_split(np.arange(0, members, width), threads)

    def at(tolerance):
        first = heyoka.taylor_adaptive_batch(system, np.zeros((size, width)), tol=tolerance)
        integrators, unit = [copy.deepcopy(first) for _ in shares], first.state.copy()

        def batch(integrator, start):
            integrator.set_time(0.0)
            integrator.state[:] = unit
            integrator.state[:size] = fit.starts[start : start + width].T
            if fit.varies_rates:
                integrator.pars[:] = fit.rates[start : start + width].T
            return integrator.propagate_grid(grid)[-1][1:]

        def share(integrator, starts):
            return [batch(integrator, start) for start in starts]

        def gradient():
            parts = (pool.map if threads > 1 else map)(share, integrators, shares)
            found = np.concatenate(list(itertools.chain(*parts)), axis=-1)
            slopes = found[:, size:].reshape(len(fit.times), size, -1, members)
            return 2 * np.einsum("tim,tipm->mp", found[:, :size], slopes)

        return gradient

    return at


def _loosest(gradient_at, exact):
    """The first of three tolerances in a row that meet the goal, if there are such."""
    streak = []
    for tolerance in map(float, TOLERANCES):
        run = gradient_at(tolerance)
        streak = [*streak, run] if difference(run(), exact) <= GOAL else []
        if len(streak) == 3:
            return Program(streak[0], 0, 0)
    return None


def _race(fit, rounds):
    """Each library's least time, over its ways."""
    dopri8 = _by_diffrax(fit, diffrax.Dopri8())
    ways = {
        "relaxad": [_by_relaxad(fit, method) for method in ("Tsit5", "Verner8")],
        "diffrax": [_by_diffrax(fit, diffrax.Tsit5()), dopri8],
    }
    if importlib.util.find_spec("heyoka"):
        options = itertools.product((1, 2, 4), {1, os.cpu_count() or 1})
        ways["heyoka"] = [_by_heyoka(fit, *x) for x in options]
    exact = dopri8(1e-13)()
    programs = {
        name: [x for way in own if (x := _loosest(way, exact))] for name, own in ways.items()
    }
    interleave(list(itertools.chain(*programs.values())), rounds, twice=True)
    return {name: min(x.seconds for x in own) for name, own in programs.items()}


def _on_one_thread(function, inputs):
    with mock.patch.dict(os.environ, XLA_FLAGS="--xla_cpu_multi_thread_eigen=false"):
        return compiled(function, inputs)


def _twice_at_once(program):
    pool = concurrent.futures.ThreadPoolExecutor(2)
    return Program(lambda: list(pool.map(lambda _: program.run(), range(2))), 0, 0)


def _threads(work, rounds):
    """Two copies of the program for one thread show how much the machine has to give."""
    rows, loss = [], work.loss(ours(work, work.declared))
    for mode, function in ("solve", loss), ("gradient", jax.grad(loss)):
        one, shared = _on_one_thread(function, work.inputs), compiled(function, work.inputs)
        copies = _twice_at_once(one)
        interleave([one, shared, copies], rounds, twice=True)
        step = 1e9 * one.seconds / (len(work.y0) * work.steps)
        ratios = shared.seconds / one.seconds, copies.seconds / 2 / one.seconds
        rows.append([f"{work.name}: {mode}", f"{step:.0f}", *(f"{x:.2f}" for x in ratios)])
    return rows


def _henon_heiles_by_rrk(members):
    def energy(y, _):
        return jnp.sum(y**2) / 2 + y[1] * (y[0] ** 2 - y[1] ** 2 / 3)

    def f(t, y, _):
        return jnp.stack(_henon_heiles(y, None))

    law, starts = relaxad.Conserved(energy), jnp.asarray(_orbits(members))
    return Workload("Hénon-Heiles", f, law, starts, None, 0.1, 200, batched=True)


def report(quick, rounds):
    rows = []
    for name, fit in list(fits(64 if quick else 256).items())[: 1 if quick else None]:
        times = _race(fit, rounds)
        ratios = (times["relaxad"] / times.get(peer, np.nan) for peer in ("heyoka", "diffrax"))
        rows.append([name, f"{1e3 * times['relaxad']:.3g}", *(f"{x:.2f}" for x in ratios)])
    races = table(["gradient to 1e-6", "ms", "over heyoka", "over diffrax's best"], rows)
    works = [_henon_heiles_by_rrk(4096), pendulums(4096)][: 1 if quick else None]
    header = ["4,096 members", "one thread, ns a step", "all over one", "two copies, each"]
    return races + "\n\n" + table(header, [x for work in works for x in _threads(work, rounds)])
