"""The forward sweep: attempts until every member has finished, saving and recording each."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from .._backends.constructs.members import anyone
from .._core.vector import zeros_like
from .._stepping.attempt import attempt, diagnosed, initial_state
from .._stepping.operands import Counters, Inputs, Outputs, with_shifts
from .._stepping.plan import Plan, Problem
from .._stepping.state import State
from .._stepping.step import first_factors
from . import tape as taping
from .buffers import Buffers

Solved: TypeAlias = tuple[Outputs, Counters, taping.Tape | None]
Carry = TypeVar("Carry", bound=Any)


class Progress(NamedTuple):
    """The carry of the forward sweep."""

    state: State
    buffers: Buffers
    recording: taping.Recording | None


def forward_sweep(problem: Problem, rows: int | None) -> Solved:
    """Solve. Given its `rows`, also keep the tape that the adjoint sweep needs."""
    problem = _with_first_length(problem.plan.constraints.start(problem))
    state, buffers, recording = to_the_end(
        problem, None if rows is None else taping.start(problem, rows)
    )
    tape = None if recording is None else taping.finish(recording, state.counters, problem)
    return Outputs(state.y, state.clock.t, *buffers), diagnosed(problem, state).counters, tape


def _with_first_length(problem: Problem) -> Problem:
    """Choose an adaptive solve's first step. The tape keeps it, so the adjoint need not."""
    if not problem.plan.adaptive:
        return problem
    h = problem.plan.control.start(problem).h
    return problem._replace(limits=problem.limits._replace(first_length=h))


def to_the_end(problem: Problem, recording: taping.Recording | None) -> Progress:
    """Take all steps of a problem whose start is consistent."""
    first = Progress(first_state(problem), Buffers.start(problem.plan, problem.inputs), recording)

    def rewound(last: Progress) -> Progress:
        recording = last.recording and last.recording._replace(length=jnp.int32(0))
        return Progress(first.state, last.buffers, recording)

    return run_attempts("solve", problem, functools.partial(advance, problem), first, rewound)


def advance(problem: Problem, so_far: Progress) -> Progress:
    """Make one attempt, and save and record it."""
    state, buffers, recording = so_far
    problem, shifts = problem.holding(state.modes), recording and recording.shifts
    done = attempt(problem, state, with_shifts(buffers.saved, shifts))
    buffers, shifts = buffers.written(problem, done)
    if recording is not None:
        recording = recording._replace(shifts=shifts)
        recording = taping.record(problem.plan, recording, state.y, done.row)
    return Progress(done.after, buffers, recording)


def run_attempts(
    label: str,
    problem: Problem,
    advance: Callable[[Carry], Carry],
    first: Carry,
    rewound: Callable[[Carry], Carry],
) -> Carry:
    """Advance a carry until its `state` has finished, and once more if a member must be projected.

    `rewound` is the first carry with the buffers of the last, which saves copying them.
    """
    plan, inputs, _ = problem

    def run(carry: Any) -> Any:
        return plan.loop.run(
            label,
            advance,
            carry,
            unfinished=lambda carry: anyone(carry.state.running),
            fraction_done=lambda carry: carry.state.fraction_done(inputs),
            scalars=lambda carry: carry.state.scalars,
        )

    def from_the_start(given: tuple[Any, Any]) -> tuple[Any, Any]:
        carry: Any = rewound(given[1])
        last = run(carry._replace(state=carry.state.projecting(given[1].state)))
        return anyone(last.state.must_project), last

    if not plan.correction.may_project:
        return run(first)
    return jax.lax.while_loop(lambda x: x[0], from_the_start, (jnp.array(True), first))[1]


def first_state(problem: Problem) -> State:
    return initial_state(problem)._replace(factors=first_factors(problem.plan, problem.inputs))


def initial_outputs(plan: Plan, inputs: Inputs) -> Outputs:
    return Outputs(inputs.y0, inputs.t0, *Buffers.start(plan, inputs))


def blank_results(problem: Problem, rows: int | None) -> Solved:
    """Arrays of the types that `forward_sweep` returns."""
    plan, problem = problem.plan, _with_first_length(problem)
    counters = zeros_like(initial_state(problem).counters)
    tape = None if rows is None else taping.finish(taping.start(problem, rows), counters, problem)
    return initial_outputs(plan, problem.inputs), counters, tape
