"""Elementary functions as plain arithmetic, which vectorizes where a library call would not.

The formulas take JAX's arrays and the native compiler's numbers alike. The series are Taylor's,
economized, after the argument is reduced as by Cody and Waite (Software Manual for the Elementary
Functions, 1980).
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

LARGEST_HALF_POWER = 8
"""The largest exponent taken by products and a root. Each factor adds half a unit of roundoff."""
LARGEST_ANGLE = 2.0**20
"""The largest angle whose reduction by `QUARTER_TURN` is exact."""
_HALF_PI = "1.5707963267948966192313216916397514420985846996876"
_LOG_TWO = "0.6931471805599453094172321214581765680755001343603"
_TERMS = range(13)


def _exact_pieces(digits: str, count: int, width: int) -> Iterator[float]:
    """Split a number into floats of `width` bits, whose products with small integers are exact."""
    number = Fraction(digits)
    for _ in range(count - 1):
        grain = Fraction(2) ** (math.frexp(number)[1] - width)
        piece = round(number / grain) * grain
        number -= piece
        yield float(piece)
    yield float(number)


def _economized(terms: Iterable[float], count: int, low: float, high: float) -> list[float]:
    """Shorten a series at little loss on an interval (Lanczos, Applied Analysis, 1956)."""
    series = Polynomial(np.array(list(terms), float))
    while len(series) > count:
        ripple = Chebyshev.basis(len(series) - 1, [low, high]).convert(kind=Polynomial)
        series = (series - ripple * (series.coef[-1] / ripple.coef[-1])).truncate(len(series) - 1)
    return series.coef.tolist()


class Series(NamedTuple):
    """The layout of a type of float, and as many coefficients as its precision needs."""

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
def series_for(dtype: np.dtype) -> Series:
    limits, counts = np.finfo(dtype), (10, 7, 6, 7) if dtype == np.float64 else (5, 3, 4, 4)
    doubling, ratio, angle = math.log(2) / 2, (3 - math.sqrt(8)) ** 2, (math.pi / 4) ** 2
    return Series(
        limits.nmant,
        limits.maxexp - 1,
        list(_exact_pieces(_LOG_TWO, 2, limits.nmant - limits.nexp)),
        _economized((1 / math.factorial(n + 2) for n in _TERMS), counts[0], -doubling, doubling),
        _economized((2 / (2 * n + 3) for n in _TERMS), counts[1], 0, ratio),
        _economized(
            (-((-1) ** n) / math.factorial(2 * n + 3) for n in _TERMS), counts[2], 0, angle
        ),
        _economized(
            (-((-1) ** n) / math.factorial(2 * n + 2) for n in _TERMS), counts[3], 0, angle
        ),
    )


QUARTER_TURN = list(_exact_pieces(_HALF_PI, 3, 33))


def estrin(x: Any, coefficients: Sequence[Any], multiply_add: Callable) -> Any:
    """Evaluate a polynomial by Estrin's scheme, whose products hardly wait for each other."""
    if len(coefficients) == 1:
        return coefficients[0]
    low, high = coefficients[::2], coefficients[1::2]
    pairs = [multiply_add(x, b, a) for a, b in zip(low, high, strict=False)]
    return estrin(x * x, [*pairs, *low[len(high) :]], multiply_add)


def sine_and_cosine(x: Any, series: Series, multiply_add: Callable) -> tuple[Any, Any]:
    """The sine and the cosine of an angle of at most `π/4`."""
    square = x * x
    odd = x * multiply_add(square, estrin(square, series.odd, multiply_add), 1)
    return odd, multiply_add(square, estrin(square, series.even, multiply_add), 1)


def is_half_power(exponent: Any) -> bool:
    """Whether a constant exponent is a small multiple of a half."""
    if np.ndim(exponent) or np.iscomplexobj(exponent):
        return False
    return abs(exponent) <= LARGEST_HALF_POWER and (2 * float(exponent)).is_integer()


def whole_power(x: Any, exponent: int) -> Any:
    """Raise to a positive integer by squaring."""
    if exponent == 1:
        return x
    half = whole_power(x * x, exponent // 2)
    return half * x if exponent % 2 else half


def half_power(x: Any, exponent: float, where: Callable, sqrt: Callable) -> Any:
    """Raise to a multiple of a half other than zero, by products and at most one root."""
    last, factors = x, math.ceil(abs(exponent)) - 1
    if exponent % 1:
        # The powers of minus zero and of minus infinity are positive, unlike their roots.
        x = where(x <= -math.inf, math.inf, x)
        last = sqrt(x)
    rest = whole_power(x, factors) if factors else 1
    # The reciprocals of the largest floats are subnormal, and would be flushed to zero.
    value = rest * last if exponent > 0 else 4 / (rest * (4 * last))
    return abs(value) if exponent % 1 else value
