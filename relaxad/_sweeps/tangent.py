"""The tangent sweep. It redoes the forward sweep alongside, so it keeps no state of any step."""

import functools
from typing import Any, NamedTuple

from .._core.vector import Scalar, Vector, select
from .._stepping.attempt import diagnosed, finish
from .._stepping.derivatives import take_with_tangents, tangent_step
from .._stepping.linearized import Changes
from .._stepping.operands import Counters, Direction, Outputs
from .._stepping.plan import Problem
from .._stepping.state import State
from .._stepping.stops import choose_stop, push_length
from .audit import Audit
from .buffers import Buffers
from .forward import first_state, run_attempts
from .sources import Internals, Sources


class _Carry(NamedTuple):
    state: State
    delta: Vector
    t_dot: Scalar
    slope_dot: Vector | None
    tangents: Buffers
    values: Buffers
    internals: Internals | None
    audit: Any


class TangentResult(NamedTuple):
    tangents: Outputs
    outputs: Outputs
    """The solution. It has its buffers only if the sweep `keeps_values`."""
    counters: Counters
    internals: Internals | None
    reports: list[Any]


def tangent_sweep(
    problem: Problem, direction: Direction, audit: Audit, sources: Sources, keeps_values: bool
) -> TangentResult:
    """Find the tangents of the outputs. With sources, this solves the paper's `E'δ = w`."""
    given, plan = problem.inputs, problem.plan
    problem = plan.constraints.start(problem)
    direction = plan.constraints.push_start(given, problem, direction)
    inputs, p_dot = problem.inputs, direction.parameters

    def advance(problem: Problem, carry: _Carry) -> _Carry:
        state, delta, t_dot, slope_dot = carry[:4]
        problem = problem.holding(state.modes)
        inputs = problem.inputs
        stop = choose_stop(problem, state)
        changes = Changes(delta, t_dot, push_length(problem, state, stop, direction, t_dot), p_dot)
        forcing = sources.of_stages(state.saved)
        step, stages_dot = take_with_tangents(problem, state, stop, changes, slope_dot, forcing)
        done = finish(problem, state, stop, step)

        dot = tangent_step(plan, inputs.model, step, done.row, stages_dot, t_dot)
        audited = audit.after_tangent(carry.audit, inputs, done, dot)
        internals, dot = sources.push(carry.internals, state.saved, inputs, dot)
        dot = plan.switches.push(problem, done, dot)
        dot = plan.events.push(problem, done, dot)
        dot = plan.constraints.push(problem, done, dot)
        buffers = carry.tangents.pushed(carry.values, problem, done, dot, direction)

        last_dot = None if slope_dot is None else stages_dot.slopes[plan.method.last_stage or 0]
        new = select(done.row.moves, (dot.result.y, dot.result.t, last_dot), carry[1:4])
        return _Carry(done.after, *new, *buffers, internals, audited)

    first = _first_carry(problem, direction, audit, sources, keeps_values)

    def rewound(last: _Carry) -> _Carry:
        audited = audit.rewound(first.audit, last.audit)
        return first._replace(tangents=last.tangents, values=last.values, audit=audited)

    last = run_attempts("tangent", problem, functools.partial(advance, problem), first, rewound)
    return TangentResult(
        Outputs(last.delta, last.t_dot, *last.tangents),
        Outputs(last.state.y, last.state.clock.t, *last.values),
        diagnosed(problem, last.state).counters,
        last.internals,
        audit.reports(inputs, last.audit),
    )


def _first_carry(
    problem: Problem, direction: Direction, audit: Audit, sources: Sources, keeps_values: bool
) -> _Carry:
    (plan, inputs, _), state, slope_dot = problem, first_state(problem), None
    if state.slope is not None:
        change = direction.t0, direction.y0, direction.parameters
        slope_dot = inputs.model.push_slope(0, inputs.first_time, state.y, change)
    return _Carry(
        state=state,
        delta=direction.y0,
        t_dot=direction.t0,
        slope_dot=slope_dot,
        tangents=Buffers.push_start(plan, inputs, direction),
        values=Buffers.start(plan, inputs) if keeps_values else Buffers(),
        internals=sources.start(inputs),
        audit=audit.start(inputs, {}),
    )
