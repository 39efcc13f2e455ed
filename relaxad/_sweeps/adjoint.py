"""The adjoint sweep: backward over the tape, recomputing each step's stages."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._backends.constructs.control_flow import branch
from .._backends.constructs.members import longest
from .._core.members import only_from, repeated
from .._core.model import LIVE, Varied, added
from .._core.patches import joined_patches
from .._core.vector import Scalar, Vector, masked, select, sum_of, zeros_like
from .._methods.stages import Factors, Step
from .._relaxation.correction import Leaks
from .._relaxation.leaks import leaks_at_end, may_leak, with_leaks
from .._results import Status
from .._stepping.derivatives import adjoint_step
from .._stepping.linearized import Adjoint, Cotangents, TimeCotangents
from .._stepping.operands import Direction, Outputs, Saved, Wanted
from .._stepping.plan import Plan, Problem, Replay, Saving
from .._stepping.row import Row
from .._stepping.step import factors_after, first_factors, take_step
from .._stepping.stops import pull_length
from . import checkpoints
from . import tape as taping
from .audit import Audit
from .buffers import Counts
from .sources import Internals, Sources
from .windows import last_to_first


class _Carry(NamedTuple):
    next_row: Int[Array, ""]
    lam: Vector
    times: TimeCotangents
    p_bar: Varied
    counts: Counts
    stack: checkpoints.Stack | None
    factors: Factors | None
    leaks: Leaks | None
    """The laws that leak where the next step starts."""
    internals: Internals | None
    audit: Any


class AdjointResult(NamedTuple):
    cotangents: Direction
    internals: Internals | None
    reports: list[Any]
    ending: taping.Tape
    """How the solve ended whose steps were pulled."""


def adjoint_sweep(
    problem: Problem,
    tape: taping.Tape,
    cotangent: Outputs,
    wanted: Wanted,
    audit: Audit,
    sources: Sources,
    is_stale: Bool[Array, ""] | None = None,
) -> AdjointResult:
    """Find the cotangents of the inputs. With sources, this solves the paper's `E'ᵀλ = w`.

    It takes the steps again if the tape lacks them, or if that `is_stale`.
    """
    if cotangent.nodes is None:
        problem = problem._replace(plan=replace(problem.plan, nodes=Saving()))
        events = tape.events and tape.events._replace(nodes=None)
        tape = tape._replace(nodes=None, events=events)
    plan, whole, counts = problem.plan, problem.plan.constraints.start(problem), _counts(tape)
    # What nothing depends on is left out: after a blow-up, zero times its derivative is NaN.
    last_used = sources.last_used(counts, counts.last_used(cotangent, problem.limits.order))
    given, inputs = problem.inputs, whole.inputs
    if any(not all(inputs.model.spans[i]) for i in wanted.parameters):
        is_used = last_used.reaches(zeros_like(counts)) & tape.stepped
        given, inputs = given.with_stand_ins(is_used), inputs.with_stand_ins(is_used)
    running = whole.limits._replace(status=jnp.full_like(tape.saved, Status.running))
    problem = Problem(plan, inputs, running)
    every_stage = audit.needs_every_stage or plan.saving.interpolates

    def retreat(problem: Problem, tape: taping.Tape, carry: _Carry) -> _Carry:
        # Take the step again, unless nothing depends on it.
        row = taping.row_at(plan, tape, carry.next_row, problem.inputs.y0.dtype)
        y, stack = checkpoints.state_at(plan, problem.inputs, tape, carry.stack, carry.next_row)
        taped, counts = row, carry.counts.before(plan, row)
        row = select(row.live & last_used.reaches(counts), row, _void_row(problem, row))
        problem = problem.holding(row.modes)
        inputs = problem.inputs
        y = select(row.live, y, inputs.y0)
        if inputs.inset is not None:
            y = select(row.t == inputs.t0, y + inputs.inset.y, y)
        step = take_step(plan, inputs, row.place, y, row.live, every_stage, None, carry.factors)
        row, leaks = _tested_for_leaks(problem, step, row, carry.leaks)

        # Collect the cotangents of its end, and pull them back.
        at, bar = Replay(problem, wanted, step, row), _from_later_steps(carry, step, row)
        bar = plan.nodes.pull_result(at, counts.nodes, cotangent.nodes, bar)
        bar = plan.saving.pull_result(at, counts.saved, cotangent.saved, bar)
        bar = plan.constraints.pull(at, bar)
        bar = plan.events.pull(at, counts.events, cotangent.events, bar)
        bar = plan.saving.pull_within(at, counts.saved, cotangent.saved, tape.shifts, bar)
        bar = plan.switches.pull(at, bar)
        bar = sources.pull(counts.saved, bar)
        back = adjoint_step(at, bar, functools.partial(audit.pull_stages, carry.audit, at, bar))

        # Add what it gives to the sums over all later steps.
        lam, tau = _at_start(plan, row, back, carry)
        times = TimeCotangents(tau, carry.times.dt, bar.targets)
        times = pull_length(plan, row, counts.saved, back.h_bar, times, wanted.dt)
        spans = inputs.model.spans
        p_bar = added(bar.parameters, only_from(row.live, back.p_bar, spans))
        for i, patch in joined_patches(back.patches, row.live, spans).items():
            p_bar[i] = patch.added_to(spans[i], p_bar[i])
        p_bar = plan.switches.pull_target(at, back.h_bar, p_bar)
        audited = audit.after_adjoint(carry.audit, at, taped, back.error, (bar.lam, lam), p_bar)
        found = sources.record(carry.internals, counts.saved, at, bar.end.y, back, times.t)
        rest = stack, factors_after(step, carry.factors), leaks, found, audited
        return _Carry(carry.next_row - 1, lam, times, p_bar, counts, *rest)

    def pull(tape: taping.Tape, carry: _Carry) -> _Carry:
        length, stack = longest(tape.length), checkpoints.initial_stack(plan, tape)
        return plan.loop.run(
            "adjoint",
            functools.partial(retreat, problem, tape),
            carry._replace(next_row=length - 1, counts=_counts(tape), stack=stack),
            unfinished=lambda carry: carry.next_row >= 0,
            fraction_done=lambda carry: 1 - (carry.next_row + 1) / length,
        )._replace(stack=None)

    varied = inputs.model.varied(wanted.parameters)
    first = _Carry(
        next_row=jnp.int32(0),
        lam=cotangent.y,
        times=TimeCotangents(cotangent.t, *zeros_like((inputs.dt, inputs.targets))),
        p_bar=zeros_like(varied),
        counts=_counts(tape),
        stack=None,
        factors=first_factors(plan, inputs),
        leaks=_no_leaks(problem),
        internals=sources.start(inputs),
        audit=audit.start(inputs, varied),
    )
    last, ending = last_to_first(whole, tape, is_stale, pull, first)
    bar = Direction(last.lam, *last.times, last.p_bar)
    bar = plan.saving.pull_first(inputs, cotangent.saved, bar)
    bar = plan.nodes.pull_first(inputs, cotangent.nodes, bar)
    bar = plan.constraints.pull_start(given, problem._replace(limits=whole.limits), bar)
    return AdjointResult(bar, last.internals, audit.reports(inputs, last.audit), ending)


def _counts(tape: taping.Tape) -> Counts:
    return Counts(tape.saved, None if tape.events is None else tape.events.number, tape.nodes)


def _no_leaks(problem: Problem) -> Leaks | None:
    laws, inputs = problem.plan.correction.laws, problem.inputs
    if not may_leak(laws, inputs.model):
        return None
    return repeated(jnp.zeros_like(inputs.t0, bool), sum(x.size for x in laws), inputs.t0.ndim)


def _tested_for_leaks(
    problem: Problem, step: Step, row: Row, later: Leaks | None
) -> tuple[Row, Leaks | None]:
    """Test a step for leaks. Returns its row with them, and the leaks at its start.

    Most steps end where the `later` one was tested.
    """
    if later is None:
        return row, None
    correction, model = problem.plan.correction, problem.inputs.model

    def at_end() -> Leaks:
        end = correction.tested_end(model, step, row.record)
        return select(row.lands, leaks_at_end(model, step, 1, end), later)

    here = leaks_at_end(model, step, 0, step.stages.y)
    record = with_leaks(correction.laws, row.record, here | branch(row.lands, at_end, later))
    return row._replace(record=record), select(row.moves, here, later)


def _void_row(problem: Problem, like: Row) -> Row:
    """A step of length zero at the start, which changes nothing."""
    record = problem.plan.correction.blank(like.record.gamma)
    void = zeros_like(like)._replace(t=problem.inputs.t0, record=record)
    return void._replace(held=void.held and void.held._replace(modes=void.held.modes + LIVE))


def _from_later_steps(carry: _Carry, step: Step, row: Row) -> Cotangents:
    end = masked(row.moves, Saved(carry.lam, carry.times.t, jnp.zeros_like(row.record.gamma)))
    if carry.factors is not None:  # Other factors than the solve's may fail where those did not.
        end = end._replace(y=jnp.where(step.stages.converged, 1, jnp.nan) * end.y)
    return Cotangents(end, carry.p_bar, carry.times.targets)


def _at_start(plan: Plan, row: Row, back: Adjoint, carry: _Carry) -> tuple[Vector, Scalar]:
    """`λ` and `τ` where a step starts. A side step adds to those of the next step."""
    later, own = (carry.lam, carry.times.t), (back.lam, back.tau)
    if plan.saving.num_side_steps:
        later = select(row.live, sum_of(later, own), later)
    return select(row.moves, own, later)
