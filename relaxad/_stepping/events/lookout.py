"""Which side of zero each condition is on, and when it has crossed.

A condition that is zero where a trajectory starts is *leaving*: its value is noise, and its rate
tells its side. So a ball is above the floor just after a bounce, however short the next one is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._core import roundoff
from ..._core.vector import Flag, Scalar
from ..plan import Plan
from .conditions import EventFlags, PerEvent, Survey
from .pace import Pace

CLEARANCE = 16
"""A condition has left zero once its rate has carried it this many times its noise."""


class Lookout(NamedTuple):
    values: PerEvent
    sides: PerEvent
    """One or minus one, or zero for a condition that has not shown its side."""
    slopes: PerEvent
    margins: PerEvent
    """The noise of a condition that is leaving, and zero for any other."""
    peaks: PerEvent
    own: EventFlags
    """Was it put at zero by its own event?"""
    pace: Pace | None

    @classmethod
    def start(cls, survey: Survey, pace: Pace | None) -> "Lookout":
        values, slopes, noise = survey
        leaving = abs(values) <= noise
        sides, margins = jnp.sign(jnp.where(leaving, slopes, values)), jnp.where(leaving, noise, 0)
        return cls(values, sides, slopes, margins, abs(values), jnp.zeros_like(leaving), pace)

    @property
    def is_finite(self) -> Flag:
        return jnp.isfinite(self.values).all(axis=-1)

    @property
    def leaving(self) -> EventFlags:
        return self.margins > 0

    def heights(self, values: PerEvent, h: Scalar) -> PerEvent:
        """Positive until the crossing. A leaving condition is divided by `h`, which drops its root
        at the start."""
        h = h[..., None]
        rates = jnp.where(h > 0, values / h, self.slopes)
        return self.sides * jnp.where(self.leaving, rates, values)

    def is_within_noise(self, time: PerEvent) -> EventFlags:
        """Has a leaving condition had too little time to get clear of zero?"""
        return self.leaving & (abs(self.slopes) * time <= CLEARANCE * self.margins)

    def watched(self, plan: Plan, values: PerEvent, h: Scalar) -> EventFlags:
        """The conditions that would fire if they had these values after a step, and had crossed."""
        directions = np.array([event.direction for event in plan.events], values.dtype)
        rate, mean = abs(self.slopes), self.heights(values, h)
        # One that starts at zero and turns back within its noise has only been leaving.
        faint = (mean < 0) & self.is_within_noise(h[..., None] * rate / (rate - mean)) & ~self.own
        return (self.sides != 0) & (directions != self.sides) & ~faint

    def are_past(self, values: PerEvent, suspects: EventFlags) -> EventFlags:
        """`suspects` are known to cross within the step, so their noise is no excuse."""
        return self.sides * values <= -jnp.where(suspects, 0, self.margins)

    def after_step(
        self, values: PerEvent, h: Scalar, watched: EventFlags, full_length: Flag
    ) -> "Lookout":
        length = h[..., None]
        left = (abs(values) > self.margins) | ~self.is_within_noise(length)
        # A crossing that has not fired yet is still to do so.
        holds = ~left | (watched & (self.sides * values <= 0))
        slopes = jnp.where(left & (length > 0), (values - self.values) / length, self.slopes)
        peaks = jnp.maximum(self.peaks, abs(values))
        sizes = jnp.maximum(abs(values), abs(self.values)) + roundoff.CONTINUOUS(peaks) * peaks
        return Lookout(
            values,
            jnp.where(holds, self.sides, jnp.sign(values)),
            slopes,
            jnp.where(left, 0, self.margins),
            peaks,
            self.own,
            self.pace and self.pace.after(h, full_length, sizes, slopes - self.slopes),
        )

    def after_action(
        self,
        survey: Survey,
        fired: EventFlags,
        crossed: EventFlags,
        watched: EventFlags,
        jump: PerEvent,
    ) -> tuple["Lookout", EventFlags]:
        """Also returns the events that tie with the one that `fired`, and so are due at once.

        What an action does to a condition is no crossing. `jump` is the least value that is not
        what the search left of a zero.
        """
        values, slopes, noise = survey
        noise += jnp.where(crossed, jnp.minimum(2 * abs(self.values), jump), self.margins)
        at_zero = abs(values) <= noise
        still_past = crossed & (at_zero | (self.sides * values <= 0))
        arriving = watched & at_zero & ~self.leaving & (self.sides * slopes < 0)
        due = ~fired & (still_past | arriving)
        fresh = Lookout.start(Survey(values, slopes, jnp.where(due, 0, noise)), self.pace)
        return fresh._replace(
            sides=jnp.where(due, self.sides, fresh.sides),
            peaks=jnp.maximum(self.peaks, fresh.peaks),
            own=fired | (self.own & self.leaving),
            pace=self.pace and self.pace._replace(last_h=jnp.zeros_like(self.pace.last_h)),
        ), due
