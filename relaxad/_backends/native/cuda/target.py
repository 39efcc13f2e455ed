"""An NVIDIA GPU's limits, mathematics and memory, and how a program runs on it."""

import functools
import math
import sys
from collections.abc import Container, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ..code import Style, Unsupported, current, style
from ..compiler import Ensemble, Program, why_trial_fails, with_axis
from ..scalars import DOUBLE, Register, call
from ..scratch import Room, Tenant
from ..target import Target, Workload, first_excess
from ..team import Team
from . import shared_memory
from .block import ThreadBlock
from .entry import Buffer, Launch, custom_call, write_kernel
from .intrinsics import WARP
from .ptx import KERNEL, LIBDEVICE_PREFIX, to_ptx

IS_DEFAULT = False
"""Whether `backend="auto"` takes kernels. Set it once `pytest --device gpu` has passed on a GPU."""

# What a block should take on. These are estimates: no GPU has measured them.
LARGEST_ARRAY = 2**14
LARGEST_PRODUCT = 2**16
"""The most multiplications of a product in a kernel, by default."""
LARGEST_SYSTEM = 64
"""The most unknowns of a dense linear system."""
LARGEST_SPARSE = 512
"""The most unknowns of a sparse one, which a single thread solves."""
MOST_COPIED = 2**26
"""The most entries in all members' own copies of parameters and of their cotangents."""

# What a single thread should, in entries of its largest array. These are estimates too.
LARGEST_FOR_THREAD = 32
LARGEST_IN_CROWD = 256
"""The largest array for one thread, if there are so many members that a thread for each fills the
card."""
CROWD = 2**13

MOST_THREADS = 512
"""The most threads in a block. Each then still has 128 registers."""
STATE_PER_THREAD, ARRAY_PER_THREAD = 2, 32
"""The entries of the state, or of the largest array, for which a block gets another thread."""

LARGEST_IN_REGISTERS = 4
"""The largest state whose stages and Jacobian nearly fit a thread's 255 registers."""
UNROLLED, WITH_LOOPS = Style(1, 16, has_members=True), Style(1, 8, has_members=True)
"""The most entries that are unrolled. With more, `ptxas` reports stacks of tens of kilobytes, and
is slow."""
ALIGNMENT = 256
"""The alignment of scratch memory, in bytes. A warp's float64 numbers then fill two whole lines of
the cache."""
MOST_TERMS = 256
"""The terms of a sum over members that one thread adds."""

_RENAMED = {"erf_inv": "erfinv"}
_LACKING = "digamma", "bessel_i0e", "bessel_i1e", "igamma", "igammac"


def in_blocks(threads: int) -> Style:
    """A block of so many threads for each member. That is a power of two, and at least a warp."""
    return WITH_LOOPS._replace(threads=threads)


class Cuda(Target):
    """An NVIDIA GPU, with a member in each thread or in each block."""

    platform = "cuda"
    context = "i8* %scratch, i64 %thread"
    fewest_moved = math.inf
    links_functions = False
    most_at_once = sys.maxsize

    @functools.cached_property
    def device(self) -> Any:
        """One of this process's GPUs. It has none if it only compiles for another machine."""
        try:
            return jax.local_devices(backend="cuda")[0]
        except RuntimeError:
            return None

    def why_unavailable(self) -> str | None:
        return self.device and _trial(self)

    def why_unsuited(self, work: Workload) -> str | None:
        if not IS_DEFAULT or self.device is None:
            return 'a GPU takes native kernels only with `backend="native"`'
        copied = work.members * (work.summed + work.repeated)
        return first_excess(
            ("entries in an array", work.cost.largest, LARGEST_ARRAY),
            ("multiplications in a product", work.cost.product, LARGEST_PRODUCT),
            ("unknowns in a dense system", work.system, LARGEST_SYSTEM),
            ("unknowns in a sparse system", work.sparse, LARGEST_SPARSE),
            ("entries in copies of parameters", copied, MOST_COPIED),
        )

    def style(self, work: Workload) -> Style:
        state, largest = work.copies * work.state, max(work.cost.largest, work.system**2)
        if largest <= (LARGEST_IN_CROWD if work.members >= CROWD else LARGEST_FOR_THREAD):
            return UNROLLED if state <= LARGEST_IN_REGISTERS else WITH_LOOPS
        wanted = max(state // STATE_PER_THREAD, largest // ARRAY_PER_THREAD, WARP)
        return in_blocks(min(1 << (wanted - 1).bit_length(), MOST_THREADS))

    def team(self, style: Style) -> Team:
        return ThreadBlock(style.threads) if style.threads > 1 else Team()

    def library(self, name: str, *operands: Register) -> Register:
        if name in _LACKING:
            raise Unsupported(f"a GPU's library lacks the function `{name}`")
        dtype, name = operands[0].dtype, _RENAMED.get(name, name)
        return call(f"{LIBDEVICE_PREFIX}{name}{'' if dtype == DOUBLE else 'f'}", dtype, *operands)

    def fits_stack(self, size: int, nbytes: int, is_passed: bool) -> bool:
        """Whether a block lies on the stack. Only those do that can end in registers.

        The driver reserves a stack for each thread that the card can hold, outside XLA's memory.
        """
        return size <= style().most_unrolled and not is_passed

    def pitch(self, size: int, is_passed: bool) -> int:
        """The distance between a block's entries. The card itself interleaves the stacks."""
        is_apart = style().threads > 1 or self.fits_stack(size, 0, is_passed)
        return 1 if is_apart else current().module.members

    def room(self, tenant: Tenant) -> Room:
        """A block's part of scratch memory.

        Threads are not in step, so a byte must belong to the same one in every tenant.
        """
        if style().threads > 1:
            return shared_memory.room(tenant)
        nbytes = tenant.nbytes * current().module.members
        return Room(-(-nbytes // ALIGNMENT) * ALIGNMENT, layout=tenant.itemsize)

    def scratch_address(self, name: str, tenant: Tenant, offset: int) -> dict[str, str]:
        if style().threads > 1:
            return {name: f"getelementptr i8, i8* %scratch, i64 {offset}"}
        return {
            f"{name}.own": f"mul i64 %thread, {tenant.itemsize}",
            f"{name}.offset": f"add i64 {name}.own, {offset}",
            name: f"getelementptr i8, i8* %scratch, i64 {name}.offset",
        }

    def call(self, program: Program, style: Style, arguments: Any, donated: Container[int]) -> Any:
        leaves, outputs = jax.tree.leaves(arguments), [Buffer(x, None) for x in program.out_avals]
        alone = Ensemble(1, [None] * len(leaves), [], 1, donated)
        return program.unflatten(self._run(program, style, leaves, alone, outputs))

    def run_members(
        self, program: Program, style: Style, arguments: Any, ensemble: Ensemble
    ) -> list[Any]:
        outputs = [
            Buffer(with_axis(aval, axis or 0, ensemble.members), axis or 0)
            for aval, axis in zip(program.out_avals, ensemble.out_axes, strict=True)
        ]
        return self._run(program, style, jax.tree.leaves(arguments), ensemble, outputs)

    def sum(self, x: Any, axes: Sequence[int]) -> Any:
        """Stage a sum as a tree of fixed shape, with a launch for each level."""
        x = jax.lax.collapse(jnp.moveaxis(x, axes, range(len(axes))), 0, len(axes))
        if len(x) == 1 or not x.size:
            return x.sum(0)
        groups = -(-len(x) // MOST_TERMS)
        terms = -(-len(x) // groups)
        padded = jnp.pad(x, [(0, terms * groups - len(x))] + [(0, 0)] * (x.ndim - 1))
        columns = padded.reshape(terms, -1)
        program = Program.of(jnp.sum, jax.ShapeDtypeStruct((terms,), x.dtype))
        ensemble = Ensemble(columns.shape[1], [1], [0], terms)
        totals = self.call_for_each(program, WITH_LOOPS, [columns], ensemble)
        return self.sum(totals.reshape(groups, *x.shape[1:]), [0])

    def _run(
        self,
        program: Program,
        style: Style,
        leaves: Sequence[Any],
        ensemble: Ensemble,
        results: Sequence[Buffer],
    ) -> list[Any]:
        module, arrays = program.module(self, style, ensemble.members), program.inputs(leaves)
        inputs = list(map(Buffer, map(jax.typeof, arrays), program.inputs(ensemble.in_axes)))
        # XLA lets a kernel overwrite an input if that is an output too.
        spent = [inputs[i]._replace(overwrites=i) for i in program.among_inputs(ensemble.donated)]
        inputs, outputs = (
            [x._replace(is_interleaved=style.threads == 1) for x in own]
            for own in (inputs, [*results, *spent])
        )
        grid, nbytes = write_kernel(module, program, inputs, outputs)
        scratch = Buffer(jax.core.ShapedArray((max(nbytes, 1),), np.dtype(np.uint8)), None)
        return self.launch(module.text, grid, arrays, inputs, [*outputs, scratch])[: len(results)]

    def launch(
        self,
        text: str,
        grid: Launch,
        arrays: Sequence[Any],
        inputs: Sequence[Buffer],
        outputs: Sequence[Buffer],
    ) -> list[Any]:
        """Stage XLA's own call of a kernel. That is no stable interface, so `_trial` checks it."""
        launch = custom_call("__gpu$xla.gpu.ptx", inputs, outputs)
        sizes = {"grid_x": grid.blocks, "block_x": grid.threads, "shared_mem_bytes": 0}
        sizes |= dict.fromkeys(["grid_y", "grid_z", "block_y", "block_z"], 1)
        numbers = {name: np.int32(x) for name, x in sizes.items()}
        ptx = to_ptx(text, grid.threads)
        return list(launch(*arrays, name=KERNEL, kernel_type="ptx", kernel_data=ptx, **numbers))


CUDA = Cuda()


@functools.cache
def _trial(target: Cuda) -> str | None:
    """Try what a launch relies on: layouts, scratch, donated operands, barriers and shuffles."""

    def of_one(x: Any, same: Any, spare: Any) -> Any:
        return jnp.cumsum(x)[::-1] * same + jnp.cumsum(spare), x.sum()

    def of_all(x: Any) -> Any:
        program = Program.of(of_one, x[0], x[0], x[0])
        ensemble = Ensemble(len(x), [0, 0, 0], [0, None], 1, donated=[2])
        styles = WITH_LOOPS, in_blocks(2 * WARP)
        return [target.call_for_each(program, own, [x, x, x + 1], ensemble) for own in styles]

    x = np.arange(40 * 70, dtype=np.float32).reshape(40, 70) % 13
    wanted = x.cumsum(1)[:, ::-1] * x + (x + 1).cumsum(1), x.sum()
    return why_trial_fails(of_all, x, [wanted, wanted], target.device)
