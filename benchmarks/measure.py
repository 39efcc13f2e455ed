"""Compiling, checking and timing contenders side by side."""

import statistics
import time
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

SHORT_SECONDS = 0.07
LONGEST_SECONDS = 10
"""After so long, a comparison that has had three rounds ends."""


@dataclass
class Program:
    function: object
    compile_seconds: float = 0.0
    temporary_bytes: int = 0
    inputs: tuple = ()
    samples: list = field(default_factory=list)

    def run(self):
        return jax.block_until_ready(self.function(*self.inputs))

    def at(self, *inputs):
        """The same compiled code, for other inputs."""
        return replace(self, inputs=inputs, samples=[])

    @property
    def seconds(self):
        return statistics.median(self.samples)


def compiled(function, *inputs):
    """Trace and compile from cold caches."""
    jax.clear_caches()
    start = time.perf_counter()
    executable = jax.jit(function).lower(*inputs).compile()
    elapsed = time.perf_counter() - start
    return Program(executable, elapsed, executable.memory_analysis().temp_size_in_bytes, inputs)


def interleave(programs, rounds, twice=False):
    """Run the programs in turn, so that a busy moment hits all of them alike.

    With `twice`, a short one is timed on its second call, and so not on what the last left behind.
    """
    for program in programs:
        program.run()
    deadline = time.perf_counter() + LONGEST_SECONDS
    for done in range(rounds):
        if done >= 3 and time.perf_counter() > deadline:
            return
        for program in programs:
            if twice and min(program.samples, default=0) < SHORT_SECONDS:
                program.run()
            start = time.perf_counter()
            program.run()
            program.samples.append(time.perf_counter() - start)


def difference(found, wanted):
    found, wanted = ravel_pytree(found)[0], ravel_pytree(wanted)[0]
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))


def mean_without_best(ratios):
    """The geometric mean, without our best ratio, so that no one workload carries it."""
    return statistics.geometric_mean(sorted(ratios)[1:] or ratios)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
