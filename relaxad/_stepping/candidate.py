"""What an attempt knows as it goes: where it stops, its step, the verdict and the result."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._core.model import Flips, Modes
from .._core.vector import Count, Flag, Moment, Scalar, Vector
from .._methods.stages import Step
from .._relaxation.correction import Corrected, WarmStart
from .._results import Status, first_failure
from .clock import Clock
from .operands import Firing, SaveBuffer, Saved
from .row import Kind, Place, Row, has
from .state import State


class Aim(NamedTuple):
    """The time that the next step lands on, if it does land."""

    t: Scalar
    distance: Scalar
    kind: Count
    lands: Flag


class Stop(NamedTuple):
    """The step that is to be tried next."""

    h: Scalar
    """The length. It is zero for a member that takes no step."""
    kind: Count
    """What the step will be, if it is kept."""
    aim: Scalar
    """The time at which it ends, if it lands."""
    next_target: Scalar
    """The nearest time that no step may pass."""
    active: Flag
    proposal: Any
    """What the step control has noted for its own verdict."""

    @property
    def lands(self) -> Flag:
        return has(self.kind, Kind.LANDS)

    @property
    def moves(self) -> Flag:
        return has(self.kind, Kind.MOVES)

    def place(self, state: State) -> Place:
        return Place(state.clock.t, self.h, state.piece)


class Candidate(NamedTuple):
    """A corrected step, with what the features have found out about it."""

    stop: Stop
    step: Step
    corrected: Corrected
    duration: Scalar
    """How far it advances time."""
    end: Clock
    error: Scalar | None = None
    """The error estimate, in tolerances."""
    saves: Count | None = None
    """How many save times it passes, if those are interpolated."""
    crossings: Any = None
    """What the conditions of the events show at its end."""

    @property
    def reached(self) -> Moment:
        """Where it ends, before any action."""
        return Moment(self.end.t, self.corrected.y)

    @property
    def is_sound(self) -> Flag:
        """Whether it was taken and corrected without a failure."""
        return self.stop.active & (self.corrected.status == int(Status.successful))


class DueSaves(NamedTuple):
    """Which saves may belong to a step, besides those whose times lie within it."""

    most: Count | int
    """The number of saves that there may be by its end."""
    at_end: Flag
    """Whether a save at the very end belongs to it."""
    all: Flag | bool
    """Whether all up to the `most` do, whatever their times."""


class Verdict(NamedTuple):
    """Whether a step is kept, and what the solver goes on from. Each feature may amend it."""

    kept: Flag
    """Whether the step counts. Only then may its state be saved or become the next one."""
    rejected: Flag
    """Whether it was thrown away for a shorter one."""
    must_land: Flag
    status: Count
    """The status of the solve after this step."""
    kind: Count
    y: Vector
    """The new state, after any action."""
    warm_start: WarmStart | None
    control: Any
    events: Any
    modes: Modes | None
    switches: Any
    firing: Firing | None = None
    flipped: Flips | None = None
    """The surfaces of the watched switches whose modes have changed."""

    @property
    def crosses(self) -> Flag:
        """Whether the solve passes a jump."""
        return self.kept & has(self.kind, Kind.CROSSES)

    @property
    def fires(self) -> Flag:
        """Whether an event fires, or a watched switch is crossed."""
        assert self.firing is not None
        return self.kept & (self.firing.which >= 0)

    def failing(self, fails: Flag, cause: int) -> Verdict:
        """End the solve of the members that `fails` flags, before this step."""
        status = first_failure((fails, cause), otherwise=self.status)
        return self._replace(kept=self.kept & ~fails, status=status)


class Attempt(NamedTuple):
    """An attempt that has been made, whether its step was kept or not."""

    before: State
    after: State
    step: Step
    row: Row
    reached: Moment
    """Where the step ends, before any action."""
    result: Saved
    """Where it ends after that."""
    buffer: SaveBuffer
    """The buffer of saves, if one was given, with any that the step has written while testing."""

    @property
    def has_saved(self) -> Flag:
        """Whether it has added any save."""
        return self.after.saved > self.before.saved
