"""Telling a law's change over a step from roundoff, and integrating its gradient if need be."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core import roundoff
from .._core.vector import Flag, Scalar, Vector

# The five-point Gauss-Lobatto rule on [0, 1]. Its middle and end points are Simpson's rule.
LOBATTO_NODES = (0.0, 0.5 - math.sqrt(21) / 14, 0.5, 0.5 + math.sqrt(21) / 14, 1.0)
LOBATTO_WEIGHTS = (1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20)


class Rates(NamedTuple):
    """`∇η·direction` along a line: its mean by two rules, and its value at the end."""

    lobatto: Scalar
    simpson: Scalar
    end: Scalar
    end_gradient: Vector


def rates_along(
    gradient_at: Callable[[Scalar], Vector], start_gradient: Vector, direction: Vector
) -> Rates:
    """Integrate `∇η·direction` along a line. `gradient_at` takes the share of the way."""

    def at_node(_: Vector, node: Scalar) -> tuple[Vector, Scalar]:
        gradient = gradient_at(node)
        return gradient, gradient.dot(direction)

    nodes = jnp.array(LOBATTO_NODES[1:], direction.dtype)
    end_gradient, later = jax.lax.scan(at_node, start_gradient, nodes)
    rates = [start_gradient.dot(direction), *later]
    terms = [weight * rate for weight, rate in zip(LOBATTO_WEIGHTS, rates, strict=True)]
    lobatto, simpson = sum(terms[1:], terms[0]), (rates[0] + 4 * rates[2] + rates[4]) / 6
    return Rates(lobatto, simpson, rates[-1], end_gradient)


def change_by_quadrature(gradient: Callable[[Vector], Vector], y: Vector, move: Vector) -> Scalar:
    """`η(y + move) - η(y)`, free of the cancellation."""
    nodes, weights = jnp.array([LOBATTO_NODES, LOBATTO_WEIGHTS], y.dtype)
    # Not a loop: reversing one, JAX 0.10 drops the custom rules that a second derivative needs.
    rates = jax.vmap(lambda s: gradient(y + s * move).dot(move))(nodes)
    return jnp.tensordot(weights, rates, 1)


def is_clean(difference: Scalar, magnitude: Scalar) -> Flag:
    """Whether a difference of terms of this magnitude is accurate."""
    return jnp.abs(difference) > roundoff.CLEAN(magnitude) * magnitude + roundoff.underflow(
        magnitude
    )


def is_leak(produced: Scalar, magnitude: Scalar, scale: Scalar) -> Flag:
    """Whether `h ∇η·f`, whose terms have the size `scale`, is too large for a conserved law."""
    slack = roundoff.CONSERVED_SLACK(scale) * magnitude + roundoff.ACCURATE(scale) * scale
    return jnp.abs(produced) > slack + roundoff.underflow(scale)
