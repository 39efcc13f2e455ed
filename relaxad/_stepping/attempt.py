"""One attempt at a step: choose where it ends, take it, correct it, judge it, commit it.

Every kind of step passes through here, so the step is compiled once, and members of a `vmap` can
each be at a different kind.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.members import anyone
from .._core.model import Model
from .._core.occasional import Moment
from .._core.vector import Count, masked, select
from .._methods.stages import Factors, Step, has_nonfinite_jacobian
from .._relaxation.correction import Corrected, Known
from .._relaxation.gamma.relaxer import Relaxer
from .._results import Status, first_failure
from .._xla.barriers import computed_once
from .clock import Clock
from .duration import duration
from .events.derivatives import with_implicit_length
from .events.review import review
from .march import Counters, March
from .plan import Firing, Inputs, Limits, Plan, Saved
from .restart import restored
from .row import Kind, Place, Row, has
from .saves import with_saves
from .step import take_step
from .stops import Stop, choose_stop
from .verdict import Candidate, Verdict, error_of, judge


class Attempt(NamedTuple):
    march: March
    step: Step
    row: Row
    result: Saved
    reached: Moment
    """Where the step ends, before any action."""
    buffer: Saved | None = None
    """The one given, with the saves that the step has interpolated."""
    stalled: Bool[Array, ""] | None = None
    """Was its pace too fast for any member? It is then void for all, to keep them in step."""


def attempt(
    plan: Plan,
    inputs: Inputs,
    limits: Limits,
    march: March,
    buffer: Saved | None = None,
    factors: Factors | None = None,
) -> Attempt:
    stop, place = begin(plan, inputs, limits, march)
    step = take_step(plan, inputs, place, march.y, stop.active, plan.adaptive, march.slope, factors)
    return finish(plan, inputs, limits, march, stop, step, buffer)


def begin(plan: Plan, inputs: Inputs, limits: Limits, march: March) -> tuple[Stop, Place]:
    stop = choose_stop(plan, inputs, limits, march)
    if plan.has_conditions and plan.differentiable:
        stop = with_implicit_length(plan, inputs, march, stop)
    return stop, stop.place(march)


def finish(
    plan: Plan,
    inputs: Inputs,
    limits: Limits,
    march: March,
    stop: Stop,
    step: Step,
    buffer: Saved | None = None,
) -> Attempt:
    corrected = _correct(plan, inputs.model, stop, step, march.known)
    tried = Candidate(stop, step, corrected, duration(plan, stop, corrected.record))
    end = select(stop.lands, Clock.at(stop.aim), march.clock.after(tried.duration))
    if plan.adaptive:
        tried = tried._replace(error=error_of(plan, limits, tried))
    if plan.interpolates:
        tried, buffer = with_saves(plan, inputs, limits, march, tried, end.t, buffer)
    if plan.events:
        return _with_events(plan, inputs, limits, march, tried, end)._replace(buffer=buffer)
    verdict = judge(plan, inputs, march, tried)
    if plan.restores:
        tried, verdict = _past_jump(plan, inputs, march, tried, end, verdict)
    done = _commit(plan, march, tried, end, verdict, None)
    done = done._replace(reached=Moment(end.t, corrected.y), buffer=buffer)
    if corrected.unfinished is None:
        return done
    stalled = anyone(corrected.unfinished)
    after, kind = select(stalled, (march, int(Kind.VOID)), (done.march, done.row.kind))
    return done._replace(march=after, row=done.row._replace(kind=kind), stalled=stalled)


def _past_jump(
    plan: Plan, inputs: Inputs, march: March, tried: Candidate, end: Clock, verdict: Verdict
) -> tuple[Candidate, Verdict]:
    crosses, reached = verdict.kept & has(tried.stop.kind, Kind.CROSSES), tried.corrected.y
    y = restored(plan, inputs, march.counters.jumps, crosses, crosses, Moment(end.t, reached))
    fails = crosses & ~y.is_finite()
    status = first_failure((fails, Status.inconsistent_state), otherwise=verdict.status)
    tried = tried._replace(corrected=tried.corrected._replace(y=y))
    return tried, verdict._replace(kept=verdict.kept & ~fails, status=status)


def _with_events(
    plan: Plan, inputs: Inputs, limits: Limits, march: March, tried: Candidate, end: Clock
) -> Attempt:
    reached = Moment(end.t, tried.corrected.y)
    verdict, kind, y, known, march, firing = review(plan, inputs, limits, march, tried, end)
    tried = tried._replace(
        stop=tried.stop._replace(kind=kind), corrected=tried.corrected._replace(y=y, known=known)
    )
    return _commit(plan, march, tried, end, verdict, firing)._replace(reached=reached)


def _correct(plan: Plan, model: Model, stop: Stop, step: Step, known: Known | None) -> Corrected:
    """Correct the steps whose stages are sound. The status covers the stages too."""
    finite, converged = jnp.isfinite(step.end.sum()), step.stages.converged
    sound = stop.active & finite & converged
    corrected = plan.correction.apply(model, step, known, sound, stop.lands, plan.differentiable)
    status = first_failure(
        (~converged, _why_unsolved(plan, model, stop, step)),
        (~finite, Status.nonfinite_state),
        otherwise=corrected.status,
    )
    return corrected._replace(status=status)


def _why_unsolved(plan: Plan, model: Model, stop: Stop, step: Step) -> int | Count:
    if not plan.schedule.implicit:
        return Status.stage_not_converged
    unsolved = stop.active & ~step.stages.converged
    singular = jax.lax.cond(
        anyone(unsolved),
        lambda: has_nonfinite_jacobian(model, plan.linear_solver, step.stages),
        lambda: unsolved,
    )
    return first_failure(
        (singular, Status.nonfinite_jacobian), otherwise=Status.stage_not_converged
    )


def _commit(
    plan: Plan, march: March, tried: Candidate, end: Clock, verdict: Verdict, event: Firing | None
) -> Attempt:
    stop, step, corrected = tried[:3]
    kind = computed_once(jnp.where(verdict.kept, stop.kind, int(Kind.VOID)))
    optional = march.counters.jumps, end.t if plan.records_ends else None, event, stop.sides
    saves = masked(verdict.kept, tried.saves)
    row = Row(march.clock.t, stop.h, kind, corrected.record, *optional, saves)
    slope = march.slope and step.stages.slope(plan.schedule.last_stage or 0)
    new = corrected.y, slope, end, corrected.known
    y, slope, clock, known = select(row.moves, new, (*march[:2], march.clock, march.known))
    counters = _count(plan, march.counters, row, corrected, verdict)
    after = March(y, slope, march.hunt, march.spent, clock, counters, verdict.advice, known)
    result = Saved(corrected.y, end.t, corrected.record.gamma)
    return Attempt(after, step, row, result, Moment(end.t, corrected.y))


def _count(
    plan: Plan, counters: Counters, row: Row, corrected: Corrected, verdict: Verdict
) -> Counters:
    gamma, taken = jax.lax.stop_gradient(row.record.gamma), row.moves & (row.h != 0)
    first = counters.steps == 0
    if plan.events:  # Events that tie, or fall on a target, leave steps of length zero.
        taken |= row.fires | (row.moves & ~first)
    extremes = counters.gamma_min, counters.gamma_max
    if isinstance(plan.correction, Relaxer):
        wider = jnp.minimum(extremes[0], gamma), jnp.maximum(extremes[1], gamma)
        extremes = select(taken, select(first, (gamma, gamma), wider), extremes)
    return Counters(
        status=verdict.status,
        saved=counters.saved + row.num_saves(plan),
        steps=counters.steps + taken,
        rejected=counters.rejected + verdict.rejected,
        root_iterations=counters.root_iterations + corrected.iterations,
        unrelaxed=counters.unrelaxed + (row.live & corrected.skipped),
        gamma_min=extremes[0],
        gamma_max=extremes[1],
        inflections=counters.inflections and counters.inflections.after(taken, corrected.bend),
        jumps=None if row.piece is None else row.piece + row.crosses,
        attempts=None if counters.attempts is None else counters.attempts + 1,
        events=counters.events,
        nodes=None if counters.nodes is None else counters.nodes + row.moves,
    )
