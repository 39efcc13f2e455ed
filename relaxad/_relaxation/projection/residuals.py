"""How far a state is from keeping the laws, and how much of that is roundoff."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._backends.constructs.values import shared
from ..._core import roundoff
from ..._core.model import Model
from ..._core.vector import Flag, Vector
from ..._methods.stages import Step
from ..quadrature import is_clean, rates_along
from .basis import reciprocal
from .laws import (
    Law,
    LawFlags,
    PerLaw,
    gradients_at,
    values_and_gradients,
    values_at,
)

LARGEST_DEFECT = 0.2
"""The most by which a step may miss a law, as a share of its motion. A step beyond that is
unstable, and projection would hide it."""
STEEPEST_RISE = 100
"""The most by which a law may be steeper at a step's end than on the way. Beyond that it has a
singularity there, which would pass for roundoff."""
SECANT_OUTLIER = 16
"""How many times farther from Lobatto's rule than Simpson's a difference of values must be to count
as wrong. Lobatto's errs by less than that distance."""


class Residuals(NamedTuple):
    """How far a move misses each law."""

    values: PerLaw
    """`η(y + move) - η(y) - e`."""
    noise: PerLaw
    """A bound on their roundoff."""
    by_quadrature: LawFlags


class ResidualEvaluator(NamedTuple):
    """Computes the residuals of one step's laws, and knows their roundoff."""

    model: Model
    y: Vector
    start: PerLaw
    """`η(y)`."""
    start_gradients: Vector
    production: PerLaw
    """`e`."""
    motion: PerLaw
    """`Σ |∇η| |d|`."""
    scale: PerLaw
    """The motion, plus what rounding the state adds. Quadrature is good to `eps` times this."""
    magnitude: PerLaw
    """The size of a law's terms. A difference of values is good to `eps` times this."""

    @classmethod
    def of(
        cls,
        laws: Sequence[Law],
        model: Model,
        step: Step,
        production: PerLaw,
        end: PerLaw,
        end_gradients: Vector,
    ) -> "ResidualEvaluator":
        y, d = step.stages.y, step.d
        start, gradients = shared(values_and_gradients(model, y))
        steepness = abs(gradients).map(jnp.maximum, abs(end_gradients))
        motion, size = steepness.dot(abs(d)), steepness.dot(abs(y))
        # An entry whose move is lost in rounding hides its curvature. Assume the worst of it.
        stuck = y.map(lambda y, z, d: ((y == z) & (d != 0)).astype(y.dtype), step.end, d)
        turning = abs(end_gradients - gradients).map(jnp.maximum, steepness.times(stuck))
        scale, magnitude = motion + turning.dot(abs(y)), jnp.abs(start) + size + motion
        if not all(law.quadratic for law in laws):
            # A cancellation inside a law, as in 1 - cos q, shows only in the noise of its values.
            # So nudge the state as far as each law stays linear to roundoff. It takes both ends,
            # because a term shows nothing where its gradient is zero.
            share = (motion * reciprocal(magnitude)).max(axis=0)
            nudge = jax.lax.rsqrt(jnp.maximum(share / roundoff.EPS(y), 1)) * d
            at_start = values_at(model, y + nudge) - start - gradients.dot(nudge)
            at_end = values_at(model, step.end - nudge) - end + end_gradients.dot(nudge)
            magnitude += jnp.maximum(jnp.abs(at_start), jnp.abs(at_end)) / roundoff.EPS(y)
        motion, scale, magnitude = shared((motion, scale, magnitude))
        return cls(model, y, start, gradients, production, motion, scale, magnitude)

    @property
    def values_suffice(self) -> LawFlags:
        """Whether correcting the values' noise moves the state by little against the step."""
        return is_clean(self.motion, self.magnitude)

    @property
    def inert(self) -> LawFlags:
        """The laws that the step cannot change, because nothing that they depend on moves."""
        return self.motion <= roundoff.underflow(self.motion)

    @property
    def leaves_rest(self) -> Flag:
        """Whether the step starts at a stationary point of a law, which may have no level set."""
        return ((self.start_gradients.max_norm() == 0) & ~self.inert).any(axis=0)

    @property
    def harmless(self) -> PerLaw:
        """The residual below which a law is kept to roundoff."""
        return roundoff.HARMLESS(self.y) * self.magnitude + roundoff.underflow(self.y)

    @property
    def tolerated(self) -> PerLaw:
        """The most that may be left of a residual that no longer shrinks."""
        return self.harmless + roundoff.ACCURATE(self.y) * self.scale

    def steepens(self, d: Vector, gradients: Vector) -> LawFlags:
        """Whether a law is far steeper at the end of the step than these `gradients` are."""
        return self.motion > STEEPEST_RISE * abs(gradients).dot(abs(d)) + roundoff.underflow(d)

    def is_stable(self, first: Residuals) -> Flag:
        limit = LARGEST_DEFECT * self.motion + self.harmless
        return (jnp.abs(first.values) <= limit).all(axis=0)

    def _residuals(self, change: PerLaw, by_quadrature: LawFlags) -> Residuals:
        noise = roundoff.RESIDUAL_NOISE(self.y) * jnp.where(
            by_quadrature, self.scale, self.magnitude
        )
        residuals = jnp.where(self.inert, 0, change - self.production)
        return Residuals(residuals, noise + roundoff.underflow(self.y), by_quadrature)

    def given(self, values: PerLaw) -> Residuals:
        return self._residuals(values - self.start, jnp.zeros_like(values, bool))

    def from_values(self, move: Vector) -> Residuals:
        return self.given(values_at(self.model, self.y + move))

    def carefully(self, move: Vector) -> tuple[Residuals, Vector]:
        """The residuals from values, or by quadrature where that is better, and the gradients."""
        lobatto, simpson, _, gradients = rates_along(
            lambda node: gradients_at(self.model, self.y + node * move), self.start_gradients, move
        )
        secant = values_at(self.model, self.y + move) - self.start
        estimate, apart = jnp.abs(lobatto - simpson), jnp.abs(lobatto - secant)
        converged = estimate <= roundoff.QUADRATURE_NOISE(move) * self.scale
        agrees = apart <= roundoff.SECANT_NOISE(move) * self.magnitude
        better = converged | (~self.values_suffice & (agrees | (apart > SECANT_OUTLIER * estimate)))
        better &= jnp.isfinite(secant)
        return self._residuals(jnp.where(better, lobatto, secant), better), gradients
