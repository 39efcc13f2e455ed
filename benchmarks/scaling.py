"""How the gradient's time grows, each time as a ratio of interleaved runs."""

import jax
import jax.numpy as jnp

from .contenders import EVERY_STEP, contenders, ours
from .measure import compiled, difference, interleave, table
from .workloads import burgers, network, pendulum, pendulums


def _gradient(work, final_state):
    return compiled(jax.grad(work.loss(final_state)), work.inputs)


def _ours(work, **options):
    return _gradient(work, ours(work, work.declared, **options))


def _row(label, programs, rounds):
    """The programs are our small and large runs, then perhaps diffrax's."""
    interleave(programs, rounds)
    ratios = [
        f"{b.seconds / a.seconds:.2f}" for a, b in zip(programs[::2], programs[1::2], strict=True)
    ]
    return [label, *[*ratios, ""][:2], f"{programs[1].temporary_bytes / 1e6:.3g}"]


def report(quick, rounds):
    growths = {
        "steps: pendulum, 2,000 to 20,000": (pendulum, 2000),
        "steps: Burgers, 50 to 500": (lambda n: burgers(steps=n), 50),
        "unknowns: Burgers, 410 to 4,100": (lambda n: burgers(n, 200), 410),
        "unknowns: Burgers, 4,096 to 40,960": (lambda n: burgers(n, 200), 4096),
        "batch: pendulums, 1,024 to 10,240": (lambda n: pendulums(n, 100), 1024),
        "batch: network, 64 to 640": (lambda n: network(n, 50), 64),
    }
    rows = []
    for label, (make, size) in list(growths.items())[: 1 if quick else None]:
        works = make(size), make(10 * size)
        theirs = [_gradient(work, contenders(work)[EVERY_STEP]) for work in works]
        rows.append(_row(label, [*map(_ours, works), *theirs], min(rounds, 7)))
    for work in (pendulum(), burgers()):
        programs = [_ours(work, max_steps=factor * (work.steps + 1)) for factor in (1, 10)]
        rows.append(_row(f"`max_steps` ten times the need: {work.name}", programs, rounds))

    # Short steps keep the whole run before the shock.
    steps, checkpoints = (400, 40) if quick else (100_000, 700)
    long = burgers(steps=steps, dt=0.05 / steps)
    whole, thinned = _ours(long), _ours(long, checkpoints=checkpoints)
    error = difference(thinned.run(), whole.run())
    if not error < 1e4 * jnp.finfo(long.y0.dtype).eps:
        raise SystemExit(f"checkpoints changed the gradient by {error:.1e}")
    rows.append(_row(f"`checkpoints={checkpoints}`: Burgers, {steps:,} steps", [whole, thinned], 1))
    return table(["change", "time ratio", "diffrax's", "MB after"], rows)
