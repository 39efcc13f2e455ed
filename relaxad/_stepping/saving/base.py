"""What the sweeps ask of a kind of saving, and the answers for one that saves nothing."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp

from ..._core.members import repeated, take
from ..._core.model import Model, Varied
from ..._core.vector import Count, Flag, Moment, Scalar, Tree, sum_of
from ..attempt import Attempt
from ..derivatives import Cotangents, Replay, Tangent
from ..operands import Direction, Inputs, SaveBuffer, Saved
from ..plan import Problem
from ..row import Row
from ..state import State
from ..verdict import Candidate
from .save_fn import SaveFunction


@dataclass(frozen=True)
class Saving:
    """A buffer that no step writes to, as for an empty list of times.

    The state of any saving is its *count*, the number of entries so far. Its buffer has a spare
    entry, so that every attempt may write to the next free one.
    """

    size: int = 0
    """The most entries."""
    has_function: bool = False
    """Whether it keeps `save_fn` of each state, and not the state."""

    has_times: ClassVar[bool] = True
    """Whether its times are given, as the first of the targets. If not, they follow the steps."""
    saves_start: ClassVar[bool] = False
    """Whether its first entry is the start."""
    interpolates: ClassVar[bool] = False
    """Whether it reads the stages of a step."""

    @property
    def num_times(self) -> int:
        return self.size if self.has_times else 0

    @property
    def num_side_steps(self) -> int:
        """The most steps that it adds, which do not move the solution."""
        return 0

    @property
    def needs_end_time(self) -> bool:
        """Whether its adjoint needs the time of a step's end, to the last bit."""
        return self.has_function or self.interpolates

    @property
    def function(self) -> SaveFunction:
        return SaveFunction(self.has_function)

    def has_shifts(self, problem: Problem) -> bool:
        """Whether the tape keeps how far each save was moved onto the law."""
        return False

    def start(self, zero: Count) -> Any:
        """The count at the start."""
        return zero + self.saves_start

    def after(self, count: Any, row: Row) -> Any:
        """The count after a step."""
        return count

    def before(self, count: Any, row: Row) -> Any:
        """The count before a step, from the one after it."""
        return count

    def first_buffer(self, model: Model, start: Saved) -> Saved | None:
        return self._filled(self.function.value(model, self._is_start_due(start), start))

    def push_first(self, model: Model, start: Saved, dot: Saved, p_dot: Varied) -> Saved | None:
        """The tangent of `first_buffer`."""
        return self._filled(self.function.push(model, self._is_start_due(start), start, dot, p_dot))

    def pull_first(self, inputs: Inputs, bars: Saved | None, bar: Direction) -> Direction:
        """Add the cotangent of a saved start to those of the inputs."""
        if not self.saves_start or bars is None:
            return bar
        first, model = take(bars, jnp.zeros_like(inputs.t0, jnp.int32)), inputs.model
        point, varied = Moment(inputs.t0, inputs.y0), model.varied(bar.parameters)
        first, direct = self.function.pull(model, point, first, varied)
        parameters = sum_of(bar.parameters, direct)
        return bar._replace(y0=bar.y0 + first.y, t0=bar.t0 + first.t, parameters=parameters)

    def _is_start_due(self, start: Saved) -> Flag:
        return jnp.full_like(start.t, self.saves_start, bool)

    def _filled(self, entry: Saved) -> Saved | None:
        return repeated(entry, self.size + 1, entry.t.ndim)

    def next_target(
        self, problem: Problem, state: State, target: Scalar, kind: Count
    ) -> tuple[Scalar, Count]:
        """The time to land on next and the kind of that step: those given, or its own if sooner."""
        return target, kind

    def inspect(
        self, problem: Problem, state: State, tried: Candidate, buffer: SaveBuffer
    ) -> tuple[Candidate, SaveBuffer]:
        """Count and test the saves within a step, before it is judged. It may write them too."""
        return tried, buffer

    def mark_event(self, kind: Count, fires: Flag) -> Count:
        """The kind of a step that may end at an event."""
        return kind

    def write(self, problem: Problem, done: Attempt, count: Any, buffer: Tree) -> Tree:
        """Write the saves of an attempt. The `count` is that from before it."""
        return buffer

    def push(
        self,
        problem: Problem,
        done: Attempt,
        count: Any,
        dot: Tangent,
        direction: Direction,
        buffers: tuple[Saved | None, Saved | None],
    ) -> tuple[Saved | None, Saved | None]:
        """`write` in the tangent sweep: to the buffer of tangents, and to that of values if any."""
        return buffers

    def pull_result(self, at: Replay, count: Any, bars: Any, bar: Cotangents) -> Cotangents:
        """Add the cotangent of a save of the step's result, which comes after any action."""
        return bar

    def pull_within(
        self, at: Replay, count: Any, bars: Any, shifts: Scalar | None, bar: Cotangents
    ) -> Cotangents:
        """Add the cotangents of the saves within the step, which come before any action."""
        return bar


@dataclass(frozen=True)
class NoSaving(Saving):
    """There is no buffer at all."""

    def _filled(self, entry: Saved) -> None:
        return None


@dataclass(frozen=True)
class NoNodes(NoSaving):
    """There is no count either, as in a plan without dense output."""

    def start(self, zero: Count) -> None:
        return None
