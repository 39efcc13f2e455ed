"""The entropy along a step, and how much of it survives roundoff.

The root finders work on `q(γ) = r(γ) / γ`, which lacks the root at zero.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._model import Model
from .._vector import Flag, Scalar, Vector

# The five-point Gauss-Lobatto rule on [0, 1]. Its middle and end points are Simpson's rule.
LOBATTO_NODES = (0.0, 0.5 - math.sqrt(21) / 14, 0.5, 0.5 + math.sqrt(21) / 14, 1.0)
LOBATTO_WEIGHTS = (1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20)


class Line(NamedTuple):
    model: Model
    y: Vector
    d: Vector
    e: Scalar
    start: Scalar
    """`η(y)`."""
    start_gradient: Vector
    size: Scalar
    """`Σ |∇η| |y|`: rounding the state changes the entropy by `eps` times this."""
    strictness: Scalar
    """How many times cleaner than usual entropy values must be, to be trusted."""


class Sample(NamedTuple):
    """`q` at one `γ`."""

    value: Scalar
    curvature: Scalar
    """`γ q'(γ)`, about `½ dᵀ∇²η d`."""
    noise: Scalar
    """The roundoff in `value`."""
    scale: Scalar
    """The size of the terms of `∇η·d`."""
    by_quadrature: Flag


def is_clean(curvature: Scalar, magnitude: Scalar, eps: float) -> Flag:
    """Can differences of entropies of this magnitude fix `γ` to `eps^(2/3)`?"""
    return jnp.abs(curvature) > eps ** (1 / 3) * magnitude + _underflow(curvature)


def granularity(value: Scalar) -> Scalar:
    """The worth of the lowest set bit. It gives away a cancellation inside the entropy."""
    size = jnp.abs(value)
    bits = jax.lax.bitcast_convert_type(size, jnp.dtype(f"int{8 * size.dtype.itemsize}"))
    worth = size - jax.lax.bitcast_convert_type(bits & (bits - 1), size.dtype)
    return jnp.where(size == 0, jnp.inf, worth)


def sample(line: Line, gamma: Scalar) -> Sample:
    """`q(γ)` from entropy values, or as `∫₀¹ ∇η(y + sγd)·d ds - e` where that is better."""
    model, y, d, e, eps = line.model, line.y, line.d, line.e, line.y.eps

    def at_node(_: Vector, node: Scalar) -> tuple[Vector, Scalar]:
        gradient = model.gradient(y + (node * gamma) * d)
        return gradient, gradient.dot(d)

    nodes = jnp.array(LOBATTO_NODES[1:], y.dtype)
    gradient, later = jax.lax.scan(at_node, line.start_gradient, nodes)
    rates = [line.start_gradient.dot(d), *later]
    lobatto = sum(weight * rate for weight, rate in zip(LOBATTO_WEIGHTS, rates, strict=True))
    simpson, end = (rates[0] + 4 * rates[2] + rates[4]) / 6, rates[4]
    scale = abs(gradient).dot(abs(d)) + abs(gradient - line.start_gradient).dot(abs(y))

    secant = (model.entropy(y + gamma * d) - line.start) / gamma
    magnitude = jnp.abs(line.start) + line.size + scale
    curvature = end - lobatto
    # Quadrature must prove itself: by converging, or by agreeing with a secant that is noisy.
    converged = jnp.abs(lobatto - simpson) <= 16 * eps * scale + eps ** (2 / 3) * jnp.abs(curvature)
    agrees = jnp.abs(lobatto - secant) <= 4 * eps * magnitude
    use_quadrature = jnp.isfinite(secant) & (
        converged | (agrees & ~is_clean(curvature, line.strictness * magnitude, eps))
    )
    mean = jnp.where(use_quadrature, lobatto, secant)
    noise = eps * jnp.where(use_quadrature, scale, magnitude)
    return Sample(mean - e, end - mean, noise, scale, use_quadrature)


def is_unresolved(q: Sample, order: int, eps: float) -> Flag:
    """Is `γ` lost in roundoff, so that the plain step and its derivative are the better ones?

    That takes a flat `r`, because `γ` can equal one and still have a gradient. It also takes an
    `r(1)` that is noise, or the entropy would drift over many such steps.
    """
    # The flatter `r` is, the more harm noise taken for signal does. But at order two, γ - 1 is as
    # large as the step, so signal taken for noise does harm too.
    very_flat = jnp.abs(q.curvature) <= eps**0.5 / (16 if order == 2 else 1) * q.scale
    margin = jnp.where(very_flat, 32, 1 if order == 2 else 4)
    is_noise = jnp.abs(q.value) <= margin * eps * q.scale + _underflow(q.scale)
    return is_noise & ~is_clean(q.curvature, q.scale, eps)


def is_harmless(q: Sample, size: Scalar, eps: float) -> Flag:
    """Does the plain step keep the entropy law to roundoff anyway?"""
    return jnp.abs(q.value) <= 16 * eps * (size + q.scale) + _underflow(size)


def _underflow(like: Scalar) -> float:
    """Below this, products have lost digits to underflow."""
    limits = jnp.finfo(like.dtype)
    return float(limits.tiny) / float(limits.eps)
