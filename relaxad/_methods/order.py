"""The order of a tableau, from Butcher's rooted trees."""

import functools
import math
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

RootedTree: TypeAlias = tuple["RootedTree", ...]
"""A tree is the sorted tuple of its root's subtrees."""

HIGHEST_ORDER = 9
TOLERANCE = 1e-6
"""Loose enough for coefficients typed with seven digits, or rounded to float32."""


def _grown(tree: RootedTree) -> set[RootedTree]:
    """The trees with one more node."""
    found = {tuple(sorted((*tree, ())))}
    for i, child in enumerate(tree):
        found |= {tuple(sorted((*tree[:i], new, *tree[i + 1 :]))) for new in _grown(child)}
    return found


@functools.cache
def _trees(nodes: int) -> frozenset[RootedTree]:
    return frozenset([()] if nodes == 1 else set().union(*map(_grown, _trees(nodes - 1))))


def order_of(a: Float[np.ndarray, "s s"], b: Float[np.ndarray, " s"]) -> int:
    """The largest `p`, up to `HIGHEST_ORDER`, for which all order conditions hold."""

    @functools.cache
    def measure(tree: RootedTree) -> tuple[Float[np.ndarray, " s"], int, int]:
        """The tree's stage weights, its number of nodes and its density."""
        children = [measure(child) for child in tree]
        weights = math.prod((a @ w for w, _, _ in children), start=np.ones_like(b))
        nodes = 1 + sum(n for _, n, _ in children)
        return weights, nodes, nodes * math.prod(density for _, _, density in children)

    for order in range(1, HIGHEST_ORDER + 1):
        for weights, _, density in map(measure, _trees(order)):
            if not abs(density * (b @ weights) - 1) <= order**2 * TOLERANCE:
                return order - 1
    return HIGHEST_ORDER
