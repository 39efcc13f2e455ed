"""Making a DAE's state consistent: at the start, and again after a jump, switch or action."""

from dataclasses import dataclass
from typing import ClassVar

import jax

from .._core import roundoff
from .._core.masked_call import MaskedCall
from .._core.model import Model, Time
from .._core.vector import Count, Flag, Moment, Scalar, Vector, joined, select, sum_of
from .._linear.stage_matrix import split
from .._methods.branches import constraint_system, leaves_branch
from .._methods.constraints import consistent, has_index_one
from .._results import Status, first_failure
from .candidate import Attempt, Candidate, Verdict
from .linearized import Cotangents, Tangent
from .operands import Direction, Inputs, Limits, Saved
from .plan import Constraints, Plan, Problem, Replay
from .row import Kind, Row, has
from .state import State


@dataclass(frozen=True)
class AlgebraicConstraints(Constraints):
    """The constraints of a system whose mass matrix may be singular."""

    is_dae: ClassVar[bool] = True

    def start(self, problem: Problem) -> Problem:
        plan, inputs, limits = problem
        call, piece = _at_start(plan, inputs, limits), plan.jumps.start(inputs.t0)
        y = call.value(Moment(inputs.t0, inputs.y0), inputs.y0)
        t = plan.jumps.window(inputs, piece).clip(inputs.t0)
        fails = call.due & ~(y.is_finite() & has_index_one(inputs.model, plan.linear_solver, t, y))
        status = first_failure((fails, Status.inconsistent_state), otherwise=limits.status)
        inputs = inputs._replace(y0=select(fails, inputs.y0, y))
        return Problem(plan, inputs, limits._replace(status=status))

    def push_start(self, given: Inputs, started: Problem, direction: Direction) -> Direction:
        call, point = _known_start(given, started)
        change = Moment(direction.t0, joined([direction.y0] * 2))
        return direction._replace(y0=call.push(point, change, direction.parameters, direction.y0))

    def pull_start(self, given: Inputs, started: Problem, bar: Direction) -> Direction:
        call, point = _known_start(given, started)
        (tau, lam), direct = call.pull(point, bar.y0, given.model.varied(bar.parameters))
        y0, parameters = select(call.due, split(lam, 2)[0], bar.y0), sum_of(bar.parameters, direct)
        return bar._replace(y0=y0, t0=bar.t0 + tau, parameters=parameters)

    def reach(self, h: Scalar, y: Vector) -> Scalar:
        """Stretch a step to leave no sliver, in which the algebraic slopes would be noise."""
        return h * (1 + roundoff.CLEAN(y))

    def inspect(self, problem: Problem, state: State, tried: Candidate) -> Candidate:
        plan, solver = problem.plan, problem.plan.linear_solver
        if solver is None or solver.jacobian_reads != "state":
            return tried
        given = problem.inputs, tried.stop.place(state), state.y, tried.step.end
        inputs, place, start, end = jax.lax.stop_gradient(given)
        window = plan.jumps.window(inputs, place.piece)
        system = constraint_system(inputs.model, solver)

        def time(share: Scalar) -> Time:
            return window.clip(place.t + share * place.h)

        left = leaves_branch(system, time, start, end, tried.is_sound)
        status = first_failure((left, Status.left_branch), otherwise=tried.corrected.status)
        return tried._replace(corrected=tried.corrected._replace(status=status))

    def restore(
        self, problem: Problem, state: State, tried: Candidate, verdict: Verdict
    ) -> Verdict:
        plan, inputs, _ = problem
        if not plan.resets_state:
            return verdict
        due = verdict.kept & has(verdict.kind, Kind.CROSSES | Kind.SWITCHES)
        due = due if verdict.firing is None else due | verdict.fires
        call = _consistency(plan, inputs, plan.jumps.after(state.piece, verdict.crosses), due)
        y = call.value(Moment(tried.end.t, verdict.y), verdict.y)
        return verdict._replace(y=y).failing(due & ~y.is_finite(), Status.inconsistent_state)

    def replay(self, plan: Plan, inputs: Inputs, row: Row, y: Vector) -> Vector:
        if not plan.resets_state or row.end is None:
            return y
        return _after(plan, inputs, row).value(Moment(row.end, y), y)

    def push(self, problem: Problem, done: Attempt, dot: Tangent) -> Tangent:
        (plan, inputs, _), (y_dot, t_dot, _) = problem, dot.result
        if not plan.resets_state:
            return dot
        point = Moment(done.reached.t, plan.events.replay(inputs.model, done.row, done.reached.y))
        call = _after(plan, inputs, done.row)
        y_dot = call.push(point, Moment(t_dot, y_dot), dot.stages.parameters, y_dot)
        return dot._replace(result=dot.result._replace(y=y_dot))

    def pull(self, at: Replay, bar: Cotangents) -> Cotangents:
        (plan, inputs, _), row, end = at.problem, at.row, bar.end
        if not plan.resets_state or row.end is None:
            return bar
        point = Moment(row.end, plan.events.replay(inputs.model, row, at.step.end))
        call = _after(plan, inputs, row)
        (tau, lam), direct = call.pull(point, end.y, at.varied)
        return bar.with_end(Saved(select(call.due, lam, end.y), end.t + tau, end.gamma), direct)


def _consistency(plan: Plan, inputs: Inputs, piece: Count | None, due: Flag) -> MaskedCall:
    """The map to the consistent state, with `f` as it is in this piece. It is NaN if it fails."""
    window = plan.jumps.window(inputs, piece)

    def restore(model: Model, t: Scalar, y: Vector) -> Vector:
        return consistent(model, plan.linear_solver, window.clip(t), y, due, is_guess=True)

    return MaskedCall(restore, inputs.model, due)


def _at_start(plan: Plan, inputs: Inputs, limits: Limits) -> MaskedCall:
    due = limits.status == int(Status.running)
    inputs = inputs.holding(plan.switches.timed_modes(inputs))
    return _consistency(plan, inputs, plan.jumps.start(inputs.t0), due)


def _known_start(given: Inputs, started: Problem) -> tuple[MaskedCall, Moment]:
    """`_at_start` without the search, and where to call it: at the guess, joined to the result."""
    plan, inputs, limits = started
    window = plan.jumps.window(given, plan.jumps.start(given.t0))

    def known(model: Model, t: Scalar, both: Vector) -> Vector:
        guess, found = split(both, 2)
        return consistent(model, plan.linear_solver, window.clip(t), guess, None, found=found)

    call = _at_start(plan, given, limits)._replace(function=known)
    return call, Moment(given.t0, joined([given.y0, inputs.y0]))


def _after(plan: Plan, inputs: Inputs, row: Row) -> MaskedCall:
    piece = plan.jumps.after(row.piece, row.crosses)
    return _consistency(plan, inputs.holding(row.held and row.held.after), piece, row.restarts)
