"""The conditions at one moment, with their rates and their roundoff."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._backends.constructs.values import stacked
from ..._core import roundoff
from ..._core.vector import Count, Moment, Scalar
from ..._methods import constraints
from ..operands import Inputs
from ..plan import Plan
from .conditions import EventFlags, PerEvent, with_gradient
from .watching import differences


class Evaluation(NamedTuple):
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
        """`h` is the length of the last step, which limits how well a time is known.

        `usual` is that of a full one.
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
            usual = jnp.minimum(abs(usual), abs(inputs.targets[..., -1] - inputs.t0))
            lag = jnp.maximum(roundoff.CLEAN(y) * usual, roundoff.TIME_GRAIN(t) * abs(t))
            model, lag = inputs.model, inputs.heading * lag
            # The velocity just ahead tells the side of one that leaves its surface with no speed.
            ahead = model.differential(model.velocity(window.clip(t + lag), y + lag * velocity))
            ahead += velocity - model.differential(velocity)
            value, slope, *rest = differences(model, Moment(t, y), ahead, lag)
            found.append([value, inputs.heading[..., None] * slope, *rest])
        value, slope, per_time, size = (jnp.concatenate(x, -1) for x in zip(*found, strict=True))
        noise = roundoff.ON_SURFACE(y) * (size + abs(slope * h[..., None]))
        noise += roundoff.ON_SURFACE(t) * (abs(slope) + abs(per_time)) * abs(t[..., None])
        noise, size = (jnp.where(jnp.isfinite(x), x, 0) for x in (noise, size))
        return cls(value, slope, noise + roundoff.underflow(y), size)

    @property
    def at_zero(self) -> EventFlags:
        return abs(self.values) <= self.noise
