"""The entropy along a step, and how much of it survives roundoff.

The root finders work on `q(γ) = r(γ) / γ`, which lacks the root at zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core import roundoff
from ..._core.model import Model
from ..._core.vector import Flag, Scalar, Vector
from ..quadrature import is_clean, rates_along


class Line(NamedTuple):
    """The line `y + γd` of one step, with the sizes that set its roundoff."""

    model: Model
    y: Vector
    d: Vector
    e: Scalar
    start: Scalar
    """`η(y)`."""
    start_gradient: Vector
    size: Scalar
    """`Σ |∇η| |y|`. Rounding the state changes the entropy by `eps` times this."""
    strictness: Scalar
    """How many times cleaner than usual entropy values must be, to be trusted."""
    terms: Scalar
    """The size of the terms of `r`, judged at the start, where no singularity inflates it."""

    @property
    def leeway(self) -> Scalar:
        """The largest residual that the last update may remove."""
        return roundoff.LAST_RESIDUAL(self.y) * self.terms + roundoff.underflow(self.y)

    def grain(self, entropy: Scalar) -> Scalar:
        """The finer `granularity` of the entropy at the start and this one."""
        return jnp.minimum(granularity(self.start), granularity(entropy))

    def is_tame(self, curvature: Scalar) -> Flag:
        """Whether a root is far enough from a singularity that rounding the state keeps the law."""
        return is_clean(self.terms, jnp.abs(curvature))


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


def granularity(value: Scalar) -> Scalar:
    """The value of a float's lowest set bit. A large one shows a cancellation in the entropy."""
    size = jnp.abs(value)
    bits = jax.lax.bitcast_convert_type(size, jnp.dtype(f"int{8 * size.dtype.itemsize}"))
    worth = size - jax.lax.bitcast_convert_type(bits & (bits - 1), size.dtype)
    return jnp.where(size == 0, jnp.inf, worth)


def sample(line: Line, gamma: Scalar) -> Sample:
    """`q(γ)` from entropy values, or as `∫₀¹ ∇η(y + sγd)·d ds - e` where that is better."""
    model, y, d, e = line.model, line.y, line.d, line.e
    lobatto, simpson, end, gradient = rates_along(
        lambda node: model.gradient(y + (node * gamma) * d), line.start_gradient, d
    )
    scale = abs(gradient).dot(abs(d)) + abs(gradient - line.start_gradient).dot(abs(y))

    secant = (model.entropy(y + gamma * d) - line.start) / gamma
    magnitude = jnp.abs(line.start) + line.size + scale
    curvature = end - lobatto
    # Quadrature must prove itself: by converging, or by agreeing with a secant that is noisy.
    allowed = roundoff.QUADRATURE_NOISE(y) * scale + roundoff.ACCURATE(y) * jnp.abs(curvature)
    converged = jnp.abs(lobatto - simpson) <= allowed
    agrees = jnp.abs(lobatto - secant) <= roundoff.SECANT_NOISE(y) * magnitude
    use_quadrature = jnp.isfinite(secant) & (
        converged | (agrees & ~is_clean(curvature, line.strictness * magnitude))
    )
    mean = jnp.where(use_quadrature, lobatto, secant)
    noise = roundoff.EPS(y) * jnp.where(use_quadrature, scale, magnitude)
    return Sample(mean - e, end - mean, noise, scale, use_quadrature)


def is_kept(line: Line, gamma: Scalar, end: Scalar) -> Flag:
    """Whether the entropy `end` at `γ` obeys the law, as far as its values tell."""
    grain = line.grain(end)
    noise = roundoff.HARMLESS.factor * jnp.where(jnp.isfinite(grain), grain, 0)
    return jnp.abs(end - line.start - gamma * line.e) <= line.leeway + noise


def is_unresolved(q: Sample, order: int) -> Flag:
    """Whether `γ` is lost in roundoff, so that the plain step and its derivative are better.

    That takes a flat `r`, because `γ` can equal one and still have a gradient. It also takes an
    `r(1)` that is noise, or the entropy would drift over many such steps.
    """
    flat, noise = roundoff.VERY_FLAT, roundoff.RESIDUAL_NOISE
    if order == 2:
        flat, noise = roundoff.VERY_FLAT_AT_ORDER_TWO, roundoff.RESIDUAL_NOISE_AT_ORDER_TWO
    very_flat = jnp.abs(q.curvature) <= flat(q.scale) * q.scale
    share = jnp.where(very_flat, roundoff.RESIDUAL_NOISE_IF_VERY_FLAT(q.scale), noise(q.scale))
    is_noise = jnp.abs(q.value) <= share * q.scale + roundoff.underflow(q.scale)
    return is_noise & ~is_clean(q.curvature, q.scale)


def is_harmless(q: Sample, size: Scalar) -> Flag:
    """Whether the plain step keeps the entropy law to roundoff anyway."""
    return jnp.abs(q.value) <= roundoff.HARMLESS(size) * (size + q.scale) + roundoff.underflow(size)


def has_sign(q: Sample) -> Flag:
    """Whether the sign of `∂r/∂γ` is certain."""
    uncertainty = roundoff.VERY_FLAT(q.scale) * q.scale + roundoff.underflow(q.scale)
    noise = roundoff.HARMLESS.factor * q.noise
    return jnp.abs(q.curvature) > uncertainty + noise
