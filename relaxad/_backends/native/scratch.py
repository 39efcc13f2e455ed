"""Places in the scratch buffer. Blocks whose lives do not overlap share one, and so stay in cache.

Time is counted in lines of the function's text. Only a loop goes back in it.
"""

import collections
import dataclasses
import heapq
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple


@dataclasses.dataclass
class Tenant:
    """A block of memory that needs a place."""

    nbytes: int
    itemsize: int
    pointer_type: str
    born: int
    last_use: int


class Room(NamedTuple):
    """A part of the buffer. Only blocks that need equal rooms share one."""

    nbytes: int
    layout: int = 0
    """Tells apart rooms of one size whose bytes are dealt out to threads in different ways."""


def death(tenant: Tenant, loops: Sequence[range]) -> int:
    """The last line that needs a block. A loop that began after its birth may use it to its end."""
    around = (x.stop for x in loops if tenant.born <= x.start and tenant.last_use in x)
    return max(around, default=tenant.last_use)


def arranged(
    tenants: Iterable[Tenant], loops: Sequence[range], room_for: Callable[[Tenant], Room]
) -> tuple[list[int], int]:
    """Place the blocks in order of birth. Returns their offsets, and the bytes of all."""
    offsets, end, taken, free = [], 0, [], collections.defaultdict(list)
    for tenant in tenants:
        while taken and taken[0][0] < tenant.born:
            _, room, offset = heapq.heappop(taken)
            free[room].append(offset)
        room = room_for(tenant)
        offsets.append(free[room].pop() if free[room] else end)
        end = max(end, offsets[-1] + room.nbytes)
        heapq.heappush(taken, (death(tenant, loops), room, offsets[-1]))
    return offsets, end
