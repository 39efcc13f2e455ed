"""The instructions by which a GPU's threads find their place, and work together."""

import numpy as np

from ..code import current
from ..memory import Memory
from ..scalars import INDEX, Complex, Number, Register, binary, bits, constant, convert, reinterpret

WARP = 32
BARRIER = "void @llvm.nvvm.barrier0()"
_WORD = np.dtype(np.uint32)


def special(register: str) -> Register:
    """The number of the block, or of the thread within it."""
    code, function = current(), f"i32 @llvm.nvvm.read.ptx.sreg.{register}.x()"
    code.module.declarations[f"declare {function}"] = None
    return Register(INDEX, code.compute(f"zext i32 {code.compute(f'call {function}')} to i64"))


def shifted(instruction: str, x: Register, count: int) -> Register:
    return binary(instruction, x, constant(count, x.dtype), x.dtype) if count else x


def swapped(x: Number, mask: int) -> Number:
    """The value in the thread whose number differs by these bits. The whole warp must ask."""
    if type(x) is Complex:
        return Complex(swapped(x.real, mask), swapped(x.imag, mask))
    if x.dtype.kind == "f":
        return reinterpret(swapped(bits(x), mask), x.dtype)
    if x.dtype.itemsize > _WORD.itemsize:
        halves = (swapped(convert(y, _WORD), mask) for y in (x, shifted("lshr", x, 32)))
        low, high = (convert(y, x.dtype) for y in halves)
        return low | shifted("shl", high, 32)
    code, function = current(), "i32 @llvm.nvvm.shfl.sync.bfly.i32"
    code.module.declarations[f"declare {function}(i32, i32, i32, i32)"] = None
    word, name = convert(x, _WORD), code.module.fresh("%s")
    code.write(f"{name} = call {function}(i32 -1, {word}, i32 {mask}, i32 {WARP - 1})")
    return convert(Register(_WORD, name), x.dtype)


def raise_to(value: Register, memory: Memory, position: Register) -> None:
    """Atomically replace an integer in memory by `value`, if that is larger."""
    current().write(f"atomicrmw max {memory.address_for_update(position)}, {value} monotonic")
