"""Moving an interpolated state onto the level that its law should have there.

That level is interpolated as the state is, so it is constant if `f` conserves the law. The more `f`
changes it, the less is corrected, because a direction across the level sets may then be lacking.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core import roundoff
from .._core.implicit_function import implicit_function
from .._core.vector import Flag, Scalar, Vector, add, masked, select, with_tangent_of
from .._relaxation.gamma.line import granularity
from .._relaxation.gamma.partials import divide
from .._relaxation.projection.basis import reciprocal
from .._relaxation.projection.gauge import SECANT_OUTLIER
from .._relaxation.quadrature import change_by_quadrature, rates_along
from .polynomial import Curve, weights
from .system import System


class Course(NamedTuple):
    """The law along one step."""

    start: Scalar
    change: Scalar
    rates: list[Scalar]
    """`∇η·f` at the curve's samples. A `Conserved` law has none."""
    noisy: Flag
    """Does a cancellation inside the law spoil differences of its values?"""

    @classmethod
    def of(
        cls, system: System, samples: Sequence[tuple[Vector, Vector]], conserved: bool
    ) -> "Course":
        rates = [] if conserved else [system.gradient(y).dot(slope) for y, slope in samples]
        first, last = (system.entropy(y) for y, _ in samples[:2])
        system, y, end, start, secant = jax.lax.stop_gradient(
            (system, samples[0][0], samples[1][0], first, last - first)
        )
        gradient, d = system.gradient(y), end - y
        lobatto, simpson, _, _ = rates_along(lambda c: system.gradient(y + c * d), gradient, d)
        expected = roundoff.HARMLESS(y) * (abs(start) + abs(gradient).dot(abs(y) + abs(d)))
        noisy = abs(lobatto - secant) > SECANT_OUTLIER * abs(lobatto - simpson) + expected
        return cls(
            first, with_tangent_of(last - first, jnp.where(noisy, lobatto, secant)), rates, noisy
        )

    def gain(self, elapsed: Scalar, theta: Scalar, samples: int) -> Scalar:
        shares = weights(theta, samples)
        produced = sum(w * rate for w, rate in zip(shares, self.rates, strict=False))
        gain = theta * (1 - sum(shares)) * self.change + elapsed * produced
        return gain.astype(self.change.dtype)


class _Equation(NamedTuple):
    """`η(y + β direction) + β give = start + gain`."""

    system: System
    y: Vector
    direction: Vector
    give: Scalar
    start: Scalar
    gain: Scalar
    active: Flag


def _residual(beta: Scalar, given: _Equation) -> Scalar:
    system, y, direction, give, start, gain, _ = given
    return system.entropy(y + beta * direction) - start - gain + beta * give


def _solve(beta: Scalar, given: _Equation, rhs: Scalar) -> Scalar:
    system, y, direction, give, _, _, active = given
    return divide(rhs, system.gradient(y + beta * direction).dot(direction) + give, active)


def onto_level(
    system: System, curve: Curve, course: Course, y: Vector, gain: Scalar, by_entry: bool
) -> tuple[Vector, Flag]:
    """The corrected state, and whether it keeps the law.

    It moves along the curve's bends, which keeps every linear invariant as RRK does, or `by_entry`
    as projection does.
    """

    def across(gradient: Vector, bends: list[Vector], rates: list[Scalar]) -> tuple[Vector, Scalar]:
        gradient = per_unit * gradient
        parts = (x.times(x.times(gradient)) if by_entry else x.dot(gradient) * x for x in bends)
        return add(*parts), unit * sum((per_unit * rate) ** 2 for rate in rates)

    frozen, (origin, bends, span), (start, _, rates, noisy), here, wanted = jax.lax.stop_gradient(
        (system, (curve.start.y, curve.bends, abs(curve.span)), course, y, gain)
    )
    value, gradient = frozen.entropy_and_gradient(here)
    grain = jnp.minimum(granularity(value), granularity(start))
    noise = roundoff.EPS(y) * (abs(value) + abs(gradient).dot(abs(here)))
    noise += jnp.where(jnp.isfinite(grain) & ~noisy, grain, 0)
    noise = roundoff.RESIDUAL_NOISE.factor * noise + roundoff.underflow(y)
    # In this unit nothing is squared out of the range of float32.
    unit = abs(gradient).dot(add(*map(abs, bends))) + sum(map(abs, rates))
    per_unit = reciprocal(unit)
    direction, give = across(gradient, bends, rates)

    def measure(beta: Scalar) -> Scalar:
        moved = here + beta * direction
        change = frozen.entropy(moved) - start

        def carefully() -> Scalar:
            return jnp.where(
                noisy, change_by_quadrature(frozen.gradient, origin, moved - origin), change
            )

        return jax.lax.cond(noisy.any(), carefully, lambda: change) - wanted + beta * give

    # No correction may exceed what the bends themselves do to the state.
    slope = gradient.dot(direction) + give
    furthest = span * unit * jnp.sqrt(y.size * per_unit * slope)
    searched = _Equation(frozen, here, direction, give, start, wanted, slope > 0)
    beta, left, active = _newton(measure, searched, noise, furthest)
    kept = abs(left) <= roundoff.HARMLESS.factor * noise + roundoff.LAST_RESIDUAL(y) * span * unit

    # What is not corrected must not reach a derivative, where the law may have none.
    safe = select(active, y, origin)
    direction, give = across(system.gradient(safe), curve.bends, course.rates)
    equation = _Equation(system, safe, masked(active, direction), give, course.start, gain, active)
    beta = implicit_function(_residual, _solve, beta, equation)
    return y + masked(active, beta * equation.direction), kept


class _Iterate(NamedTuple):
    beta: Scalar
    residual: Scalar
    pending: Flag
    moved: Flag


def _newton(
    measure: Callable[[Scalar], Scalar], equation: _Equation, noise: Scalar, furthest: Scalar
) -> tuple[Scalar, Scalar, Flag]:
    """The root, the residual there, and whether there was anything to correct."""

    def improve(state: _Iterate) -> _Iterate:
        residual = measure(state.beta)
        # Residuals that stop halving are noise, and those that keep on must end there.
        pending = (
            state.pending & (abs(residual) > noise) & (abs(residual) <= abs(state.residual) / 2)
        )
        beta = state.beta - masked(pending, _solve(state.beta, equation, residual))
        return _Iterate(beta, residual, pending, state.moved | pending)

    zero = jnp.zeros_like(noise)
    start = _Iterate(zero, 2 * furthest.astype(zero.dtype), zero == 0, zero != 0)
    end = jax.lax.while_loop(lambda state: state.pending.any(), improve, start)
    return end.beta, end.residual, end.moved
