"""The ways of relaxad and of diffrax."""

from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import relaxad

from .task import Way

FEW = 4
"""Up to so many numbers of a member, diffrax also tries forward mode."""


def by_relaxad(task, method, adaptive=True, more=lambda args: {}):
    """`more` gives any options that depend on a member's `args`."""

    def states(y0, args, setting):
        steps = {"rtol": setting, "atol": task.absolute * setting} if adaptive else {"dt": setting}
        given = {"t1": task.t1, "args": args, "method": method, "max_steps": task.max_steps}
        given["saveat"] = task.times if len(task.times) > 1 else None
        sol = relaxad.solve(task.f, y0, throw=False, **given | steps | task.options | more(args))
        ys = sol.y1 if sol.ys is None else sol.ys
        return jnp.where(sol.success, 1, jnp.nan).astype(ys.dtype) * ys, sol.num_steps

    label, settings = _steps(task, adaptive)
    way = Way(method + label, settings, task.by_jax(states))
    if not adaptive or "control_derivatives" in task.options:
        return way
    unchecked = replace(task, options=task.options | {"control_derivatives": False})
    return way._replace(unchecked=by_relaxad(unchecked, method, more=more))


def _steps(task, adaptive):
    return ("", task.tolerances) if adaptive else (", fixed steps", task.step_sizes)


def _whole_interval(task, solve, y0, args):
    saveat = diffrax.SaveAt(ts=task.times) if len(task.times) > 1 else diffrax.SaveAt(t1=True)
    return solve(0.0, task.t1, y0, args, saveat)


def by_diffrax(task, solver, adaptive=True, drive=_whole_interval):
    """With its default checkpoints, with every step kept in just enough room, and in forward mode.

    `drive` makes a member's calls of `solve`, and returns its saves and its number of steps.
    """
    label, settings = _steps(task, adaptive)

    def way(name, adjoint, max_steps, transform=jax.grad):
        def states(y0, args, setting):
            control = diffrax.PIDController(setting, task.absolute * setting)

            def solve(t0, t1, y0, args, saveat):
                sol = diffrax.diffeqsolve(
                    diffrax.ODETerm(task.f), solver, t0, t1, None if adaptive else setting, y0,
                    args, saveat=saveat, adjoint=adjoint, max_steps=max_steps, throw=False,
                    stepsize_controller=control if adaptive else diffrax.ConstantStepSize(),
                )  # fmt: skip
                factor = jnp.where(sol.result == diffrax.RESULTS.successful, 1, jnp.nan)
                return factor.astype(y0.dtype) * sol.ys, sol.stats["num_steps"]

            return drive(task, solve, y0, args)

        return Way(type(solver).__name__ + label + name, settings, task.by_jax(states, transform))

    def variants(steps):
        room = steps + 2
        found = [way(", every step kept", diffrax.RecursiveCheckpointAdjoint(room), room)]
        if ravel_pytree(task.varied)[0].size <= FEW:
            found.append(way(", forward mode", diffrax.ForwardMode(), room, jax.jacfwd))
        return found

    default = way("", diffrax.RecursiveCheckpointAdjoint(), task.max_steps)
    return default._replace(variants=variants)


def true_gradient(task, solver, tolerance, drive=_whole_interval):
    """By diffrax, in float64."""

    def widened(x):
        return jnp.asarray(x, jnp.promote_types(x.dtype, float))

    y0, args = jax.tree.map(lambda x: widened(jnp.asarray(x)), (task.y0, task.args))
    times = np.array(task.times, float)
    fine = replace(task, y0=y0, args=args, times=times, max_steps=16 * task.max_steps)
    return by_diffrax(fine, solver, drive=drive).program(tolerance).run()[0]
