"""From `jump_ts` and the times of each `Event.at`, as given, to the times that steps land on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import roundoff
from .._stepping.operands import Firing
from .numbers import narrowest


def in_order(
    jumps: Float[Array, " jumps"], t0: Float[Array, ""], t1: Float[Array, ""]
) -> Float[Array, " jumps"]:
    """The distinct times strictly inside the interval, as the solve meets them, and then `t1`s."""
    sign = jnp.where(t1 < t0, -1, jnp.ones_like(t0))
    inside = (sign * jumps > sign * t0) & (sign * jumps < sign * t1)
    places = jnp.where(inside, jax.lax.stop_gradient(sign * jumps), jnp.inf)
    ordered = jnp.sort(places)
    distinct = jnp.sort(jnp.where(jnp.diff(ordered, append=jnp.inf) > 0, ordered, jnp.inf))

    # Nothing tells which of two equal times `f` follows, so they share the derivative.
    used = jnp.where(inside, jumps, 0)
    shares = jnp.stack([used - jax.lax.stop_gradient(used), jnp.ones_like(used)], axis=1)
    group = jnp.searchsorted(distinct, places)
    change, copies = jax.ops.segment_sum(shares, group, len(jumps)).T
    return jnp.where(distinct < jnp.inf, sign * distinct + change / jnp.maximum(copies, 1), t1)


def with_listed(
    jumps: Float[Array, " jumps"] | None,
    listed: dict[int, Array],
    t0: Float[Array, ""],
    t1: Float[Array, ""],
) -> tuple[Float[Array, " all"], Firing]:
    """`in_order` for both, and what fires at each and at `t1`. At one time, a jump comes first."""
    groups = listed if jumps is None else {-1: jumps} | listed
    times, sign = jnp.concatenate(list(groups.values())), jnp.where(t1 < t0, -1, jnp.ones_like(t0))
    which = np.concatenate([np.full(len(x), i, np.int32) for i, x in groups.items()])
    index = np.concatenate([np.arange(len(x), dtype=np.int32) for x in groups.values()])
    inside = (sign * times >= sign * t0) & (sign * times < sign * t1)
    places = jnp.where(inside, jax.lax.stop_gradient(sign * times), jnp.inf)
    rows = places, jnp.where(inside, times, t1), jnp.where(inside, which, -1), jnp.asarray(index)
    _, times, which, index = jax.lax.sort(jnp.broadcast_arrays(*rows), is_stable=True)
    return times, Firing(jnp.pad(which, (0, 1), constant_values=-1), jnp.pad(index, (0, 1)))


def margin(jump_ts: Any) -> float:
    """The share of a time by which stages keep off a jump. `f` compares in the jump's precision."""
    return roundoff.JUMP_MARGIN(np.zeros((), narrowest(jump_ts)))
