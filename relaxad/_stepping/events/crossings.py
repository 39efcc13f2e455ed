"""What the conditions show at the end of a step: a crossing, or a possible dip through zero."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core import roundoff
from ..._core.vector import Flag, Moment, Scalar, Vector, masked, select
from ..plan import Problem
from ..row import Kind, has
from ..state import State
from ..verdict import Candidate
from .conditions import EventFlags, PerEvent, values_at
from .signs import SignTracker


class Crossings(NamedTuple):
    """The conditions at the end of a step, and which of them have crossed zero."""

    end: Moment
    h: Scalar
    values: PerEvent
    rates: PerEvent | None
    """The conditions' rates, which only adaptive steps need."""
    expected: Flag
    """Whether any event may fire. A solve that redoes another has only that one's events."""
    watched: EventFlags
    crossed: EventFlags
    narrows: Flag
    """Whether the step is a trial within a bracket."""
    arrives: Flag
    """Whether it is the last step of a search."""
    at_jump: Flag


def find_crossings(problem: Problem, state: State, tried: Candidate) -> Crossings:
    (plan, inputs, limits), (tracker, bracket), stop = problem, state.finder, tried.stop
    end, h = jax.lax.stop_gradient((tried.reached, abs(tried.duration)))

    def values_of(t: Scalar, y: Vector) -> PerEvent:
        t = plan.jumps.condition_time(inputs, state.piece, t)
        return values_at(inputs.model, Moment(t, y))

    values, rates = values_of(*end), None
    if plan.adaptive:
        slope = tried.step.stages.slope(plan.schedule.stage_nearest(1))
        lag = inputs.heading * roundoff.CLEAN(end.y) * h
        rates = (values - values_of(end.t - lag, end.y - lag * slope)) / abs(lag)[..., None]
        rates = jax.lax.stop_gradient(jnp.where(jnp.isfinite(rates), rates, tracker.slopes))

    is_trial, at_jump = stop.moves & bracket.is_open, has(stop.kind, Kind.CROSSES)
    candidates, expected = masked(is_trial, bracket.candidates), jnp.ones_like(is_trial)
    if limits.expected_events is not None and state.events is not None:
        expected = state.events.log.number < limits.expected_events.number
    watched = masked(expected, tracker.watched(plan, values, h)) | candidates
    # A search that gives way to a listed time has its candidates due there.
    due = select(at_jump, candidates, candidates & bracket.due)
    crossed = (watched & tracker.are_past(values, candidates)) | due
    steps = is_trial & ~bracket.closed, is_trial & bracket.has_arrival, at_jump
    return Crossings(end, h, values, rates, expected, watched, crossed, *steps)


GAIN_MARGIN = 2
"""A condition may gain speed this much faster than it does over the step as a whole."""
SHORTEST_DETOUR, LONGEST_DETOUR = 0.25, 0.75
"""The shares of a step, in which a condition has turned, that the next one may have."""


def times_ahead(tracker: SignTracker, seen: Crossings) -> tuple[PerEvent, PerEvent]:
    """How soon each condition may reach zero, from the start of the step and from its end."""
    if tracker.step_bound is None or seen.rates is None:
        never = jnp.full_like(seen.values, jnp.inf)
        return never, never
    first, last, like = tracker.step_bound.rates, seen.rates, seen.end.y
    gain = jnp.fmax(GAIN_MARGIN * (abs(last) - abs(first)) / seen.h[..., None], 0)
    return (
        tracker.time_to_zero(like, tracker.values, first, gain),
        tracker.time_to_zero(like, seen.values, last, gain),
    )


def detour(tracker: SignTracker, seen: Crossings, ahead: PerEvent, is_detour: Flag) -> Scalar:
    """A shorter length, if a condition keeps its sign although a tangent at either end does not."""
    assert tracker.step_bound is not None and seen.rates is not None
    h, behind = seen.h[..., None], tracker.time_to_zero(seen.end.y, seen.values, -seen.rates)
    turns = (tracker.sides * tracker.step_bound.rates <= 0) & (behind < h)
    inside = jnp.clip(h - behind, SHORTEST_DETOUR * h, LONGEST_DETOUR * h)
    ahead = jnp.where(is_detour[..., None], jnp.inf, ahead)
    lengths = jnp.where(turns, jnp.minimum(inside, ahead), ahead)
    return jnp.where(tracker.sides * seen.values > 0, lengths, jnp.inf).min(axis=-1)
