"""The search for the length of the step that ends at the first event.

It is Chandrupatla's method: inverse quadratic interpolation where that is monotonic, and bisection
elsewhere. Lengths are positive. Each trial is an attempt of the time loop, so members of a `vmap`
search at their own times, and no second step is compiled.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ..._core import roundoff
from ..._core.vector import Count, Flag, Scalar, select, zeros_like
from .conditions import EventFlags, PerEvent

TRIALS_PER_EVENT, MOST_TRIALS = 16, 256
"""The attempts set aside for each event, which takes about seven, and for a few that take bisection
all the way. Beyond these, trials count against `max_steps`."""
FINE_TRIALS = 4
"""The first trials have no grain, so that a condition such as `t - 1` fires at exactly one."""


class Sample(NamedTuple):
    h: Scalar
    heights: PerEvent


class Bracket(NamedTuple):
    near: Sample
    """No condition has crossed here."""
    far: Sample
    suspects: EventFlags
    """The conditions that have crossed at `far`. There are none between searches."""
    next: Scalar
    """The length to try."""
    closed: Flag
    """Is that the event's?"""
    grain: Scalar
    """The least difference of lengths that means anything."""
    trials: Count

    @classmethod
    def at_once(cls, suspects: EventFlags, like: Sample) -> "Bracket":
        """For events that are due without a step."""
        here = zeros_like(like)
        return cls(
            here,
            here,
            suspects,
            here.h,
            suspects.any(-1),
            here.h,
            jnp.zeros_like(here.h, jnp.int32),
        )

    @classmethod
    def opened(cls, near: Sample, far: Sample, crossed: EventFlags, t: Scalar, y: Any) -> "Bracket":
        grain = roundoff.EPS(y) * far.h
        guesses = far.h[..., None] * near.heights / (near.heights - far.heights)
        # A condition that is exactly zero may have been so for a while.
        earlier = far.h - roundoff.JUST_BEFORE(y) * far.h - roundoff.ON_SURFACE(t) * abs(t)
        guesses = jnp.where(far.heights == 0, earlier[..., None], guesses)
        bracket = cls.at_once(crossed, far)._replace(near=near, far=far, grain=grain)
        return bracket._trying(guesses, jnp.zeros_like(bracket.closed))

    def narrowed(self, new: Sample, crossed: EventFlags) -> "Bracket":
        past = crossed.any(axis=-1)
        near, far, dropped, opposite = select(
            past, (self.near, new, self.far, self.near), (new, self.far, self.near, self.far)
        )
        suspects = select(past, crossed, self.suspects)
        # A zero is the root if the condition goes through it, or has only just come to it.
        proven = select(past, self.far.heights != 0, (self.trials == 0)[..., None])
        hit = (~suspects | ((far.heights == 0) & proven)).all(axis=-1)
        bracket = self._replace(near=near, far=far, suspects=suspects, trials=self.trials + 1)
        return bracket._trying(_interpolated(new, opposite, dropped), hit)

    def _trying(self, guesses: PerEvent, hit: Flag) -> "Bracket":
        near, far = self.near.h, self.far.h
        guesses = jnp.where(jnp.isfinite(guesses), guesses, (near + far)[..., None] / 2)
        earliest = jnp.where(self.suspects, guesses, jnp.inf).min(axis=-1)
        grain = jnp.where(self.trials < FINE_TRIALS, roundoff.EPS(far) * self.grain, self.grain)
        low, high = jnp.nextafter(near, far), jnp.nextafter(far, near)
        inside = jnp.clip(earliest, jnp.maximum(near + grain, low), jnp.minimum(far - grain, high))
        closed = hit | (far - near <= 3 * grain) | (low >= far)
        return self._replace(next=jnp.where(closed, far, inside), closed=closed)


def _interpolated(newest: Sample, opposite: Sample, dropped: Sample) -> PerEvent:
    """NaN where the three points do not lie on a monotonic parabola."""
    (a, fa), (b, fb), (c, fc) = ((x.h[..., None], x.heights) for x in (newest, opposite, dropped))
    place, height = (a - b) / (c - b), (fa - fb) / (fc - fb)
    monotonic = (height**2 < place) & ((1 - height) ** 2 < 1 - place)
    move = (b - a) * (fa / (fb - fa)) * (fc / (fb - fc)) + (c - a) * (fa / (fc - fa)) * (
        fb / (fc - fb)
    )
    return jnp.where(monotonic, a + move, jnp.nan)
