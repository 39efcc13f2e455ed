"""relaxad beside its peers on each workload, at equal tableau and steps."""

import statistics

import jax
import jax.numpy as jnp

from .contenders import (
    BY_HAND,
    DECLARED,
    DEFAULT,
    EVERY_STEP,
    PLAIN,
    SCAN,
    contenders,
    forward_mode_diffrax,
    ours,
)
from .measure import compiled, difference, interleave, table

MODES = ("forward", "jvp", "gradient")


def _programs(work):
    def jvp(loss):
        return lambda inputs, tangents: jax.jvp(loss, (inputs,), (tangents,))

    programs, tangents = {}, jax.tree.map(jnp.cos, work.inputs)
    for name, final_state in contenders(work).items():
        loss = work.loss(final_state)
        programs[name, "forward"] = compiled(loss, work.inputs)
        programs[name, "gradient"] = compiled(jax.grad(loss), work.inputs)
        if name != EVERY_STEP:
            # diffrax's checkpointed adjoint has no forward mode.
            loss = work.loss(forward_mode_diffrax(work)) if name == DEFAULT else loss
            programs[name, "jvp"] = compiled(jvp(loss), work.inputs, tangents)
    return programs


def _check_agreement(work, programs):
    """The relaxed contenders run one scheme and the plain ones another; relaxad can run both."""
    unrelaxed = work.loss(ours(work, None))
    value, gradient = jax.jit(jax.value_and_grad(unrelaxed))(work.inputs)
    tolerance = 1e-7 if work.y0.dtype == jnp.float64 else 5e-2
    for (name, mode), program in programs.items():
        if name in (DECLARED, PLAIN, BY_HAND):
            wanted = programs[DECLARED, mode].run()
        else:
            wanted = {"forward": value, "gradient": gradient, "jvp": programs[SCAN, "jvp"].run()}[
                mode
            ]
        error = difference(program.run(), wanted)
        # Bisection on entropy values has no answer to float32's roundoff.
        if not error <= tolerance and (name != BY_HAND or work.y0.dtype == jnp.float64):
            raise SystemExit(f"{work.name}: the {mode} of {name} is off by {error:.1e}")


def measure(work, rounds):
    """For each contender: times in seconds, and the gradient's compile time and memory."""
    programs = _programs(work)
    _check_agreement(work, programs)
    interleave(programs.values(), rounds)
    found = {}
    for (name, mode), program in programs.items():
        found.setdefault(name, {})[mode] = program.seconds
        if mode == "gradient":
            found[name] |= {"compile": program.compile_seconds, "bytes": program.temporary_bytes}
    return found


def ratios(found):
    def best_diffrax(key):
        return min(found[DEFAULT][key], found[EVERY_STEP][key])

    own = found[DECLARED]
    return {
        "gradient over diffrax's": own["gradient"] / best_diffrax("gradient"),
        "the same, plain entropy": found[PLAIN]["gradient"] / best_diffrax("gradient"),
        "gradient over by hand": own["gradient"] / found[BY_HAND]["gradient"],
        "gradient over own forward": own["gradient"] / own["forward"],
        "compile over diffrax's": own["compile"] / best_diffrax("compile"),
    }


def report(results):
    by_workload = [ratios(found) for found in results.values()]
    summary = []
    for key in by_workload[0]:
        values = [row[key] for row in by_workload]
        summary.append([key, *(f"{v:.2f}" for v in [*values, statistics.geometric_mean(values)])])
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
    header = ["workload", "contender", "forward ms", "JVP ms", "gradient ms", "compile s", "MB"]
    return table(["ratio", *results, "geometric mean"], summary) + "\n\n" + table(header, rows)
