"""The save times that an adaptive step passes: which they are, and their error test."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._backends.constructs.control_flow import branch, update_if
from ..._backends.constructs.members import anyone
from ..._core.members import put
from ..._core.vector import Count, Flag, Moment, Scalar, Tree, Vector, masked
from ..._jaxprs.programs import product_terms
from ..._methods.stages import Stages, damped_defect
from ..._methods.times import Window
from ..._stepping.candidate import Candidate, DueSaves
from ..._stepping.control.norms import squared_norm, weights_of
from ..._stepping.operands import Inputs, SaveBuffer, Saved, WithShifts, entry_of
from ..._stepping.plan import Plan, Problem
from ..._stepping.row import Kind, Place, has
from ..._stepping.state import State
from ..._stepping.stops import overshoots
from ..interpolant import Interpolant, Knots
from .buffered import save_time

LARGEST_SHIFT = 8
"""The most by which the laws may move a save, in tolerances."""
LARGEST_DEFECT = 64
"""The most by which the polynomial may miss `y' = f`, times the step's length, in tolerances. That
product is about eight times its error in `y`."""
NETWORK_WEIGHTS = 64
"""`f` counts as a network if its matrix products have more terms for each entry of the state."""


def time_within(problem: Problem, index: Count, due: Flag, start: Scalar, end: Scalar) -> Scalar:
    """The time of a save within a step. For a member that is not `due`, it is the step's start."""
    t = jnp.where(due, save_time(problem.inputs.targets, index), start)
    if not problem.plan.finds_ends:
        return t
    # A solve that redoes another may find an event on the other side of the save.
    return Window(jnp.minimum(start, end), jnp.maximum(start, end), is_strict=True).clip(t)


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
    passed = tried.is_sound & (tried.error <= 1) & ~overshoots(problem, state, tried)
    is_due = _due_in(problem, state, tried)

    def go_through(start: _Passed) -> _Passed:
        knots = Knots.of(tried.step.stages, place.t, tried.reached)
        record, weights = tried.corrected.record, weights_of(limits, tried)
        curve = Interpolant.of(plan, inputs.model, knots, record.leaks)
        has_clock = _has_clock(tried.step.stages) if _is_free_network(plan, inputs) else None

        def one(so_far: _Passed) -> _Passed:
            index, due, error, buffer = so_far
            t = time_within(problem, index, due, place.t, tried.end.t)
            y, kept, shift = curve.at(t).corrected(plan, inputs.model, record.projected)
            if is_tested:
                is_driven = None if has_clock is None else due & has_clock
                given = plan, inputs, tried, place, curve, weights
                own = _squared_error(*given, Moment(t, y), is_driven)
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
    (plan, inputs, _), kind, sign = problem, tried.stop.kind, problem.inputs.heading
    # A save comes after whatever fires at its time.
    due = DueSaves(plan.saving.size, has(kind, Kind.ENDS) | (not plan.resets_state), False)
    due = plan.events.bound_saves(problem, state, kind, due)

    def is_due(index: Count) -> Flag:
        left = sign * (tried.end.t - save_time(inputs.targets, index))
        return (index < due.most) & ((left > 0) | ((left == 0) & due.at_end) | due.all)

    return is_due


def _is_free_network(plan: Plan, inputs: Inputs) -> bool:
    """Whether `f` is a network that does not read `t`, under an explicit method.

    It is smooth in practice, and a call at each save could take several times as long as the steps.
    """
    f, entries = inputs.model.functions.parts[0], inputs.y0.size + 4
    is_free = plan.method.is_plain and not f.uses_input(0)
    return is_free and product_terms(f.jaxpr) > NETWORK_WEIGHTS * entries


def _has_clock(stages: Stages) -> Flag:
    """Whether some entry of the state moves at a constant rate, and so stands for `t`."""
    first, last = (stages.slope(stages.method.stage_nearest(c)) for c in (0, 1))
    return first.map(lambda x, y: (x == y) & (x != 0), last).any()


def _squared_error(
    plan: Plan,
    inputs: Inputs,
    tried: Candidate,
    place: Place,
    curve: Interpolant,
    weights: Vector,
    found: Moment,
    is_driven: Flag | None,
) -> Scalar:
    """The square of a save's error, over the square of what it may have.

    If `is_driven` is given, `f` is called only for the members that it flags.
    """
    inputs, stages, curve, (t, y) = jax.lax.stop_gradient((inputs, tried.step.stages, curve, found))
    plain, slope = curve.plainly(t)

    def of_defect() -> Scalar:
        wanted = inputs.model.velocity(plan.jumps.window(inputs, place.piece).clip(t), plain)
        defect = damped_defect(inputs.model, plan.linear_solver, stages, slope, wanted)
        return squared_norm((stages.h / LARGEST_DEFECT) * defect, weights)

    if is_driven is None:
        error = of_defect()
    else:
        error = branch(is_driven, lambda: masked(is_driven, of_defect()), jnp.zeros_like(stages.h))
    if curve.laws is not None:
        error = jnp.maximum(error, squared_norm(y - plain, weights) / LARGEST_SHIFT**2)
    return error.astype(t.dtype)
