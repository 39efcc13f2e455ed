"""The buffer of saves with its first entry, and the times of the saves."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from ..._core.members import put, repeated, take
from ..._core.model import Model, Varied
from ..._core.vector import Count, Flag, Moment, Scalar, sum_of
from ..._stepping.operands import Direction, Inputs, Saved, Targets
from ..._stepping.plan import Saving
from .save_fn import SaveFunction


@dataclass(frozen=True)
class Buffered(Saving):
    """A saving with a buffer. By itself it serves an empty list of times.

    The buffer has a spare entry, so that every attempt may write to the next free one.
    """

    @property
    def function(self) -> SaveFunction:
        return SaveFunction(self.has_function)

    def kept(self, model: Model, due: Flag, result: Saved) -> Saved:
        return self.function.value(model, due, result)

    def first_buffer(self, model: Model, start: Saved) -> Saved | None:
        return self._filled(self.function.value(model, self._is_start_due(start), start))

    def push_first(self, model: Model, start: Saved, dot: Saved, p_dot: Varied) -> Saved | None:
        return self._filled(self.function.push(model, self._is_start_due(start), start, dot, p_dot))

    def pull_first(self, inputs: Inputs, bars: Saved | None, bar: Direction) -> Direction:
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


def save_time(targets: Targets, index: Count) -> Scalar:
    """The time of a save, or its tangent. An index past the last save gives that one's."""
    assert targets.saves is not None
    return take(targets.saves, index)


def pull_save_time(bars: Targets, index: Count, t_bar: Scalar) -> Targets:
    """The transpose of `save_time`, added to `bars`."""
    added: Any = save_time(bars, index) + t_bar
    return bars._replace(saves=put(bars.saves, index, added))
