"""The commonest elementary functions, as series that run in lanes and call nothing.

Each reduces its argument as Cody and Waite do (Software Manual for the Elementary Functions, 1980),
and sums Taylor's series, economized. They are good to four units in the last place. A huge angle,
and a power with a huge exponent or of a number that is not positive, go to the C library.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..code import current
from ..flow import rarely
from ..scalars import (
    DOUBLE,
    Real,
    binary,
    bits,
    convert,
    like,
    maximum,
    minimum,
    multiply_add,
    reinterpret,
    where,
)
from .library import from_c

HALF_PI = "1.5707963267948966192313216916397514420985846996876"
_LOG_TWO = "0.6931471805599453094172321214581765680755001343603"
_LARGEST_ANGLE, _LARGEST_EXPONENT = 2.0**20, 128.0
_TERMS = range(13)
_SATURATED = 20.0
"""From here on, `tanh` rounds to one."""


def exact_pieces(digits: str, count: int, width: int) -> Iterator[float]:
    """Floats of `width` bits that add up to a number. Products with small integers are exact."""
    number = Fraction(digits)
    for _ in range(count - 1):
        grain = Fraction(2) ** (math.frexp(number)[1] - width)
        piece = round(number / grain) * grain
        number -= piece
        yield float(piece)
    yield float(number)


def _economized(terms: Iterable[float], count: int, low: float, high: float) -> list[float]:
    """Fewer coefficients, nearly as good on an interval (Lanczos, Applied Analysis, 1956)."""
    series = Polynomial(np.array(list(terms), float))
    while len(series) > count:
        ripple = Chebyshev.basis(len(series) - 1, [low, high]).convert(kind=Polynomial)
        series = (series - ripple * (series.coef[-1] / ripple.coef[-1])).truncate(len(series) - 1)
    return series.coef.tolist()


class _Format(NamedTuple):
    """A type of float, and the coefficients that its precision takes."""

    mantissa: int
    bias: int
    log_two: list[float]
    exponential: list[float]
    """The coefficients of `(exp(x) - 1 - x) / x²`."""
    logarithmic: list[float]
    """The coefficients of `(2 atanh(x) - 2x) / x³`. This and the next two are series in `x²`."""
    odd: list[float]
    """The coefficients of `(sin(x) - x) / x³`."""
    even: list[float]
    """The coefficients of `(cos(x) - 1) / x²`."""

    @property
    def rounder(self) -> float:
        """Adding it rounds to an integer, which then stands in the lowest bits."""
        return 1.5 * 2.0**self.mantissa


@functools.cache
def _format_of(dtype: np.dtype) -> _Format:
    limits, counts = np.finfo(dtype), (10, 7, 6, 7) if dtype == DOUBLE else (5, 3, 4, 4)
    doubling, ratio, angle = math.log(2) / 2, (3 - math.sqrt(8)) ** 2, (math.pi / 4) ** 2
    return _Format(
        limits.nmant,
        limits.maxexp - 1,
        list(exact_pieces(_LOG_TWO, 2, limits.nmant - limits.nexp)),
        _economized((1 / math.factorial(n + 2) for n in _TERMS), counts[0], -doubling, doubling),
        _economized((2 / (2 * n + 3) for n in _TERMS), counts[1], 0, ratio),
        _economized(
            (-((-1) ** n) / math.factorial(2 * n + 3) for n in _TERMS), counts[2], 0, angle
        ),
        _economized(
            (-((-1) ** n) / math.factorial(2 * n + 2) for n in _TERMS), counts[3], 0, angle
        ),
    )


_QUARTER_TURN = list(exact_pieces(HALF_PI, 3, 33))


def _format(x: Real) -> _Format:
    return _format_of(x.dtype)


def _reduced(x: Real, period: Sequence[float]) -> tuple[Real, Real]:
    """The nearest multiple of the period, in the low bits of an integer, and the rest."""
    shifted = multiply_add(x, 1 / sum(period), _format(x).rounder)
    count = shifted - _format(x).rounder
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
    """To the left, or else to the right with zeros coming in."""
    return binary("shl" if places > 0 else "lshr", whole, like(abs(places), whole), whole.dtype)


def sine(quarter_turns: int, x: Real) -> Real:
    """The sine, or with one turn the cosine. The two share work, which library calls cannot."""
    name, wide, kind = "cos" if quarter_turns else "sin", convert(x, DOUBLE), _format(x)
    turns, rest = _reduced(wide, _QUARTER_TURN)
    quadrant, square = turns + quarter_turns, rest * rest
    odd = rest * multiply_add(square, _estrin(square, kind.odd), 1)
    even = multiply_add(square, _estrin(square, kind.even), 1)
    value = where(_shifted(quadrant, 63) < 0, even, odd)
    value = reinterpret(bits(value) ^ _shifted(quadrant & 2, 62), DOUBLE)
    if (key := (name, wide.name, x.dtype)) not in current().known:
        current().known[key] = rarely(abs(wide) > _LARGEST_ANGLE, lambda: from_c(name, wide), value)
    return convert(current().known[key], x.dtype)


def _power_of_two(count: Real, like_this: Real) -> Real:
    kind = _format(like_this)
    return reinterpret(_shifted(count + kind.bias, kind.mantissa), like_this.dtype)


def _exponential(x: Real, correction: Real | None = None) -> tuple[Real, Real]:
    """`exp(x + correction)` as `2 ** doublings * (1 + excess)`."""
    doublings, rest = _reduced(x, _format(x).log_two)
    rest = rest if correction is None else rest + correction
    return doublings, multiply_add(rest * rest, _estrin(rest, _format(x).exponential), rest)


def _bounded(x: Real) -> Real:
    """Beyond these bounds, `exp` overflows or vanishes just the same."""
    return maximum(minimum(x, _format(x).bias), -_format(x).bias)


def exp(x: Real, correction: Real | None = None) -> Real:
    doublings, excess = _exponential(_bounded(x), correction)
    # In two halves, the power of two is a float even where the result is not.
    half = _shifted(doublings, -1)
    first, second = _power_of_two(half, x), _power_of_two(doublings - half, x)
    return multiply_add(first, excess, first) * second


def _growth(x: Real) -> Real:
    """`exp(x) - 1`, for an `x` of moderate size."""
    doublings, excess = _exponential(x)
    scale = _power_of_two(doublings, x)
    return multiply_add(scale, excess, scale - 1)


def expm1(x: Real) -> Real:
    moderate = where(x < -2 * _SATURATED, like(-1, x), _growth(_bounded(x)))
    return where(x > 2 * _SATURATED, exp(x), where(x.equals(0), x, moderate))


def tanh(x: Real) -> Real:
    growth = _growth(2 * minimum(abs(x), _SATURATED))
    sign = bits(x) & bits(like(-0.0, x))
    return reinterpret(bits(growth / (growth + 2)) | sign, x.dtype)


def _normalized(x: Real) -> tuple[Real, Real]:
    """`x` as `2 ** doublings * (1 + excess)`, with the last factor between √½ and √2."""
    kind, root = _format(x), bits(like(math.sqrt(0.5), x))
    moved = bits(x) + (bits(like(1, x)) - root)
    biased = reinterpret(_shifted(moved, -kind.mantissa) | bits(like(kind.rounder, x)), x.dtype)
    factor = reinterpret((moved & (2**kind.mantissa - 1)) + root, x.dtype)
    return biased - (kind.rounder + kind.bias), factor - 1


def _ratio_and_tail(excess: Real) -> tuple[Real, Real]:
    """`log(1 + excess)` is `ratio * (2 + tail)`."""
    ratio = excess / (2 + excess)
    return ratio, ratio * ratio * _estrin(ratio * ratio, _format(excess).logarithmic)


def _is_normal(x: Real) -> Real:
    """Whether it is normal and positive. XLA has the processor take smaller numbers for zero."""
    return (x >= 2.0 ** (1 - _format(x).bias)) & (x < math.inf)


def log(x: Real, correction: Real | None = None) -> Real:
    (doublings, excess), (high, low) = _normalized(x), _format(x).log_two
    ratio, tail = _ratio_and_tail(excess)
    small = doublings * low if correction is None else multiply_add(doublings, low, correction)
    # Twice the ratio is `excess - ratio * excess`, whose larger term has no roundoff.
    value = multiply_add(doublings, high, excess + multiply_add(ratio, tail - excess, small))
    edge = where(x < 0, math.nan, where(x < 1, like(-math.inf, x), x))
    return where(_is_normal(x), value, edge)


def log1p(x: Real) -> Real:
    rounded = 1 + x
    return where(x.equals(0), x, log(rounded, (x - (rounded - 1)) / rounded))


def _head(x: Real) -> Real:
    """Its first 26 bits. The product of two such is exact (Dekker, Numer. Math. 18, 1971)."""
    return reinterpret(bits(x) & -(2**27), DOUBLE)


def power(base: Real, exponent: Real) -> Real:
    """`exp(y log x)`, with the logarithm and the product each kept as the sum of two floats."""
    x, y = convert(base, DOUBLE), convert(exponent, DOUBLE)
    (doublings, excess), (high, low) = _normalized(x), _format(x).log_two
    ratio, tail = _ratio_and_tail(excess)
    first, divisor = _head(ratio), _head(2 + excess)
    rest = (excess - first * divisor - first * (excess - (divisor - 2))) / (2 + excess)
    large, small = doublings * high, 2 * rest + multiply_add(ratio, tail, doublings * low)
    head = _head(large + 2 * first + small)
    small += (large - head) + 2 * first
    product, correction = _head(y) * head, multiply_add(y, small, (y - _head(y)) * head)
    total = product + correction
    value = exp(total, where(abs(total) < 1e3, correction - (total - product), 0))
    is_usual = _is_normal(x) & (abs(y) <= _LARGEST_EXPONENT)
    return convert(rarely(~is_usual, lambda: from_c("pow", x, y), value), base.dtype)
