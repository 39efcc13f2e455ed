"""The conditions at one moment, with their rates and their roundoff."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._backends.constructs.values import stacked
from .._core import roundoff
from .._core.model import Heights, Model
from .._core.vector import Count, Moment, Scalar, Vector, with_uneven_signs
from .._methods import constraints
from .._stepping.operands import Inputs
from .._stepping.plan import Plan
from .conditions import EventFlags, PerEvent, with_gradient


class Evaluation(NamedTuple):
    """The values of the conditions at one moment."""

    values: PerEvent
    slopes: PerEvent
    """Their rates in the direction of the solve. Zero where roundoff hides the sign."""
    noise: PerEvent
    sizes: PerEvent
    """The sizes of their terms in the state."""

    @classmethod
    def at(
        cls,
        plan: Plan,
        inputs: Inputs,
        piece: Count | None,
        at: Moment,
        h: Scalar,
        usual: Scalar,
    ) -> "Evaluation":
        """Evaluate the conditions. `h` is the last step's length, and `usual` that of a full step.

        The first limits how well a time is known.
        """
        inputs, (t, y), h, usual = jax.lax.stop_gradient((inputs, at, h, usual))
        window, t = plan.jumps.window(inputs, piece), plan.jumps.condition_time(inputs, piece, t)
        velocity = constraints.velocity(inputs.model, plan.linear_solver, window.clip(t), y)

        def one(event: int) -> list[Scalar]:
            value, (per_time, gradient) = with_gradient(inputs.model, t, y, event=event)
            slope = inputs.heading * (per_time + gradient.dot(velocity))
            terms = abs(per_time) + abs(gradient).dot(abs(velocity))
            slope = jnp.where(abs(slope) > roundoff.NO_DEPARTURE(y) * terms, slope, 0)
            return [value, slope, per_time, abs(gradient).dot(abs(y)).astype(t.dtype)]

        each = list(map(one, range(len(plan.events.triggers))))
        found = [stacked(each, axis=-1)] if each else []
        if plan.events.num_switches:
            usual = jnp.minimum(abs(usual), abs(inputs.t1 - inputs.t0))
            lag = jnp.maximum(roundoff.CLEAN(y) * usual, roundoff.TIME_GRAIN(t) * abs(t))
            model, lag = inputs.model, inputs.heading * lag
            # The velocity just ahead tells the side of one that leaves its surface with no speed.
            ahead = model.differential(model.velocity(window.clip(t + lag), y + lag * velocity))
            ahead += velocity - model.differential(velocity)
            value, slope, *rest = _differences(model, Moment(t, y), ahead, lag)
            found.append([value, inputs.heading[..., None] * slope, *rest])
        value, slope, per_time, size = (jnp.concatenate(x, -1) for x in zip(*found, strict=True))
        noise = roundoff.ON_SURFACE(y) * (size + abs(slope * h[..., None]))
        noise += roundoff.ON_SURFACE(t) * (abs(slope) + abs(per_time)) * abs(t[..., None])
        noise, size = (jnp.where(jnp.isfinite(x), x, 0) for x in (noise, size))
        return cls(value, slope, noise + roundoff.underflow(y), size)

    @property
    def at_zero(self) -> EventFlags:
        return abs(self.values) <= self.noise


def _differences(model: Model, at: Moment, velocity: Vector, lag: Scalar) -> list[Heights]:
    """The watched switches' heights, their rates, those in time alone, and their terms' sizes.

    They come from differences, so that a plain solve needs no derivative of `f`.
    """
    (t, y), group, share = at, model.functions.watched, roundoff.CLEAN(at.y)
    assert group is not None
    points = [at, Moment(t + lag, y + lag * velocity), Moment(t + lag, y)]
    # Two patterns, since either may cancel in a difference of two entries.
    points += [Moment(t, y + share * with_uneven_signs(y, i)) for i in (1, 2)]
    heights, *others = jax.lax.map(lambda x: model.heights(group, *x), stacked(points))
    rate, per_time, first, second = (x - heights for x in others)
    sizes = jnp.maximum(abs(first), abs(second)) / share
    rate = jnp.where(abs(rate) > roundoff.ON_SURFACE(y) * sizes, rate, 0)
    return [heights, rate / lag[..., None], per_time / lag[..., None], sizes]
