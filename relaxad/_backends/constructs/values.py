"""Constructs that say how values are used. None changes a result beyond roundoff."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..xla.barriers import barrier
from ..xla.tuning import (
    is_for_xla,
    is_large,
    is_tuned,
    unrolls_reduction,
)

Tree = TypeVar("Tree")


def shared(tree: Tree) -> Tree:
    """Mark values that several consumers read, so that they are computed once."""

    def keep(value: Array) -> Array:
        return barrier(value, on_any_xla=is_large(value.size) and jax.device_count() == 1)

    return jax.tree.map(keep, tree) if is_tuned() else tree


def rounded_once(tree: Tree) -> Tree:
    """Mark noisy values that decide several things, so that all of those see the same rounding."""
    keep = functools.partial(barrier, on_any_xla=is_tuned())
    return jax.tree.map(keep, tree) if is_for_xla() else tree


def partly_reduced(x: Array, rank: int, reduce: Callable[..., Array]) -> list[Array]:
    """Reduce the last `rank` axes to a few arrays, which the caller combines entry by entry."""
    leading, own = x.shape[: x.ndim - rank], x.shape[x.ndim - rank :]
    if not own or (leading and unrolls_reduction(math.prod(own))):
        return [x[(..., *index)] for index in np.ndindex(own)]
    return [reduce(x, axis=tuple(range(-rank, 0)))]


def stacked(trees: Sequence[Tree], axis: int = 0) -> Tree:
    """Join pytrees of one structure along a new axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis), *trees)


def in_one_batch(function: Callable[[Any], Tree], arguments: Sequence[Any]) -> list[Tree]:
    """Call the function on each argument, by one `vmap`."""
    results = jax.vmap(function)(stacked(arguments))
    return [jax.tree.map(operator.itemgetter(i), results) for i in range(len(arguments))]


def read_row(buffer: Array, index: Array) -> Array:
    """The row at an index that is not negative. One past the end reads the last."""
    return jax.lax.dynamic_index_in_dim(buffer, index, 0, False, allow_negative_indices=False)


def write_row(buffer: Array, row: Array, index: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(buffer, row, index, 0, allow_negative_indices=False)
