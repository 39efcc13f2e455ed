"""The CPU's limits, mathematics and memory, and how a program runs on it."""

import functools
from collections.abc import Container, Sequence
from typing import Any

import jax
import numpy as np

from ..arrays import Array
from ..code import Style, current
from ..compiler import Ensemble, Program, natively, why_trial_fails
from ..equations import evaluate, type_of
from ..functions import Parameter, define
from ..fusion import memory_of
from ..scalars import Register
from ..scratch import Room, Tenant
from ..target import Target, Workload, first_excess
from . import abi, blocks, entry, ffi, series
from .entry import CACHE_LINE
from .library import from_c, from_lapack, from_scipy
from .machine import lanes_for

# Where XLA overtakes, as `python -m benchmarks --only backends` measures it. Each is per member.
LARGEST_ARRAY = 2**16
LARGEST_PRODUCT = 2**15
"""The most multiplications of a product in native code, by default."""
LARGEST_SYSTEM = 512
"""The most entries of a state whose implicit stages are dense."""
LARGEST_TABLE = 256
"""The most entries of a shared, differentiated parameter, beyond the work that `f` does anyway."""
MOST_REPEATED = 2**22
"""The most entries in the copies of a parameter that only some axes of nested `vmap`s share."""

LARGEST_IN_LANES = 256
"""The largest state for which members share the lanes. A larger one fills them by itself, and
several would overflow the cache."""
LARGEST_SYSTEM_IN_LANES = 48
"""The same for the unknowns of a dense system. LAPACK is faster on larger ones, one member at a
time."""
LARGEST_TWICE_OVER = 8
"""The largest state for which members fill two registers. Its step mostly waits for results, and
the second fills the gaps."""
MOST_OWN_TWICE_OVER = 64
"""The same for the entries of the parameters and cotangents that each lane has to itself."""
MOST_UNROLLED_BESIDE_LOOPS = 16
"""The most entries that are unrolled in a program with loops. More pay only where they spare it all
loops."""

STACK_BUDGET = 2**18
"""The bytes of stack for all small arrays. The rest lie in a scratch buffer that XLA provides."""
LINES_PER_PAGE = 64
STAGGER = 19
"""The cache lines by which blocks are staggered. A load waits for any recent store to the same
place in another page."""

_SERIES = {
    "sin": functools.partial(series.sine, 0),
    "cos": functools.partial(series.sine, 1),
    "exp": series.exp,
    "expm1": series.expm1,
    "log": series.log,
    "log1p": series.log1p,
    "tanh": series.tanh,
    "pow": series.power,
}
_IN_SCIPY = {
    "digamma": "psi",
    "erf_inv": "erfinv",
    "erfcx": "erfcx",
    "bessel_i0e": "i0e",
    "bessel_i1e": "i1e",
    "igamma": "gammainc",
    "igammac": "gammaincc",
}

# An executable may be loaded before anything is solved. But until JAX has started, a refusal would
# keep it from starting, so an unknown version waits for the first solve, which can catch that.
if abi.is_known_version():
    ffi.register()


class Cpu(Target):
    """The host's processor, with members in SIMD lanes and on threads."""

    platform = "cpu"
    context = "i8* %scratch"
    fewest_moved = 256
    links_functions = has_lapack = True
    most_at_once = 64  # Not the number of threads, on which no result may depend.

    def why_unavailable(self) -> str | None:
        return _trial()

    def why_unsuited(self, work: Workload) -> str | None:
        """Prefer XLA where it can split one operation among cores. Both use the same LAPACK."""
        table, beside_lu = LARGEST_TABLE + 2 * work.cost.total, work.system**3 // 8
        return first_excess(
            ("unknowns in a dense system", work.state * bool(work.system), LARGEST_SYSTEM),
            ("entries in an array", work.cost.largest, max(LARGEST_ARRAY, beside_lu)),
            ("multiplications in a product", work.cost.product, max(LARGEST_PRODUCT, beside_lu)),
            ("entries in shared parameters", work.summed - work.patched, table),
            ("entries in shared tables", work.patched, work.calls * table),
            ("entries in copies of parameters", work.members * work.repeated, MOST_REPEATED),
        )

    def style(self, work: Workload) -> Style:
        lanes = lanes_for(work.itemsize)
        fits = work.state <= LARGEST_IN_LANES and work.system <= LARGEST_SYSTEM_IN_LANES
        if 2 * work.members >= lanes and fits:
            # A longer block of members waits longer for its slowest.
            is_tiny = work.copies * work.state <= LARGEST_TWICE_OVER
            is_light = is_tiny and work.own <= MOST_OWN_TWICE_OVER
            registers = 2 if work.is_regular and is_light and work.members >= 8 * lanes else 1
            return Style(registers * lanes, MOST_UNROLLED_BESIDE_LOOPS, True, registers)
        if work.cost.largest <= Style().most_unrolled:
            return Style()
        return Style(lanes, MOST_UNROLLED_BESIDE_LOOPS)

    def library(self, name: str, *operands: Register) -> Register:
        if name in _IN_SCIPY:
            return from_scipy(_IN_SCIPY[name], *operands)
        return from_c(name, *operands)

    def elementary(self, name: str, *operands: Register) -> Register:
        return _SERIES[name](*operands)

    def call_lapack(self, name: str, arguments: Sequence[Array]) -> None:
        from_lapack(name, [memory_of(x).address_of(x.offset) for x in arguments])

    def fits_stack(self, size: int, nbytes: int, is_passed: bool) -> bool:
        module = current().module
        has_room = module.stack_bytes + nbytes <= STACK_BUDGET
        return size == 1 or (size <= module.style.most_unrolled and has_room)

    def pitch(self, size: int, is_passed: bool) -> int:
        return 1

    def room(self, tenant: Tenant) -> Room:
        lines = -(-tenant.nbytes // CACHE_LINE)
        gap = (STAGGER - lines) % LINES_PER_PAGE * (2 * lines >= LINES_PER_PAGE)
        return Room(CACHE_LINE * (lines + gap))

    def scratch_address(self, name: str, tenant: Tenant, offset: int) -> dict[str, str]:
        return {name: f"getelementptr i8, i8* %scratch, i64 {offset}"}

    def call(self, program: Program, style: Style, arguments: Any, donated: Container[int]) -> Any:
        module, inputs = program.module(self, style), program.inputs(jax.tree.leaves(arguments))
        own = program.among_inputs(donated)
        parameters = [Parameter(type_of(jax.typeof(x))) for x in inputs]
        name, _ = define(module, functools.partial(evaluate, program), parameters, own)
        return program.unflatten(entry.call(module, name, inputs, program.out_avals, donated=own))

    def run_members(
        self, program: Program, style: Style, arguments: Any, ensemble: Ensemble
    ) -> list[Any]:
        module = program.module(self, style, ensemble.members)
        return blocks.call_for_each(module, program, arguments, ensemble)

    def sum(self, x: Any, axes: Sequence[int]) -> Any:
        if all(x.shape[axis] == 1 for axis in axes):
            return jax.lax.squeeze(x, axes)
        return natively(self, lambda x: jax.lax.reduce_sum(x, axes), x)


CPU = Cpu()


@functools.cache
def _trial() -> str | None:
    """Check by a call with a known result that XLA takes our handler."""
    if isinstance(runtime := ffi.register(), str):
        return runtime
    doubled = functools.partial(natively, CPU, lambda x: x + x)
    return why_trial_fails(doubled, np.int32(21), 42, jax.local_devices(backend="cpu")[0])
