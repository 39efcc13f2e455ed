"""Saving at given times within adaptive steps, from the stages that each step already has."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from ..._core.vector import Count, Flag, Moment, Scalar, Tree, sum_of
from ..._methods.stage_derivatives import Seeds
from ..._stepping.candidate import Attempt, Candidate
from ..._stepping.linearized import Cotangents, Tangent
from ..._stepping.operands import Direction, SaveBuffer, Saved
from ..._stepping.plan import Problem, Replay, Saving
from ..._stepping.row import Kind, Row
from ..._stepping.state import State
from ..interpolant import Knots
from .buffered import Buffered
from .error_test import with_saves
from .step_ends import MarkedSteps
from .within_step import SavesWithin


@dataclass(frozen=True)
class Interpolated(Buffered):
    """Saves from the continuous extension of each step."""

    is_tested: bool = False
    """Whether each save must pass an error test, which may then shorten the steps."""
    takes_events: bool = False
    """Whether a step that ends at an event takes the place of a save time.

    That is so when a solve redoes one that has saved its steps.
    """

    interpolates: ClassVar[bool] = True

    @property
    def _at_events(self) -> Saving:
        """The saving for steps that end at an event. Each comes after the saves within its step."""
        return (MarkedSteps if self.takes_events else Saving)(self.size, self.has_function)

    def has_shifts(self, problem: Problem) -> bool:
        has_law = bool(problem.inputs.model.functions.laws)
        return has_law and not (problem.plan.correction.has_several_laws or self.takes_events)

    def after(self, count: Count, row: Row) -> Count:
        return self._at_events.after(count + _passed(row), row)

    def before(self, count: Count, row: Row) -> Count:
        return self._at_events.before(count - _passed(row), row)

    def inspect(
        self, problem: Problem, state: State, tried: Candidate, buffer: SaveBuffer
    ) -> tuple[Candidate, SaveBuffer]:
        """Count and test the saves, and write them unless `save_fn` must wait for a kept step."""
        if self.has_function:
            return with_saves(problem, state, tried, self.is_tested, None)[0], buffer
        return with_saves(problem, state, tried, self.is_tested, buffer)

    def mark_event(self, kind: Count, fires: Flag) -> Count:
        return jnp.where(fires, kind | int(Kind.SAVES), kind) if self.takes_events else kind

    def write(self, problem: Problem, done: Attempt, count: Count, buffer: Tree) -> Tree:
        if self.has_function:
            buffer = _within(problem, done, count).write(buffer)
        return self._at_events.write(problem, done, count + _passed(done.row), buffer)

    def push(
        self,
        problem: Problem,
        done: Attempt,
        count: Count,
        dot: Tangent,
        direction: Direction,
        buffers: tuple[Saved | None, Saved | None],
    ) -> tuple[Saved | None, Saved | None]:
        (y_dot, t_dot, gamma_dot), stages = dot.corrected, dot.stages
        knots = Knots(Moment(dot.t, stages.y), Moment(t_dot, y_dot), stages.values, stages.slopes)
        buffers = _within(problem, done, count).push(knots, gamma_dot, direction, buffers)
        count += _passed(done.row)
        return self._at_events.push(problem, done, count, dot, direction, buffers)

    def pull_result(self, at: Replay, count: Count, bars: Saved, bar: Cotangents) -> Cotangents:
        return self._at_events.pull_result(at, count + _passed(at.row), bars, bar)

    def pull_within(
        self, at: Replay, count: Count, bars: Saved, shifts: Scalar | None, bar: Cotangents
    ) -> Cotangents:
        plan, knots = at.problem.plan, Knots.of(at.step.stages, at.row.t, at.reached())
        in_time = at.wanted.times or plan.timing.stretches or plan.finds_ends
        saves = SavesWithin(at.problem, at.row, count, knots)
        found = saves.pull(bars, shifts, bar.targets, bar.parameters, at.varied, in_time)
        start, end, values, slopes = found.knots
        return Cotangents(
            end=sum_of(bar.end, Saved(end.y, end.t, found.gamma)),
            parameters=found.parameters,
            targets=found.targets,
            stages=Seeds(list(values), list(slopes)),
            start=start,
            mean=bar.end.y + found.weighted,
        )


def _passed(row: Row) -> Count:
    assert row.saves is not None
    return row.saves


def _within(problem: Problem, done: Attempt, count: Count) -> SavesWithin:
    knots = Knots.of(done.step.stages, done.row.t, done.reached)
    return SavesWithin(problem, done.row, count, knots)
