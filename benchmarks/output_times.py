"""Gradients through many output times: dense output and `saveat`, beside diffrax's `SaveAt`."""

import diffrax
import jax
import jax.numpy as jnp

import relaxad
from relaxad import problems

from . import workloads
from .contenders import TOLERANCES
from .measure import compiled, difference, interleave, table

MAX_STEPS = 1024
"""For both libraries."""


def systems():
    """Each with its number of times, which is ten or more for each step."""
    network = workloads.network()
    learned = {"f": network.f, "y0": network.y0[0], "args": network.args, "t1": 30.0}
    yield "Lotka-Volterra", problems.lotka_volterra() | {"t1": 30.0}, 3000
    yield "network", learned | {"entropy": network.declared}, 1500
    yield "Burgers", problems.burgers(256), 1000


def _solvers(system, times):
    f, y0, t1 = system["f"], system["y0"], system["t1"]

    def theirs(**options):
        given = {
            "saveat": diffrax.SaveAt(ts=times),
            "stepsize_controller": diffrax.PIDController(**TOLERANCES),
            "max_steps": MAX_STEPS,
        }
        start = diffrax.ODETerm(f), diffrax.Tsit5(), 0, t1, None, y0
        return lambda args: diffrax.diffeqsolve(*start, args, **given | options).ys

    def ours(args, **options):
        given = {"t1": t1, "method": "Tsit5", "max_steps": MAX_STEPS} | TOLERANCES
        return relaxad.solve(f, y0, args=args, **given | options)

    law = {"entropy": system["entropy"]}
    return {
        "diffrax": theirs(),
        "diffrax, every step": theirs(adjoint=diffrax.RecursiveCheckpointAdjoint(MAX_STEPS)),
        "`evaluate`": lambda args: ours(args, dense=True).evaluate(times),
        "the same, no derivative control": lambda args: ours(
            args, dense=True, control_derivatives=False
        ).evaluate(times),
        "`saveat`": lambda args: ours(args, saveat=times).ys,
        "`evaluate`, with the law": lambda args: ours(args, dense=True, **law).evaluate(times),
        "`saveat`, with the law": lambda args: ours(args, saveat=times, **law).ys,
    }, lambda args: ours(args).num_steps


def _row(name, system, count, rounds):
    args = jax.tree.map(jnp.asarray, system["args"])
    solvers, steps = _solvers(system, jnp.linspace(0, system["t1"], count))
    weights = jnp.linspace(0.5, 1.5, system["y0"].size)
    programs = {
        key: compiled(jax.grad(lambda args, solve=solve: jnp.sum(weights * solve(args) ** 2)), args)
        for key, solve in solvers.items()
    }
    for key, program in programs.items():
        error = difference(program.run(), programs["diffrax"].run())
        if not error < 1e-2:
            raise SystemExit(f"{name}: the gradient by {key} is off by {error:.1e}")
    interleave(programs.values(), rounds)
    best = min(programs.pop(key).seconds for key in ("diffrax", "diffrax, every step"))
    ratios = {key: f"{program.seconds / best:.2f}" for key, program in programs.items()}
    return {
        "system": name,
        "steps": steps(args),
        "times": count,
        "diffrax, ms": f"{1e3 * best:.3g}",
    } | ratios


def report(quick, rounds):
    rows = [_row(*case, rounds) for case in list(systems())[: 1 if quick else None]]
    return table(list(rows[0]), [list(row.values()) for row in rows])
