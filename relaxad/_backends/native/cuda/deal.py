"""How a loop's iterations are dealt out to a block's threads, and positions that remember it."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..flow import Index, Position, as_real
from ..scalars import INDEX, Register, binary, constant, convert

_NARROW = np.dtype(np.uint32)
"""The type in which indices are divided. A GPU has no instruction for that in 64 bits."""


class Deal(NamedTuple):
    """How a loop is shared out: each row goes to the next `group` threads, term by term."""

    threads: int
    rows: tuple[int, ...] = ()
    terms: tuple[int, ...] = ()
    group: int = 1

    def at(self, row: Register, term: Register | None = None) -> Index:
        """An iteration's index along each axis, from the flat numbers of its row and its term."""
        shape, flat = self.rows + self.terms, (row, term)
        units = np.eye(len(shape), dtype=int).tolist()
        return tuple(
            0 if n == 1 else Dealt(self, flat, 0, unit)
            for n, unit in zip(shape, units, strict=True)
        )


@functools.lru_cache(maxsize=256)
def owners(deal: Deal, offset: int, strides: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The entries that a strided view reaches, and the thread of each, or -1 if it has several."""
    shape = deal.rows + deal.terms
    axes = zip(np.indices(shape, sparse=True), strides, strict=True)
    entries = np.broadcast_to(sum((i * stride for i, stride in axes), offset), shape).ravel()
    row, term = np.divmod(np.arange(entries.size), math.prod(deal.terms))
    threads = (row * deal.group + term % deal.group) % deal.threads
    distinct, first, which = np.unique(entries, return_index=True, return_inverse=True)
    found = threads[first]
    found[which[threads != found[which]]] = -1
    return distinct, found


class Dealt(Register):
    """The position `offset + index · strides` in a dealt loop. It is computed only when used.

    So axes that lie side by side need no division, and the threads that reach an entry are known.
    """

    __slots__ = ("deal", "flat", "offset", "strides")

    def __init__(self, deal: Deal, flat: tuple, offset: Position, strides: Sequence[int]) -> None:
        self.dtype, self.constant, self.is_packed = INDEX, None, False
        self.deal, self.flat, self.offset, self.strides = deal, flat, offset, tuple(strides)

    def __add__(self, other: Any) -> "Dealt":
        if type(other) is not Dealt:
            return Dealt(self.deal, self.flat, self.offset + other, self.strides)
        strides = map(sum, zip(self.strides, other.strides, strict=True))
        return Dealt(self.deal, self.flat, self.offset + other.offset, list(strides))

    def __mul__(self, factor: Any) -> Any:
        if isinstance(factor, Register):
            return Register.__mul__(self, factor)
        strides = [stride * factor for stride in self.strides]
        return Dealt(self.deal, self.flat, self.offset * factor, strides) if factor else 0

    __radd__, __rmul__ = __add__, __mul__

    @property
    def name(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        split = len(self.deal.rows)
        of_row = _position(self.flat[0], self.deal.rows, self.strides[:split])
        of_term = _position(self.flat[1], self.deal.terms, self.strides[split:])
        return as_real(of_row + of_term + self.offset).name


def _position(flat: Register, shape: Sequence[int], strides: Sequence[int]) -> Position:
    axes: list[tuple[int, int]] = []
    for length, stride in zip(shape, strides, strict=True):
        if axes and axes[-1][1] == length * stride:
            axes[-1] = axes[-1][0] * length, stride
        elif length > 1:
            axes.append((length, stride))
    position, inner = 0, math.prod(shape)
    for i, (length, stride) in enumerate(axes):
        inner //= length
        if stride:
            own = _divided("udiv", flat, inner) if inner > 1 else flat
            position += (_divided("urem", own, length) if i else own) * stride
    return position


def _divided(instruction: str, x: Register, by: int) -> Register:
    return convert(binary(instruction, convert(x, _NARROW), constant(by, _NARROW), _NARROW), INDEX)
