"""Running code in a new process."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

PRELUDE = """
import jax, numpy as np, relaxad

def gradient(rate, **options):
    def final(y0):
        return relaxad.solve(lambda t, y, _: rate * y * y, y0, t1=1.0, dt=0.01, **options).y1
    return jax.jit(jax.grad(final))

def check(found, rate):
    assert abs(found - 1 / (1 - rate / 2) ** 2) < 1e-4, found
"""


def run_python(code, *arguments, before=""):
    """What it prints, in a process of its own."""
    script = "\n".join([textwrap.dedent(before), PRELUDE, textwrap.dedent(code)])
    command = [sys.executable, "-W", "error::UserWarning", "-c", script, *map(str, arguments)]
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    root = Path(__file__).parents[1]
    done = subprocess.run(command, capture_output=True, text=True, cwd=root, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout
