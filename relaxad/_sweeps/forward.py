"""The forward sweep: attempts until every member has finished, saving and recording each."""

from typing import TypeAlias

from .._core.vector import zeros_like
from .._lowering.loop import Iteration
from .._lowering.members import anyone
from .._stepping.attempt import attempt
from .._stepping.operands import Counters, Inputs, Outputs
from .._stepping.plan import Plan, Problem
from .._stepping.state import State
from .._stepping.step import first_factors
from . import tape as taping
from .buffers import Buffers

Solved: TypeAlias = tuple[Outputs, Counters, taping.Tape | None]


def forward_sweep(problem: Problem, record: bool) -> Solved:
    """Solve. With `record`, also keep the tape that the adjoint sweep needs."""
    plan, inputs, _ = problem = problem.plan.constraints.start(problem)

    def advance(carry: tuple[State, Buffers]) -> Iteration:
        state, buffers = carry
        done = attempt(problem, state, buffers.saved)
        carry = done.after, buffers.written(problem, done)
        if not record:
            return Iteration(carry, done.postponed)
        entry = taping.entry(state.y, done.row)
        return Iteration(carry, done.postponed, entry, is_logged=anyone(done.row.live))

    (state, buffers), rows = plan.loop.run(
        "solve",
        advance,
        (first_state(problem), Buffers.start(plan, inputs)),
        unfinished=lambda carry: anyone(carry[0].running),
        fraction_done=lambda carry: carry[0].fraction_done(inputs),
        scalars=lambda carry: carry[0].scalars,
        log=taping.log(problem) if record else None,
    )
    tape = taping.finish(plan, rows, state.counters) if record else None
    return Outputs(state.y, state.clock.t, *buffers), state.counters, tape


def first_state(problem: Problem) -> State:
    return State.start(problem)._replace(factors=first_factors(problem.plan, problem.inputs))


def initial_outputs(plan: Plan, inputs: Inputs) -> Outputs:
    return Outputs(inputs.y0, inputs.t0, *Buffers.start(plan, inputs))


def blank_results(problem: Problem, record: bool) -> Solved:
    """Arrays of the types that `forward_sweep` returns."""
    plan, counters = problem.plan, zeros_like(State.start(problem).counters)
    tape = taping.finish(plan, taping.log(problem).buffers, counters) if record else None
    return initial_outputs(plan, problem.inputs), counters, tape
