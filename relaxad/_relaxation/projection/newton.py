"""The multipliers of the laws that are distinct, along the directions that they have at `z`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._backends.constructs.control_flow import iterate
from ..._core.vector import Count, Flag, Scalar, Vector
from .basis import Basis, reciprocal
from .laws import LawFlags, PerLaw, combination
from .residuals import ResidualEvaluator, Residuals

MAX_ITERATIONS = 30
SLOWEST_CONTRACTION = 0.25
"""The largest ratio of an update to the one before. It is about the correction over the level set's
radius. A larger one is close to a fold, where the derivative has a spike."""
FORECAST_MARGIN = 256
"""How far below roundoff the next update must be forecast to lie. What is left has one sign in
every step, and would add up."""


class Frame(NamedTuple):
    """The corrections that the multipliers can reach, and how to judge them."""

    d: Vector
    h: Scalar
    weights: PerLaw
    """Factors that make each law of order one, or zero to leave it out."""
    directions: Vector
    """`weights S ∇η(z)`."""
    basis: Basis
    evaluator: ResidualEvaluator
    tolerated: PerLaw
    """The most that may be left of a residual that no longer shrinks."""

    def move(self, multipliers: PerLaw) -> Vector:
        # Added to the step before the state, a shift below the state's roundoff still counts.
        return self.d + combination(multipliers, self.directions)


class Iterate(NamedTuple):
    """The state of Newton's method for the multipliers."""

    multipliers: PerLaw
    by_quadrature: LawFlags
    last_update: Scalar
    pending: Flag
    converged: Flag
    """Whether the distinct laws are met."""
    others_met: Flag
    stable: Flag
    """Whether the plain step was near enough to the laws to be corrected."""
    iterations: Count


def start(frame: Frame, active: Flag) -> Iterate:
    never, zeros = jnp.zeros_like(active), jnp.zeros_like(frame.weights)
    count = jnp.zeros_like(active, jnp.int32)
    return Iterate(zeros, zeros > 0, jnp.zeros_like(frame.h), active, never, never, never, count)


def update(frame: Frame, state: Iterate, residuals: Residuals) -> Iterate:
    """One step of Newton's method, with the Jacobian of `z`."""
    basis, first = frame.basis, state.iterations == 0
    gaps = basis.combine(frame.weights * residuals.values)
    noise = basis.bound(frame.weights * residuals.noise)
    size = jnp.where(basis.distinct, basis.distances(gaps), 0).max(axis=0)
    excess = jnp.where(basis.distinct, gaps * reciprocal(basis.squares), 0)
    multipliers = state.multipliers - basis.split(excess)

    is_noise = jnp.abs(gaps) <= noise
    # The first update leaves a square, and later ones a product, which shrinks half as fast.
    forecast = 2 * size * jnp.abs(gaps) * FORECAST_MARGIN <= state.last_update * noise
    # No correction may exceed the spread of the step itself.
    healthy = size <= jnp.where(first, jnp.abs(frame.h), SLOWEST_CONTRACTION * state.last_update)
    stable = jnp.where(first, frame.evaluator.is_stable(residuals), state.stable)
    healthy &= stable
    stalled = ~healthy & (jnp.abs(gaps) <= basis.bound(frame.weights * frame.tolerated))
    converged = (~basis.distinct | is_noise | jnp.where(first, False, forecast | stalled)).all(0)
    converged &= jnp.isfinite(size) & (healthy | ~first)
    others_met = (basis.distinct | is_noise).all(axis=0)
    # A law that follows from the others may do so only where those hold.
    more = ~converged | (~others_met & (basis.distinct & ~is_noise).any(axis=0))
    iterations = state.iterations + 1
    pending = healthy & more & (iterations < MAX_ITERATIONS)
    new = Iterate(
        multipliers,
        residuals.by_quadrature,
        size,
        pending,
        converged,
        others_met,
        stable,
        iterations,
    )
    return jax.tree.map(lambda a, b: jnp.where(state.pending, a, b), new, state)


def converge(frame: Frame, state: Iterate, measure: Callable[[Vector], Residuals]) -> Iterate:
    return iterate(
        lambda state: state.pending,
        lambda state: update(frame, state, measure(frame.move(state.multipliers))),
        state,
    )
