"""Count what XLA would launch on an H100 for a step of a large grid. It needs no GPU.

pip install "jax[cuda]" && JAX_PLATFORMS=cpu python -m benchmarks.launches
"""

import math
import re

import jax
from jax.experimental import topologies

from .equal_steps import by_scan
from .measure import table
from .workloads import acoustics, shallow_water

H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
}
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?(%\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:,|$)", re.M)


def program_for_h100(function, inputs):
    card = " ".join(f"{name}: {value}" for name, value in H100.items())
    card = (
        f'platform_name: "CUDA" gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {card} }}'
    )
    topology = topologies.get_topology_desc("h100", "cuda", target_config=card, topology="1x1x1")
    place = jax.sharding.make_single_device_sharding(topology.devices[0])
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), inputs)
    return jax.jit(function).lower(types).compile().as_text()


def _count(body, state):
    """A loop's kernels, its inner tests, and the float64 entries that its kernels may move.

    A buffer that is larger than the state is a tape, of which one row counts.
    """

    def entries(types):
        shapes = re.findall(r"f64\[([\d,]+)\]", types)
        return sum(min(math.prod(map(int, x.split(","))), state) for x in shapes)

    instructions = _INSTRUCTION.findall(body)
    types = {name: own for name, own, *_ in instructions}
    kernels = [x for x in instructions if x[2] in ("fusion", "custom-call", "copy")]
    touched = (y for name, _, _, given in kernels for y in (name, *re.findall(r"%[\w.-]+", given)))
    tests = sum(x[2] in ("while", "conditional") for x in instructions)
    return len(kernels), tests, sum(entries(types[x]) for x in touched) / state


def _sweeps(work, final_state):
    """The two loops that move the most are the solve's and the adjoint's."""
    text = program_for_h100(jax.grad(work.loss(final_state)), work.inputs)
    bodies = dict(re.findall(r"^(%\S+) .*\{\n((?:  .*\n)+)", text, re.M))
    loops = [_count(bodies[x], work.y0.size) for x in re.findall(r"body=(%[\w.-]+)", text)]
    return sorted(loops, key=lambda x: x[2])[-2:]


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for work in acoustics(1024), shallow_water(1024):
        ways = work.solver(throw=False, backend="xla"), by_scan(work, jax.checkpoint)
        for sweep, ours, scan in zip(
            ("solve", "adjoint"), *(_sweeps(work, x) for x in ways), strict=True
        ):
            moved = f"{ours[2]:.0f}, {scan[2]:.0f}"
            rows.append([f"{work.name}, {sweep}", f"{ours[0]}, {scan[0]}", moved, ours[1]])
    print(table(["step", "kernels: ours, `scan`'s", "states read or written", "our tests"], rows))


if __name__ == "__main__":
    main()
