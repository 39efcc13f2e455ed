"""One attempt at a step: choose where it ends, take it, correct it, judge it, commit it.

Every kind of step passes through here, so the step is compiled once, and members of a `vmap` can
each be at a different kind.
"""

import functools

import jax
import jax.numpy as jnp

from .._backends.constructs.control_flow import branch
from .._core.vector import Flag, masked, select
from .._methods.stages import Step
from .._relaxation.correction import Corrected
from .._relaxation.gamma.relaxer import Relaxer
from .._results import Status, first_failure
from .candidate import Attempt, Candidate, Stop, Verdict
from .clock import Clock
from .operands import SaveBuffer, Saved
from .plan import Plan, Problem
from .row import Kind, Row, has
from .state import INFLECTED_STATUS, Inflections, State, Statistics
from .step import factors_after, take_step
from .stops import choose_stop, overshoots


def initial_state(problem: Problem) -> State:
    """The state at `t0`, without factors."""
    plan, inputs, limits = problem
    zero, one = jnp.zeros_like(limits.status), jnp.ones_like(inputs.t0, inputs.y0.dtype)
    y, reuses = inputs.first_y, plan.reuses_last_stage
    inflections = Inflections(zero, zero) if plan.correction.may_inflect else None
    attempts = zero if plan.counts_attempts else None
    state = State(
        y=y,
        clock=Clock.at(inputs.t0),
        status=limits.status,
        must_land=jnp.zeros_like(zero, bool),
        statistics=Statistics(zero, zero, zero, zero, one, one, inflections, attempts),
        slope=inputs.model.velocity(inputs.first_time, y) if reuses else None,
        factors=None,
        warm_start=plan.correction.warm_start(inputs.model, inputs.y0, limits.projects),
        control=plan.control.start(problem),
        saved=plan.saving.start(zero),
        nodes=plan.nodes.start(zero) if plan.nodes.size else None,
        piece=plan.jumps.start(zero),
        modes=None,
        switches=None,
        events=None,
    )
    state = plan.switches.start(problem, state)
    return plan.events.start(problem.holding(state.modes), state)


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

    verdict = _judge(problem, state, tried)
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


def _judge(problem: Problem, state: State, tried: Candidate) -> Verdict:
    """Keep a sound step that passes the step control's test, unless it overshoots a target."""
    stop, corrected = tried.stop, tried.corrected
    sound, is_past = tried.is_sound, overshoots(problem, state, tried)
    verdict = Verdict(
        kept=sound & ~is_past,
        rejected=jnp.zeros_like(sound),
        must_land=sound & is_past,
        status=first_failure((~sound, corrected.status), otherwise=Status.running),
        kind=stop.kind,
        y=corrected.y,
        warm_start=corrected.warm,
        control=state.control,
        events=state.events,
        modes=state.modes,
        switches=state.switches,
    )
    verdict = problem.plan.control.judge(problem, state, tried, verdict)
    status = first_failure(
        (~state.running, state.status),
        (~stop.active, Status.max_steps_reached),
        (verdict.kept & has(stop.kind, Kind.ENDS), Status.successful),
        otherwise=verdict.status,
    )
    return verdict._replace(status=status)


def diagnosed(problem: Problem, last: State) -> State:
    """Blame a stage that has not converged on the Jacobian, if that is not finite where `f` is."""
    if not problem.plan.method.implicit:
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
    slope = None if state.slope is None else step.stages.slope(plan.method.last_stage or 0)
    y, clock, slope, warm_start = select(
        row.moves,
        (verdict.y, tried.end, slope, verdict.warm_start),
        (state.y, state.clock, state.slope, state.warm_start),
    )
    statistics = _counted(plan, state.statistics, row, tried.corrected, verdict.rejected)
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


def _counted(
    plan: Plan, old: Statistics, row: Row, corrected: Corrected, rejected: Flag
) -> Statistics:
    """The statistics after one more attempt."""
    taken, first = row.moves & (row.h != 0), old.steps == 0
    if plan.has_ties:
        taken |= has(row.kind, Kind.FIRES | Kind.SWITCHES) | (row.moves & ~first)
    gamma, extremes = jax.lax.stop_gradient(row.record.gamma), (old.gamma_min, old.gamma_max)
    if isinstance(plan.correction, Relaxer):
        wider = jnp.minimum(extremes[0], gamma), jnp.maximum(extremes[1], gamma)
        extremes = select(taken, select(first, (gamma, gamma), wider), extremes)
    return Statistics(
        old.steps + taken,
        old.rejected + rejected,
        old.root_iterations + corrected.iterations,
        old.unrelaxed + (row.live & corrected.skipped),
        *extremes,
        None if old.inflections is None else old.inflections.after(taken, corrected.bend),
        None if old.attempts is None else old.attempts + 1,
    )
