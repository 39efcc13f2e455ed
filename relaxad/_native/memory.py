"""Blocks of memory: where they lie, who still reads them, and their loads and stores."""

from collections.abc import Sequence

import numpy as np

from .code import current
from .flow import Position, as_real
from .packs import FEWEST_PACKED
from .scalars import (
    BOOL,
    LANES,
    PARTS,
    TYPES,
    Complex,
    Real,
    Scalar,
    computed,
    convert,
    lanes_of,
    packed,
    type_name,
)

LARGEST_ON_STACK = 2048
STACK_BUDGET = 2**17
"""In bytes, for one block and for all. The rest lie in a scratch buffer that XLA provides."""
_BYTE = np.dtype(np.uint8)


def stored_as(dtype: np.dtype) -> np.dtype:
    return _BYTE if dtype == BOOL else PARTS.get(dtype, dtype)


def pointer_type(dtype: np.dtype) -> str:
    return f"{TYPES[stored_as(dtype)]}*"


class Memory:
    """Room for `size` numbers. In a string it is a typed pointer."""

    def __init__(self, dtype: np.dtype, size: int, pointer: str, is_own: bool) -> None:
        self.dtype, self.size, self.pointer = dtype, size, pointer
        self.is_own = is_own
        """Did this function allocate it? Only then may an array in it be overwritten."""
        self.holders = 0
        """How many live variables and operands lie in it."""
        self._stores = 0

    @classmethod
    def allocate(cls, dtype: np.dtype, size: int) -> "Memory":
        code, module, nbytes = current(), current().module, size * dtype.itemsize
        memory, stored = cls(dtype, size, module.fresh("%m"), is_own=True), stored_as(dtype)
        if nbytes <= min(LARGEST_ON_STACK, STACK_BUDGET - module.stack_bytes):
            module.stack_bytes += nbytes
            count = nbytes // stored.itemsize
            code.addresses[memory.pointer] = (
                f"alloca {TYPES[stored]}, i32 {count}, align {32 if count >= LANES else 8}"
            )
        else:
            code.scratch[memory.pointer] = nbytes, pointer_type(dtype)
        return memory

    @classmethod
    def constant(cls, values: np.ndarray) -> "Memory":
        module, content = current().module, values.tobytes()
        kind = f"[{len(content)} x i8]"
        if (name := module.cache.get(content)) is None:
            name = module.cache[content] = module.fresh("@constant")
            text = "\\" + content.hex("\\") if content else ""
            module.definitions.append(f'{name} = private constant {kind} c"{text}", align 16')
        pointer = f"bitcast ({kind}* {name} to {pointer_type(values.dtype)})"
        return cls(values.dtype, values.size, pointer, is_own=False)

    @property
    def is_in_scratch(self) -> bool:
        return self.pointer in current().scratch

    def move_to(self, other: "Memory") -> None:
        """Let a block of the scratch buffer have been at `other` all along, to spare a copy."""
        del current().scratch[self.pointer]
        current().addresses[self.pointer] = f"bitcast {other} to {pointer_type(self.dtype)}"

    def __str__(self) -> str:
        return f"{pointer_type(self.dtype)} {self.pointer}"

    def _address(self, place: Position, is_packed: bool = False) -> str:
        """A `place` counts the stored numbers, of which a complex one has two."""
        code, stored = current(), stored_as(self.dtype)
        kind, wanted = TYPES[stored], type_name(stored, is_packed)
        name = code.compute(f"getelementptr inbounds {kind}, {self}, {as_real(place)}")
        name = code.compute(f"bitcast {kind}* {name} to {wanted}*") if is_packed else name
        return f"{wanted}* {name}"

    def _load(self, place: Position, is_packed: bool = False) -> Real:
        dtype, address = stored_as(self.dtype), self._address(place, is_packed)
        load = f"load {type_name(dtype, is_packed)}, {address}, align {dtype.itemsize}"
        # The comment keeps an earlier load from standing in after a store, or in a later iteration.
        return computed(dtype, f"{load} ; {self._stores} {current().loop}", is_packed)

    def _store(self, place: Position, value: Real) -> None:
        self._stores += 1
        value, address = (
            convert(value, stored_as(self.dtype)),
            self._address(place, value.is_packed),
        )
        current().write(f"store {value}, {address}, align {value.dtype.itemsize}")

    @property
    def _parts(self) -> int:
        return 2 if self.dtype in PARTS else 1

    def _packs(self, count: int) -> bool:
        is_worth_it = self.size * self._parts >= FEWEST_PACKED and count >= LANES
        return is_worth_it and self.dtype.kind in "fc"

    def load(self, start: Position, offsets: Sequence[int]) -> list[Scalar]:
        """The entries at `start` plus each offset."""
        if type(start) is int:  # Packs are loaded where they were stored, or the processor stalls.
            start, offsets, end = 0, [start + offset for offset in offsets], self.size
        else:
            end = max(offsets, default=0) + 1
        parts = self._parts
        places = [parts * offset + part for offset in offsets for part in range(parts)]
        end = parts * end // LANES * LANES if self._packs(len(places)) else 0
        firsts = dict.fromkeys(place - place % LANES for place in places if 0 <= place < end)
        packs = {first: lanes_of(self._load(parts * start + first, True)) for first in firsts}
        values = [
            packs[place - place % LANES][place % LANES]
            if 0 <= place < end
            else self._load(parts * start + place)
            for place in places
        ]
        if parts == 2:
            return list(map(Complex, values[::2], values[1::2]))
        return [convert(x, self.dtype) for x in values]

    def store(self, start: Position, values: Sequence[Scalar]) -> None:
        """Consecutive entries."""
        if self._parts == 2:
            start, values = 2 * start, [part for z in values for part in (z.real, z.imag)]
        end = len(values) // LANES * LANES if self._packs(len(values)) else 0
        for i in range(0, end, LANES):
            self._store(start + i, packed(values[i : i + LANES]))
        for i in range(end, len(values)):
            self._store(start + i, values[i])

    def copy_from(self, offset: Position, source: "Memory", start: Position, count: int) -> None:
        self._stores += 1
        code, name = current(), "@llvm.memmove.p0i8.p0i8.i64"
        code.module.declarations[f"declare void {name}(i8*, i8*, i64, i1)"] = None
        to, origin = (
            code.compute(f"bitcast {x} to i8*")
            for x in (self._address(self._parts * offset), source._address(self._parts * start))
        )
        nbytes = count * self.dtype.itemsize
        code.write(f"call void {name}(i8* {to}, i8* {origin}, i64 {nbytes}, i1 0)")
