"""The times of the timed switches. Their heights are linear in time, so none needs a search."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backends.constructs.control_flow import branch
from .._backends.constructs.members import anyone
from .._core.members import repeated, take
from .._core.model import Flips, Heights, Model, Modes
from .._core.vector import Count, Flag, Moment, Scalar, Vector, masked, zeros_like
from .._stepping.operands import Inputs

MOST_ROUNDS = 4
"""The most rounds that settle switches at one time. Each takes those nested one level deeper, and
any more take a step each."""


class Upcoming(NamedTuple):
    """The next timed switch."""

    t: Scalar
    lead: Count
    """Its surface, or -1 if there is none before `t1`."""
    flips: Flips
    """That surface, and all that stay at its time whatever the parameters are."""


def _times(model: Model, heading: Scalar, y: Vector) -> Heights:
    """When each surface is reached, if the modes stay. It is infinite for one that recedes."""
    assert model.functions.timed is not None
    heights = functools.partial(model.heights, model.functions.timed, y=jax.lax.stop_gradient(y))
    at_zero, rates = jax.jvp(heights, (jnp.zeros_like(heading),), (jnp.ones_like(heading),))
    nears = heading[..., None] * rates < 0
    return jnp.where(nears, -at_zero / jnp.where(nears, rates, 1), heading[..., None] * jnp.inf)


def time_of(model: Model, t: Scalar, y: Vector, *, heading: Scalar, lead: Count) -> Scalar:
    """The time of one surface, as a function of the parameters."""
    return take(_times(model, heading, y), lead)


class Timetable(NamedTuple):
    """Finds the next timed switch from the modes."""

    inputs: Inputs
    margin: float
    """The share of a time by which two ways to compute it differ."""
    movable: tuple[int, ...]
    """The parameters that the times depend on, and that may be differentiated."""

    def slack(self, t: Scalar) -> Scalar:
        return jax.lax.stop_gradient(self.margin * jnp.maximum(abs(t), abs(self.inputs.t0)))

    def passed(self, at: Moment, modes: Modes, flips: Flips) -> tuple[Modes, Upcoming]:
        """The modes after the `flips`, and the next switch.

        A switch that is set anew on its surface takes the side that it is heading for.
        """
        (group, heading), now = (self.inputs.model.functions.timed, self.inputs.heading), at.t
        assert group is not None

        def settle(given: tuple[Modes, Flips, Heights, Array]) -> tuple:
            modes, flips, _, rounds = given
            model = self.inputs.model.holding(modes)
            modes, changed = model.settled(group, at, flips, model.heights(group, *at))
            times = _times(model.holding(modes), heading, at.y)
            is_due = heading[..., None] * (times - now[..., None]) <= self.slack(now)[..., None]
            return modes, changed & ~flips & is_due, times, rounds + 1

        modes, _, times, _ = jax.lax.while_loop(
            lambda x: (x[3] == 0) | (anyone(x[1]) & (x[3] < MOST_ROUNDS)),
            settle,
            (modes, flips, jnp.zeros_like(flips, now.dtype), jnp.int32(0)),
        )
        return modes, self._first(modes, times, at.y)

    def _first(self, modes: Modes, times: Heights, y: Vector) -> Upcoming:
        heading, t1 = self.inputs.heading, self.inputs.t1
        lead = jnp.argmin(heading[..., None] * times, axis=-1).astype(jnp.int32)
        t = take(times, lead)
        is_lead = lead[..., None] == jnp.arange(times.shape[-1], dtype=jnp.int32)

        def ties(times: Heights) -> Flips:
            own = take(times, lead)
            return is_lead | (abs(times - own[..., None]) <= self.slack(own)[..., None])

        def stay_tied() -> Flips:
            """The ties that hold at nearby parameters too. Any other takes a step of no length."""
            model = jax.lax.stop_gradient(self.inputs.model).with_nearby(self.movable)
            return flips & ties(_times(model.at(model.nearby or {}).holding(modes), heading, y))

        exists: Flag = heading * (t1 - t) > self.slack(t1)
        flips = masked(exists, ties(times))
        if self.movable:
            flips = branch(flips & ~is_lead, stay_tied, flips)
        return Upcoming(jnp.where(exists, t, t1), jnp.where(exists, lead, -1), flips)

    def first(self, modes: Modes) -> tuple[Modes, Upcoming]:
        """The modes at the start, and the first switch. The given `modes` are live."""
        inputs, group = self.inputs, self.inputs.model.functions.timed
        assert group is not None
        never = repeated(jnp.zeros_like(inputs.t0, bool), group.size, inputs.t0.ndim)
        return self.passed(Moment(inputs.t0, zeros_like(inputs.y0)), modes, never)
