"""Operations that read or write at computed positions. Out of range, they do as XLA does."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from ..arrays import Array, is_small
from ..building import fold, tabulate
from ..code import Unsupported, team
from ..flow import Index, Position, as_position, as_real, steps
from ..mathematics import clamp
from ..scalars import BOOL, INDEX, Register, binary, constant, convert, is_nan, minimum, where
from .elementwise import scalar_function
from .table import Type, rule


def _widened(index: Register) -> Register:
    if index.dtype == np.uint64:
        index = minimum(index, np.iinfo(INDEX).max)
    return convert(index, INDEX)


def _clamped(index: Register, last: int) -> Position:
    return as_position(clamp(constant(0, INDEX), _widened(index), last)) if last else 0


def _corner(x: Array, starts: Sequence[Array], shape: Sequence[int]) -> Index:
    """The corner of a window, moved inside `x`."""
    axes = zip(starts, x.shape, shape, strict=True)
    return tuple(_clamped(start[()], length - size) for start, length, size in axes)


@rule("dynamic_slice", implied=("slice_sizes",))
def _dynamic_slice(out: Type, x: Array, *starts: Array) -> Array:
    window = x.window(_corner(x, starts, out.shape), out.shape)
    # A view would hold all of `x`, which the next update would then have to copy.
    return window.copy() if window.is_scattered or not x.memory or x.memory.is_own else window


@rule("dynamic_update_slice")
def _dynamic_update_slice(_: Type, x: Array, update: Array, *starts: Array) -> Array:
    corner = _corner(x, starts, update.shape)
    is_known = all(type(position) is int for position in corner)
    result = x.writable(in_memory=not (is_known and is_small(x.shape)))
    result.window(corner, update.shape).write(update)
    return result


class _Windows:
    """The windows of an operand that a gather reads, or a scatter writes."""

    def __init__(
        self,
        operand: Sequence[int],
        starts: Array,
        sizes: Sequence[int],
        numbers: Sequence[Sequence[int]],
    ) -> None:
        """Read the dimension `numbers`, which gathers and scatters list in the same order."""
        self.window_axes, dropped, self.start_axes, self.batch_axes, self.start_batch_axes = numbers
        self.operand, self.starts, self.sizes = operand, starts, sizes
        gone = {*dropped, *self.batch_axes}
        self.kept_axes = [axis for axis in range(len(operand)) if axis not in gone]

    def locate(self, index: Index) -> tuple[Index, Register]:
        """For an entry of the windows: its place in the operand, and whether its window fits."""
        batch = tuple(i for axis, i in enumerate(index) if axis not in self.window_axes)
        place: list[Position] = [0] * len(self.operand)
        fits = [constant(True, BOOL)]
        for i, axis in enumerate(self.start_axes):
            start, last = _widened(self.starts[(*batch, i)]), self.operand[axis] - self.sizes[axis]
            place[axis] = _clamped(start, last)
            fits.append((start >= 0) & (start <= last))
        for axis, own in zip(self.batch_axes, self.start_batch_axes, strict=True):
            place[axis] = batch[own]
        for axis, own in zip(self.kept_axes, self.window_axes, strict=True):
            place[axis] += index[own]
        return tuple(place), functools.reduce(operator.and_, fits)


def _is_known(starts: Array) -> bool:
    return isinstance(starts.storage, list) and all(x.constant is not None for x in starts.storage)


def _check(mode: GatherScatterMode) -> None:
    if mode.name not in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"):
        raise Unsupported(f"it has no rule for indexing in the mode {mode.name}")


@rule("gather")
def _gather(
    out: Type,
    x: Array,
    starts: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Sequence[int],
    mode: GatherScatterMode,
    fill_value: Any,
) -> Array:
    _check(mode)
    unrolled = is_small(out.shape)
    if not (unrolled and _is_known(starts)):
        x, starts = x.addressable(), starts if unrolled else starts.addressable()
    windows = _Windows(x.shape, starts, slice_sizes, dimension_numbers)

    def entry(index: Index) -> Any:
        place, fits = windows.locate(index)
        if mode != GatherScatterMode.FILL_OR_DROP:
            return x[place]
        return where(fits, x[place], constant(np.asarray(fill_value).astype(x.dtype), x.dtype))

    return tabulate(*out, entry, unrolled)


def _scatter(
    combination: str | None,
    _: Type,
    x: Array,
    starts: Array,
    updates: Array,
    *,
    dimension_numbers: Any,
    mode: GatherScatterMode,
    update_jaxpr: Any,
) -> Array:
    _check(mode)
    if combination is None and update_jaxpr is not None:
        raise Unsupported("it has no rule for `.at[].apply`")
    if not (x.size and updates.size):
        return x
    combine = scalar_function(combination, x) if combination else lambda _, new: new
    unrolled = is_small(updates.shape)
    result = x.writable(in_memory=not (unrolled and _is_known(starts) and is_small(x.shape)))
    if not unrolled:
        starts, updates = starts.addressable(), updates.addressable()
    sizes = [1] * x.ndim
    windows = _Windows(x.shape, starts, sizes, dimension_numbers)
    for axis, own in zip(windows.kept_axes, windows.window_axes, strict=True):
        sizes[axis] = updates.shape[own]
    if math.prod(starts.shape[:-1]) == math.prod(x.shape[axis] for axis in windows.batch_axes):
        each = team().indices(updates.shape, unrolled, result.memory)  # No two windows overlap.
    else:
        each = team().in_order(updates.shape, unrolled, result, lambda i: windows.locate(i)[0])
    for index in each:
        place, fits = windows.locate(index)
        old = result[place]
        new = combine(old, updates[index])
        result[place] = new if mode == GatherScatterMode.CLIP else where(fits, new, old)
    return result


for _name in None, "add", "sub", "mul", "min", "max":
    rule(f"scatter-{_name}" if _name else "scatter", implied=("update_consts",))(
        functools.partial(_scatter, _name)
    )


def _precedes(a: Register, b: Register) -> Register:
    """Whether one entry sorts before another. NaN comes last."""
    return (a < b) | (is_nan(b) & ~is_nan(a))


@rule("sort", implied=("is_stable",))
def _sort(_: Type, *operands: Array, dimension: int, num_keys: int) -> list[Array]:
    """Sort by merging runs of one entry, then of two, and so on. That is stable."""
    if any(x.dtype.kind == "c" for x in operands[:num_keys]):
        raise Unsupported("it has no rule for a `sort` of complex numbers")
    length, results = operands[0].shape[dimension], [x.writable(in_memory=True) for x in operands]
    arrays = [*results, *(Array.empty(x.shape, x.dtype, in_memory=True) for x in results)]
    axes = [*(axis for axis in range(results[0].ndim) if axis != dimension), dimension]
    arranged = [x.transposed(axes) for x in arrays]
    for index in team().indices(arranged[0].shape[:-1], False, *(x.memory for x in arrays)):
        lines = [x.part(index) for x in arranged]
        lines, merged = lines[: len(results)], lines[len(results) :]
        for count in steps(0, max(length - 1, 0).bit_length(), unrolled=False):
            _merge_runs(lines, merged, binary("shl", as_real(1), count, INDEX), num_keys)
            for k in steps(0, length, unrolled=False):
                for line, source in zip(lines, merged, strict=True):
                    line[k,] = source[k,]
    return results


def _merge_runs(lines: list[Array], merged: list[Array], width: Register, num_keys: int) -> None:
    """Merge each two neighbouring runs of `width` sorted entries."""
    length = lines[0].size

    def step(index: Index, left: Register, right: Register) -> tuple[Register, Register]:
        k = as_real(*index)
        start = k & -(2 * width)
        middle, end = minimum(start + width, length), minimum(start + 2 * width, length)
        left, right = where(k.equals(start), start, left), where(k.equals(start), middle, right)
        pairs = [[x[minimum(i, length - 1),] for i in (left, right)] for x in lines]
        swaps = constant(False, BOOL)
        for a, b in reversed(pairs[:num_keys]):
            swaps = _precedes(b, a) | (swaps & ~_precedes(a, b))
        swaps = (right < end) & (swaps | (left >= middle))
        for x, (a, b) in zip(merged, pairs, strict=True):
            x[k,] = where(swaps, b, a)
        return where(swaps, left, left + 1), where(swaps, right + 1, right)

    fold([length], [as_real(0)] * 2, step, unrolled=False)
