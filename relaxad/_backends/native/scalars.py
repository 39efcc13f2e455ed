"""Numbers in registers. Arithmetic on them writes instructions, and folds what is constant.

A `Register` may also hold one number in each of a few SIMD lanes, and is then used in the same way.
Nothing is folded that IEEE 754 forbids: `0 * x` stays, because `x` may be NaN. Nor may LLVM fuse a
product with a sum unasked, or equal entries would round apart according to their lanes.
"""

import functools
import operator
import struct
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .code import current, style

BOOL, INDEX, DOUBLE = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)
TYPES = {BOOL: "i1", np.dtype(np.float32): "float", DOUBLE: "double"} | {
    np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)
}
PARTS = {np.dtype(np.complex64): np.dtype(np.float32), np.dtype(np.complex128): DOUBLE}


def _operation(fold: Callable, **instructions: str) -> Callable[["Register", Any], "Register"]:
    """A binary operation, with its instruction for each `dtype.kind`."""

    def apply(a: "Register", b: Any) -> "Register":
        b = b if isinstance(b, Register) else _constant(b, a.dtype)
        if a.constant is not None and b.constant is not None:
            value = fold(a.constant, b.constant)
            return _constant(value, value.dtype)
        instruction = instructions[a.dtype.kind]
        return binary(instruction, a, b, BOOL if "cmp" in instruction else a.dtype)

    return apply


def _comparison(fold: Callable, name: str) -> Callable[["Register", Any], "Register"]:
    unsigned = f"icmp u{name}"
    return _operation(fold, f=f"fcmp o{name}", i=f"icmp s{name}", u=unsigned, b=unsigned)


_add = _operation(operator.add, f="fadd", i="add", u="add", b="or")
_subtract = _operation(operator.sub, f="fsub", i="sub", u="sub")
_multiply = _operation(operator.mul, f="fmul", i="mul", u="mul", b="and")
_divide = _operation(operator.truediv, f="fdiv")
_and = _operation(operator.and_, i="and", u="and", b="and")
_or = _operation(operator.or_, i="or", u="or", b="or")


class Register:
    """One value in LLVM's text: a float, an integer or a truth value.

    In a string it is a typed operand.
    """

    __slots__ = ("constant", "dtype", "is_packed", "name")

    def __init__(
        self, dtype: np.dtype, name: str, constant: Any = None, is_packed: bool = False
    ) -> None:
        self.dtype, self.name, self.constant, self.is_packed = dtype, name, constant, is_packed

    def __str__(self) -> str:
        return f"{type_name(self.dtype, self.is_packed)} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("The value is not known until the program runs. Use `where`.")

    def is_(self, number: float) -> bool:
        """Whether it is known to be this number."""
        return self.constant is not None and bool(self.constant == number)

    def __add__(self, other: Any) -> "Register":
        other = like(other, self)
        if self.dtype.kind != "f" and (self.is_(0) or other.is_(0)):
            return other if self.is_(0) else self
        return _add(self, other)

    def __mul__(self, other: Any) -> "Register":
        other = like(other, self)
        for factor, rest in (self, other), (other, self):
            if factor.constant is not None:
                if factor.is_(1):
                    return rest
                if factor.is_(0) and self.dtype.kind != "f":
                    return factor
        return _multiply(self, other)

    def __and__(self, other: Any) -> "Register":
        return self * other if self.dtype == BOOL else _and(self, other)

    def __or__(self, other: Any) -> "Register":
        if self.dtype != BOOL:
            return _or(self, other)
        return like(True, self) if self.is_(1) or like(other, self).is_(1) else self + other

    def __neg__(self) -> "Register":
        if self.dtype.kind != "f":
            return 0 - self
        if self.constant is not None:
            return like(-self.constant, self)
        return computed(self.dtype, f"fneg {self}", self.is_packed)

    def __invert__(self) -> "Register":
        return self ^ ~self.dtype.type(0)

    def __abs__(self) -> "Register":
        if self.dtype.kind != "f":
            return where(self < 0, -self, self)
        if self.constant is not None:
            return like(abs(self.constant), self)
        return intrinsic("fabs", self)

    def __rsub__(self, other: Any) -> "Register":
        return like(other, self) - self

    def __rtruediv__(self, other: Any) -> "Register":
        return like(other, self) / self

    __radd__, __rmul__, __sub__, __truediv__ = __add__, __mul__, _subtract, _divide
    __xor__ = _operation(operator.xor, i="xor", u="xor", b="xor")
    __lt__, __le__ = _comparison(operator.lt, "lt"), _comparison(operator.le, "le")
    __gt__, __ge__ = _comparison(operator.gt, "gt"), _comparison(operator.ge, "ge")
    equals = _operation(operator.eq, f="fcmp oeq", i="icmp eq", u="icmp eq", b="icmp eq")


class Lane(Register):
    """One number of a packed `Register`. It is taken out only if it is used alone."""

    __slots__ = ("position", "siblings", "whole")

    def __init__(self, whole: Register, position: int, siblings: list["Lane"]) -> None:
        self.dtype, self.constant, self.is_packed = whole.dtype, None, False
        self.whole, self.position, self.siblings = whole, position, siblings

    @property
    def name(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return current().compute(f"extractelement {self.whole}, i32 {self.position}")


class Complex:
    """A complex number, as two registers."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Register, imag: Register) -> None:
        self.real, self.imag = real, imag

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.real.dtype, np.complex64)

    def __add__(self, other: Any) -> "Complex":
        other = like(other, self)
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Any) -> "Complex":
        other = like(other, self)
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Complex":
        other = like(other, self)
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: Any) -> "Complex":
        """Divide by Smith's method (CACM 5, 1962), which does not overflow early."""
        other = like(other, self)
        turn = abs(other.real) < abs(other.imag)
        top, bottom = (where(turn, Complex(z.imag, -z.real), z) for z in (self, other))
        ratio = where(bottom.imag.equals(0), like(0, bottom.imag), bottom.imag / bottom.real)
        size = bottom.real + bottom.imag * ratio
        return Complex((top.real + top.imag * ratio) / size, (top.imag - top.real * ratio) / size)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __rsub__(self, other: Any) -> "Complex":
        return like(other, self) - self

    def __rtruediv__(self, other: Any) -> "Complex":
        return like(other, self) / self

    def equals(self, other: Any) -> Register:
        other = like(other, self)
        return self.real.equals(other.real) & self.imag.equals(other.imag)

    @property
    def is_packed(self) -> bool:
        return self.real.is_packed or self.imag.is_packed

    __radd__, __rmul__ = __add__, __mul__


Number: TypeAlias = Any
"""A `Register` or a `Complex`."""


def type_name(dtype: np.dtype, is_packed: bool) -> str:
    return f"<{style().lanes} x {TYPES[dtype]}>" if is_packed else TYPES[dtype]


def computed(dtype: np.dtype, instruction: str, is_packed: bool) -> Register:
    return Register(dtype, current().compute(instruction), None, is_packed)


def binary(instruction: str, a: Register, b: Register, dtype: np.dtype) -> Register:
    if a.is_packed != b.is_packed:
        a, b = in_every_lane(a), in_every_lane(b)
    return computed(dtype, f"{instruction} {a}, {b.name}", a.is_packed)


def in_every_lane(x: Register) -> Register:
    if x.constant is not None:
        return Register(x.dtype, f"<{', '.join([str(x)] * style().lanes)}>", None, True)
    return x if x.is_packed else packed([x] * style().lanes)


def packed(numbers: Sequence[Register]) -> Register:
    """Put numbers into lanes, by one shuffle for each pack or number that they come from."""
    dtype, lanes, sources, loose = numbers[0].dtype, len(numbers), {}, {}
    for i, x in enumerate(numbers):
        if type(x) is Lane:
            sources.setdefault(x.whole.name, (x.whole, {}))[1][i] = x.position
        elif x.constant is None:
            loose.setdefault(x.name, (x, []))[1].append(i)
    blank = Register(dtype, "undef", None, True)
    for x, places in loose.values():
        whole = computed(dtype, f"insertelement {blank}, {x}, i32 {places[0]}", True)
        sources[whole.name] = whole, dict.fromkeys(places, places[0])
    if known := {i: i for i, x in enumerate(numbers) if x.constant is not None}:
        listed = (str(x) if i in known else f"{TYPES[dtype]} undef" for i, x in enumerate(numbers))
        sources["constants"] = Register(dtype, f"<{', '.join(listed)}>", None, True), known
    (result, chosen), *others = sources.values()
    if not others and all(i == position for i, position in chosen.items()):
        return result
    for whole, more in others or [(blank, {})]:
        chosen = chosen | {i: lanes + position for i, position in more.items()}
        mask = ", ".join(f"i32 {chosen.get(i, 'undef')}" for i in range(lanes))
        result = computed(dtype, f"shufflevector {result}, {whole}, <{lanes} x i32> <{mask}>", True)
        chosen = {i: i for i in chosen}
    return result


def inserted(numbers: Sequence[Register]) -> Register:
    """`packed`, for numbers that were loaded one by one."""
    result = Register(numbers[0].dtype, "undef", None, True)
    for i, x in enumerate(numbers):
        result = computed(x.dtype, f"insertelement {result}, {x}, i32 {i}", True)
    return result


def lane_numbers() -> Register:
    return packed([_constant(i, INDEX) for i in range(style().lanes)])


def in_any_lane(flag: Register) -> Register:
    if not flag.is_packed:
        return flag
    kind = f"i{style().lanes}"
    mask = current().compute(f"bitcast {flag} to {kind}")
    return computed(BOOL, f"icmp ne {kind} {mask}, 0", False)


def lanes_of(x: Number) -> list[Number]:
    if type(x) is Complex:
        return list(map(Complex, lanes_of(x.real), lanes_of(x.imag)))
    if not x.is_packed:
        return [x] * style().lanes
    lanes: list[Lane] = []
    lanes += [Lane(x, i, lanes) for i in range(style().lanes)]
    return lanes


def constant(value: Any, dtype: np.dtype) -> Number:
    if dtype in PARTS:
        return Complex(_constant(value.real, PARTS[dtype]), _constant(value.imag, PARTS[dtype]))
    return _constant(value, dtype)


def _constant(value: Any, dtype: np.dtype) -> Register:
    value = dtype.type(value)
    if dtype.kind == "f":  # LLVM spells every float as the bits of a double.
        return Register(dtype, "0x" + struct.pack(">d", value).hex(), value)
    return Register(dtype, str(int(value)), value)


def like(value: Any, other: Number) -> Number:
    """A Python number in the dtype of `other`. A scalar stays as it is."""
    return value if isinstance(value, Register | Complex) else constant(value, other.dtype)


def where(condition: Register, if_true: Number, if_false: Number) -> Number:
    if_true = like(if_true, if_false)
    if_false = like(if_false, if_true)
    if condition.constant is not None:
        return if_true if condition.constant else if_false
    if type(if_true) is Complex:
        pairs = (if_true.real, if_false.real), (if_true.imag, if_false.imag)
        return Complex(*(where(condition, *pair) for pair in pairs))
    if if_true is if_false:
        return if_true
    if condition.is_packed or if_true.is_packed or if_false.is_packed:
        if_true, if_false = in_every_lane(if_true), in_every_lane(if_false)
    return computed(if_true.dtype, f"select {condition}, {if_true}, {if_false}", if_true.is_packed)


def call(name: str, dtype: np.dtype, *operands: Register) -> Register:
    """Call a pure function of single numbers, which is defined elsewhere."""
    if any(x.is_packed for x in operands):
        each = zip(*map(lanes_of, operands), strict=True)
        return inserted([call(name, dtype, *lane) for lane in each])
    return _call(name, dtype, operands)


def _call(name: str, dtype: np.dtype, operands: Sequence[Register]) -> Register:
    is_packed = operands[0].is_packed
    head = f"{type_name(dtype, is_packed)} @{name}"
    types = ", ".join(type_name(x.dtype, is_packed) for x in operands)
    current().module.declarations[f"declare {head}({types}) nounwind readnone willreturn"] = None
    return computed(dtype, f"call {head}({', '.join(map(str, operands))})", is_packed)


def intrinsic(name: str, *operands: Register) -> Register:
    dtype, is_packed = operands[0].dtype, any(x.is_packed for x in operands)
    operands = tuple(map(in_every_lane, operands)) if is_packed else operands
    return _call(f"llvm.{name}.{f'v{style().lanes}' * is_packed}{_suffix(dtype)}", dtype, operands)


def multiply_add(a: Number, b: Any, total: Any) -> Number:
    """`a * b + total`, rounded once if the processor can."""
    b, total = like(b, a), like(total, a)
    if type(a) is Complex:
        real = multiply_add(-a.imag, b.imag, multiply_add(a.real, b.real, total.real))
        return Complex(real, multiply_add(a.imag, b.real, multiply_add(a.real, b.imag, total.imag)))
    if a.dtype.kind != "f" or all(x.constant is not None for x in (a, b, total)):
        return a * b + total
    return intrinsic("fmuladd", a, b, total)


def _suffix(dtype: np.dtype) -> str:
    return f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"


def convert(x: Number, dtype: np.dtype) -> Number:
    """Convert to another dtype. As in XLA, a float saturates as an integer, and NaN is zero."""
    if x.dtype == dtype:
        return x
    if dtype == BOOL:
        return ~x.equals(0)
    if dtype in PARTS:
        parts = (x.real, x.imag) if type(x) is Complex else (x, like(0, x))
        return Complex(*(convert(part, PARTS[dtype]) for part in parts))
    if type(x) is Complex:
        return convert(x.real, dtype)
    source, signed = x.dtype, "s" if "i" in (x.dtype.kind, dtype.kind) else "u"
    if source.kind == "f" and dtype.kind != "f":
        limits = np.iinfo(dtype)
        low, high = _constant(limits.min, dtype), _constant(limits.max, dtype)
        inside = where(x <= limits.min, low, _cast(f"fpto{signed}i", x, dtype))
        return where(x < float(limits.max + 1), inside, where(is_nan(x), 0, high))
    if x.constant is not None:
        return _constant(x.constant.astype(dtype), dtype)
    if source.kind == "f":
        instruction = "fpext" if dtype == DOUBLE else "fptrunc"
    elif dtype.kind == "f":
        instruction = f"{signed}itofp"
    elif source == BOOL or source.itemsize < dtype.itemsize:
        instruction = "sext" if source.kind == "i" else "zext"
    else:
        instruction = "trunc" if source.itemsize > dtype.itemsize else "bitcast"
    return _cast(instruction, x, dtype)


def _cast(instruction: str, x: Register, dtype: np.dtype) -> Register:
    return computed(dtype, f"{instruction} {x} to {type_name(dtype, x.is_packed)}", x.is_packed)


def reinterpret(x: Register, dtype: np.dtype) -> Register:
    if x.constant is not None and dtype.kind != "f":
        return _constant(x.constant.view(dtype), dtype)
    return _cast("bitcast", x, dtype)


def bits(x: Register) -> Register:
    return reinterpret(x, np.dtype(f"i{x.dtype.itemsize}"))


def is_nan(x: Number) -> Register:
    return ~x.equals(x)


def _extreme(is_better: Callable, flip: Callable, a: Register, b: Any) -> Register:
    """The minimum or the maximum, where NaN wins and minus zero is less than zero.

    `flip` makes the better one the lesser.
    """
    b = like(b, a)
    a, b = (b, a) if a.constant is not None else (a, b)
    if a.dtype.kind != "f" or (b.constant is not None and abs(b.constant) > 0):
        return where(is_better(b, a), b, a)
    # The two differ only for a NaN or two zeros, and then their bits together are the answer.
    one, other = where(is_better(a, b), a, b), where(is_better(b, a), b, a)
    return flip(reinterpret(bits(flip(one)) | bits(flip(other)), a.dtype))


minimum = functools.partial(_extreme, operator.lt, lambda x: x)
maximum = functools.partial(_extreme, operator.gt, operator.neg)
