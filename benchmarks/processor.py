"""How well a solve uses the processor: one thread beside hand-written C, and all beside one."""

import concurrent.futures
import ctypes
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import relaxad

from .measure import Program, compiled, interleave, table
from .workloads import Workload


def _energy(y, _=None):
    return jnp.sum(y**2) / 2 + y[1] * (y[0] ** 2 - y[1] ** 2 / 3)


def _henon_heiles(members, steps):
    def f(t, y, _):
        return jnp.stack([y[2], y[3], -y[0] - 2 * y[0] * y[1], -y[1] - y[0] ** 2 + y[1] ** 2])

    starts = jnp.asarray(np.random.default_rng(0).uniform(-0.2, 0.2, (members, 4)))
    y0, law = starts if members > 1 else starts[0], relaxad.Conserved(_energy)
    return Workload("Hénon-Heiles", f, law, y0, None, 0.1, steps, batched=members > 1)


def _in_c(work, lanes):
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("henon_heiles.c"), Path(folder, "solve.so")
        flags = ["-O3", "-march=native", "-shared", "-fPIC", f"-DLANES={lanes}"]
        subprocess.run(["cc", *flags, source, "-o", library], check=True)
        solve = ctypes.CDLL(str(library)).solve
    starts = np.array(work.y0).reshape(-1, 4)

    def run():
        states = starts.copy()
        solve(
            ctypes.c_void_p(states.ctypes.data), len(states), work.steps, ctypes.c_double(work.dt)
        )
        return states

    if not np.allclose(*map(jax.vmap(_energy), (run(), starts)), rtol=1e-9, atol=0):
        raise SystemExit("The loop in C does not keep the energy.")
    return Program(run)


def _on_one_thread(function, inputs):
    with mock.patch.dict(os.environ, XLA_FLAGS="--xla_cpu_multi_thread_eigen=false"):
        return compiled(function, inputs)


def _row(members, steps, rounds):
    """Two copies of the program for one thread show how much the machine has to give."""
    work, pool = _henon_heiles(members, steps), concurrent.futures.ThreadPoolExecutor(2)
    loss = work.loss(work.solver())
    one, shared = _on_one_thread(loss, work.inputs), compiled(loss, work.inputs)
    copies = Program(lambda: list(pool.map(lambda _: one.run(), range(2))))
    widths = [4, 8] if work.batched else [1]
    in_c = [_in_c(work, lanes) for lanes in widths if shutil.which("cc")]
    interleave([one, shared, copies, *in_c], rounds, twice=True)
    ratios = [one.seconds / min((x.seconds for x in in_c), default=np.nan)]
    ratios += [shared.seconds / one.seconds, copies.seconds / 2 / one.seconds]
    return [members, f"{1e9 * one.seconds / members / steps:.0f}", *(f"{x:.2f}" for x in ratios)]


def report(quick, rounds):
    rows = [_row(*size, rounds) for size in [(4096, 200), (1, 50_000)][: 1 if quick else None]]
    return table(["members", "ns a step", "over C", "all threads over one", "two copies"], rows)
