"""The part of a sparse LU that needs no values: an order of the unknowns, and its fill.

The pivots are fixed here, so the factors have a fixed shape, and are arrays like any other. Nothing
proves such pivots stable: whoever solves with them must check the residual.
"""

import contextlib
import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

MOST_ENTRIES, MOST_PRODUCTS = 2**23, 2**32
"""The most entries of a triangle, and products of a factorization. 3-D grids soon need more."""
TOGETHER = 4
"""How many updates share one pass over a row, which then takes half as long for each."""


class Entries(NamedTuple):
    """The entries of one triangle, by pivot. The other triangle has their mirror images."""

    starts: np.ndarray
    """Where each pivot's entries start, and then the end."""
    pivots: np.ndarray
    others: np.ndarray
    """The later unknown that each couples to its pivot."""

    @property
    def products(self) -> int:
        """The multiplications of a factorization."""
        return int(np.sum(np.diff(self.starts).astype(np.int64) ** 2))


class Elimination:
    """The plan to factor a matrix with entries at `(rows, columns)`. It compares by content."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, orders: Any, fill: Entries) -> None:
        self.rows, self.columns, self.fill = rows, columns, fill
        self.row_order, self.column_order = orders
        """The row and the column of each pivot."""
        self.size = len(self.row_order)
        content = np.concatenate([rows, columns, *orders], dtype=np.int64)
        self._key = hashlib.sha256(content.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Elimination) and other._key == self._key

    def __repr__(self) -> str:
        return f"Elimination({self.size} unknowns, {len(self.rows)} entries)"

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Each entry's place in a list of the lower triangle, the upper and the diagonal."""
        i, j = np.argsort(self.row_order)[self.rows], np.argsort(self.column_order)[self.columns]
        _, pivots, others = self.fill
        wanted = np.minimum(i, j) * self.size + np.maximum(i, j)
        found = np.searchsorted(pivots * self.size + others, wanted)
        return np.where(i == j, 2 * len(pivots) + i, found + (i < j) * len(pivots))

    @functools.cached_property
    def updates(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The entries by their later unknown: in groups of `TOGETHER`, and then the rest singly.

        A group's pivots lie in one supernode, so their further entries are in the same places.
        Each kind has its entries, and where the groups of each unknown start.
        """
        (starts, pivots, others), supernodes = self.fill, np.arange(self.size)
        counts = np.diff(starts)
        for pivot in np.flatnonzero(counts)[::-1].tolist():
            if counts[parent := others[starts[pivot]]] == counts[pivot] - 1:
                supernodes[pivot] = supernodes[parent]
        order = np.argsort(keys := others * self.size + supernodes[pivots], kind="stable")
        first, stop = (np.searchsorted(keys[order], keys[order], x) for x in ("left", "right"))
        is_grouped = np.arange(len(order)) - first < (stop - first) // TOGETHER * TOGETHER
        kinds = (order[is_grouped], TOGETHER), (order[~is_grouped], 1)
        return [(x, np.searchsorted(others[x[::n]], np.arange(self.size + 1))) for x, n in kinds]

    @functools.cached_property
    def in_waves(self) -> np.ndarray:
        """An order of the entries for substitution, in which few wait for the one before.

        Its reverse serves the substitution backward.
        """
        (starts, pivots, others), levels = self.fill, [0] * self.size
        for pivot in np.flatnonzero(np.diff(starts)).tolist():
            parent = others[starts[pivot]]
            levels[parent] = max(levels[parent], levels[pivot] + 1)
        return np.argsort(np.take(levels, pivots) + np.take(levels, others), kind="stable")


def eliminate(pattern: Any, candidates: Any) -> Elimination | None:
    """Plan with pivots among the `candidates`, lowest first. `None` means too much fill."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching  # It is slow to import.

    size, candidates = pattern.shape[0], sparse.csr_array(candidates, dtype=float)
    partners = np.arange(size)
    if not (candidates.diagonal() == candidates.data.min(initial=np.inf)).all():
        # With no matching it is singular whatever its values, which the residual will show.
        with contextlib.suppress(ValueError):
            partners = min_weight_full_bipartite_matching(candidates.T.tocsr())[1]
    matched = sparse.csr_array(pattern, dtype=float)[partners]
    graph = sparse.csr_array(matched + matched.T)
    order = _minimum_degree(graph)
    fill = _fill(sparse.triu(graph[order][:, order], 1, "csr"))
    rows, columns = sparse.coo_array(sparse.csr_array(pattern).sorted_indices()).coords
    return fill and Elimination(rows, columns, (partners[order], order), fill)


def _minimum_degree(graph: Any) -> np.ndarray:
    """The order of minimum degree. SciPy offers it only with a factorization, here an empty one."""
    from scipy.sparse.linalg import spilu

    dominant = sparse.csc_array(graph + sparse.diags_array(graph.sum(axis=1) + 1))
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return np.argsort(spilu(dominant, drop_tol=1, diag_pivot_thresh=0, **options).perm_c)


def _fill(upper: Any) -> Entries | None:
    """Find the factors' entries, or `None` if there are too many.

    A pivot couples all its neighbours, which the first of them inherits.
    """
    size, starts, given = upper.shape[0], upper.indptr.tolist(), upper.indices.tolist()
    inherited: dict[int, set[int]] = {}
    others, counts, products = [], [], 0
    for pivot in range(size):
        own = sorted(inherited.pop(pivot, set()).union(given[starts[pivot] : starts[pivot + 1]]))
        if own:
            inherited.setdefault(own[0], set()).update(own[1:])
        others += own
        counts.append(len(own))
        products += len(own) ** 2
        if len(others) > MOST_ENTRIES or products > MOST_PRODUCTS:
            return None
    pivots = np.repeat(np.arange(size), counts)
    return Entries(np.cumsum([0, *counts]), pivots, np.array(others, np.int64))
