"""The polynomial that gives the states within a step, for saves, events and dense output.

`y(θ) = y + θh (slope + (1 - θ) Σ_k (2θ - 1)^k bends[k])`, plus a share of any gap. An adaptive
step has its coefficients from the stages. A fixed step has them from values of `f` along the step.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpy.polynomial as polynomials

from .._backends.constructs.values import shared
from .._core import roundoff
from .._core.vector import Flag, Moment, Scalar, Vector, add, combine, scaled, zeros_like
from .._methods.tableau import Method

Samples: TypeAlias = Sequence[tuple[Vector, Vector]]
"""States, each with its slope. The step's start and end come first."""


def per_span(span: Scalar, dropped: Flag | bool = False) -> Scalar:
    """`1 / span`, or zero for a step of no length and where it is `dropped`."""
    is_zero = (span == 0) | dropped
    return jnp.where(is_zero, 0, 1 / jnp.where(is_zero, 1, span))


class Polynomial(NamedTuple):
    """The change of the state since the start of a step, as a function of the step's share `θ`."""

    slope: Vector
    """The mean slope over the step, without the gap."""
    bends: list[Vector]
    gap: Vector | None
    """What a correction has added to the step."""

    @classmethod
    def of(
        cls, method: Method, slopes: list[Vector], span: Scalar, change: Vector | None
    ) -> "Polynomial":
        """The continuous extension of a step. With no `slopes`, all of the `change` is a gap."""
        zero = zeros_like(change or slopes[0])
        rows = (method.b, *method.bends[: None if slopes else 1])
        slope, *bends = (combine(row, slopes) or zero for row in rows)
        return cls(slope, bends, None if change is None else change - span * slope)

    @classmethod
    def through(cls, mean: Vector, slopes: Sequence[Vector]) -> "Polynomial":
        """The polynomial with this `mean` slope, and these `slopes` at the `_lobatto` nodes."""
        rows, offsets = _lobatto(len(slopes))[1], [slope - mean for slope in slopes]
        return cls(mean, [combine(row, offsets) or zeros_like(mean) for row in rows], None)

    def mean(self, theta: Scalar | float) -> Vector:
        """The slope from the start to `θ`, without the gap."""
        x = 2 * theta - 1
        bend = functools.reduce(lambda higher, term: term + x * higher, reversed(self.bends))
        return self.slope + (1 - theta) * bend

    def rate(self, theta: Scalar) -> Vector:
        """The slope at `θ`, without the gap."""
        x, (*lower, bend), turn = 2 * theta - 1, self.bends, None
        for term in reversed(lower):
            turn, bend = add(bend, scaled(x, turn)), term + x * bend
        return add(self.slope - x * bend, scaled(2 * theta * (1 - theta), turn))

    def change(self, elapsed: Scalar, theta: Scalar | float) -> Vector:
        """The change from the start to `θ`, which takes the `elapsed` time."""
        # The gap's share is flat at both ends. Over a tiny step, its slope would be noise.
        return add(elapsed * self.mean(theta), scaled(theta**2 * (3 - 2 * theta), self.gap))


def fit(
    slope: Callable[[Scalar, Vector], Vector], start: Moment, end: Moment, short: Flag, degree: int
) -> tuple[Polynomial, Samples]:
    """Fit a polynomial of this `degree` through both ends of a step, by calls of `slope`.

    The cubic needs only the ends, and each polynomial gives the states at which to sample the next.
    """
    span, ends = end.t - start.t, [(x.y, slope(*x)) for x in (start, end)]
    trapezoid = 0.5 * (ends[0][1] + ends[1][1])
    # The change over a `short` step may be mostly roundoff. Its slopes then tell more.
    defect = end.y - start.y - span * trapezoid
    noise = roundoff.HARMLESS(end.y) * abs(end.y)
    noise += (roundoff.HARMLESS(span) * abs(end.t)) * abs(trapezoid)
    is_noise = (abs(defect) - noise).map(lambda x: jnp.maximum(x, 0)).max_norm() == 0
    mean = trapezoid + per_span(span, short & is_noise) * defect

    samples = ends
    for count in range(3, degree):
        lower = Polynomial.through(mean, [value for _, value in samples])
        states = [(c, shared(start.y + lower.change(c * span, c))) for c in _lobatto(count)[0][2:]]
        samples = ends + [(y, shared(slope(start.t + c * span, y))) for c, y in states]
    return Polynomial.through(mean, [value for _, value in samples]), samples


@functools.cache
def _lobatto(count: int) -> tuple[list[float], list[list[float]]]:
    """So many nodes, and the matrix from the slopes there, less the mean, to the bends.

    They are the Gauss-Lobatto nodes but for one, whose place the mean slope takes.
    """
    inner = np.sort(polynomials.Legendre.basis(count).deriv().roots().real)
    x, powers = np.array([-1, 1, *np.delete(inner, len(inner) // 2)])[:, None], np.arange(count)
    # The derivative of `θ (1 - θ) x^k` in `θ`, where `x = 2θ - 1`.
    slopes = powers * (1 - x**2) * x ** np.maximum(powers - 1, 0) / 2 - x ** (powers + 1)
    return ((x[:, 0] + 1) / 2).tolist(), np.linalg.inv(slopes).tolist()
