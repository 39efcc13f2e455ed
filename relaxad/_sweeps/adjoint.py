"""The adjoint sweep: backward over the tape, recomputing each step's stages."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._core.members import anyone, longest, only_from, put, take
from .._core.model import Varied
from .._core.occasional import Moment
from .._core.pace import Pace
from .._core.vector import Count, Flag, Vector, masked, select, sum_of, zeros_like
from .._methods.stage_derivatives import Seeds
from .._methods.stages import Factors, Step
from .._results import Status
from .._stepping.derivatives import Adjoint, adjoint_step
from .._stepping.events.derivatives import pull_event
from .._stepping.interpolant import Knots
from .._stepping.plan import Direction, Inputs, Outputs, Plan, Saved, Wanted
from .._stepping.replay import state_after
from .._stepping.restart import pull_restart, pull_start, started
from .._stepping.row import Row
from .._stepping.saves import entry_of
from .._stepping.step import factors_after, first_factors, take_step
from .._stepping.stops import TimeCotangents, pull_length
from .._xla.barriers import computed_once
from . import checkpoints
from . import tape as taping
from .audits import Auditor, Books, Findings
from .interpolating import Saves
from .loop import Stalled, time_loop
from .saving import pull_kept
from .sources import Internals, Sources, blank_internals
from .stand_ins import with_healthy_stand_ins


class _State(NamedTuple):
    next_row: Int[Array, ""]
    lam: Vector
    times: TimeCotangents
    p_bar: Varied
    saved: Count
    fired: Count | None
    nodes: Count | None
    stack: checkpoints.Stack | None
    internals: Internals | None
    books: Books | None
    factors: Factors | None


def _last_nonzero(buffer: Saved | Moment | None, count: Count, order: Count | None = None) -> Count:
    """The last of the first `count` entries that has a cotangent, or -1."""

    def is_unused(index: Count) -> Flag:
        entry = take(buffer, entry_of(order, index)) or ()
        sizes = (x.max_norm() if isinstance(x, Vector) else x for x in entry)
        return functools.reduce(operator.and_, (size == 0 for size in sizes), index >= 0)

    if buffer is None:
        return jnp.full_like(count, -1)
    return jax.lax.while_loop(lambda i: anyone(is_unused(i)), lambda i: i - is_unused(i), count - 1)


def _last_used(tape: taping.Tape, cotangent: Outputs, order: Count | None) -> list[Count]:
    """The last save, event and node with a cotangent. If the end has one, it is past the saves."""
    counts = tape.saved, tape.events and tape.events.number, tape.nodes
    save, *others = (
        _last_nonzero(buffer, tape.saved if count is None else count, own)
        for buffer, count, own in zip(cotangent[2:], counts, (order, None, None), strict=True)
    )
    at_end = (cotangent.y.max_norm() != 0) | (cotangent.t != 0)
    return [jnp.where(at_end, tape.saved + 1, save), *others]


def adjoint_sweep(
    plan: Plan,
    inputs: Inputs,
    tape: taping.Tape,
    cotangent: Outputs,
    wanted: Wanted,
    sources: Sources | None = None,
    order: Count | None = None,
    auditor: Auditor | None = None,
) -> tuple[Direction, Internals | None, Findings | None]:
    """The cotangents of the inputs. The `order` is that of the `Limits`.

    With `sources`, solves `E'ᵀλ = w` and reports `Λ` and `xi`.
    """
    # Steps that nothing depends on are skipped: after a blow-up, zero times theirs is NaN.
    last_used, last_event, last_node = _last_used(tape, cotangent, order)
    last_used = last_used if sources is None else tape.saved
    spans, length = inputs.model.spans, longest(tape.length)
    if any(not all(spans[i]) for i in wanted.parameters):
        is_used = (last_used >= 0) | (last_event >= 0) | (last_node >= 0)
        inputs = with_healthy_stand_ins(inputs, is_used & tape.stepped)
    given, running = inputs, jnp.full_like(tape.saved, Status.running)
    inputs, status = started(plan, inputs, running)
    model, varied = inputs.model, inputs.model.varied(wanted.parameters)
    in_time = wanted.times or plan.stretches_time or plan.has_conditions

    def at_pace(plan: Plan, state: _State) -> tuple[_State, Stalled]:
        row = taping.row_at(plan, tape, state.next_row)
        if plan.correction.pace is not Pace.QUICK:
            return retreat(plan, state, row), None
        stalled = anyone(row.live & row.record.delicate)
        state = retreat(plan, state, _void_unless(~stalled, plan, row, inputs))
        return state._replace(next_row=state.next_row + stalled), stalled

    def retreat(plan: Plan, state: _State, row: Row) -> _State:
        index, lam, times, p_bar, saved, fired, nodes, stack, internals, books, factors = state
        if stack is None:
            y = take(tape.states, jnp.maximum(index, 0))
        else:
            y, stack = checkpoints.state_at(plan, inputs, tape, stack, jnp.maximum(index, 0))
        saved -= row.num_saves(plan)
        needed = saved <= last_used
        if fired is not None:
            fired -= row.fires
            needed |= fired <= last_event
        if nodes is not None:
            nodes -= row.moves
            needed |= nodes <= last_node
        taped, row = row, computed_once(_void_unless(row.live & needed, plan, row, inputs))
        y = select(row.live, y, inputs.y0)

        incoming = masked(row.moves, Saved(lam, times.t, jnp.zeros_like(row.record.gamma)))
        every_stage = bool(auditor or plan.interpolates)
        step = take_step(plan, inputs, row.place, y, row.live, every_stage, factors=factors)
        if factors is not None:  # Other factors than the solve's may fail where those did not.
            incoming = incoming._replace(
                y=jnp.where(step.stages.converged, 1, jnp.nan) * incoming.y
            )
        if nodes is not None:
            incoming = sum_of(incoming, masked(row.moves, take(cotangent.nodes, nodes)))
        if plan.saves_ends and cotangent.saved is not None:
            own = saved + (0 if row.saves is None else row.saves)
            bar = masked(row.is_saved(plan), take(cotangent.saved, own))
            bar, direct = _through_save_fn(plan, inputs, step, row, bar, varied)
            incoming, p_bar = sum_of(incoming, bar), sum_of(p_bar, direct)
        if auditor and books and (plan.events or (plan.num_jumps and wanted.times)):
            books = auditor.with_result(books, row.fires | row.crosses)
        if plan.restores and row.end is not None:
            reached = Moment(row.end, step.end)
            incoming, direct = pull_restart(plan, inputs, row, reached, incoming, varied)
            p_bar = sum_of(p_bar, direct)
        if cotangent.events is not None and fired is not None:
            bar = masked(row.fires, take(cotangent.events, fired))
            incoming, direct = pull_event(plan, inputs, step, row, incoming, bar, varied)
            p_bar = sum_of(p_bar, direct)
        more, at_start = sources and Seeds(list(take(sources.stages, saved)), []), None
        pulled = incoming.y
        if plan.interpolates and cotangent.saved is not None and row.end is not None:
            reached = Moment(row.end, plan.correction.replay(model, step, row.record))
            saves = Saves(plan, inputs, order, row, saved, Knots.of(step.stages, row.t, reached))
            bar = saves.pull(cotangent.saved, times.targets, p_bar, in_time)
            (at_start, at_end, values, slopes), p_bar = bar.knots, bar.parameters
            pulled += bar.weighted
            incoming = sum_of(incoming, Saved(at_end.y, at_end.t, bar.gamma))
            times, more = times._replace(targets=bar.targets), Seeds(list(values), list(slopes))
        audited = auditor and books and (pulled, auditor.entering(books, row))
        back = adjoint_step(plan, model, step, row, incoming, wanted, more, audited)
        if at_start is not None:
            back = back._replace(lam=back.lam + at_start.y, tau=back.tau + at_start.t)

        lam, times = _at_start(plan, row, back, lam, times)
        times = pull_length(plan, row, saved, back.h_bar, times, wanted.dt)
        p_bar = sum_of(p_bar, only_from(row.live, back.p_bar, spans))
        if auditor and books and back.error:
            lams, as_taped = (pulled, lam), taped._replace(kind=row.kind)
            books = auditor.after_adjoint(books, inputs, step, as_taped, back.error, lams, p_bar)
        if internals is not None:
            xi_star = (-inputs.dt * times.t * plan.time_follows_gamma).astype(lam.dtype)
            found = Internals(incoming.y, back.stages, step.d.dot(incoming.y), xi_star)
            internals = put(internals, jnp.where(row.live, saved, 0), found)
        rest = stack, internals, books, factors_after(step, factors)
        return _State(index - 1, lam, times, p_bar, saved, fired, nodes, *rest)

    books = auditor and auditor.start(inputs, varied, tape.length)
    end = time_loop(
        plan,
        "adjoint",
        _paces(plan),
        at_pace,
        _State(
            next_row=length - 1,
            lam=cotangent.y,
            times=TimeCotangents(cotangent.t, *zeros_like((inputs.dt, inputs.targets))),
            p_bar=zeros_like(varied),
            saved=tape.saved,
            fired=tape.events and tape.events.number,
            nodes=None if cotangent.nodes is None else tape.nodes,
            stack=checkpoints.initial_stack(plan, tape) if taping.is_thinned(plan) else None,
            internals=sources and blank_internals(sources, inputs),
            books=books,
            factors=first_factors(plan, inputs),
        ),
        unfinished=lambda state: state.next_row >= 0,
        fraction_done=lambda state: 1 - (state.next_row + 1) / length,
    )
    lam, (tau, dt_bar, targets_bar), p_bar = end.lam, end.times, end.p_bar
    if plan.saves == "steps":
        first = take(cotangent.saved, jnp.zeros_like(tape.saved))
        assert first is not None
        due = first.y.max_norm() != 0
        first, direct = pull_kept(model, due, Moment(inputs.t0, inputs.y0), first, varied)
        lam, tau, p_bar = lam + first.y, tau + first.t, sum_of(p_bar, direct)
    if cotangent.nodes is not None:
        first = take(cotangent.nodes, jnp.zeros_like(tape.saved))
        lam, tau = lam + first.y, tau + first.t
    findings = None
    if auditor and books and end.books:
        is_read = jnp.full_like(tape.solved, wanted.y0 or wanted.times)
        closed = auditor.with_result(end.books, is_read)
        findings = auditor.findings(closed, inputs, closed.row + 1, books.row + 1)
    bar = Direction(lam, tau, dt_bar, targets_bar, p_bar)
    return pull_start(plan, given, status == running, bar), end.internals, findings


def _paces(plan: Plan) -> tuple[Pace, ...]:
    """Nothing is iterated here, so a thorough pace never stalls."""
    hurries = Pace.QUICK in plan.correction.paces
    return (Pace.QUICK, Pace.THOROUGH) if hurries else (Pace.THOROUGH,)


def _through_save_fn(
    plan: Plan, inputs: Inputs, step: Step, row: Row, bar: Saved, varied: Varied
) -> tuple[Saved, Varied | None]:
    if not plan.has_save_fn:
        return bar, None
    assert row.end is not None
    # A save that nothing depends on is skipped: zero times a derivative that is NaN is NaN.
    model, t, due = inputs.model, row.end, bar.y.max_norm() != 0

    def pull() -> tuple[Saved, Varied | None]:
        at = Moment(t, state_after(plan, inputs, step, row))
        return pull_kept(model, due, at, bar, varied)

    nothing = bar._replace(y=zeros_like(step.d)), zeros_like(varied)
    return jax.lax.cond(anyone(due), pull, lambda: nothing)


def _at_start(
    plan: Plan, row: Row, back: Adjoint, lam: Vector, times: TimeCotangents
) -> tuple[Vector, TimeCotangents]:
    """The cotangents where a step starts. One that does not move shares its start with the next."""
    later, own = (lam, times.t), (back.lam, back.tau)
    if plan.has_side_steps:
        later = select(row.live, sum_of(later, own), later)
    lam, tau = select(row.moves, own, later)
    return lam, times._replace(t=tau)


def _void_unless(keep: Flag, plan: Plan, row: Row, inputs: Inputs) -> Row:
    """A void row is a step of length zero at the start."""
    blank = plan.correction.blank(row.record.gamma)
    return select(keep, row, zeros_like(row)._replace(t=inputs.t0, record=blank))
