"""Building an array from others, in the order of axes that suits the lanes."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from . import fusion
from .arrays import Array, Shape, is_small, strides_for
from .code import style, team
from .flow import Index, indices
from .memory import Memory
from .packs import zipped
from .scalars import Number


def tabulate(
    shape: Sequence[int], dtype: np.dtype, entry: Callable[[Index], Number], unrolled: bool
) -> Array:
    result = Array.empty(shape, dtype, in_memory=not unrolled)
    for index in team().indices(shape, unrolled, result.memory):
        result[index] = entry(index)
    return result


def mapped(shape: Shape, dtype: np.dtype, function: Callable, operands: Sequence[Array]) -> Array:
    """Apply `function` entry by entry. Operands may be scalars, or have axes of length one."""
    operands = [x if x.shape == shape else x.broadcast(shape) for x in operands]
    if 0 in shape:
        return Array([], dtype, shape)
    if all(x.is_uniform for x in operands):
        return Array.full(shape, function(*(x[()] for x in operands)))
    if is_small(shape):
        axes = _packing_order(operands)
        operands = [x.transposed(axes) for x in operands] if len(axes) > 1 else operands
        values = zipped(function, *(x.entries() for x in operands))
        return laid_out(values, shape, axes)
    return _postponed(shape, dtype, operands, function)


def joined(pieces: Sequence[Array], axis: int) -> Array:
    ends, first = list(itertools.accumulate(x.shape[axis] for x in pieces)), pieces[0]
    shape = (*first.shape[:axis], ends[-1], *first.shape[axis + 1 :])
    if not is_small(shape):
        return _postponed(shape, first.dtype, [x for x in pieces if x.size], fusion.Joined(axis))
    result = Array.empty(shape, first.dtype)
    for x, end in zip(pieces, ends, strict=True):
        result.along(axis, end - x.shape[axis], end).write(x)
    return result


def planned(shape: Shape, dtype: np.dtype, axes: Sequence[int]) -> Array:
    return Array(Memory.planned(dtype, math.prod(shape)), dtype, shape, strides_for(shape, axes))


def _postponed(
    shape: Shape, dtype: np.dtype, operands: Sequence[Array], how: fusion.Applied | fusion.Joined
) -> Array:
    result = planned(shape, dtype, memory_order(shape, operands))
    return fusion.postpone(result, how, [x.addressable() for x in operands])


def memory_order(shape: Sequence[int], operands: Sequence[Array]) -> list[int]:
    """The axes of a large result, slowest first, so that its loop can move whole packs."""
    axes, lanes = range(len(shape)), style().lanes

    def entries(x: Array) -> int:
        return math.prod(n for n, stride in zip(x.shape, x.strides, strict=True) if stride)

    def merit(axis: int) -> tuple[bool, int, float]:
        packed = shape[axis] // lanes * lanes / shape[axis]
        votes = sum(entries(x) for x in operands if x.strides[axis] == 1 and x.shape[axis] > 1)
        return packed > 7 / 8, votes, packed

    largest = max(operands, key=entries)
    is_full = all(shape[i] == 1 or (largest.shape[i] > 1 and largest.strides[i]) for i in axes)
    order = largest.slowest_first(axes) if is_full else list(axes)
    fastest = [] if style().has_members else sorted(order, key=merit)[-1:]
    return [*(axis for axis in order if axis not in fastest), *fastest]


def _packing_order(operands: Sequence[Array]) -> list[int]:
    """The order in which to pack the axes, slowest first.

    That of an operand which has every entry needs no shuffles.
    """
    shape = operands[0].shape
    axes = range(len(shape))
    for x in operands if len(shape) > 1 else ():
        if all(step or length == 1 for length, step in zip(shape, x.strides, strict=True)):
            return x.slowest_first(axes)
    # Along a short last axis, such as that of points in space, each pack would straddle rows.
    return [axes[-1], *axes[:-1]] if len(shape) > 2 and shape[-1] < style().lanes else list(axes)


def laid_out(values: list[Number], shape: Sequence[int], axes: Sequence[int]) -> Array:
    """An array from entries that are listed with the `axes` in this order."""
    return Array(values, values[0].dtype, shape, strides_for(shape, axes))


def fold(
    shape: Sequence[int],
    start: Sequence[Number],
    step: Callable[..., Sequence[Number]],
    unrolled: bool,
) -> Sequence[Number]:
    """Replace the scalars by `step(index, *scalars)`, for each index in turn."""
    cells = [Array.full((), x).writable(in_memory=not unrolled) for x in start]
    for index in indices(shape, unrolled):
        for cell, value in zip(cells, step(index, *(x[()] for x in cells)), strict=True):
            cell[()] = value
    return [cell[()] for cell in cells]
