"""The tangent sweep. It redoes the forward sweep alongside, so it keeps no state of any step."""

from typing import NamedTuple

import jax.numpy as jnp

from .._core.members import anyone, put, take
from .._core.occasional import Moment
from .._core.vector import Scalar, Vector, select, zeros_like
from .._methods.stages import Factors
from .._stepping.attempt import begin, finish
from .._stepping.derivatives import Changes, take_with_tangents, tangent_step
from .._stepping.events.derivatives import push_event
from .._stepping.interpolant import Knots
from .._stepping.march import Carried, Counters, start
from .._stepping.plan import Direction, Inputs, Limits, Outputs, Plan, Saved
from .._stepping.restart import push_restart, push_start, started
from .._stepping.step import factors_after, first_factors
from .._stepping.stops import push_length
from .audits import Auditor, Books, Findings
from .forward import initial_buffers
from .interpolating import Saves
from .loop import Stalled, time_loop
from .saving import Buffers, first_entry, kept, push_kept, saves_start
from .sources import Internals, Sources, blank_internals


class _State(NamedTuple):
    carried: Carried
    delta: Vector
    slope_dot: Vector | None
    t_dot: Scalar
    buffers: Buffers
    own_buffers: Buffers | None
    internals: Internals | None
    books: Books | None
    factors: Factors | None


def tangent_sweep(
    plan: Plan,
    inputs: Inputs,
    limits: Limits,
    direction: Direction,
    sources: Sources | None = None,
    keeps_saves: bool = False,
    auditor: Auditor | None = None,
) -> tuple[Outputs, tuple[Outputs, Counters], Internals | None, Findings | None]:
    """The tangents of the outputs, and the solution, which has its buffers if it `keeps_saves`.

    With `sources`, solves `E'δ = w` and reports `Δ` and `rho`.
    """
    given, (inputs, status) = inputs, started(plan, inputs, limits.status)
    limits = limits._replace(status=status)
    direction = push_start(plan, given, limits, direction)
    model, p_dot = inputs.model, direction.parameters

    def advance(plan: Plan, state: _State) -> tuple[_State, Stalled]:
        carried, delta, slope_dot, t_dot, buffers, own, internals, books, factors = state
        march, index = carried.march, carried.march.counters.saved
        stop, place = begin(plan, inputs, limits, march)
        # rho_star = Σ rho_k is t_dot / dt, so the last step shrinks by rho_star dt.
        h_dot = push_length(plan, stop, march.counters, direction, t_dot)
        source = sources and take(sources, index)
        changes = Changes(delta, t_dot, h_dot, p_dot), slope_dot, source and source.stages, factors
        step, dot = take_with_tangents(plan, inputs, march, place, stop.active, *changes)
        after, _, row, result, reached, _, stalled = finish(plan, inputs, limits, march, stop, step)
        found = tangent_step(plan, model, step, row, dot, t_dot)
        new = found.new
        if source is not None:
            new = new._replace(y=new.y + source.step)
            rho_star = (t_dot / inputs.dt).astype(found.rho.dtype)
            internals = put(internals, index, Internals(new.y, dot.values, found.rho, rho_star))
        if auditor and books:
            books = auditor.after_tangent(books, inputs, step, row, found)
            if plan.events or plan.saves != "nothing" or plan.keeps_nodes:
                is_read = row.fires | (row.num_saves(plan) > 0) | (row.live & plan.keeps_nodes)
                books = auditor.with_result(books, is_read)
        reached_dot = Moment(new.t, new.y)
        if plan.interpolates:
            knots = Knots.of(step.stages, row.t, reached)
            knots_dot = Knots(Moment(t_dot, delta), reached_dot, dot.values, dot.slopes)
            saves, both = Saves(plan, inputs, limits.order, row, index, knots), (buffers, own)
            saved = saves.push(knots_dot, new.gamma, direction, tuple(x and x.saved for x in both))
            buffers, own = (x and x._replace(saved=y) for x, y in zip(both, saved, strict=True))
            assert buffers is not None
        if plan.events:
            new, reached_dot = push_event(plan, inputs, step, row, reached, new, p_dot)
        if plan.restores:
            new = push_restart(plan, inputs, row, reached, new, p_dot)
        last_dot = slope_dot and dot.slopes[plan.schedule.last_stage or 0]
        tangents = select(row.moves, (new.y, last_dot, new.t), (delta, slope_dot, t_dot))
        due, where = row.is_saved(plan), (plan, march.counters, row)
        buffers = buffers.written(
            *where, lambda: push_kept(model, due, result, new, p_dot), new, reached_dot
        )
        own = own and own.written(*where, lambda: kept(model, due, result), result, reached)
        rest = buffers, own, internals, books, factors_after(step, factors)
        return _State(Carried.of(after), *tangents, *rest), stalled

    march = start(plan, inputs, limits)
    zero = jnp.zeros_like(limits.status)
    first = Saved(direction.y0, direction.t0, zeros_like(march.counters.gamma_min))
    saved = push_kept(model, saves_start(plan, inputs), first_entry(inputs), first, p_dot)
    end = time_loop(
        plan,
        "tangent",
        plan.correction.paces,
        advance,
        _State(
            Carried.of(march),
            direction.y0,
            march.slope
            and model.push_slope(0, inputs.t0, inputs.y0, (direction.t0, direction.y0, p_dot)),
            direction.t0,
            Buffers.filled(plan, saved, first),
            initial_buffers(plan, inputs) if keeps_saves else None,
            sources and blank_internals(sources, inputs),
            auditor and auditor.start(inputs, {}, zero),
            first_factors(plan, inputs),
        ),
        unfinished=lambda state: anyone(state.carried.march.running),
        fraction_done=lambda state: state.carried.march.fraction_done(inputs),
    )
    march, own, findings = end.carried.march, end.own_buffers or Buffers(None, None, None), None
    if auditor and end.books:
        books = auditor.with_result(end.books, zero == 0)
        findings = auditor.findings(books, inputs, zero, books.row)
    solution = Outputs(march.y, march.clock.t, *own), march.counters
    return Outputs(end.delta, end.t_dot, *end.buffers), solution, end.internals, findings
