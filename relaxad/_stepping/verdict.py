"""What becomes of a step that has been taken and corrected."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp

from .._core.model import Flips, Modes
from .._core.vector import Count, Flag, Moment, Scalar, Vector
from .._methods.stages import Step
from .._relaxation.correction import Corrected, WarmStart
from .._results import Status, first_failure
from .clock import Clock
from .operands import Firing
from .plan import Problem
from .row import Kind, has
from .state import State
from .stops import Stop

if TYPE_CHECKING:
    from .events.crossings import Crossings
    from .events.event_list import EventState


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
    crossings: Crossings | None = None

    @property
    def reached(self) -> Moment:
        """Where it ends, before any action."""
        return Moment(self.end.t, self.corrected.y)

    @property
    def is_sound(self) -> Flag:
        """Whether it was taken and corrected without a failure."""
        return self.stop.active & (self.corrected.status == int(Status.successful))

    def overshoots(self, problem: Problem, state: State) -> Flag:
        """Whether `γ` has stretched it up to a target that it did not aim at."""
        if not problem.plan.timing.stretches:
            return jnp.zeros_like(self.stop.active)
        sign, distance = problem.inputs.heading, state.clock.until(self.stop.next_target)
        return ~self.stop.lands & (sign * self.duration >= sign * distance)


class Verdict(NamedTuple):
    """Whether a step is kept, and what the solver goes on from. Each feature may amend it."""

    kept: Flag
    """Only this lets a state be saved or become the next one."""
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
    events: EventState | None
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


def judge(problem: Problem, state: State, tried: Candidate) -> Verdict:
    """Keep a sound step that passes the step control's test, unless it overshoots a target."""
    stop, corrected = tried.stop, tried.corrected
    sound, overshoots = tried.is_sound, tried.overshoots(problem, state)
    verdict = Verdict(
        kept=sound & ~overshoots,
        rejected=jnp.zeros_like(sound),
        must_land=sound & overshoots,
        status=first_failure((~sound, corrected.status), otherwise=Status.running),
        kind=stop.kind,
        y=corrected.y,
        warm_start=corrected.warm,
        control=state.control,
        events=state.events,
        modes=state.modes,
        switches=state.switches,
    )
    verdict = problem.plan.control.judge(problem, state, tried, verdict)
    status = first_failure(
        (~state.running, state.status),
        (~stop.active, Status.max_steps_reached),
        (verdict.kept & has(stop.kind, Kind.ENDS), Status.successful),
        otherwise=verdict.status,
    )
    return verdict._replace(status=status)
