"""Where a block's threads must wait for each other.

The rule: a barrier stands before an access if, on some path since the last barrier, another thread
may have touched one of its bytes, and either of the two writes. A shared-out loop is one access to
all that it touches, since its iterations are independent. So is a loop that only reads.
"""

import bisect
import collections
import functools
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .deal import Deal, owners


class Reach(NamedTuple):
    """Which entries of a block are touched, and by which threads."""

    itemsize: int = 0
    deal: Deal | None = None
    """How the entries are dealt to the threads, or `None` if any thread may touch any."""
    offset: int | None = None
    """The first entry, or `None` if it is not known while compiling, so that any may be meant."""
    strides: tuple[int, ...] = ()


class Access(NamedTuple):
    """A load or a store."""

    place: Hashable
    """The block that it touches. Different places share no byte."""
    is_write: bool
    reach: Reach = Reach()


Accesses = Mapping[int, set[Access]]
"""The accesses of each line of a function."""


@functools.lru_cache(maxsize=2**14)
def _meet(a: Reach, b: Reach) -> bool:
    """Whether two different threads may touch one byte."""
    if all(x.deal and not x.deal.rows + x.deal.terms for x in (a, b)):
        return False  # The first thread makes both.
    if a.offset is None or b.offset is None or a.itemsize != b.itemsize:
        return True
    (of_a, by_a), (of_b, by_b) = (
        owners(x.deal, x.offset, x.strides) if x.deal else (np.array([x.offset]), np.array([-1]))
        for x in (a, b)
    )
    _, i, j = np.intersect1d(of_a, of_b, assume_unique=True, return_indices=True)
    return bool(np.any((by_a[i] != by_b[j]) | (by_a[i] < 0)))


def _is_hazard(earlier: Iterable[Access], later: Iterable[Access]) -> bool:
    places = collections.defaultdict(list)
    for x in later:
        places[x.place].append(x)
    return any(
        (a.is_write or b.is_write) and _meet(a.reach, b.reach)
        for a in earlier
        for b in places.get(a.place, ())
    )


def _hoisted(accesses: Accesses, loops: Sequence[range]) -> Accesses:
    """Move the accesses of each loop that only reads to the line before it."""
    found, lines = collections.defaultdict(set), sorted(accesses)
    moved = {line: line for line in lines}
    for loop in loops:  # Inner ones come first.
        inside = lines[bisect.bisect_left(lines, loop.start) : bisect.bisect_left(lines, loop.stop)]
        if not any(x.is_write for line in inside for x in accesses[line]):
            moved |= dict.fromkeys(inside, loop.start - 1)
    for line in lines:
        found[moved[line]] |= accesses[line]
    return found


def needed(lines: Sequence[str], loops: Sequence[range], accesses: Accesses) -> set[int]:
    """The lines of a function that need a barrier before them."""
    accesses = _hoisted(accesses, loops)
    stops: dict[str, list[int]] = {"": []}
    successors, block = collections.defaultdict(list), ""
    for number, text in enumerate(lines):
        stops[block] += [number] * (number in accesses)
        for line in () if text.startswith(("%v", "store")) else text.split("\n"):
            if line.endswith(":"):
                stops[block := line[:-1]] = []
            successors[block] += re.findall(r"label %([\w.]+)", line)
    barriers: set[int] = set()
    entering: dict[str, set[Access]] = {block: set() for block in stops}
    changed = set(stops)
    while changed:
        for block in (x for x in stops if x in changed):
            changed.remove(block)
            pending = set(entering[block])
            for number in stops[block]:
                if number in barriers or _is_hazard(pending, accesses[number]):
                    barriers.add(number)
                    pending.clear()
                pending |= accesses[number]
            for following in successors[block]:
                if not pending <= entering[following]:
                    entering[following] |= pending
                    changed.add(following)
    return barriers
