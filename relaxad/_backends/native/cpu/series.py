"""The commonest elementary functions, as series that run in SIMD lanes and call nothing.

They are good to four units in the last place. A huge angle, and a power with a huge exponent or of
a number that is not positive, go to the C library.
"""

import functools
import math
from collections.abc import Sequence

from ...elementary import LARGEST_ANGLE, QUARTER_TURN, Series, estrin, series_for, sine_and_cosine
from ..code import current
from ..flow import rarely
from ..scalars import (
    DOUBLE,
    Register,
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

_LARGEST_EXPONENT = 128.0
_SATURATED = 20.0
"""The argument from which `tanh` rounds to one."""


def _format(x: Register) -> Series:
    return series_for(x.dtype)


def _reduced(x: Register, period: Sequence[float]) -> tuple[Register, Register]:
    """The nearest multiple of the period, in the low bits of an integer, and the rest."""
    shifted = multiply_add(x, 1 / sum(period), _format(x).rounder)
    count = shifted - _format(x).rounder
    rest = functools.reduce(lambda rest, piece: multiply_add(count, -piece, rest), period, x)
    return bits(shifted), rest


def _shifted(whole: Register, places: int) -> Register:
    """Shift bits to the left, or for negative `places` to the right with zeros coming in."""
    return binary("shl" if places > 0 else "lshr", whole, like(abs(places), whole), whole.dtype)


def sine(quarter_turns: int, x: Register) -> Register:
    """The sine, or with one turn the cosine. The two share work, which library calls cannot."""
    name, wide, kind = "cos" if quarter_turns else "sin", convert(x, DOUBLE), _format(x)
    turns, rest = _reduced(wide, QUARTER_TURN)
    quadrant, (odd, even) = turns + quarter_turns, sine_and_cosine(rest, kind, multiply_add)
    value = where(_shifted(quadrant, 63) < 0, even, odd)
    value = reinterpret(bits(value) ^ _shifted(quadrant & 2, 62), DOUBLE)
    if (key := (name, wide.name, x.dtype)) not in current().known:
        current().known[key] = rarely(abs(wide) > LARGEST_ANGLE, lambda: from_c(name, wide), value)
    return convert(current().known[key], x.dtype)


def _power_of_two(count: Register, like_this: Register) -> Register:
    kind = _format(like_this)
    return reinterpret(_shifted(count + kind.bias, kind.mantissa), like_this.dtype)


def _exponential(x: Register, correction: Register | None = None) -> tuple[Register, Register]:
    """`exp(x + correction)` as `2 ** doublings * (1 + excess)`."""
    doublings, rest = _reduced(x, _format(x).log_two)
    rest = rest if correction is None else rest + correction
    return doublings, multiply_add(
        rest * rest, estrin(rest, _format(x).exponential, multiply_add), rest
    )


def _bounded(x: Register) -> Register:
    """Clip the argument of `exp` to bounds beyond which it overflows or vanishes anyway."""
    return maximum(minimum(x, _format(x).bias), -_format(x).bias)


def exp(x: Register, correction: Register | None = None) -> Register:
    doublings, excess = _exponential(_bounded(x), correction)
    # In two halves, the power of two is a float even where the result is not.
    half = _shifted(doublings, -1)
    first, second = _power_of_two(half, x), _power_of_two(doublings - half, x)
    return multiply_add(first, excess, first) * second


def _growth(x: Register) -> Register:
    """`exp(x) - 1`, for an `x` of moderate size."""
    doublings, excess = _exponential(x)
    scale = _power_of_two(doublings, x)
    return multiply_add(scale, excess, scale - 1)


def expm1(x: Register) -> Register:
    moderate = where(x < -2 * _SATURATED, like(-1, x), _growth(_bounded(x)))
    return where(x > 2 * _SATURATED, exp(x), where(x.equals(0), x, moderate))


def tanh(x: Register) -> Register:
    growth = _growth(2 * minimum(abs(x), _SATURATED))
    sign = bits(x) & bits(like(-0.0, x))
    return reinterpret(bits(growth / (growth + 2)) | sign, x.dtype)


def _normalized(x: Register) -> tuple[Register, Register]:
    """`x` as `2 ** doublings * (1 + excess)`, with the last factor between √½ and √2."""
    kind, root = _format(x), bits(like(math.sqrt(0.5), x))
    moved = bits(x) + (bits(like(1, x)) - root)
    biased = reinterpret(_shifted(moved, -kind.mantissa) | bits(like(kind.rounder, x)), x.dtype)
    factor = reinterpret((moved & (2**kind.mantissa - 1)) + root, x.dtype)
    return biased - (kind.rounder + kind.bias), factor - 1


def _ratio_and_tail(excess: Register) -> tuple[Register, Register]:
    """The two terms in `log(1 + excess) = ratio * (2 + tail)`."""
    ratio = excess / (2 + excess)
    return ratio, ratio * ratio * estrin(ratio * ratio, _format(excess).logarithmic, multiply_add)


def _is_normal(x: Register) -> Register:
    """Whether it is normal and positive. XLA has the processor take smaller numbers for zero."""
    return (x >= 2.0 ** (1 - _format(x).bias)) & (x < math.inf)


def log(x: Register, correction: Register | None = None) -> Register:
    (doublings, excess), (high, low) = _normalized(x), _format(x).log_two
    ratio, tail = _ratio_and_tail(excess)
    small = doublings * low if correction is None else multiply_add(doublings, low, correction)
    # Twice the ratio is `excess - ratio * excess`, whose larger term has no roundoff.
    value = multiply_add(doublings, high, excess + multiply_add(ratio, tail - excess, small))
    edge = where(x < 0, math.nan, where(x < 1, like(-math.inf, x), x))
    return where(_is_normal(x), value, edge)


def log1p(x: Register) -> Register:
    rounded = 1 + x
    return where(x.equals(0), x, log(rounded, (x - (rounded - 1)) / rounded))


def _head(x: Register) -> Register:
    """The first 26 bits of a float, so that products are exact (Dekker, Numer. Math. 18, 1971)."""
    return reinterpret(bits(x) & -(2**27), DOUBLE)


def power(base: Register, exponent: Register) -> Register:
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
