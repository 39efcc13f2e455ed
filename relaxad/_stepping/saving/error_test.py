"""The save times that an adaptive step passes: which they are, and their error test."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._backends.constructs.control_flow import update_if
from ..._backends.constructs.members import anyone
from ..._backends.native.cost import cost_of
from ..._core.members import put, take
from ..._core.vector import Count, Flag, Moment, Scalar, Tree, Vector
from ..._methods.stages import damped_defect
from ..._methods.times import Window
from ..control.norms import squared_norm, weights_of
from ..operands import Inputs, SaveBuffer, Saved, WithShifts
from ..plan import Plan, Problem
from ..row import Kind, Place, has
from ..state import State
from ..verdict import Candidate
from .interpolant import Interpolant, Knots

LARGEST_SHIFT = 8
"""How many tolerances the laws may move a save."""
LARGEST_DEFECT = 64
"""How many tolerances the extension may miss `y' = f` by, times the step's length. That product is
about eight times its error in `y`."""
CHEAP = 64
"""The operations for each entry up to which `f` is cheap. Interpolating takes about as many."""


def save_time(problem: Problem, index: Count, due: Flag, start: Scalar, end: Scalar) -> Scalar:
    """The time of a save within a step. For a member that is not `due`, it is the step's start."""
    t = jnp.where(due, take(problem.inputs.targets, index), start)
    if not problem.plan.events.has_conditions:
        return t
    # A solve that redoes another may find an event on the other side of the save.
    return Window(jnp.minimum(start, end), jnp.maximum(start, end), is_strict=True).clip(t)


def entry_of(order: Count | None, index: Count) -> Count:
    """Where a save is in the buffer."""
    return index if order is None else take(order, index)


def put_save(
    problem: Problem, buffer: Tree, index: Count, saved: Saved, shift: Scalar | None = None
) -> Tree:
    entry: Any = WithShifts(saved, shift) if isinstance(buffer, WithShifts) else saved
    return put(buffer, entry_of(problem.limits.order, index), entry)


class _Passed(NamedTuple):
    saved: Count
    due: Flag
    error: Scalar
    buffer: SaveBuffer


def with_saves(
    problem: Problem, state: State, tried: Candidate, is_tested: bool, buffer: SaveBuffer
) -> tuple[Candidate, SaveBuffer]:
    """Count the saves of a step that has passed so far, test them, and write them to any `buffer`.

    The test calls `f` at each, and so finds a pulse that lies between the stages.
    """
    assert tried.error is not None
    (plan, inputs, limits), place = problem, tried.stop.place(state)
    passed = tried.is_sound & (tried.error <= 1) & ~tried.overshoots(problem, state)
    is_due = _due_in(problem, state, tried)

    def go_through(start: _Passed) -> _Passed:
        knots = Knots.of(tried.step.stages, place.t, tried.reached)
        record, weights = tried.corrected.record, weights_of(limits, tried)
        curve = Interpolant.of(plan, inputs.model, knots, record.leaks)

        def one(so_far: _Passed) -> _Passed:
            index, due, error, buffer = so_far
            t = save_time(problem, index, due, place.t, tried.end.t)
            y, kept, shift = curve.at(plan, inputs.model, t, record.projected)
            if is_tested:
                own = _squared_error(plan, inputs, tried, place, curve, weights, Moment(t, y))
                # A NaN stays, since nothing is larger.
                is_worse = due & ~(kept & (own <= error)) & (error == error)
                error = jnp.where(is_worse, jnp.where(kept, own, jnp.inf), error)
            if buffer is not None:
                gamma = jnp.where(kept, record.gamma, jnp.nan)
                buffer = put_save(problem, buffer, index, Saved(y, t, gamma), shift)
            return _Passed(index + due, due & is_due(index + due), error, buffer)

        return jax.lax.while_loop(lambda so_far: anyone(so_far.due), one, start)

    start = _Passed(state.saved, passed & is_due(state.saved), jnp.zeros_like(tried.error), buffer)
    index, _, error, buffer = update_if(anyone(start.due), go_through, start)
    # Saves that pass have no say in the next step.
    error = jnp.where(error <= 1, tried.error, jnp.sqrt(error))
    return tried._replace(error=error, saves=index - state.saved), buffer


def _due_in(problem: Problem, state: State, tried: Candidate) -> Callable[[Count], Flag]:
    """The test of whether a save belongs to the step, given that all before it do."""
    (plan, inputs, limits), kind, sign = problem, tried.stop.kind, problem.inputs.heading
    # A save comes after whatever fires at its time.
    most, forced, takes_end = (
        plan.saving.size,
        False,
        has(kind, Kind.ENDS) | (not plan.resets_state),
    )
    if limits.expected_events is not None and state.events is not None:
        assert state.events.log is not None
        before = take(limits.expected_events.saves, state.events.log.number)
        finder = state.events.finder
        most, takes_end = jnp.where(before < 0, most, before), takes_end | (before >= 0)
        most = jnp.where(has(kind, Kind.SAVES), 0, most)
        if finder is not None:
            forced = (before >= 0) & has(kind, Kind.FREE) & finder.bracket.has_arrival
            if plan.events.num_switches:
                forced &= finder.bracket.first < len(plan.events.triggers)

    def is_due(index: Count) -> Flag:
        left = sign * (tried.end.t - take(inputs.targets, index))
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
    """The square of a save's error, over the square of what it may have."""
    inputs, stages, curve, (t, y) = jax.lax.stop_gradient((inputs, tried.step.stages, curve, found))
    error, (plain, slope) = jnp.zeros_like(t), curve.plainly(t)
    if _calls_f(plan, inputs):
        window = plan.jumps.window(inputs, place.piece)
        wanted = inputs.model.velocity(window.clip(t), plain)
        defect = damped_defect(inputs.model, plan.linear_solver, stages, slope, wanted)
        error = squared_norm((stages.h / LARGEST_DEFECT) * defect, weights)
    if curve.laws is not None:
        error = jnp.maximum(error, squared_norm(y - plain, weights) / LARGEST_SHIFT**2)
    return error.astype(t.dtype)
