"""relaxad beside its peers on each workload, at equal tableau and steps."""

import math
import statistics

import jax
import jax.numpy as jnp

from .contenders import (
    BY_HAND,
    DECLARED,
    DEFAULT,
    EVERY_STEP,
    PLAIN,
    PROJECTED,
    SCAN,
    contenders,
    forward_mode_diffrax,
    ours,
)
from .measure import compiled, difference, interleave, table


def _jvp(loss):
    return lambda inputs: jax.jvp(loss, (inputs,), (jax.tree.map(jnp.cos, inputs),))


def _jacfwd(loss):
    """In four parameters, each of which moves all the inputs."""

    def moved(parameters, inputs):
        def move(x):
            return x + sum(p * jnp.cos(k * x) for k, p in enumerate(parameters))

        return loss(jax.tree.map(move, inputs))

    return lambda inputs: jax.jacfwd(moved)(jnp.zeros(4), inputs)


TRANSFORMS = {"forward": lambda loss: loss, "jvp": _jvp, "jacfwd": _jacfwd, "gradient": jax.grad}
MODES = tuple(TRANSFORMS)


def _programs(work):
    programs = {}
    timed = dict.fromkeys((DECLARED, PROJECTED, DEFAULT), MODES)
    timed[EVERY_STEP] = "forward", "gradient"
    for name, final_state in contenders(work).items():
        for mode in timed.get(name, ["gradient"]):
            # diffrax's checkpointed adjoint has no forward mode.
            pushes = name == DEFAULT and mode in ("jvp", "jacfwd")
            loss = work.loss(forward_mode_diffrax(work) if pushes else final_state)
            programs[name, mode] = compiled(TRANSFORMS[mode](loss), work.inputs)
    return programs


def _check_agreement(work, programs):
    """The relaxed contenders run one scheme and the plain ones another; relaxad can run both."""
    plain = work.loss(ours(work, None))
    unrelaxed = {mode: jax.jit(TRANSFORMS[mode](plain))(work.inputs) for mode in MODES}
    relaxed = {mode: programs[DECLARED, mode].run() for mode in MODES}
    is_double = jnp.finfo(work.y0.dtype).bits == 64
    for (name, mode), program in programs.items():
        # Bisection on entropy values has no answer to float32's roundoff.
        if name == BY_HAND and not is_double:
            continue
        is_plain = name in (DEFAULT, EVERY_STEP, SCAN)
        # Projection has no twin, and each library chooses its own adaptive steps.
        same_steps = name != PROJECTED and not (is_plain and work.saves)
        error = difference(program.run(), (unrelaxed if is_plain else relaxed)[mode])
        if not error <= (1e-7 if same_steps and is_double else 5e-2):
            raise SystemExit(f"{work.name}: the {mode} of {name} is off by {error:.1e}")


def measure(work, rounds):
    """For each contender: times in seconds, and the gradient's compile time and memory."""
    programs = _programs(work)
    _check_agreement(work, programs)
    interleave(programs.values(), rounds, twice=True)
    found = {}
    for (name, mode), program in programs.items():
        found.setdefault(name, {})[mode] = program.seconds
        if mode == "gradient":
            found[name] |= {"compile": program.compile_seconds, "bytes": program.temporary_bytes}
    return found


RATIOS = {
    "gradient": (DECLARED, "gradient"),
    "forward solve": (DECLARED, "forward"),
    "JVP": (DECLARED, "jvp"),
    "`jacfwd`": (DECLARED, "jacfwd"),
    "compile time": (DECLARED, "compile"),
    "gradient, plain entropy": (PLAIN, "gradient"),
    "projection: gradient": (PROJECTED, "gradient"),
    "projection: forward solve": (PROJECTED, "forward"),
    "projection: JVP": (PROJECTED, "jvp"),
    "projection: `jacfwd`": (PROJECTED, "jacfwd"),
    "projection: compile time": (PROJECTED, "compile"),
    "gradient by hand": (BY_HAND, "gradient"),
}


def over_diffrax(found, name, key):
    """NaN for what was not measured."""
    best = min(found[peer].get(key, math.inf) for peer in (DEFAULT, EVERY_STEP))
    return found.get(name, {}).get(key, math.nan) / best


def report(results):
    summary = []
    for label, quantity in RATIOS.items():
        values = [over_diffrax(found, *quantity) for found in results.values()]
        known = [value for value in values if not math.isnan(value)]
        values.append(statistics.geometric_mean(known) if known else math.nan)
        summary.append([label, *("" if math.isnan(x) else f"{x:.2f}" for x in values)])
    rows = [
        [
            workload,
            name,
            *(f"{1e3 * row[mode]:.3g}" if mode in row else "" for mode in MODES),
            f"{row['compile']:.1f}",
            f"{row['bytes'] / 1e6:.3g}",
        ]
        for workload, found in results.items()
        for name, row in found.items()
    ]
    header = ["workload", "contender", *(f"{mode}, ms" for mode in MODES), "compile, s", "MB"]
    first = table(["over diffrax's best", *results, "geometric mean"], summary)
    return first + "\n\n" + table(header, rows)
