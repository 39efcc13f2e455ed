"""The kinds of step, and what the tape keeps of one."""

import enum
from typing import NamedTuple

from .._core.model import Modes
from .._core.vector import Count, Flag, Scalar
from .._relaxation.correction import Record
from .operands import Firing, Held


class Kind(enum.IntFlag):
    """A kind of step is a set of traits. The sweeps ask for the traits, and never for the kind."""

    MOVES = enum.auto()
    """The next step starts where this one ends."""
    LANDS = enum.auto()
    """Its length is the distance to a target, and time does not stretch."""
    SAVES = enum.auto()
    """Its result is that of a save time."""
    ENDS = enum.auto()
    """The solve has succeeded."""
    FREE = enum.auto()
    """The search for an event chose where it lands, so it follows no target."""
    FIRES = enum.auto()
    """An event happens at its end."""
    CROSSES = enum.auto()
    """It lands on a jump, and the next step lies in the next piece."""
    AT_ROOT = enum.auto()
    """Its end moves with the zero of a condition."""
    SWITCHES = enum.auto()
    """It ends at a switch of `f`: a watched one if it is `FREE`, and else a timed one."""

    VOID = 0
    """A step that was thrown away, or one of a member that had finished."""
    REGULAR = MOVES
    SIDE = LANDS | SAVES
    TO_JUMP = MOVES | LANDS | CROSSES
    TO_SWITCH = MOVES | LANDS | SWITCHES
    LAST = MOVES | LANDS | ENDS
    SEARCHING = MOVES | LANDS | FREE


def has(kind: Count, trait: Kind) -> Flag:
    return kind & int(trait) != 0


def lands_on_switch(kind: Count) -> Flag:
    """Whether its target is the time of a timed switch."""
    return kind & int(Kind.SWITCHES | Kind.FREE) == int(Kind.SWITCHES)


class Place(NamedTuple):
    """Where a step lies in time."""

    t: Scalar
    h: Scalar
    piece: Count | None


class Row(NamedTuple):
    """The scalars of one step. With its starting state, they determine it."""

    t: Scalar
    h: Scalar
    kind: Count
    record: Record
    piece: Count | None
    """How many jumps lie behind it, if the solve has any."""
    end: Scalar | None
    """The time of its end to the last bit, if an action, `save_fn` or interpolation needs that."""
    event: Firing | None
    """What fires, if anything does."""
    held: Held | None
    saves: Count | None
    """How many save times it passes, if those are interpolated."""
    error: Scalar | None
    """The state's error estimate in tolerances, if derivatives are controlled."""

    @property
    def place(self) -> Place:
        return Place(self.t, self.h, self.piece)

    @property
    def modes(self) -> Modes | None:
        return self.held and self.held.modes

    @property
    def live(self) -> Flag:
        return self.kind != int(Kind.VOID)

    @property
    def moves(self) -> Flag:
        return has(self.kind, Kind.MOVES)

    @property
    def lands(self) -> Flag:
        return has(self.kind, Kind.LANDS)

    @property
    def fires(self) -> Flag:
        return has(self.kind, Kind.FIRES)

    @property
    def crosses(self) -> Flag:
        return has(self.kind, Kind.CROSSES)

    @property
    def slides(self) -> Flag:
        """Whether it ends at an event or a switch, at a time that a condition decides."""
        return has(self.kind, Kind.FIRES | Kind.SWITCHES) & has(self.kind, Kind.AT_ROOT)

    @property
    def restarts(self) -> Flag:
        """Whether the state or `f` may leap at its end."""
        return has(self.kind, Kind.FIRES | Kind.CROSSES | Kind.SWITCHES)

    @property
    def full_length(self) -> Flag:
        """Whether its length is `dt` or the controller's choice, and not the way to a target."""
        return self.live & ~self.lands
