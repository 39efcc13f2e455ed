"""Moving an interpolated state onto the level that its law should have there.

That level is interpolated as the state is, so it is constant if `f` conserves the law. The more `f`
changes it, the less is corrected, because a direction across the level sets may then be lacking.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core import roundoff
from .._core.implicit_function import implicit_function
from .._core.occasional import Moment
from .._core.vector import Flag, Scalar, Vector, add, masked, select, with_tangent_of, zeros_like
from .._relaxation.gamma.line import granularity
from .._relaxation.gamma.partials import divide
from .._relaxation.projection.basis import reciprocal
from .._relaxation.projection.gauge import SECANT_OUTLIER
from .._relaxation.quadrature import change_by_quadrature, rates_along
from .._xla.barriers import computed_once
from .polynomial import Curve, Samples, per_span
from .system import System


class Level(NamedTuple):
    """What the correction needs to know of a step."""

    origin: Vector
    """The state at its start."""
    start: Scalar
    """The law there."""
    span: Scalar
    bends: list[Vector]
    """Those at its ends."""
    rates: list[Scalar]
    """`∇η·f` there. A `Conserved` law has none."""
    noisy: Flag
    """Does a cancellation inside the law spoil differences of its values?"""


def fit_law(system: System, curve: Curve, samples: Samples, conserved: bool) -> tuple[Level, Curve]:
    """Also returns the law's own curve."""
    rates = [] if conserved else [system.gradient(y).dot(slope) for y, slope in samples]
    first, last = (system.entropy(y) for y, _ in samples[:2])
    change = last - first
    frozen, y, end, start, secant = jax.lax.stop_gradient(
        (system, samples[0][0], samples[1][0], first, change)
    )
    gradient, d = frozen.gradient(y), end - y
    lobatto, simpson, _, _ = rates_along(lambda c: frozen.gradient(y + c * d), gradient, d)
    expected = roundoff.HARMLESS(y) * (abs(start) + abs(gradient).dot(abs(y) + abs(d)))
    noisy = abs(lobatto - secant) > SECANT_OUTLIER * abs(lobatto - simpson) + expected
    change = with_tangent_of(change, jnp.where(noisy, lobatto, secant))

    mean, *slopes = (Vector((x,), (0,)) for x in (change, *rates))
    mean = per_span(curve.span, jnp.zeros_like(noisy)) * mean
    # A conserved law changes by roundoff, which a straight line follows well enough.
    course = Curve.through(
        Moment(curve.start.t, zeros_like(mean)), curve.span, mean, slopes or [mean] * 2
    )
    return Level(y, first, abs(curve.span), curve.bends[:2], rates[:2], noisy), course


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
    system: System, y: Vector, level: Level, gain: Scalar, by_entry: bool
) -> tuple[Vector, Flag]:
    """The corrected state, and whether it keeps the law.

    It moves along the step's bends, which keeps every linear invariant as RRK does, or `by_entry`
    as projection does.
    """

    def across(gradient: Vector, bends: list[Vector], rates: list[Scalar]) -> tuple[Vector, Scalar]:
        gradient = per_unit * gradient
        parts = (x.times(x.times(gradient)) if by_entry else x.dot(gradient) * x for x in bends)
        return add(*parts), unit * sum((per_unit * rate) ** 2 for rate in rates)

    frozen, fixed, here, wanted = jax.lax.stop_gradient((system, level, y, gain))
    origin, start, span, bends, rates, noisy = fixed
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

    slope = gradient.dot(direction) + give
    # No correction may exceed what the bends themselves do to the state.
    furthest = span * unit * jnp.sqrt(y.size * per_unit * slope)
    searched = _Equation(frozen, here, direction, give, start, wanted, slope > 0)
    beta, left, active = _newton(measure, searched, noise, furthest)
    kept = abs(left) <= roundoff.HARMLESS.factor * noise + roundoff.LAST_RESIDUAL(y) * span * unit

    active &= kept
    kept |= sum(map(abs, rates)) > roundoff.LAST_RESIDUAL(y) * unit  # `f` does not conserve it.

    # What is not corrected must not reach a derivative, where the law may have none.
    safe = computed_once(select(active, y, origin))
    direction, give = computed_once(
        across(computed_once(system.gradient(safe)), level.bends, level.rates)
    )
    equation = _Equation(system, safe, masked(active, direction), give, level.start, gain, active)
    beta = computed_once(implicit_function(_residual, _solve, masked(active, beta), equation))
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
        # A residual that has stopped halving is noise, or has no root nearby.
        pending = (
            state.pending & (abs(residual) > noise) & (abs(residual) <= abs(state.residual) / 2)
        )
        beta = state.beta - masked(pending, _solve(state.beta, equation, residual))
        return _Iterate(beta, residual, pending, state.moved | pending)

    zero = jnp.zeros_like(noise)
    start = _Iterate(zero, 2 * furthest.astype(zero.dtype), zero == 0, zero != 0)
    end = jax.lax.while_loop(lambda state: state.pending.any(), improve, start)
    return end.beta, end.residual, end.moved
