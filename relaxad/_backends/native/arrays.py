"""Arrays as strided views, of registers or of memory.

A small array is a list of scalars, so that slicing or reshaping it costs nothing, and an operation
on it is unrolled. A large one lies in memory, and operations on it share loops.
"""

import collections
import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from . import fusion
from .code import current, style, target, team
from .flow import Index, Position, as_position
from .fusion import hold
from .memory import Memory
from .scalars import Complex, Number, constant

MOST_IN_REGISTERS = 16
"""The largest array that crosses a loop or a branch in registers. A larger one stays in its memory,
if it has any."""

Shape = tuple[int, ...]


def is_small(shape: Sequence[int]) -> bool:
    return math.prod(shape) <= style().most_unrolled


@functools.lru_cache(maxsize=1024)
def _row_major(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def strides_for(shape: Sequence[int], axes: Sequence[int]) -> list[int]:
    """The strides of an array with its `axes` in this order, slowest first."""
    strides = dict(zip(axes, _row_major(tuple(shape[axis] for axis in axes)), strict=True))
    return [strides[axis] for axis in range(len(shape))]


@functools.lru_cache(maxsize=1024)
def _offsets(shape: Shape, strides: Shape) -> list[int]:
    return [sum(map(operator.mul, index, strides)) for index in np.ndindex(shape)]


class Array:
    """A strided view. Entry `index` is at `offset + index · strides` in the `storage`."""

    __slots__ = ("dtype", "offset", "shape", "storage", "strides")

    def __init__(
        self,
        storage: list[Number] | Memory,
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
        if values.tobytes() == values.flat[0].tobytes() * values.size:
            return cls.full(values.shape, constant(values.flat[0], values.dtype))
        return cls(Memory.constant(values), values.dtype, values.shape)

    @classmethod
    def full(cls, shape: Sequence[int], value: Number) -> "Array":
        return cls([value], value.dtype, shape, (0,) * len(shape))

    @classmethod
    def empty(
        cls,
        shape: Sequence[int],
        dtype: np.dtype,
        in_memory: bool = False,
        varies: bool | None = None,
    ) -> "Array":
        """A new array. One in registers can only be written at known positions."""
        if is_small(shape) and not in_memory:
            return cls([constant(0, dtype)] * math.prod(shape), dtype, shape)
        return cls(Memory.allocate(dtype, math.prod(shape), varies), dtype, shape)

    @classmethod
    def passed(cls, shape: Sequence[int], dtype: np.dtype, varies: bool | None = None) -> "Array":
        """A new array, in memory that a called function or another thread can reach."""
        return cls(Memory.allocate(dtype, math.prod(shape), varies, is_passed=True), dtype, shape)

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
        """Whether it is all of a block of memory, in order."""
        return self.memory is not None and self.memory.size == self.size and self.is_contiguous

    @property
    def is_dense(self) -> bool:
        """Whether it is all of a block of memory, with its axes in any order."""
        return self.transposed(self.slowest_first(range(self.ndim))).is_whole

    @property
    def is_scattered(self) -> bool:
        """Whether each member sees another part of the memory."""
        return type(self.offset) is not int and self.offset.is_packed

    @property
    def varies(self) -> bool:
        """Whether members may differ in it."""
        if not style().has_members:
            return False
        if isinstance(self.storage, Memory):
            return self.storage.is_packed or self.is_scattered
        return any(x.is_packed for x in self.storage)

    def position(self, index: Index) -> Position:
        """Where an entry is in the storage."""
        return as_position(sum(map(operator.mul, index, self.strides), self.offset))

    def __getitem__(self, index: Index) -> Number:
        offset = self.position(index)
        if isinstance(self.storage, Memory):
            return self.storage.get(offset)
        return self.storage[offset] if type(offset) is int else self.addressable()[index]

    def __setitem__(self, index: Index, value: Number) -> None:
        if isinstance(self.storage, Memory):
            self.storage.set(value, self.position(index))
        else:
            self.storage[self.position(index)] = value

    def entries(self) -> list[Number]:
        offsets = _offsets(self.shape, self.strides)
        if isinstance(self.storage, Memory):
            fusion.settle(self)
            return self.storage.load(self.offset, offsets)
        return [self.storage[self.offset + offset] for offset in offsets]

    def view(self, shape: Sequence[int], strides: Sequence[int], start: Index = ()) -> "Array":
        offset = self.position(start)
        if type(offset) is not int and self.memory is None:
            return self.addressable().view(shape, strides, start)
        return Array(self.storage, self.dtype, shape, strides, offset)

    def window(self, start: Index, shape: Sequence[int]) -> "Array":
        return self.view(shape, self.strides, start)

    def along(self, axis: int, start: int, stop: int) -> "Array":
        shape = (*self.shape[:axis], stop - start, *self.shape[axis + 1 :])
        return self.window((*[0] * axis, start), shape)

    def part(self, index: Index) -> "Array":
        """The view that is left when the leading axes are indexed."""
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
        """Broadcast it. Its own axes become `axes`, or else the first."""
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
            memory = Memory.allocate(self.dtype, len(known), self.varies)
            memory.store(0, self.storage)
        else:
            memory = Memory.constant(np.array(known, self.dtype))
        return Array(memory, self.dtype, self.shape, self.strides, self.offset)

    def write(self, source: "Array") -> None:
        """Set every entry to that of `source`, which may not be read again unless it is held."""
        to, origin = self.memory, source.memory
        if type(source.storage) is Unset and not is_small(self.shape):
            return
        if not is_small(self.shape):
            is_alike = to and origin and not origin.recipe and to.is_packed == origin.is_packed
            is_plain = all(x.is_contiguous and not x.is_scattered for x in (self, source))
            if to and origin and is_alike and is_plain and self.size >= target().fewest_moved:
                to.copy_from(self.offset, origin, source.offset, self.size)
            else:
                fusion.write(self, source.addressable())
        elif to and self.is_contiguous:
            to.store(self.offset, source.entries())
        else:
            offsets, values = _offsets(self.shape, self.strides), source.entries()
            with team().alone(to):
                for offset, value in zip(offsets, values, strict=True):
                    if isinstance(self.storage, Memory):
                        self.storage.set(value, self.offset, offset)
                    else:
                        self.storage[self.offset + offset] = value

    def copy(self, in_memory: bool = False, varies: bool = False) -> "Array":
        """Copy it. If the copy `varies`, members may write different values to it."""
        if is_small(self.shape) and not in_memory:
            return Array(self.entries(), self.dtype, self.shape)
        result = Array.empty(self.shape, self.dtype, in_memory=True, varies=varies or self.varies)
        result.write(self)
        return result

    def is_spare(self, holders: int) -> bool:
        """Whether it may be overwritten, given that so many of its holders allow that."""
        memory = self.memory
        return memory is not None and memory.is_own and memory.holders == holders and self.is_whole

    def writable(self, in_memory: bool, varies: bool | None = None) -> "Array":
        """An operand's own memory if nothing else will read that, and else a copy."""
        varies = current().varies if varies is None else varies
        is_ready = in_memory and self.is_spare(holders=1) and self.varies == varies
        return self if is_ready else self.copy(in_memory, varies)


class Unset(list):
    """The storage of an array whose entries may be anything, and so need not be copied."""


def _known(x: Number) -> Any:
    if type(x) is not Complex:
        return x.constant
    parts = x.real.constant, x.imag.constant
    return None if any(part is None for part in parts) else complex(*parts)


@contextlib.contextmanager
def held(arrays: Sequence[Array], change: int = 1) -> Iterator[None]:
    hold(arrays, change)
    yield
    hold(arrays, -change)


def assign(targets: Sequence[Array], sources: Sequence[Array]) -> None:
    """Write each source to its target, as if all at once. One may lie in another's target."""
    pairs = zip(targets, sources, strict=True)
    moves = [(to, x) for to, x in pairs if not (x.storage is to.storage and x.is_whole)]
    written = {id(to.storage) for to, _ in moves}
    moves = [
        (to, x.copy() if is_small(x.shape) and id(x.storage) in written else x) for to, x in moves
    ]
    hold(x for _, x in moves)
    while moves:
        read = [fusion.reads(x) for _, x in moves]
        counts = collections.Counter(itertools.chain(*read))
        waits = [
            counts[id(to.storage)] > (id(to.storage) in own)
            for (to, _), own in zip(moves, read, strict=True)
        ]
        if all(waits):  # Break a cycle of copies with a temporary.
            position = next(i for i, own in enumerate(read) if own & written)
            to, x = moves[position]
            moves[position] = to, x.copy()
            hold([moves[position][1]])
        else:
            to, x = moves.pop(waits.index(False))
            to.write(x)
            written.discard(id(to.storage))
        hold([x], -1)
