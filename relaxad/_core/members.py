"""Buffers and cotangents under `vmap`, where each member is at a place of its own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backends.constructs.values import read_row, write_row
from .model import Span, Varied
from .vector import Count, Flag, Tree, masked, only_first, select


def vmapped(function: Callable, depth: int) -> Callable:
    """The function mapped over so many leading axes."""
    for _ in range(depth):
        function = jax.vmap(function)
    return function


def mapped(function: Callable, out_axes: Any = 0) -> Callable:
    """`jax.vmap`, but a batch of one needs no batching rule, which a user's callback may lack."""

    def restored(axis: int | None, part: Any) -> Any:
        return part if axis is None else jax.tree.map(lambda x: jnp.expand_dims(x, axis), part)

    def each(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) != 1:
            return jax.vmap(function, out_axes=out_axes)(*arguments)
        result = function(*jax.tree.map(lambda x: jax.lax.squeeze(x, (0,)), arguments))
        return jax.tree.map(restored, out_axes, result, is_leaf=lambda x: x is None)

    return each


def take(buffers: Tree, index: Count) -> Tree:
    """Read each member's entry `index`."""
    read = vmapped(read_row, index.ndim)
    return jax.tree.map(lambda buffer: read(buffer, index), buffers)


def gather(buffers: Tree, indices: Count) -> Tree:
    """`take`, for a row of indices for each member."""
    read = vmapped(
        lambda x, i: x.at[i].get(mode="promise_in_bounds", wrap_negative_indices=False),
        indices.ndim - 1,
    )
    return jax.tree.map(lambda buffer: read(buffer, indices), buffers)


def put(buffers: Tree, index: Count, values: Tree) -> Tree:
    write = vmapped(write_row, index.ndim)
    return jax.tree.map(lambda buffer, value: write(buffer, value, index), buffers, values)


def repeated(values: Tree, entries: int, axis: int) -> Tree:
    """Buffers of `entries` copies of `values`, along a new axis."""

    def repeat(value: Array) -> Array:
        shape = (*value.shape[:axis], entries, *value.shape[axis:])
        return jnp.broadcast_to(jnp.expand_dims(value, axis), shape)

    return jax.tree.map(repeat, values)


def any_per_value(flags: Flag, span: Span) -> Flag:
    """For each value of a parameter, whether any member that reads it is flagged."""
    return flags.any(axis=tuple(axis for axis, differs in enumerate(span) if not differs))


def borrowed(owners: Flag, value: Array, span: Span) -> Array:
    """`value`, with that of the first of the `owners` wherever none of them reads it."""
    if not any(span):
        return value
    # A sum, because indexing would gather a sharded ensemble.
    donor = any_per_value(only_first(owners), span)
    copy = masked(donor, value).sum(tuple(range(sum(span))), keepdims=True)
    return select(any_per_value(owners, span), value, jnp.zeros_like(value) + copy)


def for_each_member(values: Array, span: Span) -> Array:
    """From one number for each value of a parameter to one that broadcasts to the members."""
    return jnp.expand_dims(values, [axis for axis, differs in enumerate(span) if not differs])


def only_from(members: Flag, cotangents: Varied, spans: tuple[Span, ...]) -> Varied:
    """Zero the cotangents to which none of `members` contributes."""
    return {i: masked(any_per_value(members, spans[i]), bar) for i, bar in cotangents.items()}
