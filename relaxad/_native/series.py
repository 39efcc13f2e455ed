"""The commonest elementary functions, as series that run in lanes and call nothing.

Each reduces its argument as Cody and Waite do (Software Manual for the Elementary Functions, 1980),
and sums Taylor's series in float64. They are good to four units in the last place. An argument that
is too large for that goes to the C library.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

from .flow import rarely
from .library import from_c
from .scalars import (
    DOUBLE,
    Real,
    binary,
    bits,
    convert,
    intrinsic,
    like,
    minimum,
    multiply_add,
    reinterpret,
    where,
)


def _pieces(digits: str, count: int) -> Iterator[float]:
    """Floats of 33 bits that add up to a number. Their products with small integers are exact."""
    number = Fraction(digits)
    for _ in range(count - 1):
        grain = Fraction(2) ** (math.frexp(number)[1] - 33)
        piece = round(number / grain) * grain
        number -= piece
        yield float(piece)
    yield float(number)


_HALF_PI = list(_pieces("1.5707963267948966192313216916397514420985846996876", 3))
_LOG_TWO = list(_pieces("0.6931471805599453094172321214581765680755001343603", 2))
_LARGEST_ANGLE, _LARGEST_EXPONENT = 2.0**20, 700.0
_SATURATED = 20.0
"""From here on, `tanh` rounds to one."""
_ROUNDER = 1.5 * 2.0**52
"""Adding it rounds to an integer, which then stands in the lowest bits."""
_EXPONENTIAL = [1 / math.factorial(n) for n in range(14)]
_CIRCULAR = [(-1) ** (n // 2) / math.factorial(n) for n in range(18)]


def _reduced(x: Real, period: Sequence[float]) -> tuple[Real, Real]:
    """The nearest multiple of the period, in the low bits of an integer, and the rest."""
    shifted = multiply_add(x, 1 / sum(period), _ROUNDER)
    count = shifted - _ROUNDER
    rest = functools.reduce(lambda rest, piece: multiply_add(count, -piece, rest), period, x)
    return bits(shifted), rest


def _estrin(x: Real, coefficients: Sequence[Any]) -> Real:
    """A polynomial in as few steps in turn as it can take."""
    if len(coefficients) == 1:
        return coefficients[0]
    low, high = coefficients[::2], coefficients[1::2]
    pairs = [multiply_add(x, b, a) for a, b in zip(low, high, strict=False)]
    return _estrin(x * x, [*pairs, *low[len(high) :]])


def _shifted(whole: Real, places: int) -> Real:
    return binary("shl", whole, like(places, whole), whole.dtype)


def sine(quarter_turns: int, x: Real) -> Real:
    """With one turn, the cosine. The two share their work, which library calls cannot."""
    name, wide = "cos" if quarter_turns else "sin", convert(x, DOUBLE)
    turns, rest = _reduced(wide, _HALF_PI)
    quadrant, square = turns + quarter_turns, rest * rest
    odd = rest * multiply_add(square, _estrin(square, _CIRCULAR[3::2]), 1)
    even = multiply_add(square, _estrin(square, _CIRCULAR[2::2]), 1)
    value = where((quadrant & 1).equals(0), odd, even)
    value = value * reinterpret(_shifted(quadrant & 2, 62) | bits(like(1, value)), DOUBLE)
    return convert(rarely(abs(wide) > _LARGEST_ANGLE, lambda: from_c(name, wide), value), x.dtype)


def sine_of_half_turns(quarter_turns: int, x: Real) -> Real:
    """`sine` of `π x`. The period is taken off first, which is exact."""
    rest = x - 2 * intrinsic("rint", 0.5 * x)
    if quarter_turns:
        return sine(0, math.pi * (0.5 - abs(rest)))
    rest = where(rest > 0.5, 1 - rest, where(rest < -0.5, -1 - rest, rest))
    return where(rest.equals(0), 0 * x, sine(0, math.pi * rest))


def _exponential(x: Real) -> tuple[Real, Real]:
    """`exp(x)` as `scale (1 + excess)`."""
    doublings, rest = _reduced(x, _LOG_TWO)
    scale = reinterpret(_shifted(doublings + 1023, 52), DOUBLE)
    return scale, multiply_add(rest * rest, _estrin(rest, _EXPONENTIAL[2:]), rest)


def exp(x: Real) -> Real:
    wide = convert(x, DOUBLE)
    scale, excess = _exponential(wide)
    is_huge = abs(wide) > _LARGEST_EXPONENT
    return convert(rarely(is_huge, lambda: from_c("exp", wide), scale * (1 + excess)), x.dtype)


def tanh(x: Real) -> Real:
    wide = convert(x, DOUBLE)
    scale, excess = _exponential(2 * minimum(abs(wide), _SATURATED))
    growth = multiply_add(scale, excess, scale - 1)
    sign = bits(wide) & bits(like(-0.0, wide))
    return convert(reinterpret(bits(growth / (growth + 2)) | sign, DOUBLE), x.dtype)
