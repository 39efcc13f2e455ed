"""The search for the length of the step that ends at the first event.

It is Chandrupatla's method: inverse quadratic interpolation where that is monotonic, and bisection
elsewhere. Lengths are positive. Each trial is an attempt of the time loop, so members of a `vmap`
search at their own times, and no second step is compiled.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._core import roundoff
from .._core.vector import Count, Flag, Moment, Scalar, select, zeros_like
from .conditions import EventFlags, PerEvent

TRIALS_PER_EVENT, MOST_TRIALS = 16, 256
"""The attempts set aside for each event, which takes about seven, and for a few that take bisection
all the way. Beyond these, trials count against `max_steps`."""
FINE_TRIALS = 4
"""The first trials, which have no minimum spacing. So a condition such as `t - 1` fires at exactly
one."""
FAILURE_RESOLUTION = 1 / 256
"""How closely a failure is located, when no zero is seen before it."""


class Trial(NamedTuple):
    """The conditions at the end of a step of length `h`."""

    h: Scalar
    heights: PerEvent
    reach: Scalar
    """The longest trial that passes at most the first root after it."""


class Bracket(NamedTuple):
    """Two lengths of the step, between which the first event lies."""

    near: Trial
    """The longest trial in which no condition has crossed."""
    far: Trial
    candidates: EventFlags
    """The conditions that have crossed at `far`."""
    failure: Count
    """What went wrong with the step to `far`, or zero. There are then no candidates."""
    next: Scalar
    """The length to try."""
    closed: Flag
    """Whether that step is to be kept. Without candidates, it only leads nearer to a zero."""
    grain: Scalar
    """The minimum spacing of trials."""
    trials: Count
    due: EventFlags
    """The candidates that fire at its end, whatever their values there."""
    induced: EventFlags
    """The due events that have no root there, and so take the time of their cause."""
    slack: Scalar
    """The roundoff in the time of the due events."""
    has_probed: Flag
    """Whether the next step, or the last, is a shorter one that looks for a dip in a fixed step."""

    @classmethod
    def closed_at(cls, h: Scalar, due: EventFlags, induced: EventFlags, slack: Scalar) -> "Bracket":
        """A closed bracket, for events that need no search."""
        here, count = Trial(h, jnp.zeros_like(due, h.dtype), h), jnp.zeros_like(h, jnp.int32)
        closed, rest = due.any(axis=-1), (due, induced, slack, count > 0)
        return cls(here, here, due, count, h, closed, 0 * h, count, *rest)

    @classmethod
    def idle(cls, like: EventFlags, time: Scalar) -> "Bracket":
        return cls.closed_at(*zeros_like((time, like, like, time)))

    @classmethod
    def opened(
        cls, near: Trial, far: Trial, crossed: EventFlags, failure: Count, end: Moment
    ) -> "Bracket":
        """The bracket of a whole step, in which some conditions have `crossed`."""
        guesses = far.h[..., None] * near.heights / (near.heights - far.heights)
        # A condition that is exactly zero may have been so for a while.
        earlier = far.h - roundoff.JUST_BEFORE(end.y) * far.h
        earlier -= roundoff.ON_SURFACE(end.t) * abs(end.t)
        guesses = jnp.where(far.heights == 0, earlier[..., None], guesses)
        bracket = cls.idle(crossed, far.h)._replace(
            near=near,
            far=far,
            candidates=crossed,
            failure=failure,
            grain=roundoff.EPS(end.y) * far.h,
        )
        return bracket._trying(guesses, jnp.zeros_like(bracket.closed))

    @property
    def ends_at_failure(self) -> Flag:
        return self.failure != 0

    @property
    def is_open(self) -> Flag:
        """Whether the search chooses the next step."""
        return self.candidates.any(axis=-1) | self.ends_at_failure | self.closed

    @property
    def has_arrival(self) -> Flag:
        """Whether the next step ends at an event."""
        return self.closed & self.candidates.any(axis=-1)

    @property
    def first(self) -> Count:
        """The candidate that fires first. Ties go in the order of the list."""
        return jnp.argmax(self.candidates, axis=-1).astype(jnp.int32)

    def is_for(self, events: Any) -> Flag:
        """Whether any of these events is a candidate."""
        return (self.candidates & events).any(axis=-1)

    def narrowed(self, new: Trial, crossed: EventFlags, failure: Count) -> "Bracket":
        """The bracket after one more trial."""
        past = crossed.any(axis=-1) | (failure != 0)
        near, far, dropped, opposite = select(
            past, (self.near, new, self.far, self.near), (new, self.far, self.near, self.far)
        )
        candidates, failure = select(past, (crossed, failure), (self.candidates, self.failure))
        # A zero is the root if the condition goes through it, or has only just come to it.
        proven = select(past, self.far.heights != 0, (self.trials == 0)[..., None])
        hit = (~candidates | ((far.heights == 0) & proven)).all(axis=-1) & ~self.ends_at_failure
        bracket = self._replace(
            near=near, far=far, candidates=candidates, failure=failure, trials=self.trials + 1
        )
        return bracket._trying(_interpolated(new, opposite, dropped), hit)

    def _trying(self, guesses: PerEvent, hit: Flag) -> "Bracket":
        near, far = self.near.h, self.far.h
        guesses = jnp.where(jnp.isfinite(guesses), guesses, (near + far)[..., None] / 2)
        earliest = jnp.where(self.candidates, guesses, jnp.inf).min(axis=-1)
        earliest = jnp.where(
            self.ends_at_failure, (near + far) / 2, jnp.fmin(earliest, self.near.reach)
        )
        hit = jnp.where(self.ends_at_failure, far - near <= FAILURE_RESOLUTION * near, hit)
        grain = jnp.where(self.trials < FINE_TRIALS, roundoff.EPS(far) * self.grain, self.grain)
        low, high = jnp.nextafter(near, far), jnp.nextafter(far, near)
        inside = jnp.clip(earliest, jnp.maximum(near + grain, low), jnp.minimum(far - grain, high))
        closed = hit | (far - near <= 3 * grain) | (low >= far)
        return self._replace(next=jnp.where(closed, far, inside), closed=closed)


def _interpolated(newest: Trial, opposite: Trial, dropped: Trial) -> PerEvent:
    """Each root by inverse quadratic interpolation, or NaN where that is not monotonic."""
    (a, fa), (b, fb), (c, fc) = ((x.h[..., None], x.heights) for x in (newest, opposite, dropped))
    place, height = (a - b) / (c - b), (fa - fb) / (fc - fb)
    monotonic = (height**2 < place) & ((1 - height) ** 2 < 1 - place)
    move = (b - a) * (fa / (fb - fa)) * (fc / (fb - fc)) + (c - a) * (fa / (fc - fa)) * (
        fb / (fc - fb)
    )
    return jnp.where(monotonic, a + move, jnp.nan)
