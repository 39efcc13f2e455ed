"""Blocks of memory: where they lie, who still reads them, and their loads and stores."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .code import current, style, target, team
from .flow import Position, Ramp, as_position, as_real
from .packs import FEWEST_PACKED
from .scalars import (
    BOOL,
    PARTS,
    TYPES,
    Complex,
    Number,
    Register,
    computed,
    convert,
    in_every_lane,
    inserted,
    lane_numbers,
    lanes_of,
    packed,
    type_name,
)
from .scratch import Tenant


def _stored_as(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.uint8) if dtype == BOOL else PARTS.get(dtype, dtype)


def pointer_type(dtype: np.dtype) -> str:
    return f"{TYPES[_stored_as(dtype)]}*"


class Memory:
    """Room for `size` entries. In a string it is a typed pointer.

    If it `is_packed`, each entry has a number for each lane. Entries lie `pitch` entries apart,
    with those of other threads between them.
    """

    def __init__(
        self,
        dtype: np.dtype,
        size: int,
        pointer: str,
        is_own: bool,
        is_packed: bool = False,
        pitch: int = 1,
    ) -> None:
        self.dtype, self.size, self.pointer, self.is_packed = dtype, size, pointer, is_packed
        self.pitch = pitch
        self.is_own = is_own
        """Whether this function owns it, as what it allocated. Only then may it be overwritten."""
        self.holders = 0
        """How many live variables, operands and recipes read it."""
        self.recipe: Any = None
        """How to fill it, if that is still to be done. It has no place until then."""
        self.born = 0
        """The line of the function at which it got its place."""
        self.is_on_stack = False
        self._stores = 0
        self._parts = 2 if dtype in PARTS else 1
        self._width = style().lanes if is_packed else 1
        self._stored = _stored_as(dtype)
        if dtype == BOOL and is_packed:  # A comparison fills its lane. Narrowing it takes shuffles.
            self._stored = np.dtype(np.int64 if self._width <= 4 else np.int32)

    @classmethod
    def planned(
        cls, dtype: np.dtype, size: int, is_packed: bool | None = None, is_passed: bool = False
    ) -> "Memory":
        is_packed = current().varies if is_packed is None else is_packed
        name, pitch = current().module.fresh("%m"), target().pitch(size, is_passed)
        return cls(dtype, size, name, True, is_packed, pitch)

    @classmethod
    def allocate(
        cls, dtype: np.dtype, size: int, is_packed: bool | None = None, is_passed: bool = False
    ) -> "Memory":
        memory = cls.planned(dtype, size, is_packed, is_passed)
        memory.place(is_passed)
        return memory

    def place(self, is_passed: bool = False) -> None:
        code, module, count = current(), current().module, self.size * self._parts * self._width
        nbytes, self.recipe = count * self._stored.itemsize, None
        self.born = now = len(code.lines)
        self.is_on_stack = module.target.fits_stack(self.size, nbytes, is_passed)
        if self.is_on_stack:
            module.stack_bytes += nbytes
            # LLVM moves an array to registers, but not an allocation with a count.
            kind, name = f"[{count} x {TYPES[self._stored]}]", f"{self.pointer}.all"
            code.addresses[name] = f"alloca {kind}, align {32 if count >= 4 else 8}"
            code.addresses[self.pointer] = f"bitcast {kind}* {name} to {self.pointer_type}"
        else:
            code.scratch[self.pointer] = Tenant(
                nbytes, self.dtype.itemsize, self.pointer_type, now, now
            )

    @classmethod
    def constant(cls, values: np.ndarray) -> "Memory":
        module, content = current().module, values.tobytes()
        kind = f"[{len(content)} x i8]"
        if (name := module.constants.get(content)) is None:
            name = module.constants[content] = module.fresh("@constant")
            text = "\\" + content.hex("\\") if content else ""
            module.definitions.append(f'{name} = private constant {kind} c"{text}", align 32')
        memory = cls(values.dtype, values.size, name, is_own=False)
        memory.pointer = f"bitcast ({kind}* {name} to {memory.pointer_type})"
        return memory

    @property
    def is_in_scratch(self) -> bool:
        return self.pointer in current().scratch

    def move_to(self, other: "Memory") -> None:
        """Place a scratch block at `other`, from its first use on, to spare a copy."""
        del current().scratch[self.pointer]
        current().moved[self.pointer] = other.pointer
        current().addresses[self.pointer] = f"bitcast {other} to {self.pointer_type}"

    @property
    def pointer_type(self) -> str:
        return pointer_type(self._stored)

    def __str__(self) -> str:
        assert self.recipe is None, "The memory has not been filled."
        if tenant := current().scratch.get(self.pointer):
            tenant.last_use = len(current().lines)
        return f"{self.pointer_type} {self.pointer}"

    def _address(self, start: Position, place: int, is_packed: bool = False) -> str:
        """The address of the stored number `start + place`. A known `place` costs nothing."""
        code, kind, address = current(), TYPES[self._stored], str(self)
        for step in [start + place] if type(start) is int else [start, place]:
            if type(step) is not int or step:
                name = code.compute(f"getelementptr {kind}, {address}, {as_real(step)}")
                address = f"{kind}* {name}"
        wanted = type_name(self._stored, is_packed)
        return (
            f"{wanted}* {code.compute(f'bitcast {address} to {wanted}*')}" if is_packed else address
        )

    def _load(self, start: Position, place: int, is_packed: bool = False) -> Register:
        dtype, address = self._stored, self._address(start, place, is_packed)
        load = f"load {type_name(dtype, is_packed)}, {address}, align {dtype.itemsize}"
        # The comment keeps an earlier load from standing in after a store, or in a later iteration.
        return computed(dtype, f"{load} ; {self._stores} {current().loop}", is_packed)

    def _store(self, start: Position, place: int, value: Register) -> None:
        self._stores += 1
        address = self._address(start, place, value.is_packed)
        current().write(f"store {value}, {address}, align {value.dtype.itemsize}")

    def _lanes_at(
        self, start: Position, offset: int, stride: int
    ) -> tuple[list[tuple[Position, int]], bool]:
        """Where an entry starts: once, with whether a whole pack lies there, or for each lane."""
        if type(start) is Ramp:
            start, stride = as_position(start.first), start.step
        scale, lanes = self._parts * self._width * self.pitch, range(style().lanes)
        start, place = start * scale, offset * scale
        if type(start) is not int and start.is_packed:
            start = start + lane_numbers() if self.is_packed else start
            return [(own, place) for own in lanes_of(start)], False
        if stride * scale not in (0, 1):
            return [(start, place + lane * stride * scale) for lane in lanes], False
        return [(start, place)], self.is_packed or bool(stride)

    def _entry(self, parts: Sequence[Register]) -> Number:
        if self.dtype == BOOL:
            return parts[0] < 0 if self.is_packed else convert(parts[0], BOOL)
        return Complex(*parts) if self._parts == 2 else parts[0]

    def _stored_parts(self, value: Number) -> list[Register]:
        if self._parts == 2:
            return [value.real, value.imag]
        number = convert(value, self._stored)
        return [-number if self.dtype == BOOL and self.is_packed else number]

    def get(self, start: Position, offset: int = 0, stride: int = 0) -> Number:
        """The entry at `start + offset`. With a `stride`, a pack of entries that far apart."""
        team().touch(self, start, offset, is_write=False)
        places, is_packed = self._lanes_at(start, offset, stride)
        parts = (
            [self._load(at, place + part * self._width, is_packed) for at, place in places]
            for part in range(self._parts)
        )
        return self._entry([x[0] if len(x) == 1 else inserted(x) for x in parts])

    def set(self, value: Number, start: Position, offset: int = 0, stride: int = 0) -> None:
        with team().alone(self):
            team().touch(self, start, offset, is_write=True)
            places, is_packed = self._lanes_at(start, offset, stride)
            for part, number in enumerate(self._stored_parts(value)):
                numbers = [in_every_lane(number) if is_packed else number]
                numbers = lanes_of(number) if len(places) > 1 else numbers
                for (at, place), x in zip(places, numbers, strict=True):
                    assert x.is_packed == is_packed, "Members differ where they were to agree."
                    self._store(at, place + part * self._width, x)

    def forget_loads(self) -> None:
        """Note that it is written in some other way than by `set`."""
        self._stores += 1

    def address_of(self, position: Position) -> str:
        """A typed pointer to an entry."""
        return self._address(position * (self._parts * self.pitch), 0)

    def address_for_update(self, position: Position) -> str:
        """The address of an entry, for an instruction that changes it in place."""
        self.forget_loads()
        team().touch(self, position, 0, is_write=True)
        return self.address_of(position)

    def _packed_span(self, end: int, count: int) -> int:
        """How many of the first `end` numbers go in whole packs, if `count` are wanted."""
        lanes, is_float = style().lanes, self.dtype.kind in "fc"
        is_worth_it = is_float and self.size * self._parts >= FEWEST_PACKED and count >= lanes
        return end // lanes * lanes if is_worth_it and not style().has_members else 0

    def load(self, start: Position, offsets: Sequence[int]) -> list[Number]:
        """The entries at `start` plus each offset."""
        if type(start) is int:  # Packs are loaded where they were stored, or the processor stalls.
            start, offsets, end = 0, [start + offset for offset in offsets], self.size
        else:
            end = max(offsets, default=0) + 1
        parts, lanes = self._parts, style().lanes
        if not (end := self._packed_span(parts * end, parts * len(offsets))):
            return [self.get(start, offset) for offset in offsets]
        places = [parts * offset + part for offset in offsets for part in range(parts)]
        firsts = dict.fromkeys(place - place % lanes for place in places if 0 <= place < end)
        packs = {first: lanes_of(self._load(parts * start, first, True)) for first in firsts}
        values = [
            packs[place - place % lanes][place % lanes]
            if 0 <= place < end
            else self._load(parts * start, place)
            for place in places
        ]
        return list(map(Complex, values[::2], values[1::2])) if parts == 2 else values

    def store(self, start: Position, values: Sequence[Number]) -> None:
        """Store consecutive entries."""
        parts, lanes = self._parts, style().lanes
        end = self._packed_span(parts * len(values), parts * len(values))
        numbers = [x for value in values[: end // parts] for x in self._stored_parts(value)]
        for i in range(0, end, lanes):
            self._store(parts * start, i, packed(numbers[i : i + lanes]))
        with team().alone(self):
            for i in range(end // parts, len(values)):
                self.set(values[i], start, i)

    def copy_from(self, offset: Position, source: "Memory", start: Position, count: int) -> None:
        """Copy between blocks of one kind without gaps, at positions that all lanes share."""
        self.forget_loads()
        code, name, scale = current(), "@llvm.memmove.p0i8.p0i8.i64", self._parts * self._width
        code.module.declarations[f"declare void {name}(i8*, i8*, i64, i1)"] = None
        to, origin = (
            code.compute(f"bitcast {x} to i8*")
            for x in (self._address(scale * offset, 0), source._address(scale * start, 0))
        )
        nbytes = count * scale * self._stored.itemsize
        code.write(f"call void {name}(i8* {to}, i8* {origin}, i64 {nbytes}, i1 0)")
