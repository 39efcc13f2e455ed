"""Assemble a sample of kernels with NVIDIA's `ptxas`, and report their registers and spills.

    pip install nvidia-cuda-nvcc-cu12 && python tests/assemble.py

It needs no GPU. It fails if `ptxas` refuses or warns of a kernel, or if a thread's stack is large.
"""

import pathlib
import re
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import relaxad
from relaxad._backends.native.compiler import Ensemble, Program
from relaxad._backends.native.cuda import target as cuda
from relaxad._backends.native.rules import elementwise

MEMBERS = 1024
LARGEST_STACK = 8192
"""Bytes. The driver reserves so much for each of an H100's 270,000 threads, or 2.2 GB in all."""
CARDS = "sm_75", "sm_90"


def pendulum(t, y, gravity):
    return jnp.stack([-gravity * jnp.sin(y[1]), y[0]])


def energy(y, gravity):
    return y[0] ** 2 / 2 - gravity * jnp.cos(y[1])


def ring(t, y, damping):
    return (jnp.roll(y, 1) - jnp.roll(y, -2)) * jnp.roll(y, -1) - damping * y + jnp.exp(-y * y)


def scattered(t, y, damping):
    return jnp.fft.irfft(jnp.fft.rfft(y)).at[np.arange(300) % 7].add(damping * jnp.tile(y, 3))


def switched(t, y, rate):
    return jnp.where(y > 0.5, -rate, -y) * jnp.sin(rate * np.arange(100))[(90 * t).astype(int)]


BOUNCE = relaxad.Event(lambda t, y, _: y[1], 1, lambda t, y, _: -0.9 * y)
SOLVES = {
    "a law": (pendulum, np.ones(2), {"dt": 0.1, "entropy": energy}),
    "float32, events": (pendulum, np.ones(2, "float32"), {"rtol": 1e-4, "event": BOUNCE}),
    "switches, a table": (switched, np.ones(2), {"dt": 0.1}),
    "complex, checkpoints": (ring, np.ones(3, complex), {"dt": 0.1, "checkpoints": 4}),
    "stiff": (ring, np.ones(3), {"rtol": 1e-6, "method": "ESDIRK4", "saveat": [0.5]}),
    "24 entries": (ring, np.ones(24), {"rtol": 1e-6}),
    "blocks, a law": (ring, np.ones(2000), {"dt": 0.1, "entropy": relaxad.SquaredNorm()}),
    "blocks, scatters": (scattered, np.ones(100, "float32"), {"dt": 0.1}),
}


def gradient_of(f, y0, options):
    def final(y0, parameter):
        given = {"t1": 1.0, "args": parameter, "throw": False, "backend": "native"}
        return relaxad.solve(f, y0, **given, **options).y1.real.sum()

    inputs = np.tile(y0, (MEMBERS, 1)), y0.real[0]
    return jax.jit(jax.vmap(jax.grad(final, (0, 1)), (0, None))).trace(*inputs)


def every_function():
    """Each function that the rules take from libdevice, in both precisions."""
    names = {*elementwise._IN_LIBRARY, *elementwise._ELEMENTARY, "pow", "rem"} - {*cuda._LACKING}
    found = {name: getattr(jax.lax, name) for name in sorted(names) if hasattr(jax.lax, name)}
    binary = "atan2", "nextafter", "pow", "rem"

    def of_one(x):
        each = x.astype("float32"), x
        return [f(*y[: 1 + (name in binary)]) for name, f in found.items() for y in each]

    def of_all(x):
        program = Program.of(of_one, x[0])
        ensemble = Ensemble(MEMBERS, [0], [0] * len(program.out_avals), 1)
        return cuda.CUDA.call_for_each(program, cuda.UNROLLED, [x], ensemble)

    return jax.jit(of_all).trace(np.ones((MEMBERS, 2)))


def assemble(ptx, card):
    """The registers, and the bytes of stack and of spilled registers."""
    ptxas = next(x for path in sys.path for x in pathlib.Path(path).glob("nvidia/*/bin/ptxas"))
    with tempfile.TemporaryDirectory() as folder:
        pathlib.Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas, "--verbose", "--warning-as-error", f"--gpu-name={card}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    units = "registers", "bytes stack frame", "bytes spill stores"
    return [max(map(int, re.findall(rf"(\d+) {unit}", done.stderr))) for unit in units]


def main():
    jax.config.update("jax_enable_x64", True)
    kernels, to_ptx = {}, cuda.to_ptx
    cuda.to_ptx = lambda *given: kernels.setdefault(given, to_ptx(*given))
    programs = {name: lambda x=x: gradient_of(*x) for name, x in SOLVES.items()}
    print(f"{'kernels of':22} card   registers  stack, B  spills, B")
    for name, trace in (programs | {"the library": every_function}).items():
        kernels.clear()
        trace().lower(lowering_platforms=("cuda",))
        for card in CARDS:
            registers, stack, spills = np.max([assemble(x, card) for x in kernels.values()], 0)
            print(f"{name:22} {card} {registers:10} {stack:9} {spills:10}", flush=True)
            if stack > LARGEST_STACK:
                sys.exit(f"That stack is past the limit of {LARGEST_STACK} bytes.")


if __name__ == "__main__":
    main()
