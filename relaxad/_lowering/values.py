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

from .._xla.barriers import barrier
from .._xla.tuning import (
    batches_calls,
    gathers_in_turn,
    is_for_xla,
    is_large,
    is_tuned,
    pairs_pulls,
    splits_entries,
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


def before_sum(terms: Array) -> Array:
    """Mark a long expression that is summed next. XLA is slow to fuse one into a reduction."""
    return barrier(terms) if is_tuned() and is_large(terms.size) else terms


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


def map_calls(function: Callable[[Any], Tree], arguments: Sequence[Any], length: int) -> list[Tree]:
    """Call a function of `length` operations on each argument, in one batch if that is faster."""
    if batches_calls(_size(arguments[0]), length):
        return in_one_batch(function, arguments)
    return list(map(function, arguments))


def prefers_one_batch(state: Any) -> bool:
    """Whether two passes through a step's stages are faster as one batch."""
    return pairs_pulls(_size(state))


def _size(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def prefers_split_entries(entries: int) -> bool:
    """Whether many states of this size are faster as one array for each entry."""
    return splits_entries(entries)


def sum_of_gathers(
    term: Callable[[Any], Tree], items: Sequence[Any], rows: int, entries: int
) -> Tree:
    """Add up `term(item)`, each of which gathers so many `rows` of so many `entries`."""

    def plus(total: Tree, item: Any) -> Tree:
        return jax.tree.map(operator.add, total, term(item))

    if not gathers_in_turn(rows * entries, entries):
        return functools.reduce(plus, items[1:], term(items[0]))
    zero = jax.tree.map(jnp.zeros_like, term(items[0]))
    return jax.lax.scan(lambda total, item: (plus(total, item), None), zero, stacked(items))[0]
