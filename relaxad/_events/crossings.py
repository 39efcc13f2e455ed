"""What the conditions show at the end of a step: a crossing, or a possible dip through zero."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core import roundoff
from .._core.vector import Flag, Moment, Scalar, Vector, masked, select
from .._stepping.candidate import Candidate
from .._stepping.plan import Problem
from .._stepping.row import Kind, has
from .._stepping.state import State
from .._stepping.stops import spare_attempts
from .conditions import EventFlags, PerEvent, traits, values_at
from .dips import Reading, first_dip
from .root_finder import finder_of
from .signs import SignTracker


class Crossings(NamedTuple):
    """The conditions at the end of a step, and which of them have crossed zero."""

    end: Moment
    h: Scalar
    values: PerEvent
    rates: PerEvent
    dip: Scalar | None
    """With fixed steps: a shorter length that passes a hidden change of sign, or infinity."""
    expected: EventFlags
    """Whether each may fire. A solve that redoes another has only that one's events."""
    watched: EventFlags
    crossed: EventFlags
    narrows: Flag
    """Whether the step is a trial within a bracket."""
    arrives: Flag
    """Whether it is the last step of a search."""
    at_jump: Flag


def find_crossings(problem: Problem, state: State, tried: Candidate) -> Crossings:
    """Evaluate the conditions at the end of a step, and look for dips within a fixed one."""
    (plan, inputs, limits), (tracker, bracket), stop = problem, finder_of(state), tried.stop
    end, h = jax.lax.stop_gradient((tried.reached, abs(tried.duration)))

    def values_of(t: Scalar, y: Vector) -> PerEvent:
        t = plan.jumps.condition_time(inputs, state.piece, t)
        return values_at(inputs.model, Moment(t, y))

    def measure(at: Moment, slope: Vector) -> tuple[PerEvent, PerEvent]:
        least = jnp.minimum(roundoff.TIME_GRAIN(at.t) * abs(at.t), h)
        lag = jnp.maximum(roundoff.CLEAN(at.y) * h, least)
        values, back = values_of(*at), inputs.heading * lag
        rates = (values - values_of(at.t - back, at.y - back * slope)) / lag[..., None]
        return values, jnp.where(jnp.isfinite(rates), rates, tracker.slopes)

    stages, start = jax.lax.stop_gradient((tried.step.stages, Moment(state.clock.t, state.y)))
    nearest = functools.partial(plan.method.stage_nearest, among=len(stages.values))
    slopes, dip = (stages.slope(nearest(0)), stages.slope(nearest(1))), None
    values, rates = measure(end, slopes[1])
    if not plan.adaptive:
        is_new = tried.is_sound & ~has(stop.kind, Kind.FREE) & ~bracket.has_probed
        if (so_far := state.statistics).attempts is not None:  # Leave attempts for true events.
            spare = spare_attempts(plan, plan.switches.spare_steps(limits.max_steps))
            is_new &= 2 * (so_far.attempts - so_far.steps) < spare
        dip = first_dip(tracker, Reading(h, values, rates), (start, end), slopes, measure, is_new)

    is_trial, at_jump = stop.moves & bracket.is_open, has(stop.kind, Kind.CROSSES)
    candidates, expected = masked(is_trial, bracket.candidates), jnp.ones_like(bracket.due)
    if limits.expected_events is not None and state.events is not None:
        assert state.events.log is not None
        more = state.events.log.number < limits.expected_events.number
        expected &= more[..., None] | traits(plan, "is_switch")
    watched = (expected & tracker.watched(plan, values, h)) | candidates
    # A search that gives way to a listed time has its candidates due there.
    due = select(at_jump, candidates, candidates & bracket.due)
    lifted = tracker.lifted(plan, values, candidates)
    crossed = (watched & tracker.are_past(lifted, candidates)) | due
    steps = is_trial & ~bracket.closed, is_trial & bracket.has_arrival, at_jump
    return Crossings(end, h, values, rates, dip, expected, watched, crossed, *steps)


GAIN_MARGIN = 2
"""How much faster a condition may gain speed than it does over the step as a whole."""
SHORTEST_DETOUR, LONGEST_DETOUR = 0.25, 0.75
"""The shares of a step, in which a condition has turned, that the next one may have."""


def times_ahead(tracker: SignTracker, seen: Crossings) -> tuple[PerEvent, PerEvent]:
    """How soon each condition may reach zero, from the start of the step and from its end."""
    if tracker.step_bound is None:
        never = jnp.full_like(seen.values, jnp.inf)
        return never, never
    first, last, like = tracker.rates, seen.rates, seen.end.y
    gain = jnp.fmax(GAIN_MARGIN * (abs(last) - abs(first)) / seen.h[..., None], 0)
    return (
        tracker.time_to_zero(like, tracker.values, first, gain),
        tracker.time_to_zero(like, seen.values, last, gain),
    )


def detour(tracker: SignTracker, seen: Crossings, ahead: PerEvent, is_detour: Flag) -> Scalar:
    """A shorter length, if a condition keeps its sign although a tangent at either end does not."""
    h, behind = seen.h[..., None], tracker.time_to_zero(seen.end.y, seen.values, -seen.rates)
    turns = (tracker.sides * tracker.rates <= 0) & (behind < h)
    inside = jnp.clip(h - behind, SHORTEST_DETOUR * h, LONGEST_DETOUR * h)
    ahead = jnp.where(is_detour[..., None], jnp.inf, ahead)
    lengths = jnp.where(turns, jnp.minimum(inside, ahead), ahead)
    return jnp.where(tracker.sides * seen.values > 0, lengths, jnp.inf).min(axis=-1)
