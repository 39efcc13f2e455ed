"""Moving an interpolated state onto the level that its law should have there.

That level is interpolated as the state is, so it is constant if `f` conserves the law. The more `f`
changes it, the less is corrected, because a direction across the level sets may then be lacking.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._backends.constructs.members import anyone
from .._core import roundoff
from .._core.implicit_function import implicit_function
from .._core.model import Model
from .._core.vector import Flag, Scalar, Vector, add, masked, select, with_tangent_of
from .gamma.line import granularity
from .gamma.partials import divide
from .projection.basis import reciprocal
from .projection.residuals import SECANT_OUTLIER
from .quadrature import change_by_quadrature, rates_along


class Level(NamedTuple):
    """What the correction needs to know of a step."""

    origin: Vector
    """The state at its start."""
    start: Scalar
    """The law's value at the start."""
    span: Scalar
    bends: list[Vector]
    """The slopes at the step's ends, less its mean slope."""
    rates: list[Scalar]
    """`∇η·f` at the ends. A `Conserved` law has none."""
    noisy: Flag
    """Whether a cancellation inside the law spoils differences of its values."""


def level_of(
    model: Model, ends: tuple[Vector, Vector], span: Scalar, bends: list[Vector], rates: list
) -> tuple[Level, Scalar]:
    """The law's level along a step, and its change over the step."""
    first, last = map(model.entropy, ends)
    change = last - first
    frozen, y, end, start, secant = jax.lax.stop_gradient((model, *ends, first, change))
    gradient, d = frozen.gradient(y), end - y
    lobatto, simpson, _, _ = rates_along(lambda c: frozen.gradient(y + c * d), gradient, d)
    expected = roundoff.HARMLESS(y) * (abs(start) + abs(gradient).dot(abs(y) + abs(d)))
    noisy = abs(lobatto - secant) > SECANT_OUTLIER * abs(lobatto - simpson) + expected
    change = with_tangent_of(change, jnp.where(noisy, lobatto, secant))
    return Level(y, first, abs(span), bends, rates, noisy), change


class _Equation(NamedTuple):
    """The equation for the shift `β`: `η(y + β direction) + β give = start + gain`."""

    model: Model
    y: Vector
    direction: Vector
    give: Scalar
    start: Scalar
    gain: Scalar
    active: Flag


def _residual(beta: Scalar, given: _Equation) -> Scalar:
    model, y, direction, give, start, gain, _ = given
    return model.entropy(y + beta * direction) - start - gain + beta * give


def _solve(beta: Scalar, given: _Equation, rhs: Scalar) -> Scalar:
    model, y, direction, give, _, _, active = given
    return divide(rhs, model.gradient(y + beta * direction).dot(direction) + give, active)


def _across(
    gradient: Vector, level: Level, per_unit: Scalar, by_entry: Flag | bool
) -> tuple[Vector, Scalar]:
    """The correction's `direction`, and the `give` that damps it where `f` changes the law."""

    def direction(by_entry: bool) -> Vector:
        if by_entry:
            return add(*(x.times(x.times(per_unit * gradient)) for x in level.bends))
        return add(*((per_unit * x.dot(gradient)) * x for x in level.bends))

    is_known = isinstance(by_entry, bool)
    found = direction(by_entry) if is_known else select(by_entry, direction(True), direction(False))
    return found, sum((per_unit * x * x for x in level.rates), jnp.zeros_like(per_unit))


def _unit(gradient: Vector, level: Level) -> Scalar:
    """A unit for the law's rate, in which no square leaves the range of float32."""
    return abs(gradient).dot(add(*map(abs, level.bends))) + sum(map(abs, level.rates))


class Landed(NamedTuple):
    """A state that has been moved onto its laws."""

    y: Vector
    kept: Flag
    """Whether it keeps the law."""
    shift: Scalar | None
    """`β`, or zero if the state was left as it is."""


def onto_level(
    model: Model, y: Vector, level: Level, gain: Scalar, by_entry: Flag | bool
) -> Landed:
    """Search for the corrected state.

    It moves along the step's bends, which keeps every linear invariant as RRK does, or `by_entry`
    as projection does.
    """
    frozen, fixed, here, wanted = jax.lax.stop_gradient((model, level, y, gain))
    value, gradient = frozen.entropy_and_gradient(here)
    grain = jnp.minimum(granularity(value), granularity(fixed.start))
    noise = roundoff.EPS(y) * (abs(value) + abs(gradient).dot(abs(here)))
    noise += jnp.where(jnp.isfinite(grain) & ~fixed.noisy, grain, 0)
    noise = roundoff.RESIDUAL_NOISE.factor * noise + roundoff.underflow(y)
    changing, unit = sum(map(abs, fixed.rates)), _unit(gradient, fixed)
    per_unit = reciprocal(unit)
    direction, give = _across(gradient, fixed, per_unit, by_entry)

    def measure(beta: Scalar, moved: Vector, value: Scalar) -> Scalar:
        change, noisy, origin = value - fixed.start, fixed.noisy, fixed.origin

        def carefully() -> Scalar:
            integral = change_by_quadrature(frozen.gradient, origin, moved - origin)
            return jnp.where(noisy, integral, change)

        return jax.lax.cond(anyone(noisy), carefully, lambda: change) - wanted + beta * give

    slope = gradient.dot(direction) + give
    searched = _Equation(frozen, here, direction, give, fixed.start, wanted, slope > 0)
    left = measure(jnp.zeros_like(value), here, value)
    # No correction may exceed what the bends themselves do to the state.
    active = (abs(left) > noise) & (
        abs(left) <= fixed.span * jnp.sqrt(y.size * unit) * jnp.sqrt(slope)
    )
    beta, left = _newton(measure, searched, noise, _Iterate(0 * left, left, slope, active))
    kept = (
        abs(left)
        <= roundoff.HARMLESS.factor * noise + roundoff.LAST_RESIDUAL(y) * fixed.span * unit
    )
    active &= kept
    found = here + masked(active, beta * direction), masked(active, beta)
    # If `f` does not conserve the law, there is none to keep.
    kept |= changing > roundoff.LAST_RESIDUAL(y) * unit
    return Landed(_moved(found, (model, y, level, gain), by_entry), kept, found[1])


def shifted(
    model: Model, y: Vector, level: Level, gain: Scalar, by_entry: Flag | bool, shift: Scalar
) -> Landed:
    """`onto_level` once its `shift` is known, with the derivative that its equation implies."""
    shift, active = jax.lax.stop_gradient(shift), shift != 0
    # What is not corrected must not reach a derivative, where the law may have none.
    safe = select(active, y, level.origin)
    gradient = model.gradient(safe)
    per_unit = reciprocal(_unit(*jax.lax.stop_gradient((gradient, level))))
    direction, give = _across(gradient, level, per_unit, by_entry)
    direction = masked(active, direction)
    equation = _Equation(model, safe, direction, give, level.start, gain, active)
    root = implicit_function(_residual, _solve, shift, equation)
    return Landed(y + masked(active, root * direction), jnp.ones_like(active), shift)


@eqx.filter_custom_jvp
def _moved(found: tuple[Vector, Scalar], given: tuple, by_entry: Flag | bool) -> Vector:
    """The state that was `found`, with the derivative that `shifted` has in the `given` values."""
    return found[0]


@_moved.def_jvp
def _moved_jvp(values: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    (_, shift), given, by_entry = values

    def smoothly(model: Model, y: Vector, level: Level, gain: Scalar) -> Vector:
        return shifted(model, y, level, gain, by_entry, shift).y

    return _moved(*values), eqx.filter_jvp(smoothly, given, tangents[1])[1]


class _Iterate(NamedTuple):
    beta: Scalar
    residual: Scalar
    slope: Scalar
    pending: Flag


def _newton(
    measure: Callable[[Scalar, Vector, Scalar], Scalar],
    equation: _Equation,
    noise: Scalar,
    start: _Iterate,
) -> tuple[Scalar, Scalar]:
    """Solve for `β`, and return the residual there too. Mostly one update suffices."""
    model, y, direction, give, *_ = equation

    def improve(state: _Iterate) -> _Iterate:
        beta = state.beta - divide(state.residual, state.slope, state.pending)
        moved = y + beta * direction
        residual = measure(beta, moved, model.entropy(moved))
        # A residual that has stopped halving is noise, or has no root nearby.
        pending = state.pending & (abs(residual) > noise)
        pending &= abs(residual) <= abs(state.residual) / 2
        slope = jax.lax.cond(
            anyone(pending),
            lambda: model.gradient(moved).dot(direction) + give,
            lambda: state.slope,
        )
        return _Iterate(beta, residual, slope, pending)

    return jax.lax.while_loop(lambda state: anyone(state.pending), improve, start)[:2]
