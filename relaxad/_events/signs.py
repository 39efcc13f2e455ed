"""Which side of zero each condition is on, and when it has crossed.

A condition that is zero where a trajectory starts is *leaving*: its value is noise, and its rate
tells its side. So a ball is above the floor just after a bounce, however short the next one is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._core import roundoff
from .._core.vector import Flag, Scalar
from .._stepping.plan import Plan
from .conditions import EventFlags, PerEvent, traits
from .evaluation import Evaluation

CLEARANCE = 16
"""How many times its noise a condition must have moved to count as having left zero."""


MOST_GROWTH, MOST_SHRINKING = 1.5, 0.5
"""The limits on the change of the step bound. No one estimate is trusted: a sine has no curvature
at its zeros, and roundoff has any."""


class StepBound(NamedTuple):
    """Keeps adaptive steps short enough to follow the conditions.

    A state at rest has no error, so its steps would grow past any number of changes of sign.
    """

    longest: Scalar
    """The bound on the next step."""
    estimate: Scalar
    """The last `√(|g| / |g''|)`: for a sine, the time that it takes to turn by one radian."""
    last_h: Scalar

    @classmethod
    def unbounded(cls, like: Scalar) -> "StepBound":
        never = jnp.full_like(like, jnp.inf)
        return cls(never, never, jnp.zeros_like(never))

    def restarted(self) -> "StepBound":
        return self._replace(last_h=jnp.zeros_like(self.last_h))

    def after(self, h: Scalar, full_length: Flag, sizes: PerEvent, turns: PerEvent) -> "StepBound":
        """Update the bound. `turns` are the changes of slope from the last step to this one."""
        squares = jnp.where(turns == 0, jnp.inf, sizes / abs(turns)).min(axis=-1)
        estimate = jnp.fmax(jnp.sqrt(squares * (h + self.last_h) / 2), MOST_SHRINKING * h)
        longest = jnp.minimum(estimate, MOST_GROWTH * self.estimate)
        return StepBound(
            jnp.where(full_length, longest, self.longest),
            jnp.where(full_length, estimate, self.estimate),
            h,
        )


class SignTracker(NamedTuple):
    """What is known of each condition where the next step starts."""

    values: PerEvent
    sides: PerEvent
    """One or minus one, or zero for a condition that has not shown its side."""
    slopes: PerEvent
    """Their mean rates over the last step."""
    rates: PerEvent
    margins: PerEvent
    """The noise of a condition that is leaving, and zero for any other."""
    peaks: PerEvent
    own: EventFlags
    """Whether a condition was put at zero by its own event."""
    step_bound: StepBound | None

    @classmethod
    def start(
        cls, plan: Plan, evaluation: Evaluation, step_bound: StepBound | None
    ) -> "SignTracker":
        (values, slopes, noise, _), leaving = evaluation, evaluation.at_zero
        sides, margins = jnp.sign(jnp.where(leaving, slopes, values)), jnp.where(leaving, noise, 0)
        # An eager event at rest on its zero must not drift past it.
        sides = jnp.where((sides == 0) & traits(plan, "eager"), -_directions(plan, values), sides)
        step_bound = None if step_bound is None else step_bound.restarted()
        own = jnp.zeros_like(leaving)
        return cls(values, sides, slopes, slopes, margins, abs(values), own, step_bound)

    @property
    def is_finite(self) -> Flag:
        return jnp.isfinite(self.values).all(axis=-1)

    @property
    def leaving(self) -> EventFlags:
        return self.margins > 0

    def armed(self, plan: Plan) -> EventFlags:
        """The conditions that would fire if they changed their sides."""
        return (self.sides != 0) & (_directions(plan, self.sides) != self.sides)

    def eagerly_due(self, plan: Plan) -> EventFlags:
        return traits(plan, "eager") & (self.sides == _directions(plan, self.sides))

    def lifted(self, plan: Plan, values: PerEvent, candidates: EventFlags) -> PerEvent:
        """The values, shifted so that a switch at rest must move by its noise to cross.

        Once it is known to cross, either way counts. A tableau with weights of both signs takes it
        back and forth, and only its first move is the true one.
        """
        if not plan.events.num_switches:
            return values
        rests = traits(plan, "is_switch") & self.leaving & (self.slopes == 0)
        return jnp.where(rests, jnp.where(candidates, -abs(values), values) + self.margins, values)

    def heights(self, values: PerEvent, h: Scalar) -> PerEvent:
        """The distances to the crossings, which are positive before them.

        A leaving condition is divided by `h`, which drops its root at the start.
        """
        h = h[..., None]
        rates = jnp.where(h > 0, values / h, self.slopes)
        return self.sides * jnp.where(self.leaving, rates, values)

    def time_to_zero(
        self, like: Any, values: PerEvent, slopes: PerEvent, gain: PerEvent | float = 0.0
    ) -> PerEvent:
        """The time to just past zero, or infinity if it recedes. Its speed grows by `gain`."""
        distance = abs(values) + roundoff.ACCURATE(like) * self.peaks
        approaches = ~self.leaving & (self.sides * slopes < 0) & (distance > 0)
        steady = distance / abs(slopes)
        time = 2 * steady / (1 + jnp.sqrt(1 + 2 * steady * gain / abs(slopes)))
        return jnp.where(approaches, time, jnp.inf)

    def is_within_noise(self, time: PerEvent) -> EventFlags:
        """Whether a leaving condition has had too little time to get clear of zero."""
        return self.leaving & (abs(self.slopes) * time <= CLEARANCE * self.margins)

    def watched(self, plan: Plan, values: PerEvent, h: Scalar) -> EventFlags:
        """The conditions that would fire if they had these values after a step, and had crossed."""
        rate, mean = abs(self.slopes), self.heights(values, h)
        # One that starts at zero and turns back within its noise has only been leaving.
        faint = (mean < 0) & self.is_within_noise(h[..., None] * rate / (rate - mean))
        return self.armed(plan) & (~faint | self.own | traits(plan, "eager"))

    def are_past(self, values: PerEvent, candidates: EventFlags) -> EventFlags:
        """Which conditions have crossed, by more than their noise unless they are `candidates`."""
        return self.sides * values <= -jnp.where(candidates, 0, self.margins)

    def after_step(
        self,
        values: PerEvent,
        rates: PerEvent,
        h: Scalar,
        watched: EventFlags,
        full_length: Flag,
    ) -> "SignTracker":
        """The signs at the end of a step that is kept."""
        length = h[..., None]
        left = (abs(values) > self.margins) | ~self.is_within_noise(length)
        # A condition keeps its side until its crossing has fired.
        holds = ~left | (watched & (self.sides * values <= 0))
        slopes = jnp.where(left & (length > 0), (values - self.values) / length, self.slopes)
        peaks = jnp.maximum(self.peaks, abs(values))
        sizes = jnp.maximum(abs(values), abs(self.values)) + roundoff.CONTINUOUS(peaks) * peaks
        step_bound = self.step_bound
        if step_bound is not None:
            step_bound = step_bound.after(h, full_length, sizes, slopes - self.slopes)
        sides, margins = jnp.where(holds, self.sides, jnp.sign(values)), self.margins * ~left
        return SignTracker(values, sides, slopes, rates, margins, peaks, self.own, step_bound)


def _directions(plan: Plan, like: PerEvent) -> Any:
    return traits(plan, "direction").astype(like.dtype)
