"""What the derivative sweeps ask of an audit of their errors, and the answers if there is none."""

from typing import Any

from .._core.model import Varied
from .._core.vector import Vector
from .._methods.stage_derivatives import Pull, Pulled, Seeds
from .._methods.tableau import Block
from .._stepping.candidate import Attempt
from .._stepping.linearized import Cotangents, Tangent
from .._stepping.operands import Inputs
from .._stepping.plan import Replay
from .._stepping.row import Row


class Audit:
    """No audit. Its *state* is whatever `start` returns, and the sweep carries it along."""

    needs_every_stage = False
    """Whether the adjoint sweep must evaluate the stages of the error estimate too."""

    def start(self, inputs: Inputs, varied: Varied) -> Any:
        """The state before the first step."""
        return None

    def rewound(self, first: Any, last: Any) -> Any:
        """The `first` state again, with the buffers of the `last`."""
        return first

    def after_tangent(self, state: Any, inputs: Inputs, done: Attempt, dot: Tangent) -> Any:
        """Enter the error of a step's tangent."""
        return state

    def pull_stages(
        self,
        state: Any,
        at: Replay,
        bar: Cotangents,
        pull: Pull,
        blocks: tuple[Block, ...],
        seeds: Seeds,
    ) -> tuple[Pulled, Any]:
        """Pull the seeds through the blocks, and estimate the error of that."""
        return pull(blocks, seeds), None

    def after_adjoint(
        self,
        state: Any,
        at: Replay,
        taped: Row,
        error: Any,
        lams: tuple[Vector, Vector],
        p_bar: Varied,
    ) -> Any:
        """Enter that error. `lams` are the `λ` that the step carried, and the sum at its start.

        The `taped` row is not void even if the sweep skips it.
        """
        return state

    def reports(self, inputs: Inputs, state: Any) -> list[Any]:
        """What it has found. Under forward mode, their tangents are those of the next order."""
        return []

    def axes(self, order: int) -> list[Any]:
        """The `out_axes` of the reports, for a `vmap` over directions."""
        return []
