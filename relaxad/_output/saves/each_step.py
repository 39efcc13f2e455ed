"""Saving every step, for `saveat="steps"` and for the nodes of dense output."""

from dataclasses import dataclass
from typing import ClassVar

from ..._core.vector import Flag
from ..._stepping.plan import Saving
from ..._stepping.row import Row
from .interpolated import Interpolated
from .step_ends import StepEnds


@dataclass(frozen=True)
class EachStep(StepEnds):
    """Saves the start, and the result of each step that moves the solution."""

    has_times: ClassVar[bool] = False
    saves_start: ClassVar[bool] = True

    def is_saved(self, row: Row) -> Flag:
        return row.moves

    def at_times(self) -> Saving:
        return Interpolated(self.size, self.has_function, takes_events=True)
