"""The adjoint sweep: backward over the tape, recomputing each step's stages."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._fusion import computed_once
from .._model import Varied
from .._vector import Count, Flag, Scalar, Vector, masked, select, zeros_like
from . import checkpoints, members
from . import tape as taping
from .loop import put, take, time_loop
from .plan import Direction, Inputs, Kind, Outputs, Plan, Row, Saved, Wanted
from .sources import Internals, Sources, blank_internals
from .step import adjoint_step, step_direction


class _State(NamedTuple):
    next_row: Int[Array, ""]
    lam: Vector
    tau: Scalar
    """The adjoint of time. The paper's `xi_star` is `-dt τ`."""
    dt_bar: Scalar
    targets_bar: Float[Array, "*members saves_and_t1"]
    p_bar: Varied
    saved: Count
    stack: checkpoints.Stack | None
    internals: Internals | None


def _last_used(cotangent: Outputs, saved: Count) -> Count:
    """The last save with a cotangent, or one past the saves if the end has one, or -1."""
    at_end = (cotangent.y.max_norm() != 0) | (cotangent.t != 0)
    last = jnp.full_like(saved, -1)
    if cotangent.saved is not None:
        y, t, gamma = cotangent.saved
        entries = jnp.arange(t.shape[-1], dtype=saved.dtype)
        last = jnp.where((y.max_norm() != 0) | (t != 0) | (gamma != 0), entries, -1).max(axis=-1)
    return jnp.where(at_end, saved + 1, last)


def adjoint_sweep(
    plan: Plan,
    inputs: Inputs,
    tape: taping.Tape,
    cotangent: Outputs,
    wanted: Wanted,
    sources: Sources | None = None,
) -> tuple[Direction, Internals | None]:
    """The cotangents of the inputs. With `sources`, solves `E'ᵀλ = w` and reports `Λ` and `xi`."""
    # Steps that nothing depends on are skipped: after a blow-up, zero times theirs is NaN.
    last_used = _last_used(cotangent, tape.saved) if sources is None else tape.saved
    spans, length = inputs.model.spans, tape.length.max(initial=0)
    shared = any(not all(spans[i]) for i in wanted.parameters)
    if shared:
        inputs = members.with_healthy_stand_ins(inputs, (last_used >= 0) & tape.stepped)
    model = inputs.model

    def around_chunk(scan: Callable, state: _State) -> _State:
        if state.stack is not None or not taping.is_tiny(tape):
            return scan((state, None))[0]
        rows, first = taping.window(tape, state.next_row)
        state, _ = scan((state._replace(next_row=state.next_row - first), rows))
        return state._replace(next_row=state.next_row + first)

    def retreat(state: _State, tape: taping.Tape) -> _State:
        index, lam, tau, dt_bar, targets_bar, p_bar, saved, stack, internals = state
        row = taping.row_at(tape, index)
        if stack is None:
            y = taping.read(tape.states, jnp.maximum(index, 0))
        else:
            y, stack = checkpoints.state_at(plan, model, tape, stack, jnp.maximum(index, 0))
        saved -= row.is_saved(plan)
        active = row.live & (saved <= last_used)
        row = computed_once(_made_void(row, ~active, inputs))
        active = row.live
        y = select(active, y, inputs.y0) if shared else y

        incoming = masked(row.moves, Saved(lam, tau, jnp.zeros_like(row.gamma)))
        if cotangent.saved is not None:
            from_save = masked(row.is_saved(plan), take(cotangent.saved, saved))
            incoming = jax.tree.map(jnp.add, incoming, from_save)
        step = step_direction(plan, model, row.t, y, row.h, active, with_error=False)
        stage_sources = sources and take(sources.stages, saved)
        back = adjoint_step(plan, model, step, row, incoming, wanted, stage_sources)

        # A step that lands has h = target - t.
        target_bar = jnp.where(row.lands, back.h_bar, 0)
        lam = select(row.moves, back.lam, lam)
        tau = jnp.where(row.moves, back.tau, tau) - target_bar
        if plan.saves == "times":
            side = row.is_a(Kind.side)
            lam, tau = select(side, (lam + back.lam, tau + back.tau), (lam, tau))
            targets_bar = put(targets_bar, saved, take(targets_bar, saved) + target_bar)
        else:
            targets_bar += target_bar[..., None]
        if wanted.dt and not plan.adaptive:
            dt_bar += jnp.where(row.is_a(Kind.regular), back.h_bar, 0)
        p_bar = jax.tree.map(jnp.add, p_bar, members.only_from(active, back.p_bar, spans))
        if internals is not None:
            follows = plan.stretches_time and plan.linearization == "proper"
            xi_star = (-inputs.dt * tau * follows).astype(back.xi.dtype)
            found = Internals(incoming.y, back.stages, back.xi, xi_star)
            internals = put(internals, jnp.where(active, saved, 0), found)
        return _State(index - 1, lam, tau, dt_bar, targets_bar, p_bar, saved, stack, internals)

    end = time_loop(
        plan,
        "adjoint",
        lambda carry: (retreat(carry[0], carry[1] or tape), carry[1]),
        _State(
            next_row=length - 1,
            lam=cotangent.y,
            tau=cotangent.t,
            dt_bar=jnp.zeros_like(inputs.dt),
            targets_bar=jnp.zeros_like(inputs.targets),
            p_bar=zeros_like({i: model.parameters[i] for i in wanted.parameters}),
            saved=tape.saved,
            stack=checkpoints.initial_stack(plan, tape) if taping.is_thinned(plan) else None,
            internals=sources and blank_internals(sources, inputs),
        ),
        unfinished=lambda state: state.next_row >= 0,
        fraction_done=lambda state: 1 - (state.next_row + 1) / length,
        around_chunk=around_chunk,
    )
    lam, tau = end.lam, end.tau
    if plan.saves == "steps":
        first = take(cotangent.saved, jnp.zeros_like(tape.saved))
        assert first is not None
        lam, tau = lam + first.y, tau + first.t
    return Direction(lam, tau, end.dt_bar, end.targets_bar, end.p_bar), end.internals


def _made_void(row: Row, void: Flag, inputs: Inputs) -> Row:
    """A void row is a step of length zero at the start."""
    zero = jnp.zeros_like(row.kind)
    idle = Row(inputs.t0, zeros_like(row.h), jnp.ones_like(row.gamma), zero, zero > 0, zero > 0)
    return select(void, idle, row)
