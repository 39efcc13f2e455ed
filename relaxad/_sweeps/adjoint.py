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
from .._methods.stages import Step
from .._stepping.audit import Audit
from .._stepping.derivatives import Adjoint, adjoint_step
from .._stepping.events.derivatives import pull_event
from .._stepping.plan import Direction, Inputs, Limits, Outputs, Plan, Saved, Wanted
from .._stepping.replay import state_after
from .._stepping.row import Row
from .._stepping.step import take_step
from .._stepping.stops import TimeCotangents, pull_length
from .._xla.barriers import computed_once
from . import checkpoints
from . import tape as taping
from .audits import AdjointAudit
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
    stack: checkpoints.Stack | None
    internals: Internals | None
    audit: AdjointAudit | None


def _last_nonzero(buffer: Saved | Moment | None, like: Count) -> Count:
    """The last entry with a cotangent, or -1."""
    if buffer is None:
        return jnp.full_like(like, -1)
    sizes = (x.max_norm() if isinstance(x, Vector) else x for x in buffer)
    used = functools.reduce(operator.or_, (size != 0 for size in sizes))
    return jnp.where(used, jnp.arange(used.shape[-1], dtype=like.dtype), -1).max(axis=-1)


def _last_used(cotangent: Outputs, saved: Count) -> Count:
    """The last save with a cotangent, or one past the saves if the end has one, or -1."""
    at_end = (cotangent.y.max_norm() != 0) | (cotangent.t != 0)
    return jnp.where(at_end, saved + 1, _last_nonzero(cotangent.saved, saved))


def adjoint_sweep(
    plan: Plan,
    inputs: Inputs,
    tape: taping.Tape,
    cotangent: Outputs,
    wanted: Wanted,
    sources: Sources | None = None,
    limits: Limits | None = None,
) -> tuple[Direction, Internals | None, Audit | None]:
    """The cotangents of the inputs, and their audit if given the `limits`.

    With `sources`, solves `E'ᵀλ = w` and reports `Λ` and `xi`.
    """
    # Steps that nothing depends on are skipped: after a blow-up, zero times theirs is NaN.
    last_used = _last_used(cotangent, tape.saved) if sources is None else tape.saved
    last_event = _last_nonzero(cotangent.events, tape.saved)
    spans, length = inputs.model.spans, longest(tape.length)
    if any(not all(spans[i]) for i in wanted.parameters):
        inputs = with_healthy_stand_ins(
            inputs, (jnp.maximum(last_used, last_event) >= 0) & tape.stepped
        )
    model, varied = inputs.model, inputs.model.varied(wanted.parameters)

    def at_pace(plan: Plan, state: _State) -> tuple[_State, Stalled]:
        row = taping.row_at(plan, tape, state.next_row)
        if plan.correction.pace is not Pace.QUICK:
            return retreat(plan, state, row), None
        stalled = anyone(row.live & row.record.delicate)
        state = retreat(plan, state, _void_unless(~stalled, plan, row, inputs))
        return state._replace(next_row=state.next_row + stalled), stalled

    def retreat(plan: Plan, state: _State, row: Row) -> _State:
        index, lam, times, p_bar, saved, fired, stack, internals, audit = state
        if stack is None:
            y = taping.read(tape.states, jnp.maximum(index, 0))
        else:
            y, stack = checkpoints.state_at(plan, inputs, tape, stack, jnp.maximum(index, 0))
        saved -= row.is_saved(plan)
        needed = saved <= last_used
        if fired is not None:
            fired -= row.fires
            needed |= fired <= last_event
        row = computed_once(_void_unless(row.live & needed, plan, row, inputs))
        y = select(row.live, y, inputs.y0)

        incoming = masked(row.moves, Saved(lam, times.t, jnp.zeros_like(row.record.gamma)))
        step = take_step(plan, inputs, row.place, y, row.live, plan.audits)
        if cotangent.saved is not None:
            bar = masked(row.is_saved(plan), take(cotangent.saved, saved))
            bar, direct = _through_save_fn(plan, inputs, step, row, bar, varied)
            incoming, p_bar = sum_of(incoming, bar), sum_of(p_bar, direct)
        if cotangent.events is not None and fired is not None:
            bar = masked(row.fires, take(cotangent.events, fired))
            incoming, direct = pull_event(plan, inputs, step, row, incoming, bar, varied)
            p_bar = sum_of(p_bar, direct)
        stage_sources = sources and take(sources.stages, saved)
        earlier_error = audit and audit.entering(row)
        back = adjoint_step(plan, model, step, row, incoming, wanted, stage_sources, earlier_error)

        lam, times = _at_start(plan, row, back, lam, times)
        times = pull_length(plan, row, saved, back.h_bar, times, wanted.dt)
        p_bar = sum_of(p_bar, only_from(row.live, back.p_bar, spans))
        audit = audit and audit.after(plan, inputs, step, row, back, (incoming.y, lam), p_bar)
        if internals is not None:
            xi_star = (-inputs.dt * times.t * plan.time_follows_gamma).astype(lam.dtype)
            found = Internals(incoming.y, back.stages, step.d.dot(incoming.y), xi_star)
            internals = put(internals, jnp.where(row.live, saved, 0), found)
        return _State(index - 1, lam, times, p_bar, saved, fired, stack, internals, audit)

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
            stack=checkpoints.initial_stack(plan, tape) if taping.is_thinned(plan) else None,
            internals=sources and blank_internals(sources, inputs),
            audit=AdjointAudit.start(plan, inputs, limits, wanted) if limits else None,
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
    direction = Direction(lam, tau, dt_bar, targets_bar, p_bar)
    return direction, end.internals, end.audit and end.audit.audit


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
        at = Moment(t, state_after(plan, model, step, row))
        return pull_kept(model, due, at, bar, varied)

    nothing = bar._replace(y=zeros_like(step.d)), zeros_like(varied)
    return jax.lax.cond(anyone(due), pull, lambda: nothing)


def _at_start(
    plan: Plan, row: Row, back: Adjoint, lam: Vector, times: TimeCotangents
) -> tuple[Vector, TimeCotangents]:
    """The cotangents where a step starts. One that does not move shares its start with the next."""
    later, own = (lam, times.t), (back.lam, back.tau)
    if plan.saves == "times":
        later = select(row.live, sum_of(later, own), later)
    lam, tau = select(row.moves, own, later)
    return lam, times._replace(t=tau)


def _void_unless(keep: Flag, plan: Plan, row: Row, inputs: Inputs) -> Row:
    """A void row is a step of length zero at the start."""
    blank = plan.correction.blank(row.record.gamma)
    return select(keep, row, zeros_like(row)._replace(t=inputs.t0, record=blank))
