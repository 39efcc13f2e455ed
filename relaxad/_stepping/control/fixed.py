"""What the step asks of the step control, and the answers for fixed steps."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp

from ..._core.vector import Scalar
from ..plan import Problem
from ..row import Row
from ..state import State
from ..verdict import Candidate, Verdict


@dataclass(frozen=True)
class StepControl:
    """Steps of length `dt`. It has no state and no test, and a step that fails ends the solve."""

    controls_derivatives: bool = field(default=False, kw_only=True)
    """Whether derivatives are held to a tolerance too."""
    may_kink: bool = field(default=False, kw_only=True)
    """Whether `f` may have kinks, at which their error estimates are far too low."""

    is_adaptive: ClassVar[bool] = False

    def start(self, problem: Problem) -> Any:
        """The first `State.control`: a pytree of one number for each member."""
        return None

    def length(self, problem: Problem, state: State) -> Scalar:
        """The length that it would like the next step to have."""
        return problem.inputs.dt

    def propose(self, problem: Problem, state: State) -> tuple[Scalar, Any]:
        """That length within its bounds, and the `Stop.proposal`."""
        return self.length(problem, state), None

    def inspect(self, problem: Problem, tried: Candidate) -> Candidate:
        """Add the error estimate."""
        return tried

    def judge(self, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
        """Apply the error test, and choose the next length."""
        return verdict

    def push(self, dt_dot: Scalar) -> Scalar | int:
        """The tangent of a full step's length."""
        return dt_dot

    def pull(self, row: Row, h_bar: Scalar, dt_bar: Scalar) -> Scalar:
        """Add a step's share to the cotangent of `dt`."""
        return dt_bar + jnp.where(row.full_length, h_bar, 0)
