"""Noticing that a condition may have gone through zero and back within an adaptive step."""

import jax.numpy as jnp

from ..._core.vector import Flag, Scalar
from .conditions import PerEvent
from .lookout import Lookout
from .sighting import Sighting

GAIN_MARGIN = 2
"""A condition may gain speed this much faster than it does over the step as a whole."""
SHORTEST_DETOUR, LONGEST_DETOUR = 0.25, 0.75
"""The shares of a step, in which a condition has turned, that the next one may have."""


def times_ahead(lookout: Lookout, seen: Sighting) -> tuple[PerEvent, PerEvent]:
    """How soon each condition may reach zero, from the start of the step and from its end."""
    if lookout.pace is None or seen.rates is None:
        never = jnp.full_like(seen.values, jnp.inf)
        return never, never
    first, last, like = lookout.pace.rates, seen.rates, seen.end.y
    gain = jnp.fmax(GAIN_MARGIN * (abs(last) - abs(first)) / seen.h[..., None], 0)
    return (
        lookout.time_to_zero(like, lookout.values, first, gain),
        lookout.time_to_zero(like, seen.values, last, gain),
    )


def detour(lookout: Lookout, seen: Sighting, ahead: PerEvent, is_detour: Flag) -> Scalar:
    """A shorter length, if a condition keeps its sign although a tangent at either end does not."""
    assert lookout.pace is not None and seen.rates is not None
    h, behind = seen.h[..., None], lookout.time_to_zero(seen.end.y, seen.values, -seen.rates)
    turns = (lookout.sides * lookout.pace.rates <= 0) & (behind < h)
    inside = jnp.clip(h - behind, SHORTEST_DETOUR * h, LONGEST_DETOUR * h)
    ahead = jnp.where(is_detour[..., None], jnp.inf, ahead)
    lengths = jnp.where(turns, jnp.minimum(inside, ahead), ahead)
    return jnp.where(lookout.sides * seen.values > 0, lengths, jnp.inf).min(axis=-1)
