"""What the sweeps ask of a solve's events, and the answers for a solve that has none."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..._core.model import Model
from ..._core.vector import Count, Moment, Scalar, Vector
from ..attempt import Attempt
from ..derivatives import Cotangents, Replay, Tangent
from ..operands import Saved
from ..plan import Problem
from ..row import Row
from ..state import State
from ..stops import Aim, Stop
from ..verdict import Candidate, Verdict


class Trigger(NamedTuple):
    """What is fixed about an event."""

    direction: int
    ends: bool
    """Whether it ends the solve. If not, it has an action."""
    eager: bool
    is_listed: bool
    """Whether it has times in place of a condition."""
    is_switch: bool = False


@dataclass(frozen=True)
class Events:
    """No events. The methods stand in the order in which an attempt calls them."""

    triggers: tuple[Trigger, ...] = ()
    most: int = 0
    """The number of firings that there is room to record."""
    num_switches: int = 0
    """The surfaces of the watched switches of `f`. Each is one more condition."""

    @property
    def size(self) -> int:
        return len(self.triggers) + self.num_switches

    @property
    def has_conditions(self) -> bool:
        return self.num_switches > 0 or not all(event.is_listed for event in self.triggers)

    @property
    def has_times(self) -> bool:
        return any(event.is_listed for event in self.triggers)

    def spare_attempts(self, switches: Any) -> Any:
        """The trials that do not count against `max_steps`, with those for so many `switches`."""
        return 0

    def start(self, problem: Problem, state: State) -> State:
        """Add their own part to the first state."""
        return state

    def first_buffer(self, start: Saved) -> Moment | None:
        """The buffer of the events' times and states, or of their tangents."""
        return None

    def shorten(self, state: State, h: Scalar) -> Scalar:
        """Bound the length of a full step, so that it can follow the conditions."""
        return h

    def redirect(self, problem: Problem, state: State, aim: Aim) -> Aim:
        """Choose where the step ends, during a search or after a final event."""
        return aim

    def with_higher_derivatives(self, problem: Problem, state: State, stop: Stop) -> Stop:
        """Give the length of a step to an event its tangent, if JAX differentiates the sweep."""
        return stop

    def inspect(self, problem: Problem, state: State, tried: Candidate) -> Candidate:
        """Evaluate the conditions at the end of a step."""
        return tried

    def fire(self, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
        """Throw the step away for a search, or fire an event at its end and apply the action."""
        return verdict

    def resume(self, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
        """Record what fired, find what is due next, and end the solve after a final event."""
        return verdict

    def write(self, buffer: Moment | None, state: State, reached: Moment) -> Moment | None:
        """Write where a step from this state ends, or the tangent of that."""
        return buffer

    def replay(self, model: Model, row: Row, y: Vector) -> Vector:
        """Apply the action of a step on the tape."""
        return y

    def unless_chosen(self, kind: Count, change: Scalar) -> Scalar:
        """Zero the tangent or cotangent of a length that a search has chosen."""
        return change

    def push(self, problem: Problem, done: Attempt, dot: Tangent) -> Tangent:
        """The tangent of an event's time and of its action."""
        return dot

    def before(self, count: Any, row: Row) -> Any:
        """The number of firings before a step, from the number after it."""
        return count

    def pull(self, at: Replay, count: Any, bars: Any, bar: Cotangents) -> Cotangents:
        """The transpose of `push`. It adds the cotangent of the event's own record."""
        return bar
