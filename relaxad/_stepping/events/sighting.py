"""What the conditions show at the end of a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core import roundoff
from ..._core.occasional import Moment
from ..._core.vector import Flag, Scalar, Vector, masked, select
from ..march import March
from ..pieces import condition_time
from ..plan import Inputs, Limits, Plan
from ..row import Kind, has
from ..verdict import Candidate
from .conditions import EventFlags, PerEvent, values_at


class Sighting(NamedTuple):
    end: Moment
    h: Scalar
    values: PerEvent
    rates: PerEvent | None
    """Only adaptive steps need them."""
    expected: Flag
    """May any event fire? A solve that redoes another has only that one's."""
    watched: EventFlags
    crossed: EventFlags
    narrows: Flag
    """Is the step a trial within a bracket?"""
    arrives: Flag
    """Is it the last step of a search?"""
    at_jump: Flag


def sight(
    plan: Plan, inputs: Inputs, limits: Limits, march: March, tried: Candidate, end: Moment
) -> Sighting:
    assert march.hunt is not None and march.counters.events is not None
    (lookout, bracket), stop = march.hunt, tried.stop
    end, h = jax.lax.stop_gradient((end, abs(tried.duration)))

    def values_of(t: Scalar, y: Vector) -> PerEvent:
        t = condition_time(plan, inputs, march.counters.jumps, t)
        return values_at(inputs.model, Moment(t, y))

    values, rates = values_of(*end), None
    if plan.adaptive:
        slope = tried.step.stages.slope(plan.schedule.stage_nearest(1))
        lag = inputs.heading * roundoff.CLEAN(end.y) * h
        rates = (values - values_of(end.t - lag, end.y - lag * slope)) / abs(lag)[..., None]
        rates = jax.lax.stop_gradient(jnp.where(jnp.isfinite(rates), rates, lookout.slopes))

    is_trial, at_jump = stop.moves & bracket.is_open, has(stop.kind, Kind.CROSSES)
    suspects, expected = masked(is_trial, bracket.suspects), jnp.ones_like(is_trial)
    if limits.script is not None:
        expected = march.counters.events.number < limits.script.number
    watched = masked(expected, lookout.watched(plan, values, h)) | suspects
    # A search that gives way to a listed time has its suspects due there.
    due = select(at_jump, suspects, suspects & bracket.due)
    crossed = (watched & lookout.are_past(values, suspects)) | due
    steps = is_trial & ~bracket.closed, is_trial & bracket.has_arrival, at_jump
    return Sighting(end, h, values, rates, expected, watched, crossed, *steps)
