"""Derivatives that are zero times infinity at the start alone, as for `√(t/s)` or `‖v‖ v` at rest.

Their limit from inside the interval is what a solve needs. So the first stage is moved along the
solution, by less than roundoff. A derivative that grows on the way back has no limit.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._backends.constructs.members import anyone, highest_of_directions
from .._core import roundoff
from .._core.vector import (
    Flag,
    Moment,
    Vector,
    align,
    masked,
    select,
    sum_of,
    with_uneven_signs,
    zeros_like,
)
from .._stepping.operands import Direction, Inputs, Wanted

MOVES = 3
"""How often the start is moved inward. Each move frees the entries that the last has given a
slope."""
FARTHER, GROWTH = 4, 1.01
"""A derivative counts as infinite if it is `GROWTH` times as large as at a point `FARTHER` times as
far in."""


class _Probe(NamedTuple):
    """Derivatives of `f` at one point."""

    pushed: list[Vector]
    """The derivative along each direction."""
    pulled: Any
    """The gradient in the time, the state and the parameters, if one is wanted."""


class _Approach(NamedTuple):
    inset: Moment
    slope: Vector
    near: _Probe
    far: _Probe
    is_singular: Flag
    moves: Int[Array, ""]


def inside(
    inputs: Inputs, directions: Sequence[Direction], wanted: Wanted | None
) -> tuple[Inputs, Callable[[Any], Any]]:
    """The inputs with their `inset`, and a function that puts back the infinite derivatives."""
    model, t0, y0 = inputs.model, inputs.t0, inputs.y0
    if not any(part.may_be_singular for part in model.functions.parts):
        return inputs, lambda derivative: derivative
    span, parts = inputs.t1 - t0, range(len(model.functions.parts))
    instant = roundoff.INSTANT(y0) * span
    gap = instant + inputs.heading * jnp.minimum(roundoff.NUDGE(t0) * abs(t0), abs(span) / 8)

    def probe(t: Array, y: Vector) -> tuple[Vector, _Probe]:
        changes = ((x.t0, x.y0, x.parameters) for x in directions)
        pushed = [sum_of(*(model.push_slope(i, t, y, x) for i in parts)) for x in changes]
        if wanted is None:
            return model.velocity(t, y), _Probe(pushed, None)
        point = t, y, model.varied(wanted.parameters)
        slope, pull = jax.vjp(lambda t, y, varied: model.at(varied).velocity(t, y), *point)
        return slope, _Probe(pushed, pull(with_uneven_signs(y.map(jnp.ones_like))))

    def move(state: _Approach) -> _Approach:
        """First the start itself, then the moves, and last a point farther in."""
        is_last = state.moves > MOVES
        shift = instant * state.slope + y0.map(
            lambda y, x: jnp.sign(x) * roundoff.NUDGE(y) * abs(y), inputs.heading * state.slope
        )
        # The `y0` of a DAE is only a guess.
        moved = Moment(gap, zeros_like(y0) if model.is_dae else shift)
        inset = select(state.is_singular & ~is_last, moved, state.inset)
        reach = jnp.where(is_last, FARTHER, jnp.ones_like(t0))
        t, y = t0 + reach * inset.t, y0 + reach * inset.y
        slope, found = probe(t, y)
        is_singular = state.is_singular | _is_singular(found)
        return _Approach(inset, slope, state.far, found, is_singular, state.moves + 1)

    def goes_on(state: _Approach) -> Flag:
        return (state.moves == 0) | (anyone(state.is_singular) & (state.moves <= MOVES + 1))

    blank, nowhere = zeros_like(jax.eval_shape(probe, t0, y0)[1]), zeros_like(Moment(t0, y0))
    start = _Approach(nowhere, nowhere.y, blank, blank, jnp.zeros_like(t0, bool), jnp.int32(0))
    end = jax.lax.while_loop(goes_on, move, start)
    grows = jax.tree.map(lambda near, far: abs(near) > GROWTH * abs(far), end.near, end.far)
    # A member that fails at its start must not spoil a parameter that it shares.
    is_usable = end.inset.y.is_finite() & jnp.isfinite(end.inset.t)
    inputs = inputs._replace(inset=masked(end.is_singular & is_usable, end.inset))
    return inputs, functools.partial(_with_infinities, grows, jnp.zeros_like(t0, bool))


def _is_singular(found: _Probe) -> Flag:
    """Whether any derivative is not finite.

    All directions agree on that, and so do the members that share a parameter.
    """
    finite = [x.is_finite() for x in found.pushed]
    if found.pulled is not None:
        t_bar, y_bar, p_bar = found.pulled
        finite += [jnp.isfinite(t_bar), y_bar.is_finite()]
        finite += [jnp.isfinite(x).all() for x in p_bar.values()]
    is_singular = ~functools.reduce(operator.and_, finite)
    return highest_of_directions(is_singular.astype(jnp.int32)) > 0


def _with_infinities(grows: _Probe, never: Flag, derivative: Any) -> Any:
    """Make a gradient infinite in the entries that grow, and a tangent NaN if any does."""
    if grows.pulled is not None:
        own = derivative.t0, derivative.y0, derivative.parameters
        t0, y0, parameters = jax.tree.map(lambda x, y: jnp.where(x, jnp.inf, y), grows.pulled, own)
        derivative = derivative._replace(t0=t0, y0=y0, parameters=parameters)
    if not grows.pushed:
        return derivative
    lost = functools.reduce(operator.or_, (x.any() for x in grows.pushed), never)
    # Parameters may lack the member axes.
    factor = jnp.where(lost.any() if grows.pulled is not None else lost, jnp.nan, 1)
    return jax.tree.map(lambda x: align(factor.astype(x.dtype), x) * x, derivative)
