"""The order of a tableau, from Butcher's rooted trees."""

import functools
import itertools
import math
from collections.abc import Sequence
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
def _trees(nodes: int) -> tuple[RootedTree, ...]:
    return ((),) if nodes == 1 else tuple(sorted(set().union(*map(_grown, _trees(nodes - 1)))))


def order_conditions(
    matrices: Sequence[Float[np.ndarray, "s s"]], order: int
) -> tuple[Float[np.ndarray, "conditions s"], Float[np.ndarray, " conditions"]]:
    """`rows @ b = values`, for the trees with `order` nodes. Each edge takes each matrix."""

    @functools.cache
    def measure(tree: RootedTree) -> tuple[list[np.ndarray], int, int]:
        """The tree's stage weights, its number of nodes and its density."""
        children = [measure(child) for child in tree]
        factors = ([a @ w for a in matrices for w in weights] for weights, _, _ in children)
        ones = np.ones(len(matrices[0]))
        weights = [math.prod(chosen, start=ones) for chosen in itertools.product(*factors)]
        nodes = 1 + sum(n for _, n, _ in children)
        return weights, nodes, nodes * math.prod(density for _, _, density in children)

    found = [(w, 1 / density) for each, _, density in map(measure, _trees(order)) for w in each]
    rows, values = zip(*found, strict=True)
    return np.array(rows), np.array(values)


def order_of(a: Float[np.ndarray, "s s"], b: Float[np.ndarray, " s"]) -> int:
    """The largest `p`, up to `HIGHEST_ORDER`, for which all order conditions hold."""
    for order in range(1, HIGHEST_ORDER + 1):
        rows, values = order_conditions([a], order)
        if not np.all(abs(rows @ b / values - 1) <= order**2 * TOLERANCE):
            return order - 1
    return HIGHEST_ORDER
