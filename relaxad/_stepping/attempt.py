"""One attempt at a step: choose where it ends, take it, correct it, judge it, commit it.

Every kind of step passes through here, so the step is compiled once, and members of a `vmap` can
each be at a different kind.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._backends.constructs.control_flow import branch
from .._core.vector import Flag, Moment, masked, select
from .._methods.stages import Step
from .._results import Status, first_failure
from .clock import Clock
from .operands import SaveBuffer, Saved
from .plan import Problem
from .row import Kind, Row
from .state import INFLECTED_STATUS, State
from .step import factors_after, take_step
from .stops import Stop, choose_stop
from .verdict import Candidate, Verdict, judge


class Attempt(NamedTuple):
    """An attempt that has been made, whether its step was kept or not."""

    before: State
    after: State
    step: Step
    row: Row
    reached: Moment
    """Where the step ends, before any action."""
    result: Saved
    """Where it ends after that."""
    buffer: SaveBuffer
    """The buffer of saves, if one was given, with any that the step has written while testing."""

    @property
    def has_saved(self) -> Flag:
        """Whether it has added any save."""
        return self.after.saved > self.before.saved


def attempt(problem: Problem, state: State, buffer: SaveBuffer = None) -> Attempt:
    """The `problem` holds the modes of the state."""
    plan, inputs, _ = problem
    stop = choose_stop(problem, state)
    reused = state.slope, state.factors
    step = take_step(plan, inputs, stop.place(state), state.y, stop.active, plan.adaptive, *reused)
    return finish(problem, state, stop, step, buffer)


def finish(
    problem: Problem, state: State, stop: Stop, step: Step, buffer: SaveBuffer = None
) -> Attempt:
    """The rest of an attempt whose stages are known. The tangent sweep takes those itself."""
    plan = problem.plan
    tried = _correct(problem, state, stop, step)
    tried = plan.constraints.inspect(problem, state, tried)
    tried = plan.control.inspect(problem, tried)
    tried, buffer = plan.saving.inspect(problem, state, tried, buffer)
    tried = plan.events.inspect(problem, state, tried)

    verdict = judge(problem, state, tried)
    verdict = plan.events.fire(problem, state, tried, verdict)
    verdict = plan.switches.cross(problem, state, tried, verdict)
    problem = problem.holding(verdict.modes)
    verdict = plan.constraints.restore(problem, state, tried, verdict)
    verdict = plan.events.resume(problem, state, tried, verdict)
    verdict = plan.switches.release(problem, state, verdict)

    after, row = _commit(problem, state, tried, verdict)
    result = Saved(verdict.y, tried.end.t, row.record.gamma)
    return Attempt(state, after, step, row, tried.reached, result, buffer)


def _correct(problem: Problem, state: State, stop: Stop, step: Step) -> Candidate:
    """Correct the steps whose stages are sound. The status covers the stages too."""
    plan, model = problem.plan, problem.inputs.model
    finite, converged = jnp.isfinite(step.end.sum()), step.stages.converged
    sound = stop.active & finite & converged
    corrected = plan.correction.apply(
        model, step, state.warm_start, sound, stop.lands, plan.differentiable
    )
    status = first_failure(
        (~converged, Status.stage_not_converged),
        (~finite, Status.nonfinite_state),
        otherwise=corrected.status,
    )
    duration = plan.timing.duration(stop.h, stop.lands, corrected.record)
    end = select(stop.lands, Clock.at(stop.aim), state.clock.after(duration))
    return Candidate(stop, step, corrected._replace(status=status), duration, end)


def diagnosed(problem: Problem, last: State) -> State:
    """Blame a stage that has not converged on the Jacobian, if that is not finite where `f` is."""
    if not problem.plan.schedule.implicit:
        return last
    model, t, y = jax.lax.stop_gradient((problem.inputs.model, last.clock.t, last.y))
    unsolved = last.status == int(Status.stage_not_converged)

    def is_to_blame() -> Flag:
        f = functools.partial(model.holding(last.modes).for_forward_mode().slope, 0, t)
        slope, change = jax.jvp(f, (y,), (y.map(jnp.ones_like),))
        return unsolved & slope.is_finite() & ~change.is_finite()

    cause = branch(unsolved, is_to_blame, unsolved), Status.nonfinite_jacobian
    return last._replace(status=first_failure(cause, otherwise=last.status))


def _commit(
    problem: Problem, state: State, tried: Candidate, verdict: Verdict
) -> tuple[State, Row]:
    """The next state, and the step's row of the tape."""
    plan, stop, step = problem.plan, tried.stop, tried.step
    row = Row(
        t=state.clock.t,
        h=stop.h,
        kind=jnp.where(verdict.kept, verdict.kind, int(Kind.VOID)),
        record=tried.corrected.record,
        piece=state.piece,
        end=tried.end.t if plan.records_ends else None,
        event=verdict.firing,
        held=plan.switches.held(problem, state, verdict),
        saves=masked(verdict.kept, tried.saves),
        error=tried.error if plan.control.controls_derivatives else None,
    )
    slope = None if state.slope is None else step.stages.slope(plan.schedule.last_stage or 0)
    y, clock, slope, warm_start = select(
        row.moves,
        (verdict.y, tried.end, slope, verdict.warm_start),
        (state.y, state.clock, state.slope, state.warm_start),
    )
    statistics = state.statistics.after(plan, row, tried.corrected, verdict.rejected)
    status, is_flat = verdict.status, tried.corrected.is_flat
    if is_flat is not None and statistics.inflections is not None:
        inflected = (statistics.inflections.number > 0) | (
            is_flat & (status == int(Status.no_root))
        )
        status = first_failure((inflected, INFLECTED_STATUS), otherwise=status)
    after = State(
        y=y,
        clock=clock,
        status=status,
        must_land=verdict.must_land,
        statistics=statistics,
        slope=slope,
        factors=factors_after(step, state.factors),
        warm_start=warm_start,
        control=verdict.control,
        saved=plan.saving.after(state.saved, row),
        nodes=plan.nodes.after(state.nodes, row),
        piece=plan.jumps.after(state.piece, row.crosses),
        modes=verdict.modes,
        switches=verdict.switches,
        events=verdict.events,
    )
    return after, row
