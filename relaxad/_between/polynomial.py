"""A polynomial through both ends of a step, of any order, from a few more values of `f`.

Its slope meets `f` at Gauss-Lobatto nodes, all but one, whose place the step's own change takes.
The cubic needs only the ends, and each polynomial gives the states for the next.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Legendre, Polynomial

from .._core import roundoff
from .._core.occasional import Moment
from .._core.vector import Flag, Scalar, Vector, add


@functools.cache
def _rule(order: int) -> tuple[list[float], list[list[float]]]:
    """The nodes, and for each the coefficients of its weight, in `2θ - 1`, highest first."""
    inner = np.sort(Legendre.basis(order - 1).deriv().roots().real)
    nodes = np.array([-1, 1, *np.delete(inner, len(inner) // 2)])
    powers = [Polynomial.basis(k) for k in range(order)]
    means = [power.integ(lbnd=-1) // Polynomial([1, 1]) for power in powers]
    conditions = [[*power(nodes), mean(1)] for power, mean in zip(powers, means, strict=True)]
    table = np.array([np.pad(mean.coef, (0, order - len(mean.coef))) for mean in means], float)
    return ((nodes + 1) / 2).tolist(), np.linalg.solve(conditions, table)[:-1, ::-1].tolist()


def weights(theta: Scalar | float, samples: int) -> list[Scalar | float]:
    """How much each sample's bend adds to the mean slope from the start to `theta`."""
    x = 2 * theta - 1
    return [functools.reduce(lambda a, b: a * x + b, row) for row in _rule(samples + 1)[1]]


class Curve(NamedTuple):
    start: Moment
    span: Scalar
    mean: Vector
    """The step's change over its `span`."""
    bends: list[Vector]
    """The samples of `f`, less `mean`."""

    def share(self, t: Scalar) -> Scalar:
        return (t - self.start.t) / jnp.where(self.span == 0, 1, self.span)

    def at(self, elapsed: Scalar, theta: Scalar | float) -> Vector:
        terms = (
            w * bend for w, bend in zip(weights(theta, len(self.bends)), self.bends, strict=True)
        )
        return self.start.y + elapsed * add(self.mean, *terms)


def fit(
    slope: Callable[[Scalar, Vector], Vector], start: Moment, end: Moment, short: Flag, order: int
) -> tuple[Curve, Sequence[tuple[Vector, Vector]]]:
    """Also returns the samples, as states and slopes. A `short` step may be mostly roundoff."""
    span, outer = end.t - start.t, [(x.y, slope(*x)) for x in (start, end)]
    trapezoid = 0.5 * (outer[0][1] + outer[1][1])
    defect = end.y - start.y - span * trapezoid
    noise = roundoff.HARMLESS(end.y) * abs(end.y) + (roundoff.HARMLESS(span) * abs(end.t)) * abs(
        trapezoid
    )
    is_noise = short & ((abs(defect) - noise).map(lambda x: jnp.maximum(x, 0)).max_norm() == 0)
    drop = is_noise | (span == 0)
    mean = trapezoid + jnp.where(drop, 0, 1 / jnp.where(drop, 1, span)) * defect

    def through(samples: Sequence[tuple[Vector, Vector]]) -> Curve:
        return Curve(start, span, mean, [value - mean for _, value in samples])

    samples = outer
    for higher in range(4, order + 1):
        states = [(c, through(samples).at(c * span, c)) for c in _rule(higher)[0][2:]]
        samples = outer + [(y, slope(start.t + c * span, y)) for c, y in states]
    return through(samples), samples
