"""The forward sweep: attempts until every member has finished, saving and recording each."""

from typing import NamedTuple, TypeAlias

from .._core.vector import zeros_like
from .._lowering.control_flow import Postponed
from .._lowering.members import anyone
from .._stepping.attempt import attempt
from .._stepping.operands import Counters, Inputs, Outputs
from .._stepping.plan import Plan, Problem
from .._stepping.state import State
from .._stepping.step import first_factors
from . import tape as taping
from .buffers import Buffers

Solved: TypeAlias = tuple[Outputs, Counters, taping.Tape | None]


class _Carry(NamedTuple):
    state: State
    buffers: Buffers
    recording: taping.Recording | None


def forward_sweep(problem: Problem, record: bool) -> Solved:
    """Solve. With `record`, also keep the tape that the adjoint sweep needs."""
    plan, inputs, _ = problem = problem.plan.constraints.start(problem)

    def advance(carry: _Carry) -> tuple[_Carry, Postponed]:
        state, buffers, recording = carry
        done = attempt(problem, state, buffers.saved)
        if recording is not None:
            recording = taping.record(plan, recording, state.y, done.row)
        return _Carry(done.after, buffers.written(problem, done), recording), done.postponed

    last = plan.loop.run(
        "solve",
        advance,
        _first_carry(problem, first_state(problem), record),
        unfinished=lambda carry: anyone(carry.state.running),
        fraction_done=lambda carry: carry.state.fraction_done(inputs),
        scalars=lambda carry: carry.state.scalars,
    )
    return _results(plan, last, last.state.counters)


def _first_carry(problem: Problem, state: State, record: bool) -> _Carry:
    buffers = Buffers.start(problem.plan, problem.inputs)
    if not record:
        return _Carry(state, buffers, None)
    return _Carry(state, buffers.for_tape(problem), taping.start(problem))


def _results(plan: Plan, carry: _Carry, counters: Counters) -> Solved:
    (state, _, recording), (buffers, shifts) = carry, carry.buffers.without_shifts()
    tape = None if recording is None else taping.finish(plan, recording, counters, shifts)
    return Outputs(state.y, state.clock.t, *buffers), counters, tape


def first_state(problem: Problem) -> State:
    return State.start(problem)._replace(factors=first_factors(problem.plan, problem.inputs))


def initial_outputs(plan: Plan, inputs: Inputs) -> Outputs:
    return Outputs(inputs.y0, inputs.t0, *Buffers.start(plan, inputs))


def blank_results(problem: Problem, record: bool) -> Solved:
    """Arrays of the types that `forward_sweep` returns."""
    state = State.start(problem)
    return _results(problem.plan, _first_carry(problem, state, record), zeros_like(state.counters))
