"""The save times that an adaptive step passes: which they are, and their error test."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.members import anyone, if_anyone, put, take
from .._core.occasional import Moment
from .._core.vector import Count, Flag, Scalar, Vector
from .._methods.stages import damped_defect
from .._methods.times import Window
from .._native.cost import cost_of
from .._results import Status
from .controller import squared_norm
from .interpolant import Interpolant, Knots
from .march import March
from .plan import Inputs, Limits, Plan, Saved
from .row import Kind, Place, has
from .step import window_at
from .verdict import Candidate, passes_target, weights_of

LARGEST_SHIFT = 8
"""In tolerances: how far the laws may move a save."""
LARGEST_DEFECT = 64
"""Likewise, for the step's length times the extension's error in `y' = f`. That is about eight
times its error in `y`."""
CHEAP = 64
"""Operations of `f` for each entry. That is about what interpolating it takes."""


def save_time(
    plan: Plan, inputs: Inputs, index: Count, due: Flag, start: Scalar, end: Scalar
) -> Scalar:
    t = jnp.where(due, take(inputs.targets, index), start)
    if not plan.has_conditions:
        return t
    # A solve that redoes another may find an event on the other side of the save.
    return Window(jnp.minimum(start, end), jnp.maximum(start, end), is_strict=True).clip(t)


def entry_of(order: Count | None, index: Count) -> Count:
    """Where a save is in the buffer."""
    return index if order is None else take(order, index)


class _Passed(NamedTuple):
    saved: Count
    due: Flag
    error: Scalar
    buffer: Saved | None


def with_saves(
    plan: Plan,
    inputs: Inputs,
    limits: Limits,
    march: March,
    tried: Candidate,
    end: Scalar,
    buffer: Saved | None,
) -> tuple[Candidate, Saved | None]:
    """Count the saves of a step that has passed so far, test them, and write them to any `buffer`.

    The test calls `f` at each, and so finds a pulse that lies between the stages.
    """
    step, corrected, first = tried.step, tried.corrected, march.counters.saved
    place = tried.stop.place(march)
    assert tried.error is not None
    passed = tried.stop.active & (corrected.status == int(Status.successful)) & (tried.error <= 1)
    passed &= ~passes_target(plan, inputs, march, tried)
    is_due = _due_in(plan, inputs, limits, march, tried, end)

    def go_through(state: _Passed) -> _Passed:
        knots = Knots.of(step.stages, place.t, Moment(end, corrected.y))
        curve, weights = Interpolant.of(plan, inputs.model, knots), weights_of(limits, tried)

        def one(state: _Passed) -> _Passed:
            index, due, error, buffer = state
            t = save_time(plan, inputs, index, due, place.t, end)
            y, kept = curve.at(plan, inputs.model, t)
            if plan.tests_saves:
                own = _squared_error(plan, inputs, tried, place, curve, weights, Moment(t, y))
                # A NaN stays, since nothing is larger.
                is_worse = due & ~(kept & (own <= error)) & (error == error)
                error = jnp.where(is_worse, jnp.where(kept, own, jnp.inf), error)
            gamma = jnp.where(kept, corrected.record.gamma, jnp.nan)
            buffer = buffer and put(buffer, entry_of(limits.order, index), Saved(y, t, gamma))
            return _Passed(index + due, due & is_due(index + due), error, buffer)

        return jax.lax.while_loop(lambda state: anyone(state.due), one, state)

    start = _Passed(first, passed & is_due(first), jnp.zeros_like(tried.error), buffer)
    index, _, error, buffer = if_anyone(start.due, go_through, start)
    # Saves that pass have no say in the next step.
    return tried._replace(
        error=jnp.where(error <= 1, tried.error, jnp.sqrt(error)), saves=index - first
    ), buffer


def _due_in(
    plan: Plan, inputs: Inputs, limits: Limits, march: March, tried: Candidate, end: Scalar
) -> Callable[[Count], Flag]:
    """Does a save belong to the step, if all before it do?"""
    log, hunt, kind, sign = march.counters.events, march.hunt, tried.stop.kind, inputs.heading
    # A save comes after whatever fires at its time.
    most, forced, takes_end = plan.num_saves, False, has(kind, Kind.ENDS) | (not plan.resets_state)
    if limits.script is not None and log is not None:
        before = take(limits.script.saves, log.number)
        most, takes_end = jnp.where(before < 0, most, before), takes_end | (before >= 0)
        most = jnp.where(has(kind, Kind.SAVES), 0, most)
        if hunt is not None:
            forced = (before >= 0) & has(kind, Kind.FREE) & hunt.bracket.has_arrival

    def is_due(index: Count) -> Flag:
        left = sign * (end - take(inputs.targets, index))
        return (index < most) & ((left > 0) | ((left == 0) & takes_end) | forced)

    return is_due


def _calls_f(plan: Plan, inputs: Inputs) -> bool:
    """An explicit step's test covers its extension, so a dear `f` that ignores `t` is spared."""
    (f, *_), size = inputs.model.functions.parts, inputs.y0.size
    return (
        not plan.schedule.is_plain
        or f.uses_input(0)
        or cost_of(f.jaxpr).total <= CHEAP * (size + 4)
    )


def _squared_error(
    plan: Plan,
    inputs: Inputs,
    tried: Candidate,
    place: Place,
    curve: Interpolant,
    weights: Vector,
    found: Moment,
) -> Scalar:
    """Over what a save may have."""
    inputs, stages, curve, (t, y) = jax.lax.stop_gradient((inputs, tried.step.stages, curve, found))
    error, (plain, slope) = jnp.zeros_like(t), curve.plainly(t)
    if _calls_f(plan, inputs):
        window = window_at(plan, inputs, jax.lax.stop_gradient(place))
        wanted = inputs.model.velocity(window.guard(window.clip(t)), plain)
        defect = damped_defect(inputs.model, plan.linear_solver, stages, slope, wanted)
        error = squared_norm((stages.h / LARGEST_DEFECT) * defect, weights)
    if curve.laws is not None:
        error = jnp.maximum(error, squared_norm(y - plain, weights) / LARGEST_SHIFT**2)
    return error.astype(t.dtype)
