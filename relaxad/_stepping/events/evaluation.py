"""The conditions at one moment, with their rates and their roundoff."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core import roundoff
from ..._core.vector import Count, Moment, Scalar
from ..._lowering.values import stacked
from ..._methods import constraints
from ..operands import Inputs, Sides
from ..plan import Plan
from .conditions import EventFlags, PerEvent, with_gradient
from .sides import guard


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
        sides: Sides | None = None,
    ) -> "Evaluation":
        """`h` is the length of the steps nearby, which limits how well a time is known."""
        inputs, (t, y), h = jax.lax.stop_gradient((inputs, at, h))
        window, t = plan.jumps.window(inputs, piece), plan.jumps.condition_time(inputs, piece, t)
        now = guard(sides, window, window.clip(t))
        velocity = constraints.velocity(inputs.model, plan.linear_solver, now, y)

        def one(event: int) -> Evaluation:
            value, (per_time, gradient) = with_gradient(inputs.model, t, y, event=event)
            slope = inputs.heading * (per_time + gradient.dot(velocity))
            terms = abs(per_time) + abs(gradient).dot(abs(velocity))
            slope = jnp.where(abs(slope) > roundoff.NO_DEPARTURE(y) * terms, slope, 0)
            size = abs(gradient).dot(abs(y)).astype(t.dtype)
            noise = roundoff.ON_SURFACE(y) * (size + abs(slope * h))
            noise += roundoff.ON_SURFACE(t) * (abs(slope) + abs(per_time)) * abs(t)
            noise, size = (jnp.where(jnp.isfinite(x), x, 0) for x in (noise, size))
            return cls(value, slope, noise + roundoff.underflow(y), size)

        return stacked(list(map(one, range(len(plan.events.triggers)))), axis=-1)

    @property
    def at_zero(self) -> EventFlags:
        return abs(self.values) <= self.noise
