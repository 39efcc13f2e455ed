"""Making a DAE's state consistent: at the start, and again after a jump or an action."""

import jax.numpy as jnp

from .._core.model import Model, Varied
from .._core.occasional import Moment, Occasional
from .._core.vector import Count, Flag, Scalar, Vector, select, sum_of
from .._methods.constraints import consistent, has_index_one
from .._results import Status, first_failure
from .events.conditions import acted
from .pieces import window_of
from .plan import Direction, Inputs, Limits, Plan, Saved
from .row import Row


def _restoring(plan: Plan, inputs: Inputs, piece: Count | None, due: Flag) -> Occasional:
    """With `f` as it is in this `piece`."""
    window = window_of(plan, inputs, piece)

    def restore(model: Model, t: Scalar, y: Vector) -> Vector:
        return consistent(model, plan.linear_solver, window.clip(t), y, due, is_guess=True)

    return Occasional(restore, inputs.model, due)


def _first_piece(plan: Plan, inputs: Inputs) -> Count | None:
    return jnp.zeros_like(inputs.t0, jnp.int32) if plan.num_jumps else None


def _at_start(plan: Plan, inputs: Inputs, due: Flag) -> Occasional:
    return _restoring(plan, inputs, _first_piece(plan, inputs), due)


def started(plan: Plan, inputs: Inputs, status: Count) -> tuple[Inputs, Count]:
    """With a consistent `y0`, or else the one given and a failure."""
    if not plan.is_dae:
        return inputs, status
    due, t = status == int(Status.running), inputs.t0
    y = _at_start(plan, inputs, due).value(Moment(t, inputs.y0), inputs.y0)
    t = window_of(plan, inputs, _first_piece(plan, inputs)).clip(t)
    fails = due & ~(y.is_finite() & has_index_one(inputs.model, plan.linear_solver, t, y))
    status = first_failure((fails, Status.inconsistent_state), otherwise=status)
    return inputs._replace(y0=select(fails, inputs.y0, y)), status


def push_start(plan: Plan, given: Inputs, limits: Limits, direction: Direction) -> Direction:
    """The `limits` are those of the solve that has `started`."""
    if not plan.is_dae:
        return direction
    start = _at_start(plan, given, limits.status == int(Status.running))
    point, change = Moment(given.t0, given.y0), Moment(direction.t0, direction.y0)
    return direction._replace(y0=start.push(point, change, direction.parameters, direction.y0))


def pull_start(plan: Plan, given: Inputs, due: Flag, bar: Direction) -> Direction:
    if not plan.is_dae:
        return bar
    point, varied = Moment(given.t0, given.y0), given.model.varied(bar.parameters)
    (tau, lam), direct = _at_start(plan, given, due).pull(point, bar.y0, varied)
    parameters = sum_of(bar.parameters, direct)
    return bar._replace(y0=select(due, lam, bar.y0), t0=bar.t0 + tau, parameters=parameters)


def _after(plan: Plan, inputs: Inputs, piece: Count | None, crosses: Flag, due: Flag) -> Occasional:
    return _restoring(plan, inputs, None if piece is None else piece + crosses, due)


def restored(
    plan: Plan, inputs: Inputs, piece: Count | None, crosses: Flag, due: Flag, at: Moment
) -> Vector:
    """At the end of a step in this `piece`. NaN where that fails."""
    return _after(plan, inputs, piece, crosses, due).value(at, at.y) if plan.restores else at.y


def _of_row(plan: Plan, inputs: Inputs, row: Row, reached: Moment) -> tuple[Occasional, Moment]:
    y = reached.y if row.event is None else acted(inputs.model, row.fires, row.event, reached)
    call = _after(plan, inputs, row.piece, row.crosses, row.crosses | row.fires)
    return call, Moment(reached.t, y)


def push_restart(
    plan: Plan, inputs: Inputs, row: Row, reached: Moment, dot: Saved, p_dot: Varied
) -> Saved:
    """From the tangents after any action."""
    call, at = _of_row(plan, inputs, row, reached)
    return dot._replace(y=call.push(at, Moment(dot.t, dot.y), p_dot, dot.y))


def pull_restart(
    plan: Plan, inputs: Inputs, row: Row, reached: Moment, bar: Saved, varied: Varied
) -> tuple[Saved, Varied]:
    call, at = _of_row(plan, inputs, row, reached)
    (tau, lam), p_bar = call.pull(at, bar.y, varied)
    return Saved(select(call.due, lam, bar.y), bar.t + tau, bar.gamma), p_bar
