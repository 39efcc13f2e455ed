"""The conditions at one moment, with their rates and their roundoff."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core import roundoff
from ..._core.occasional import Moment
from ..._core.vector import Count, Scalar
from ..._methods import constraints
from ..pieces import condition_time, window_of
from ..plan import Inputs, Plan, Sides
from .conditions import EventFlags, PerEvent, with_gradient
from .sides import guard


class Survey(NamedTuple):
    values: PerEvent
    slopes: PerEvent
    """Their rates in the direction of the solve. Zero where roundoff hides the sign."""
    noise: PerEvent
    sizes: PerEvent
    """Those of their terms in the state."""

    @classmethod
    def at(
        cls,
        plan: Plan,
        inputs: Inputs,
        piece: Count | None,
        at: Moment,
        h: Scalar,
        sides: Sides | None = None,
    ) -> "Survey":
        """`h` is the length of the steps nearby, which limits how well a time is known."""
        inputs, (t, y), h = jax.lax.stop_gradient((inputs, at, h))
        window, t = window_of(plan, inputs, piece), condition_time(plan, inputs, piece, t)
        now = guard(sides, window, window.clip(t))
        velocity = constraints.velocity(inputs.model, plan.linear_solver, now, y)

        def one(event: int) -> Survey:
            value, (per_time, gradient) = with_gradient(inputs.model, t, y, event=event)
            slope = inputs.heading * (per_time + gradient.dot(velocity))
            terms = abs(per_time) + abs(gradient).dot(abs(velocity))
            slope = jnp.where(abs(slope) > roundoff.NO_DEPARTURE(y) * terms, slope, 0)
            size = abs(gradient).dot(abs(y)).astype(t.dtype)
            noise = roundoff.ON_SURFACE(y) * (size + abs(slope * h))
            noise += roundoff.ON_SURFACE(t) * (abs(slope) + abs(per_time)) * abs(t)
            noise, size = (jnp.where(jnp.isfinite(x), x, 0) for x in (noise, size))
            return cls(value, slope, noise + roundoff.underflow(y), size)

        return jax.tree.map(lambda *x: jnp.stack(x, axis=-1), *map(one, range(len(plan.events))))

    @property
    def at_zero(self) -> EventFlags:
        return abs(self.values) <= self.noise
