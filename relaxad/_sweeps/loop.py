"""The time loop that all sweeps run in, and the per-member buffers they fill."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._vector import Count, Tree
from .plan import Inputs, Plan
from .progress import Bar

CHUNK = 4
"""Steps per `scan`. Those past the end are void, so a longer chunk wastes more."""


def time_loop(
    plan: Plan,
    label: str,
    step: Callable[[Any], Any],
    state: Tree,
    unfinished: Callable[[Tree], Bool[Array, ""]],
    fraction_done: Callable[[Tree], Float[Array, ""]],
    around_chunk: Callable[[Callable, Tree], Tree] = lambda scan, state: scan(state),
) -> Tree:
    """Scan `step` in chunks while `unfinished`, so that cost follows the steps taken.

    `around_chunk(scan, state)` may keep a part of the state out of the scan.
    """

    def scan(state: Any) -> Any:
        return jax.lax.scan(lambda state, _: (step(state), None), state, length=CHUNK)[0]

    def chunk(state: Tree) -> Tree:
        return around_chunk(scan, state)

    if not plan.progress:
        return jax.lax.while_loop(unfinished, chunk, state)

    bar = Bar(label)

    def reporting(carry: tuple[Tree, Any]) -> tuple[Tree, Any]:
        state = chunk(carry[0])
        return state, bar.advance(carry[1], fraction_done(state), ~unfinished(state))

    return jax.lax.while_loop(lambda carry: unfinished(carry[0]), reporting, (state, bar.start))[0]


def _per_member(function: Callable, index: Count) -> Callable:
    for _ in range(index.ndim):
        function = jax.vmap(function)
    return function


def take(buffers: Tree, index: Count) -> Tree:
    """Each member's entry `index` of buffers laid out as (members, entries, state)."""
    read = _per_member(lambda x, i: jax.lax.dynamic_index_in_dim(x, i, keepdims=False), index)
    return jax.tree.map(lambda buffer: read(buffer, index), buffers)


def put(buffers: Tree, index: Count, values: Tree) -> Tree:
    write = _per_member(lambda x, v, i: jax.lax.dynamic_update_index_in_dim(x, v, i, 0), index)
    return jax.tree.map(lambda buffer, value: write(buffer, value, index), buffers, values)


def repeated(values: Tree, entries: int, axis: int) -> Tree:
    """Buffers of `entries` copies of `values`, along a new axis."""

    def repeat(value: Array) -> Array:
        shape = (*value.shape[:axis], entries, *value.shape[axis:])
        return jnp.broadcast_to(jnp.expand_dims(value, axis), shape)

    return jax.tree.map(repeat, values)


def target_at(plan: Plan, targets: Any, saved: Count) -> Array:
    """The next time to land on: a save time while any is left, then `t1`."""
    return take(targets, saved) if plan.saves == "times" else targets[..., -1]


def heading(inputs: Inputs) -> Array:
    """One for a solve forward in time, minus one for a solve backward."""
    return jnp.where(inputs.targets[..., -1] < inputs.t0, -1, jnp.ones_like(inputs.t0))
