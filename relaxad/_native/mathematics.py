"""Functions of scalars that take more than one instruction. Edge cases follow XLA's."""

import functools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from .flow import rarely
from .library import from_c, from_scipy
from .scalars import (
    DOUBLE,
    Complex,
    Real,
    Scalar,
    binary,
    bits,
    convert,
    intrinsic,
    like,
    maximum,
    minimum,
    reinterpret,
    where,
)

LARGEST_EXPONENT = 8
"""Of a power that is taken by products and a root. Each factor adds half a unit of roundoff."""


def is_finite(x: Real) -> Real:
    return abs(x) < math.inf


def clamp(low: Real, x: Real, high: Real) -> Real:
    return minimum(maximum(x, low), high)


def sign(x: Real) -> Real:
    return where(x > 0, 1, where(x < 0, like(-1, x), x) if x.dtype.kind != "u" else x)


def total_order(x: Real) -> Real:
    """An integer that sorts as IEEE 754's total order does, NaN and signed zeros included."""
    whole = bits(x)
    return where(whole < 0, whole ^ np.iinfo(whole.dtype).max, whole)


def conjugate(x: Scalar) -> Scalar:
    return Complex(x.real, -x.imag) if type(x) is Complex else x


def _divided(instruction: str, a: Real, b: Real) -> Real:
    """Dividing by one in place of zero, or of minus one, spares the processor's trap."""
    signed = a.dtype.kind == "i"
    traps = b.equals(0) | (a.equals(np.iinfo(a.dtype).min) & b.equals(-1) if signed else False)
    return binary(("s" if signed else "u") + instruction, a, where(traps, 1, b), a.dtype)


def quotient(a: Real, b: Real) -> Real:
    return where(b.equals(0), ~a.dtype.type(0), _divided("div", a, b))


def remainder(a: Real, b: Real) -> Real:
    return where(b.equals(0), a, _divided("rem", a, b))


def shift(instruction: str, x: Real, count: Real) -> Real:
    last = 8 * x.dtype.itemsize - 1
    inside = (count >= 0) & (count <= last)
    value = binary(instruction, x, where(inside, count, last), x.dtype)
    return value if instruction == "ashr" else where(inside, value, 0)


def integer_power(x: Scalar, exponent: int) -> Scalar:
    if exponent <= 0:
        return 1 / integer_power(x, -exponent) if exponent else like(1, x)
    if exponent == 1:
        return x
    half = integer_power(x * x, exponent // 2)
    return half * x if exponent % 2 else half


def power(x: Real, exponent: Real) -> Real:
    """A constant such as that of `r ** -1.5` needs no call of the library."""
    known = exponent.constant
    if known is None or not abs(known) <= LARGEST_EXPONENT or 2 * known % 1:
        return from_c("pow", x, exponent)
    if not known % 1:
        return integer_power(x, int(known))
    # The powers of minus zero and of minus infinity are positive, unlike their roots.
    x = where(x.equals(-math.inf), math.inf, x)
    size = abs(integer_power(x, int(abs(known))) * intrinsic("sqrt", x))
    return size if known > 0 else 1 / size


def polynomial(x: Scalar, *coefficients: Scalar) -> Scalar:
    """The coefficients ascend."""
    *others, last = coefficients
    return functools.reduce(lambda tail, c: c + x * tail, reversed(others), like(last, x))


def _pieces(number: Fraction, bits: int, count: int) -> Iterator[float]:
    """Floats of so many `bits`, whose products with small integers are therefore exact."""
    for _ in range(count - 1):
        grain = Fraction(2) ** (math.frexp(number)[1] - bits)
        piece = round(number / grain) * grain
        number -= piece
        yield float(piece)
    yield float(number)


_HALF_PI = list(_pieces(Fraction("1.5707963267948966192313216916397514420985846996876"), 33, 3))
_LARGEST_ANGLE = 2.0**20
_ROUNDER = 1.5 * 2.0**52
"""Adding it rounds to an integer, which then stands in the lowest bits."""
_TAYLOR = [(-1) ** (n // 2) / math.factorial(n) for n in range(18)]


def _estrin(x: Real, coefficients: Sequence[Any]) -> Real:
    """A polynomial in as few steps in turn as it can take."""
    if len(coefficients) == 1:
        return coefficients[0]
    low, high = coefficients[::2], coefficients[1::2]
    pairs = [a + x * b for a, b in zip(low, high, strict=False)]
    return _estrin(x * x, [*pairs, *low[len(high) :]])


def sine(quarter_turns: int, x: Real) -> Real:
    """With one turn, the cosine. Both share their work, which two library calls cannot.

    Cody and Waite's reduction, then Taylor's series, good to two units in the last place.
    """
    name, wide = "cos" if quarter_turns else "sin", convert(x, DOUBLE)
    shifted = wide * (2 / math.pi) + _ROUNDER
    turns, quadrant = shifted - _ROUNDER, bits(shifted) + quarter_turns
    rest = functools.reduce(lambda rest, piece: rest - turns * piece, _HALF_PI, wide)
    square = rest * rest
    odd = rest * (1 + square * _estrin(square, _TAYLOR[3::2]))
    even = 1 + square * _estrin(square, _TAYLOR[2::2])
    value = where((quadrant & 1).equals(0), odd, even)
    value = reinterpret(bits(value) ^ (quadrant & 2) * 2**62, DOUBLE)
    is_huge = abs(wide) > _LARGEST_ANGLE
    return convert(rarely(is_huge, lambda: from_c(name, wide), value), x.dtype)


def digamma(x: Real) -> Real:
    return where(x.equals(0), math.nan, from_scipy("psi", x))


def modulus(z: Complex) -> Real:
    return from_c("hypot", z.real, z.imag)


def _scaled(size: Real, factor: Real) -> Real:
    """Zero stays zero, though the size has overflowed."""
    return where(factor.equals(0), factor, size * factor)


def complex_exp(z: Complex) -> Complex:
    size = from_c("exp", z.real)
    return Complex(size * from_c("cos", z.imag), _scaled(size, from_c("sin", z.imag)))


def complex_log(z: Complex) -> Complex:
    large, small = maximum(abs(z.real), abs(z.imag)), minimum(abs(z.real), abs(z.imag))
    ratio = where(large.equals(small), 1, small / large)
    size = from_c("log", large) + 0.5 * from_c("log1p", ratio * ratio)
    return Complex(size, from_c("atan2", z.imag, z.real))


def complex_sqrt(z: Complex) -> Complex:
    large = intrinsic("sqrt", 0.5 * abs(z.real) + 0.5 * modulus(z))
    small = where(large.equals(0), large, 0.5 * abs(z.imag) / large)
    real, imag = where(z.real < 0, small, large), where(z.real < 0, large, small)
    return Complex(real, where(z.imag < 0, -imag, imag))


def complex_sin(z: Complex) -> Complex:
    sine, cosine = from_c("sin", z.real), from_c("cos", z.real)
    return Complex(_scaled(from_c("cosh", z.imag), sine), cosine * from_c("sinh", z.imag))


def complex_cos(z: Complex) -> Complex:
    sine, cosine = from_c("sin", z.real), from_c("cos", z.real)
    return Complex(cosine * from_c("cosh", z.imag), _scaled(from_c("sinh", z.imag), -sine))


def complex_sign(z: Complex) -> Complex:
    size = modulus(z)
    return where(size.equals(0), like(0, z), Complex(z.real / size, z.imag / size))
