"""Saving the results of steps, such as a side step to each save time."""

import abc
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from ..._backends.constructs.control_flow import branch
from ..._core.members import put, take
from ..._core.model import Varied
from ..._core.vector import Count, Flag, Moment, Scalar, Tree, masked, select, sum_of, zeros_like
from ..._stepping.candidate import Attempt
from ..._stepping.linearized import Cotangents, Tangent
from ..._stepping.operands import Direction, Saved, Targets
from ..._stepping.plan import Problem, Replay
from ..._stepping.row import Kind, Row, has
from ..._stepping.state import State
from ..._stepping.step import state_after
from .buffered import Buffered, pull_save_time, save_time
from .save_fn import is_used


@dataclass(frozen=True)
class StepEnds(Buffered, abc.ABC):
    """Saves the result of each step that `is_saved`."""

    @abc.abstractmethod
    def is_saved(self, row: Row) -> Flag:
        """Whether a step's result is saved. It must be false for a void row."""

    def after(self, count: Count, row: Row) -> Count:
        return count + self.is_saved(row)

    def before(self, count: Count, row: Row) -> Count:
        return count - self.is_saved(row)

    def write(self, problem: Problem, done: Attempt, count: Count, buffer: Tree) -> Tree:
        if buffer is None:
            return buffer
        due = self.is_saved(done.row)
        entry: Any = self.function.value(problem.inputs.model, due, done.result)
        return put(buffer, count, entry)

    def push(
        self,
        problem: Problem,
        done: Attempt,
        count: Count,
        dot: Tangent,
        direction: Direction,
        buffers: tuple[Saved | None, Saved | None],
    ) -> tuple[Saved | None, Saved | None]:
        model, due = problem.inputs.model, self.is_saved(done.row)
        entry = self.function.push(model, due, done.result, dot.result, direction.parameters)
        return put(buffers[0], count, entry), self.write(problem, done, count, buffers[1])

    def pull_result(self, at: Replay, count: Count, bars: Saved, bar: Cotangents) -> Cotangents:
        (plan, inputs, _), _, step, row = at
        own, direct = masked(self.is_saved(row), take(bars, count)), None

        def through_function() -> tuple[Saved, Varied | None]:
            assert row.end is not None
            point = Moment(row.end, state_after(plan, inputs, step, row))
            return self.function.pull(inputs.model, point, own, at.varied)

        if self.has_function:
            nothing = own._replace(y=zeros_like(step.d)), zeros_like(at.varied)
            own, direct = branch(is_used(own), through_function, nothing)
        return bar.with_end(sum_of(bar.end, own), direct)


@dataclass(frozen=True)
class MarkedSteps(StepEnds):
    """Saves the steps whose kind says so."""

    def is_saved(self, row: Row) -> Flag:
        return has(row.kind, Kind.SAVES)


@dataclass(frozen=True)
class SideSteps(MarkedSteps):
    """Saves fixed steps at given times, each by a step to its time that moves nothing."""

    @property
    def num_side_steps(self) -> int:
        return self.size

    def next_target(
        self, problem: Problem, state: State, target: Scalar, kind: Count
    ) -> tuple[Scalar, Count]:
        plan, inputs, _ = problem
        save = save_time(inputs.targets, state.saved)
        is_due = (state.saved < self.size) & (inputs.heading * (target - save) >= 0)
        if plan.resets_state and (plan.jumps.count or plan.switches.num_timed):
            # A save comes after whatever fires at its time.
            is_due &= (save != target) | (kind == int(Kind.LAST))
        return select(is_due, (save, jnp.int32(Kind.SIDE)), (target, kind))

    def push_target(self, dots: Targets, count: Count, kind: Count, otherwise: Scalar) -> Scalar:
        return jnp.where(has(kind, Kind.MOVES), otherwise, save_time(dots, count))

    def pull_target(
        self, bars: Targets, count: Count, kind: Count, bar: Scalar
    ) -> tuple[Targets, Scalar]:
        moves = has(kind, Kind.MOVES)
        return pull_save_time(bars, count, masked(~moves, bar)), masked(moves, bar)
