"""Adaptive step sizes. Source: Hairer, Nørsett and Wanner, Solving ODEs I (II.4) and II (IV.2)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core import roundoff
from .._core.vector import Flag, Scalar, Vector, select
from .pieces import window_of
from .plan import Inputs, Limits, Plan

SAFETY = 0.9
LEAST_FACTOR, MOST_FACTOR = 0.2, 5.0
GAIN_NOW, GAIN_BEFORE = 0.7, 0.4
"""The PI controller's exponents, times the order of the error estimate."""


class Controller(NamedTuple):
    h: Scalar
    """The step to try next."""
    last_error: Scalar
    """Its logarithm."""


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


def start(plan: Plan, inputs: Inputs, limits: Limits) -> Controller:
    """Start from `dt`, or from the sizes of `y`, `f` and the change of `f`."""
    inputs = jax.lax.stop_gradient(inputs)
    y, t, model, sign = inputs.y0, inputs.t0, inputs.model, inputs.heading
    window = window_of(plan, inputs, jnp.zeros_like(limits.status) if plan.num_jumps else None)

    def slope(t: Scalar, y: Vector) -> Vector:
        return model.velocity(window.clip(t), y)

    def norm(vector: Vector) -> Scalar:
        return error_norm(vector, error_weights(limits, abs(y))).astype(t.dtype)

    first = slope(t, y)
    size, speed = norm(y), norm(first)
    trial = jnp.where(jnp.minimum(size, speed) > 1e-5, 0.01 * size / speed, 1e-6)
    trial = jnp.where(trial > 0, trial, 1e-6)
    probe = jnp.minimum(trial, window.latest - window.earliest)
    turning = norm(slope(t + sign * probe, y + (sign * probe) * first) - first) / probe
    pace = jnp.maximum(jnp.fmax(speed, turning), 1e-15)
    h = jnp.fmin(100 * trial, (0.01 / pace) ** (1 / plan.schedule.error_order))
    h = jnp.where(h > 0, h, trial)
    return Controller(jnp.where(inputs.dt == 0, sign * h, inputs.dt), jnp.zeros_like(t))


def update(
    plan: Plan, state: Controller, h: Scalar, error: Scalar, accepted: Flag, counts: Flag
) -> Controller:
    """Choose the step after one of size `h`, if that `counts`. A failure's `error` is infinite."""
    h, error = jax.lax.stop_gradient((h, jnp.log(jnp.maximum(error, 1e-10))))
    change = jnp.where(accepted, GAIN_BEFORE * state.last_error - GAIN_NOW * error, -error)
    factor = SAFETY * jnp.exp(change / plan.schedule.error_order)
    # Remembering no less than 1e-2 keeps one lucky step from shrinking the next.
    last_error = jnp.where(accepted, jnp.maximum(error, math.log(1e-2)), 0)
    proposed = Controller(h * jnp.clip(factor, LEAST_FACTOR, MOST_FACTOR), last_error)
    return select(counts, proposed, state)


def has_vanished(h: Scalar, elapsed: Scalar) -> Flag:
    least = roundoff.VANISHED_STEP(h) * jnp.abs(elapsed)
    return jnp.abs(h) <= jnp.maximum(least, roundoff.underflow(h))
