"""The tangent sweep. It redoes the forward sweep alongside, so it keeps nothing per step."""

from typing import NamedTuple

from .._core.members import anyone, put, take
from .._core.occasional import Moment
from .._core.vector import Scalar, Vector, select, zeros_like
from .._stepping.attempt import attempt
from .._stepping.audit import Audit
from .._stepping.derivatives import tangent_step
from .._stepping.events.derivatives import push_event
from .._stepping.march import Carried, Counters, start
from .._stepping.plan import Direction, Inputs, Limits, Outputs, Plan, Saved
from .._stepping.stops import push_length
from .audits import after_tangent, start_tangent
from .forward import initial_outputs
from .loop import Stalled, time_loop
from .saving import Buffers, first_entry, kept, push_kept, saves_start
from .sources import Internals, Sources, blank_internals


class _State(NamedTuple):
    carried: Carried
    delta: Vector
    t_dot: Scalar
    buffers: Buffers
    own_buffers: Buffers | None
    internals: Internals | None
    audit: Audit | None


def tangent_sweep(
    plan: Plan,
    inputs: Inputs,
    limits: Limits,
    direction: Direction,
    sources: Sources | None = None,
    keeps_saves: bool = False,
) -> tuple[Outputs, tuple[Outputs, Counters], Internals | None, Audit | None]:
    """The tangents of the outputs, and the solution, which has its buffers if it `keeps_saves`.

    With `sources`, solves `E'δ = w` and reports `Δ` and `rho`.
    """

    model, p_dot = inputs.model, direction.parameters

    def advance(plan: Plan, state: _State) -> tuple[_State, Stalled]:
        carried, delta, t_dot, buffers, own, internals, audit = state
        march = carried.march
        after, step, row, result, reached, stalled = attempt(plan, inputs, limits, march)
        index = march.counters.saved
        # rho_star = Σ rho_k is t_dot / dt, so the last step shrinks by rho_star dt.
        h_dot = push_length(plan, row, index, direction, t_dot)
        source = sources and take(sources, index)
        stage_sources = source and source.stages
        found = tangent_step(plan, model, step, row, delta, t_dot, h_dot, p_dot, stage_sources)
        new = found.new
        if source is not None:
            new = new._replace(y=new.y + source.step)
            rho_star = (t_dot / inputs.dt).astype(found.rho.dtype)
            internals = put(internals, index, Internals(new.y, found.stages, found.rho, rho_star))
        audit = audit and after_tangent(plan, inputs, audit, step, row, found)
        reached_dot = Moment(new.t, new.y)
        if plan.events:
            new, reached_dot = push_event(plan, inputs, step, row, reached, new, p_dot)
        delta, t_dot = select(row.moves, (new.y, new.t), (delta, t_dot))
        saved_dot = push_kept(model, row.is_saved(plan), result, new, p_dot)
        buffers = buffers.written(march.counters, saved_dot, reached_dot)
        if own is not None:
            own = own.written(march.counters, kept(model, row.is_saved(plan), result), reached)
        return _State(Carried.of(after), delta, t_dot, buffers, own, internals, audit), stalled

    march = start(plan, inputs, limits)
    first = Saved(direction.y0, direction.t0, zeros_like(march.counters.gamma_min))
    first = push_kept(model, saves_start(plan, inputs), first_entry(inputs), first, p_dot)
    end = time_loop(
        plan,
        "tangent",
        plan.correction.paces,
        advance,
        _State(
            Carried.of(march),
            direction.y0,
            direction.t0,
            Buffers.filled(plan, first, Moment(direction.t0, direction.y0)),
            Buffers(*initial_outputs(plan, inputs)[2:]) if keeps_saves else None,
            sources and blank_internals(sources, inputs),
            start_tangent(plan, inputs, direction.y0) if plan.audits else None,
        ),
        unfinished=lambda state: anyone(state.carried.march.running),
        fraction_done=lambda state: state.carried.march.fraction_done(inputs),
    )
    march, own = end.carried.march, end.own_buffers or Buffers(None, None)
    solution = Outputs(march.y, march.clock.t, *own), march.counters
    return Outputs(end.delta, end.t_dot, *end.buffers), solution, end.internals, end.audit
