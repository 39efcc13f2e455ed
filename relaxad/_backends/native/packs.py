"""Applying a function to lists of numbers, a few at a time in SIMD lanes.

Packing starts where a run of floats is loaded from memory, and spreads to whatever is computed from
it. Numbers that were made one by one stay so, which lets their zeros and constants fold.
"""

import functools
from collections.abc import Callable, Hashable, Sequence

from .code import style
from .scalars import Complex, Lane, Number, lanes_of, packed

FEWEST_PACKED = 8
"""The shortest array that is packed. In a shorter one, moving numbers between lanes delays a result
more than the lanes gain."""


def identity(x: Number) -> Hashable:
    if type(x) is Complex:
        return identity(x.real), identity(x.imag)
    return (x.whole.name, x.position) if type(x) is Lane else x.name


def together(numbers: Sequence[Number]) -> Number:
    """Pack numbers into lanes. One number that fills all stays single, so that it can fold."""
    first = numbers[0]
    if type(first) is Complex:
        return Complex(together([z.real for z in numbers]), together([z.imag for z in numbers]))
    if type(first) is Lane and numbers == first.siblings:
        return first.whole
    return first if len(set(map(identity, numbers))) == 1 else packed(numbers)


def _are_lanes(numbers: Sequence[Number]) -> bool:
    if type(numbers[0]) is Complex:
        return _are_lanes([z.real for z in numbers]) or _are_lanes([z.imag for z in numbers])
    return list(map(type, numbers)).count(Lane) > len(numbers) // 2


def zipped(function: Callable, *lists: Sequence[Number], packs: bool = False) -> list[Number]:
    """`map(function, *lists)`. With `packs`, loose numbers are packed too."""
    if style().has_members:
        return list(map(function, *lists))
    results, length, lanes = [], len(lists[0]), style().lanes
    for start in range(0, length, lanes):
        groups = [numbers[start : start + lanes] for numbers in lists]
        if start + lanes <= length and (packs or any(map(_are_lanes, groups))):
            results += lanes_of(function(*map(together, groups)))
        else:
            results += map(function, *groups)
    return results


def in_pairs(combine: Callable, values: Sequence) -> Number:
    """Combine values as a tree, which waits for fewer results in turn than a chain does."""
    if len(values) <= 2:
        return functools.reduce(combine, values)
    middle = (len(values) + 1) // 2
    return combine(in_pairs(combine, values[:middle]), in_pairs(combine, values[middle:]))


def combined(combine: Callable, values: Sequence[Number]) -> Number:
    """Reduce along the lanes first, and across them last."""
    if len(values) >= max(FEWEST_PACKED, lanes := style().lanes):
        whole = len(values) - len(values) % lanes
        groups = [values[start : start + lanes] for start in range(0, whole, lanes)]
        values = [*in_pairs(functools.partial(zipped, combine), groups), *values[whole:]]
    return in_pairs(combine, values)
