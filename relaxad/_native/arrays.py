"""Arrays as strided views, of registers or of memory.

A small array is a list of scalars, so that slicing or reshaping it costs nothing, and an operation
on it is unrolled. A large one lies in memory, and an operation on it is a loop.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .flow import Index, Position, as_position, indices, steps
from .memory import Memory
from .packs import zipped
from .scalars import LANES, Complex, Scalar, constant

MOST_UNROLLED = 128
"""Entries. Beyond this a loop runs as fast, and compiles far sooner."""
MOST_IN_REGISTERS = 16
"""A larger array crosses a loop or a branch in the memory that it has, if it has any."""
BLOCK = 16
"""Entries in one iteration of a loop."""

Shape = tuple[int, ...]


def is_small(shape: Sequence[int]) -> bool:
    return math.prod(shape) <= MOST_UNROLLED


@functools.lru_cache(maxsize=1024)
def _row_major(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


@functools.lru_cache(maxsize=1024)
def _offsets(shape: Shape, strides: Shape) -> list[int]:
    return [sum(map(operator.mul, index, strides)) for index in np.ndindex(shape)]


class Array:
    """Entry `index` is at `offset + index · strides` in the `storage`."""

    __slots__ = ("dtype", "offset", "shape", "storage", "strides")

    def __init__(
        self,
        storage: list[Scalar] | Memory,
        dtype: np.dtype,
        shape: Sequence[int],
        strides: Sequence[int] | None = None,
        offset: Position = 0,
    ) -> None:
        self.storage, self.dtype, self.shape, self.offset = storage, dtype, tuple(shape), offset
        self.strides = _row_major(self.shape) if strides is None else tuple(strides)

    @classmethod
    def of(cls, values: np.ndarray) -> "Array":
        if is_small(values.shape):
            return cls([constant(x, values.dtype) for x in values.flat], values.dtype, values.shape)
        return cls(Memory.constant(values), values.dtype, values.shape)

    @classmethod
    def full(cls, shape: Sequence[int], value: Scalar) -> "Array":
        return cls([value], value.dtype, shape, (0,) * len(shape))

    @classmethod
    def empty(cls, shape: Sequence[int], dtype: np.dtype, in_memory: bool = False) -> "Array":
        """To be written. One in registers can only be written at known positions."""
        if is_small(shape) and not in_memory:
            return cls([constant(0, dtype)] * math.prod(shape), dtype, shape)
        return cls(Memory.allocate(dtype, math.prod(shape)), dtype, shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def memory(self) -> Memory | None:
        return self.storage if isinstance(self.storage, Memory) else None

    @property
    def is_contiguous(self) -> bool:
        axes = zip(self.shape, self.strides, _row_major(self.shape), strict=True)
        return all(length == 1 or stride == wanted for length, stride, wanted in axes)

    @property
    def is_uniform(self) -> bool:
        return all(n == 1 or not step for n, step in zip(self.shape, self.strides, strict=True))

    @property
    def is_whole(self) -> bool:
        """Is it all of a block of memory, in order?"""
        return self.memory is not None and self.memory.size == self.size and self.is_contiguous

    def _offset(self, index: Index) -> Position:
        return as_position(sum(map(operator.mul, index, self.strides), self.offset))

    def __getitem__(self, index: Index) -> Scalar:
        offset = self._offset(index)
        if isinstance(self.storage, Memory):
            return self.storage.load(offset, [0])[0]
        return self.storage[offset] if type(offset) is int else self.addressable()[index]

    def __setitem__(self, index: Index, value: Scalar) -> None:
        if isinstance(self.storage, Memory):
            self.storage.store(self._offset(index), [value])
        else:
            self.storage[self._offset(index)] = value

    def entries(self) -> list[Scalar]:
        offsets = _offsets(self.shape, self.strides)
        if isinstance(self.storage, Memory):
            return self.storage.load(self.offset, offsets)
        return [self.storage[self.offset + offset] for offset in offsets]

    def view(self, shape: Sequence[int], strides: Sequence[int], start: Index = ()) -> "Array":
        offset = self._offset(start)
        if type(offset) is not int and self.memory is None:
            return self.addressable().view(shape, strides, start)
        return Array(self.storage, self.dtype, shape, strides, offset)

    def window(self, start: Index, shape: Sequence[int]) -> "Array":
        return self.view(shape, self.strides, start)

    def part(self, index: Index) -> "Array":
        """What is left when the leading axes are indexed."""
        return self.view(self.shape[len(index) :], self.strides[len(index) :], index)

    def slowest_first(self, axes: Iterable[int]) -> list[int]:
        return sorted(axes, key=lambda axis: -abs(self.strides[axis]))

    def transposed(self, axes: Sequence[int]) -> "Array":
        return self.view([self.shape[i] for i in axes], [self.strides[i] for i in axes])

    def reversed(self, axes: Iterable[int]) -> "Array":
        start, strides = [0] * self.ndim, list(self.strides)
        for axis in axes:
            start[axis], strides[axis] = max(self.shape[axis] - 1, 0), -strides[axis]
        return self.view(self.shape, strides, tuple(start))

    def broadcast(self, shape: Sequence[int], axes: Sequence[int] | None = None) -> "Array":
        """Its own axes become `axes`, or else the first."""
        strides = [0] * len(shape)
        for axis, own in zip(axes or range(self.ndim), range(self.ndim), strict=True):
            strides[axis] = self.strides[own] if self.shape[own] != 1 else 0
        return self.view(shape, strides)

    def reshaped(self, shape: Sequence[int]) -> "Array":
        if self.is_uniform:
            return self.view(shape, (0,) * len(shape))
        if [n for n in shape if n != 1] == [n for n in self.shape if n != 1]:
            kept = (step for n, step in zip(self.shape, self.strides, strict=True) if n != 1)
            return self.view(shape, [0 if n == 1 else next(kept) for n in shape])
        return (self if self.is_contiguous else self.copy()).view(shape, _row_major(tuple(shape)))

    def addressable(self) -> "Array":
        """The same array, ready to be read at positions that are not known yet."""
        if isinstance(self.storage, Memory):
            return self
        if self.is_uniform:
            return self.view(self.shape, (0,) * self.ndim)
        known = list(map(_known, self.storage))
        if None in known:
            memory = Memory.allocate(self.dtype, len(known))
            memory.store(0, self.storage)
        else:
            memory = Memory.constant(np.array(known, self.dtype))
        return Array(memory, self.dtype, self.shape, self.strides, self.offset)

    def write(self, source: "Array") -> None:
        """Set every entry to that of `source`, which must lie elsewhere."""
        to, origin = self.memory, source.memory
        if not is_small(self.shape):
            if to and origin and self.is_contiguous and source.is_contiguous:
                to.copy_from(self.offset, origin, source.offset, self.size)
            else:
                _map_into(self, lambda x: x, [source])
        elif to and self.is_contiguous:
            to.store(self.offset, source.entries())
        else:
            offsets = _offsets(self.shape, self.strides)
            for offset, value in zip(offsets, source.entries(), strict=True):
                if isinstance(self.storage, Memory):
                    self.storage.store(self.offset + offset, [value])
                else:
                    self.storage[self.offset + offset] = value

    def copy(self, in_memory: bool = False) -> "Array":
        if is_small(self.shape) and not in_memory:
            return Array(self.entries(), self.dtype, self.shape)
        result = Array.empty(self.shape, self.dtype, in_memory=True)
        result.write(self)
        return result

    def is_spare(self, holders: int) -> bool:
        """May it be overwritten, given that so many of its holders allow that?"""
        memory = self.memory
        return memory is not None and memory.is_own and memory.holders == holders and self.is_whole

    def writable(self, in_memory: bool) -> "Array":
        """An operand's own memory if nothing else will read that, and else a copy."""
        return self if in_memory and self.is_spare(holders=1) else self.copy(in_memory)


def _known(x: Scalar) -> Any:
    if type(x) is not Complex:
        return x.constant
    parts = x.real.constant, x.imag.constant
    return None if any(part is None for part in parts) else complex(*parts)


def hold(arrays: Iterable[Array], change: int = 1) -> None:
    for array in arrays:
        if type(array.storage) is Memory:
            array.storage.holders += change


@contextlib.contextmanager
def held(arrays: Sequence[Array], change: int = 1) -> Iterator[None]:
    hold(arrays, change)
    yield
    hold(arrays, -change)


def assign(targets: Sequence[Array], sources: Sequence[Array]) -> None:
    """Write all sources at once: one may lie in another's target."""
    pairs = zip(targets, sources, strict=True)
    moves = [(to, x) for to, x in pairs if not (x.storage is to.storage and x.is_whole)]
    written = {id(to.storage) for to, _ in moves}
    for to, x in [(to, x.copy() if id(x.storage) in written else x) for to, x in moves]:
        to.write(x)


def tabulate(
    shape: Sequence[int], dtype: np.dtype, entry: Callable[[Index], Scalar], unrolled: bool
) -> Array:
    result = Array.empty(shape, dtype, in_memory=not unrolled)
    for index in indices(shape, unrolled):
        result[index] = entry(index)
    return result


def mapped(shape: Shape, dtype: np.dtype, function: Callable, operands: Sequence[Array]) -> Array:
    """`function`, entry by entry. Operands may be scalars, or have axes of length one."""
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
    result = Array.empty(shape, dtype)
    _map_into(result, function, operands)
    return result


def _packing_order(operands: Sequence[Array]) -> list[int]:
    """The axes, slowest first. The order of an operand that has every entry needs no shuffles."""
    shape = operands[0].shape
    axes = range(len(shape))
    for x in operands if len(shape) > 1 else ():
        if all(step or length == 1 for length, step in zip(shape, x.strides, strict=True)):
            return x.slowest_first(axes)
    # Along a short last axis, such as that of points in space, each pack would straddle rows.
    return [axes[-1], *axes[:-1]] if len(shape) > 2 and shape[-1] < LANES else list(axes)


def laid_out(values: list[Scalar], shape: Sequence[int], axes: Sequence[int]) -> Array:
    """From entries that are listed with the `axes` in this order."""
    strides = dict(zip(axes, _row_major(tuple(shape[axis] for axis in axes)), strict=True))
    return Array(values, values[0].dtype, shape, [strides[axis] for axis in range(len(shape))])


def _map_into(result: Array, function: Callable, operands: Sequence[Array]) -> None:
    arrays = [result, *(x.addressable() for x in operands)]
    if all(x.is_contiguous or x.is_uniform for x in arrays):
        arrays = [x.reshaped([result.size]) for x in arrays]
    for target, *blocks in in_blocks(arrays):
        target.write(mapped(target.shape, target.dtype, function, blocks))


def in_blocks(arrays: Sequence[Array]) -> Iterator[list[Array]]:
    """Loop over small pieces of equally shaped arrays, which must be `addressable`."""
    shape = arrays[0].shape
    row = math.prod(shape[1:])
    if row > BLOCK:
        for i in steps(0, shape[0], unrolled=shape[0] == 1):
            yield from in_blocks([x.part((i,)) for x in arrays])
        return
    rows = BLOCK // max(row, 1)
    count, rest = divmod(shape[0], rows)
    for i in steps(0, count, unrolled=count <= 1):
        yield [x.window((i * rows,), (rows, *shape[1:])) for x in arrays]
    if rest:
        yield [x.window((count * rows,), (rest, *shape[1:])) for x in arrays]


def fold(
    shape: Sequence[int],
    start: Sequence[Scalar],
    step: Callable[..., Sequence[Scalar]],
    unrolled: bool,
) -> Sequence[Scalar]:
    """Replace the scalars by `step(index, *scalars)`, for each index in turn."""
    cells = [Array.full((), x).copy(in_memory=not unrolled) for x in start]
    for index in indices(shape, unrolled):
        for cell, value in zip(cells, step(index, *(x[()] for x in cells)), strict=True):
            cell[()] = value
    return [cell[()] for cell in cells]
