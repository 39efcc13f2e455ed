"""How the gradient's time and memory grow, each as a ratio of interleaved runs."""

import jax
import jax.numpy as jnp

from .measure import compiled, difference, interleave, table
from .races.contest import OURS
from .races.pdes import front, ignition
from .workloads import burgers, pendulum, pendulums


def _gradient(work, **options):
    return compiled(jax.grad(work.loss(work.solver(**options))), work.inputs)


def _stiff(race):
    return race.ways[OURS][0].program(1e-6)


def _row(label, programs, rounds):
    interleave(programs, rounds)
    before, after = programs
    ratios = after.seconds / before.seconds, after.temporary_bytes / before.temporary_bytes
    return [label, *(f"{x:.3g}" for x in (*ratios, after.temporary_bytes / 1e6))]


def report(quick, rounds):
    growths = {
        "2,000 to 20,000 steps": (lambda n: _gradient(pendulum(n)), 2000, 20_000),
        "1,024 to 10,240 members": (lambda n: _gradient(pendulums(n, 100)), 1024, 10_240),
        "Burgers, 4,096 to 40,960 cells": (lambda n: _gradient(burgers(n, 200)), 4096, 40_960),
        "front, 2,000 to 20,000 cells": (lambda n: _stiff(front(n)), 2000, 20_000),
        "ignition, 40×40 to 126×126": (lambda n: _stiff(ignition(n)), 40, 126),
    }
    rows = [
        _row(label, list(map(make, sizes)), rounds)
        for label, (make, *sizes) in list(growths.items())[: 1 if quick else None]
    ]
    # Short steps keep the whole run before the shock.
    steps, checkpoints = (400, 40) if quick else (100_000, 700)
    long = burgers(steps=steps, dt=0.05 / steps)
    whole, thinned = _gradient(long), _gradient(long, checkpoints=checkpoints)
    error = difference(thinned.run(), whole.run())
    if not error < 1e4 * jnp.finfo(long.y0.dtype).eps:
        raise SystemExit(f"checkpoints changed the gradient by {error:.1e}")
    rows.append(_row(f"`checkpoints={checkpoints}`, {steps:,} steps", [whole, thinned], 1))
    return table(["change", "time", "memory", "MB after"], rows)
