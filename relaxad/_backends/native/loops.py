"""Nests of loops over large arrays of one shape, with neighbouring entries in SIMD lanes."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from .code import style
from .flow import Position, as_position, steps
from .memory import Memory
from .packs import in_pairs
from .scalars import Number, lanes_of

if TYPE_CHECKING:
    from .arrays import Array

MOST_PARTIAL_TOTALS = 4
FEWEST_TERMS = 16
"""The fewest terms of a partial total. The processor overlaps a shorter chain with what follows
it."""
Body = Callable[[list[Number]], list[Number]]
"""A loop's body: from an entry of each input to one for each output."""


class Spot(NamedTuple):
    """An entry of each array, or a pack of them `along` an axis."""

    places: tuple[tuple[int, Position, int], ...] = ()
    """For each axis so far: which it is, its loop's position, and a known distance from there."""
    along: int | None = None

    def within(self, outer: "Spot") -> "Spot":
        return Spot(outer.places + self.places, outer.along if self.along is None else self.along)

    def _place(self, x: "Array") -> tuple[Position, int, int]:
        start = sum((position * x.strides[axis] for axis, position, _ in self.places), x.offset)
        offset = sum(distance * x.strides[axis] for axis, _, distance in self.places)
        return as_position(start), offset, 0 if self.along is None else x.strides[self.along]

    def get(self, x: "Array") -> Number:
        return x[()] if x.memory is None else x.memory.get(*self._place(x))

    def set(self, x: "Array", value: Number) -> None:
        assert x.memory is not None
        x.memory.set(value, *self._place(x))


def merged(arrays: Sequence["Array"], order: Sequence[int]) -> list["Array"]:
    """The arrays with the axes in this order, and as few of them as all the strides allow."""
    shape: list[int] = []
    columns: list[list[int]] = []
    for axis in order:
        length, column = arrays[0].shape[axis], [x.strides[axis] for x in arrays]
        if columns and columns[-1] == [length * stride for stride in column]:
            shape[-1], columns[-1] = shape[-1] * length, column
        elif length != 1:
            shape, columns = [*shape, length], [*columns, column]
    return [x.view(shape, [column[i] for column in columns]) for i, x in enumerate(arrays)]


def simplified(arrays: Sequence["Array"]) -> list["Array"]:
    """Merge the arrays' axes, with the one along which entries lie closest last."""

    def spread(axis: int) -> tuple[int, ...]:
        return max(abs(x.strides[axis]) for x in arrays), abs(arrays[0].strides[axis])

    return merged(arrays, sorted(range(arrays[0].ndim), key=spread, reverse=True))


def _lane_axis(arrays: Sequence["Array"], work: int, summed: Sequence[int] = ()) -> int | None:
    """The axis along which packs cost the fewest instructions for each entry."""
    shape, lanes = arrays[0].shape, style().lanes
    terms = math.prod(shape[axis] for axis in summed)
    # The result of a reduction, which comes first, is touched once for all of its terms.
    shares = [1 / terms, *[1] * (len(arrays) - 1)]

    def cost(axis: int | None) -> float:
        if axis is None:
            return work + sum(shares)
        packs, rest = divmod(shape[axis], lanes)
        moves = (1 if x.strides[axis] in (0, 1) else 2 * lanes for x in arrays)
        of_pack = work + sum(share * count for share, count in zip(shares, moves, strict=True))
        across = 2 * lanes / terms if axis in summed else 0
        return (packs * of_pack + rest * cost(None)) / shape[axis] + across

    axes = () if style().has_members else reversed(range(len(shape)))
    return min([None, *axes], key=cost)


def _strips(axis: int, length: int, is_packed: bool, most: int) -> Iterator[list[Spot]]:
    """Loops along one axis, with up to `most` spots in each iteration."""
    width, along = (style().lanes, axis) if is_packed else (1, None)
    count, done = length // width, 0
    rounds = -(-count // most)
    tile = -(-count // rounds) if count else 1
    for size, repeats in (tile, count // tile), (count % tile, 1):
        for i in steps(0, repeats, unrolled=repeats <= 1) if size else ():
            start = as_position(i * (size * width))
            yield [Spot(((axis, start, done + k * width),), along) for k in range(size)]
        done += size * repeats * width
    for i in steps(done, length, unrolled=length - done <= 1):
        yield [Spot(((axis, i, 0),))]


def _nest(
    shape: Sequence[int], axes: Sequence[int], lane_axis: int | None, tiles: dict[int, int]
) -> Iterator[list[Spot]]:
    if not axes:
        yield [Spot()]
        return
    first = axes[0]
    for outer in _strips(first, shape[first], first == lane_axis, tiles.get(first, 1)):
        for inner in _nest(shape, axes[1:], lane_axis, tiles):
            yield [spot.within(around) for around in outer for spot in inner]


def map_into(outputs: Sequence["Array"], body: Body, inputs: Sequence["Array"], work: int) -> None:
    """Write loops that apply `body`, of about `work` operations, to each entry."""
    arrays = simplified([*outputs, *inputs])
    shape, lane_axis = arrays[0].shape, _lane_axis(arrays, work)
    outputs, inputs = arrays[: len(outputs)], arrays[len(outputs) :]
    axes = sorted(range(len(shape)), key=lambda axis: axis == lane_axis)
    tiles = dict.fromkeys(axes[-1:], 2 if work < 4 else 1)
    for (outer,) in _nest(shape, axes[:-1], None, {}):
        # LLVM would load these in each iteration, since a store might change them.
        fixed = [None if any(x.strides[i] for i in axes[-1:]) else outer.get(x) for x in inputs]
        for spot in itertools.chain.from_iterable(_nest(shape, axes[-1:], lane_axis, tiles)):
            here = spot.within(outer)
            entries = [here.get(x) if y is None else y for x, y in zip(inputs, fixed, strict=True)]
            for output, value in zip(outputs, body(entries), strict=True):
                here.set(output, value)


class Reduction(NamedTuple):
    """How to combine terms into a total."""

    start: Number
    step: Callable[..., Number]
    """From what the body gives beyond its outputs, and the total so far, to the new total."""
    combine: Callable[[Number, Number], Number]
    totals: int
    """How many totals to keep at once, so that no step waits for the one before it."""
    goes_on: bool = False
    """Whether the result already holds the totals of other terms."""


def _tiles(
    shape: Sequence[int], kept: list[int], summed: list[int], lane_axis: int | None, totals: int
) -> dict[int, int]:
    """How many totals to keep along each axis.

    Those of different entries come first: they share their loads, as partial ones do not.
    """

    def room(axis: int) -> int:
        return max(shape[axis] // (style().lanes if axis == lane_axis else 1), 1)

    tiles = {}
    if kept:
        axis = max(reversed(kept), key=lambda axis: min(room(axis), totals))
        tiles[axis] = min(room(axis), totals)
        totals //= tiles[axis]
    for axis in summed[-1:]:
        tiles[axis] = min(-(-room(axis) // FEWEST_TERMS), totals, MOST_PARTIAL_TOTALS)
    return tiles


def reduce_into(
    outputs: Sequence["Array"], body: Body, inputs: Sequence["Array"], work: int, how: Reduction
) -> None:
    """Write loops that reduce into the first output, along the axes where it has no stride."""
    result, *others = arrays = simplified([*outputs, *inputs])
    shape, outputs, inputs = result.shape, others[: len(outputs) - 1], others[len(outputs) - 1 :]
    kept = [axis for axis, stride in enumerate(result.strides) if stride]
    summed = [axis for axis, stride in enumerate(result.strides) if not stride]
    lane_axis = _lane_axis(arrays, work, summed)
    summed.sort(key=lambda axis: axis == lane_axis)
    tiles = _tiles(shape, kept, summed, lane_axis, how.totals)

    def cells(is_packed: bool) -> list[Memory]:
        return [_cell(how.start, is_packed) for _ in range(tiles[summed[-1]] if summed else 1)]

    def total(cells: list[Memory]) -> Number:
        return in_pairs(how.combine, [x.get(0) for x in cells])

    for spots in _nest(shape, kept, lane_axis, tiles):
        # For each spot: cells for the terms that come one by one, and for those that come in packs.
        singles = [cells(result.varies or spot.along is not None) for spot in spots]
        packs = [cells(True) if lane_axis in summed else [] for _ in spots]
        for terms in _nest(shape, summed, lane_axis, tiles):
            for spot, own in zip(spots, singles if terms[0].along is None else packs, strict=True):
                for term, cell in zip(terms, own, strict=False):
                    here = term.within(spot)
                    values = body(list(map(here.get, inputs)))
                    for output, value in zip(outputs, values, strict=False):
                        here.set(output, value)
                    cell.set(how.step(*values[len(outputs) :], cell.get(0)), 0)
        for spot, own, own_packs in zip(spots, singles, packs, strict=True):
            lanes = [in_pairs(how.combine, lanes_of(total(own_packs)))] if own_packs else []
            earlier = [spot.get(result)] if how.goes_on else []
            spot.set(result, in_pairs(how.combine, [*lanes, total(own), *earlier]))


def _cell(value: Number, is_packed: bool) -> Memory:
    cell = Memory.allocate(value.dtype, 1, is_packed)
    cell.set(value, 0)
    return cell
