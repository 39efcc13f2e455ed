"""Which of a function's arrays lie in the block's shared memory, and where."""

import bisect
from collections.abc import Mapping, Sequence

from ..scratch import Room, Tenant, arranged, death

NAME = "@near"
ALIGNMENT = 16
MOST_BYTES = 48 * 1024
"""The shared memory that every card gives a block."""
BYTES_PER_THREAD = 768
"""The most shared memory for each thread. With more, it would limit the blocks on an H100's
processor before registers do."""


def room(tenant: Tenant) -> Room:
    return Room(-(-tenant.nbytes // ALIGNMENT) * ALIGNMENT)


def chosen(
    tenants: Mapping[str, Tenant], loops: Sequence[range], nbytes: int
) -> tuple[dict[str, int], int]:
    """Choose the blocks that go to shared memory, small and brief ones first.

    Returns their offsets, and the bytes that they take.
    """

    def rent(name: str) -> int:
        return tenants[name].nbytes * (death(tenants[name], loops) - tenants[name].born)

    def first(count: int) -> tuple[dict[str, int], int]:
        taken = set(ranked[:count])
        names = [x for x in tenants if x in taken]
        offsets, end = arranged((tenants[x] for x in names), loops, room)
        return dict(zip(names, offsets, strict=True)), end

    ranked = sorted((name for name, x in tenants.items() if x.nbytes <= nbytes), key=rent)
    return first(bisect.bisect(range(1, len(ranked) + 1), nbytes, key=lambda n: first(n)[1]))


def declaration(nbytes: int) -> str:
    return f"{NAME} = internal addrspace(3) global [{nbytes} x i8] undef, align {ALIGNMENT}"


def address(offset: int, nbytes: int) -> str:
    """An instruction for a pointer into it, as `declaration(nbytes)` has made it."""
    start = f"addrspacecast ([{nbytes} x i8] addrspace(3)* {NAME} to i8*)"
    return f"getelementptr i8, i8* {start}, i64 {offset}"
