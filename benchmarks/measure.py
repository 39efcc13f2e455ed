"""Compiling, checking and timing contenders side by side."""

import statistics
import time
from dataclasses import dataclass, field

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

SHORT_SECONDS = 0.07


@dataclass
class Program:
    run: object
    compile_seconds: float
    temporary_bytes: int
    samples: list = field(default_factory=list)

    @property
    def seconds(self):
        return statistics.median(self.samples)


def compiled(function, *inputs):
    """Trace and compile from cold caches."""
    jax.clear_caches()
    start = time.perf_counter()
    executable = jax.jit(function).lower(*inputs).compile()
    elapsed = time.perf_counter() - start
    memory = executable.memory_analysis().temp_size_in_bytes
    return Program(lambda: jax.block_until_ready(executable(*inputs)), elapsed, memory)


def interleave(programs, rounds, warm=False, twice=False):
    """Run the programs in turn, so that a busy moment hits all of them alike.

    With `twice`, a short one is timed on its second call, and so not on what the last left behind.
    """
    for program in [] if warm else programs:
        program.run()
    for _ in range(rounds):
        for program in programs:
            if twice and min(program.samples, default=0) < SHORT_SECONDS:
                program.run()
            start = time.perf_counter()
            program.run()
            program.samples.append(time.perf_counter() - start)


def difference(found, wanted):
    found, wanted = ravel_pytree(found)[0], ravel_pytree(wanted)[0]
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
