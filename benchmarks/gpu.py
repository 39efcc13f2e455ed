"""Gradients on a GPU, against size: RK4 with a law, beside diffrax and a `scan` without one."""

import concurrent.futures
import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

from relaxad._backends.native.cost import cost_of

from . import workloads
from .equal_steps import by_diffrax, by_scan
from .measure import Program, compiled, difference, interleave, table

STEPS = 50
FAMILIES = {
    "pendulums: members": (workloads.pendulums, [1, 100, 10_000, 1_000_000]),
    "Burgers: cells": (workloads.burgers, [256, 4096, 65_536]),
    "sound in 2-D: side": (workloads.acoustics, [64, 256, 1024]),
    "network of width 64: members": (workloads.network, [16, 1024]),
    "1,024 members: network's width": (functools.partial(workloads.network, 1024), [128, 512]),
}
TOLERANCES = {"float64": 1e-3, "float32": 1e-2}
"""How far a gradient may be from the `scan`'s. Keeping the law changes it by the method's error."""
LARGEST_IN_KERNEL = 2**16
"""Entries of one member's largest array. Beyond it, one block would hold up the whole run."""
OURS, PEERS = ("kernels", "XLA"), ("diffrax", "scan")


class Case(NamedTuple):
    family: str
    size: int
    dtype: str
    programs: dict
    """Futures, until they are compiled."""
    operations: int
    nbytes: int


def _limits(dtype, quick):
    """The bytes and the multiply-adds in a second, as a copy and a matrix product reach them."""
    side = 256 if quick else 8192
    x = jnp.ones((side, side), dtype)
    copy, product = (
        compiled(f, x) for f in (jnp.negative, lambda x: jnp.dot(x, x, precision="highest"))
    )
    interleave([copy, product], 9)
    return 2 * x.nbytes / min(copy.samples), side**3 / min(product.samples)


def _prepared(family, size, dtype, steps, pool):
    """Python traces the next case while the pool compiles this one."""
    work = FAMILIES[family][0](size, steps=steps)
    scan, member = by_scan(work, jax.checkpoint), work.y0[0] if work.batched else work.y0
    one_call = cost_of(jax.make_jaxpr(work.f)(0.0, member, work.args).jaxpr)
    ways = {
        "kernels": work.solver(backend="native", max_steps=steps + 8),
        "XLA": work.solver(backend="xla", max_steps=steps + 8),
        "diffrax": by_diffrax(work, diffrax.RecursiveCheckpointAdjoint(steps)),
        "scan": scan,
    }
    if one_call.largest > LARGEST_IN_KERNEL:
        del ways["kernels"]
    lowered = {k: jax.jit(jax.grad(work.loss(way))).lower(work.inputs) for k, way in ways.items()}
    programs = {
        name: pool.submit(lambda x=x: Program(x.compile(), inputs=(work.inputs,)))
        for name, x in lowered.items()
    }
    # The least that a gradient does: it takes each step twice, pulls it back, and keeps its state.
    operations = cost_of(jax.make_jaxpr(jax.grad(work.loss(scan)))(work.inputs).jaxpr).total
    return Case(family, size, dtype, programs, steps * operations, 2 * steps * work.y0.nbytes)


def _measured(case, rounds):
    programs = {name: x.result() for name, x in case.programs.items()}
    wanted = programs["scan"].run()
    for name, program in programs.items():
        if not (error := difference(program.run(), wanted)) < TOLERANCES[case.dtype]:
            raise SystemExit(f"{case[:3]}: the gradient by {name} is off by {error:.1e}.")
    interleave(list(programs.values()), min(rounds, 7))
    return {name: x.seconds for name, x in programs.items()}


def _row(case, seconds, limits):
    peer, ours = (min(seconds[x] for x in names if x in seconds) for names in (PEERS, OURS))
    least = {"bandwidth": case.nbytes / limits[0], "arithmetic": case.operations / limits[1]}
    bound = max(least, key=least.get)
    return [
        *(case.family, f"{case.size:,}", case.dtype),
        *(f"{1e3 * seconds[x]:.3g}" for x in PEERS),
        *(f"{seconds[x] / peer:.2g}" if x in seconds else "" for x in OURS),
        f"{ours / least[bound]:,.1f}, {bound}",
    ]


def _plot(results, path):
    families, dtypes = (list(dict.fromkeys(case[i] for case, _ in results)) for i in (0, 2))
    figure = Figure((3 * len(families), 3 * len(dtypes)), layout="constrained")
    axes = figure.subplots(len(dtypes), len(families), squeeze=False)
    for dtype, row in zip(dtypes, axes, strict=True):
        for family, ax in zip(families, row, strict=True):
            own = [
                (x.size, times) for x, times in results if (x.family, x.dtype) == (family, dtype)
            ]
            for name in *OURS, *PEERS:
                sizes = [size for size, times in own if name in times]
                times = [1e3 * times[name] for _, times in own if name in times]
                ax.loglog(sizes, times, "o-" if name in OURS else "s--", label=name)
            ax.set(xlabel=family, ylabel=f"ms for a gradient in {dtype}")
    axes[0, 0].legend()
    figure.suptitle(jax.devices()[0].device_kind)
    figure.savefig(path, dpi=100)


def report(quick, rounds, out):
    chosen = [
        (k, size, dtype) for dtype in TOLERANCES for k, x in FAMILIES.items() for size in x[1]
    ]
    if quick:
        chosen = [("Burgers: cells", 256, dtype) for dtype in TOLERANCES]
    cases = []
    with concurrent.futures.ThreadPoolExecutor() as pool:
        for family, size, dtype in chosen:
            # The peers get the precision in products that a law gives us.
            with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
                cases.append(_prepared(family, size, dtype, 5 if quick else STEPS, pool))
    limits, results = {dtype: _limits(dtype, quick) for dtype in TOLERANCES}, []
    for case in cases:
        with jax.enable_x64(case.dtype == "float64"):
            results.append((case, _measured(case, rounds)))
    _plot(results, out / "gpu.png")
    header = ["work", "size", "dtype", *(f"{x}, ms" for x in PEERS)]
    header += [*(f"{x} over the faster peer" for x in OURS), "our best over the device's limit"]
    rates = (
        f"{k}: {x / 1e9:,.0f} GB/s, {y / 1e9:,.0f} G multiply-adds/s"
        for k, (x, y) in limits.items()
    )
    rows = [_row(case, seconds, limits[case.dtype]) for case, seconds in results]
    return f"Limits in {'; in '.join(rates)}.\n\n{table(header, rows)}"
