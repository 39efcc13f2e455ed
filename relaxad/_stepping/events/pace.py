"""Keeping adaptive steps short enough to follow the conditions.

A state at rest has no error, so its steps would grow past any number of changes of sign.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._core.vector import Flag, Scalar
from .conditions import PerEvent

MOST_GROWTH, MOST_SHRINKING = 1.5, 0.5
"""A sine has no curvature at its zeros, and roundoff has any, so no one estimate is trusted."""


class Pace(NamedTuple):
    longest: Scalar
    """The bound on the next step."""
    estimate: Scalar
    """The last `√(|g| / |g''|)`: for a sine, the time that it takes to turn by one radian."""
    last_h: Scalar
    rates: PerEvent
    """Those of the conditions, where the next step starts."""

    @classmethod
    def unbounded(cls, rates: PerEvent) -> "Pace":
        never = jnp.full_like(rates[..., 0], jnp.inf)
        return cls(never, never, jnp.zeros_like(never), rates)

    def restarted(self, rates: PerEvent) -> "Pace":
        return self._replace(last_h=jnp.zeros_like(self.last_h), rates=rates)

    def after(
        self, h: Scalar, full_length: Flag, sizes: PerEvent, turns: PerEvent, rates: PerEvent
    ) -> "Pace":
        """`turns` are the changes of slope from the last step to this one."""
        squares = jnp.where(turns == 0, jnp.inf, sizes / abs(turns)).min(axis=-1)
        estimate = jnp.fmax(jnp.sqrt(squares * (h + self.last_h) / 2), MOST_SHRINKING * h)
        longest = jnp.minimum(estimate, MOST_GROWTH * self.estimate)
        return Pace(
            jnp.where(full_length, longest, self.longest),
            jnp.where(full_length, estimate, self.estimate),
            h,
            rates,
        )
