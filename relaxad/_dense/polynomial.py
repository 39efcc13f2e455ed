"""A polynomial through both ends of a step, of any order, from a few more values of `f`.

Its slope meets `f` at Gauss-Lobatto nodes, all but one, whose place the step's own change takes.
The cubic needs only the ends, and each polynomial gives the states for the next.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Legendre, Polynomial

from .._backends.constructs.values import shared, sum_of_gathers
from .._core import roundoff
from .._core.members import gather
from .._core.vector import Flag, Moment, Scalar, Tree, Vector, add, combine
from .._stepping.saving.interpolant import per_span
from .nodes import Indices

Weights: TypeAlias = tuple[tuple[float, ...], ...]
"""Polynomials in `2θ - 1`, highest power first."""
Samples: TypeAlias = Sequence[tuple[Vector, Vector]]
"""States, each with its slope. The step's start and end come first."""


@functools.cache
def _rule(samples: int) -> tuple[list[float], Weights]:
    """The nodes, and how much the bend at each adds to the mean slope from the start to `θ`."""
    inner = np.sort(Legendre.basis(samples).deriv().roots().real)
    nodes = np.array([-1, 1, *np.delete(inner, len(inner) // 2)])
    powers = [Polynomial.basis(k) for k in range(samples + 1)]
    means = [power.integ(lbnd=-1) // Polynomial([1, 1]) for power in powers]
    conditions = [[*power(nodes), mean(1)] for power, mean in zip(powers, means, strict=True)]
    table = np.array([np.pad(x.coef, (0, len(powers) - len(x.coef))) for x in means], float)
    weights = np.linalg.solve(conditions, table)[:-1, ::-1]
    return ((nodes + 1) / 2).tolist(), tuple(map(tuple, weights.tolist()))


def _factors(weights: Weights, theta: Any) -> list[Any]:
    x = 2 * theta - 1
    return [functools.reduce(lambda a, b: a * x + b, row, 0.0) for row in weights]


def _combined(
    weights: Weights, columns: list[Vector], step: Indices | None, theta: Scalar
) -> Vector:
    pairs = list(zip(_factors(weights, theta), columns, strict=True))
    if step is None:
        return add(*(factor * column for factor, column in pairs))
    return sum_of_gathers(lambda x: x[0] * gather(x[1], step), pairs, theta.size, columns[0].size)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_one_pass(
    weights: Weights, columns: list[Vector], step: Indices | None, theta: Scalar
) -> Vector:
    """`_combined`. Its derivative in `θ` is one polynomial, where JAX's keeps every column."""
    return _combined(weights, columns, step, theta)


@_in_one_pass.defjvp
def _(weights: Weights, values: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    slopes = tuple(tuple((2 * np.polyder(row)).tolist()) or (0.0,) for row in weights)
    change = _combined(weights, tangents[0], *values[1:])
    return _in_one_pass(weights, *values), change + tangents[2] * _in_one_pass(slopes, *values)


def of_steps(values: Tree, step: Indices | None) -> Tree:
    """From values for each step to those for each time. `None` says that they are so already."""
    return values if step is None else gather(values, step)


class Curve(NamedTuple):
    start: Moment
    span: Scalar
    mean: Vector
    """The step's change over its `span`."""
    bends: list[Vector]
    """The samples of the slope, less `mean`."""

    @classmethod
    def through(
        cls, start: Moment, span: Scalar, mean: Vector, slopes: Iterable[Vector]
    ) -> "Curve":
        return cls(start, span, mean, [slope - mean for slope in slopes])

    def at(self, step: Indices | None, t: Scalar) -> Vector:
        (start, y), span = of_steps((self.start, self.span), step)
        theta, weights = (t - start) / jnp.where(span == 0, 1, span), _rule(len(self.bends))[1]
        return y + (t - start) * _in_one_pass(
            ((1.0,), *weights), [self.mean, *self.bends], step, theta
        )

    def at_share(self, theta: float) -> Vector:
        mean = add(self.mean, combine(_factors(_rule(len(self.bends))[1], theta), self.bends))
        return self.start.y + (theta * self.span) * mean


def fit(
    slope: Callable[[Scalar, Vector], Vector], start: Moment, end: Moment, short: Flag, degree: int
) -> tuple[Curve, Samples]:
    """The change over a `short` step may be mostly roundoff. Its slopes then tell more."""
    span, ends = end.t - start.t, [(x.y, slope(*x)) for x in (start, end)]
    trapezoid = 0.5 * (ends[0][1] + ends[1][1])
    defect = end.y - start.y - span * trapezoid
    noise = roundoff.HARMLESS(end.y) * abs(end.y)
    noise += (roundoff.HARMLESS(span) * abs(end.t)) * abs(trapezoid)
    is_noise = (abs(defect) - noise).map(lambda x: jnp.maximum(x, 0)).max_norm() == 0
    mean = trapezoid + per_span(span, short & is_noise) * defect

    samples = ends
    for count in range(3, degree):
        curve = Curve.through(start, span, mean, (value for _, value in samples))
        states = [(c, shared(curve.at_share(c))) for c in _rule(count)[0][2:]]
        samples = ends + [(y, shared(slope(start.t + c * span, y))) for c, y in states]
    return Curve.through(start, span, mean, (value for _, value in samples)), samples
