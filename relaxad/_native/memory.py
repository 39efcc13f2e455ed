"""Blocks of memory: where they lie, who still reads them, and their loads and stores."""

import numpy as np

from .code import current
from .flow import Position, as_real
from .scalars import BOOL, PARTS, TYPES, Complex, Real, Scalar, computed, convert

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
            code.addresses[memory.pointer] = f"alloca {TYPES[stored]}, i32 {count}"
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

    def address(self, offset: Position) -> str:
        return self._address(2 * offset if self.dtype in PARTS else offset)

    def _address(self, offset: Position) -> str:
        kind = TYPES[stored_as(self.dtype)]
        place = current().compute(f"getelementptr inbounds {kind}, {self}, {as_real(offset)}")
        return f"{kind}* {place}"

    def load(self, offset: Position) -> Scalar:
        if self.dtype in PARTS:
            return Complex(self._load(2 * offset), self._load(2 * offset + 1))
        return convert(self._load(offset), self.dtype)

    def _load(self, offset: Position) -> Real:
        # The comment keeps an earlier load from standing in after a store, or in a later iteration.
        dtype, version = stored_as(self.dtype), f"{self._stores} {current().loop}"
        return computed(dtype, f"load {TYPES[dtype]}, {self._address(offset)} ; {version}")

    def store(self, offset: Position, value: Scalar) -> None:
        self._stores += 1
        parts = [(offset, value)]
        if self.dtype in PARTS:
            parts = [(2 * offset, value.real), (2 * offset + 1, value.imag)]
        for place, part in parts:
            current().write(f"store {convert(part, stored_as(self.dtype))}, {self._address(place)}")

    def copy_from(self, offset: Position, source: "Memory", start: Position, count: int) -> None:
        self._stores += 1
        code, name = current(), "@llvm.memmove.p0i8.p0i8.i64"
        code.module.declarations[f"declare void {name}(i8*, i8*, i64, i1)"] = None
        to, origin = (
            code.compute(f"bitcast {x} to i8*")
            for x in (self.address(offset), source.address(start))
        )
        nbytes = count * self.dtype.itemsize
        code.write(f"call void {name}(i8* {to}, i8* {origin}, i64 {nbytes}, i1 0)")
