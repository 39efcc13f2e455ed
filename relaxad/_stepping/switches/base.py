"""What the sweeps ask of the switches in `f`, and the answers if no step stops at one."""

from dataclasses import dataclass
from typing import Any, ClassVar

from ..._core.model import Modes, Varied
from ..._core.vector import Count, Scalar
from ..attempt import Attempt
from ..derivatives import Cotangents, Replay, Tangent
from ..operands import Held, Inputs
from ..plan import Problem
from ..state import State
from ..verdict import Candidate, Verdict


@dataclass(frozen=True)
class Switches:
    """No switches, or modes that stay as `Limits` gives them. The methods stand in order."""

    size: int = 0
    """The number of modes."""
    num_timed: int = 0
    """The first so many belong to timed switches."""

    are_located: ClassVar[bool] = False

    def spare_steps(self, max_steps: Any) -> Any:
        """The most steps that end at a switch."""
        return 0

    def timed_modes(self, inputs: Inputs) -> Modes | None:
        """The modes at `t0` that do not depend on the state. The others are live."""
        return None

    def start(self, problem: Problem, state: State) -> State:
        """Add the modes, and their own part, to the first state."""
        return state._replace(modes=problem.limits.modes)

    def uncounted(self, state: State) -> Count | None:
        """The steps so far that do not count against `max_steps`."""
        return None

    def next_target(
        self, problem: Problem, state: State, target: Scalar, kind: Count
    ) -> tuple[Scalar, Count]:
        """The time to land on next and the kind of that step: those given, or its own if sooner."""
        return target, kind

    def reach(self, problem: Problem, h: Scalar, target: Scalar, kind: Count) -> Scalar:
        """The distance from which a step of length `h` lands on the target."""
        return h

    def cross(self, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
        """Change the modes after a step that ends at a switch or an event."""
        return verdict

    def release(self, problem: Problem, state: State, verdict: Verdict) -> Verdict:
        """Turn a failure into another try without holding the switches, if any are held."""
        return verdict

    def held(self, problem: Problem, state: State, verdict: Verdict) -> Held | None:
        """What the tape keeps."""
        return None if state.modes is None else Held(state.modes, None, None)

    def push_target(
        self, inputs: Inputs, state: State, kind: Count, p_dot: Varied, otherwise: Scalar
    ) -> Scalar:
        """The tangent of the target, for a step of a `kind` that lands on a timed switch."""
        return otherwise

    def pull_target(self, at: Replay, h_bar: Scalar, p_bar: Varied) -> Varied:
        """The transpose of `push_target`, added to `p_bar`."""
        return p_bar

    def push(self, problem: Problem, done: Attempt, dot: Tangent) -> Tangent:
        """Fail a tangent that would move a switch which the step has gone over."""
        return dot

    def pull(self, at: Replay, bar: Cotangents) -> Cotangents:
        """Fail the cotangents of all that would move such a switch."""
        return bar
