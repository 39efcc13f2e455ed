"""Errors in units of the tolerances."""

import jax
import jax.numpy as jnp

from ..._core.vector import Scalar, Vector, larger
from ..candidate import Candidate
from ..operands import Limits


def times_tolerance(tolerance: Scalar | Vector, vector: Vector) -> Vector:
    return tolerance.times(vector) if isinstance(tolerance, Vector) else tolerance * vector


def error_weights(limits: Limits, size: Vector) -> Vector:
    """`1 / (atol + rtol size)`."""
    floor = times_tolerance(limits.atol, size.map(jnp.ones_like))
    return (floor + times_tolerance(limits.rtol, size)).map(jnp.reciprocal)


def squared_norm(error: Vector, weights: Vector) -> Scalar:
    """The weighted mean square."""
    ratio = error.times(weights)
    return ratio.dot(ratio) / error.size


def error_norm(error: Vector, weights: Vector) -> Scalar:
    return jnp.sqrt(squared_norm(error, weights))


def weights_of(limits: Limits, tried: Candidate) -> Vector:
    """The error weights of a step, by the larger of its two ends."""
    size = abs(tried.step.stages.y).map(larger, abs(tried.corrected.y))
    return error_weights(limits, jax.lax.stop_gradient(size))
