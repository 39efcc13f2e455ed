"""XLA copies a computation that it thinks cheap into each consumer. These barriers stop that."""

from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from .sizes import is_large
from .switch import is_tuned

Tree = TypeVar("Tree")
_OLDER_XLA = jax.__version_info__ < (0, 11)
"""Its CPU backend fuses through barriers, but not through a call."""


def computed_once(tree: Tree) -> Tree:
    """Keep these values in memory, so that their consumers do not each recompute them."""
    return jax.tree.map(jax.lax.optimization_barrier, tree) if is_tuned() else tree


def computed_before_sum(terms: Array) -> Array:
    """XLA's CPU reductions are slow to fuse a long expression into."""
    return computed_once(terms) if is_large(terms.size) else terms


def _through_call(tree: Tree) -> Tree:
    with set_xla_metadata(inlineable="false"):
        return jax.jit(lambda x: x)(tree)


def rounded_once(tree: Tree) -> Tree:
    """`computed_once` for noisy values that decide several things: each copy rounds its own way."""
    return _through_call(tree) if _OLDER_XLA and is_tuned() else computed_once(tree)


def stage_computed_once(tree: Tree) -> Tree:
    """`computed_once`, also for the older XLA, which would recompute each stage in the next."""

    def keep(value: Array) -> Array:
        if _OLDER_XLA and is_large(value.size) and jax.device_count() == 1:
            return _through_call(value)
        return computed_once(value)

    return jax.tree.map(keep, tree) if is_tuned() else tree
