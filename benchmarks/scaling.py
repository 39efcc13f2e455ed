"""How relaxad's gradient time grows, each time as a ratio of two interleaved runs."""

import jax

from . import workloads
from .contenders import ours
from .measure import compiled, difference, interleave, table


def _gradient(work, **options):
    return compiled(jax.grad(work.loss(ours(work, work.declared, **options))), work.inputs)


def report(quick, rounds):
    steps, rows = 20 if quick else 500, []
    wave, swing = workloads.burgers(steps=steps), workloads.pendulum(4 * steps)
    pairs = {
        "10× the steps, pendulum": ((swing, {}), (workloads.pendulum(40 * steps), {})),
        "10× the steps, Burgers": ((workloads.burgers(steps=steps // 10), {}), (wave, {})),
        "10× the unknowns, Burgers": ((wave, {}), (workloads.burgers(40960, steps), {})),
        "10× the batch, pendulums": tuple(
            (workloads.pendulums(n, steps // 2), {}) for n in (1024, 10240)
        ),
        "10× the batch, network": tuple((workloads.network(n, steps // 5), {}) for n in (64, 640)),
    }
    for work in (swing, wave):
        pairs[f"`max_steps` 10× the need, {work.name}"] = tuple(
            (work, {"max_steps": factor * (work.steps + 1)}) for factor in (1, 10)
        )
    for label, pair in list(pairs.items())[-1:] if quick else pairs.items():
        base, larger = (_gradient(work, **options) for work, options in pair)
        interleave([base, larger], rounds)
        rows.append(
            [label, f"{larger.seconds / base.seconds:.2f}", f"{larger.temporary_bytes / 1e6:.3g}"]
        )

    # Short steps keep the whole run before the shock.
    steps, checkpoints = (400, 40) if quick else (100_000, 700)
    long = workloads.burgers(steps=steps, dt=0.1 / steps)
    whole, thinned = _gradient(long), _gradient(long, checkpoints=checkpoints)
    error = difference(thinned.run(), whole.run())
    if not error < 1e4 * jax.numpy.finfo(long.y0.dtype).eps:
        raise SystemExit(f"checkpoints changed the gradient by {error:.1e}")
    interleave([whole, thinned], 1)
    label = f"`checkpoints={checkpoints}` over keeping all, Burgers, {steps:,} steps"
    rows.append(
        [label, f"{thinned.seconds / whole.seconds:.2f}", f"{thinned.temporary_bytes / 1e6:.3g}"]
    )
    return table(["change", "gradient time ratio", "MB"], rows)
