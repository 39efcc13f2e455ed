"""A direct solve in a few large operations, for a GPU: block cyclic reduction of a banded matrix.

Reordered, a grid's matrix is block tridiagonal. Each level eliminates every second block at once,
by batched dense products. Source: Heller, SIAM J. Numer. Anal. 13 (1976).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Inexact
from scipy import sparse

from .elimination import Elimination

MOST_ENTRIES = 2**26
"""In the diagonal blocks. The factors take five times as many."""
NARROWEST = 16
"""Narrower blocks would add levels, and each level takes launches."""


class Band(NamedTuple):
    """An order of the unknowns, and where a matrix's entries then lie in its blocks."""

    row_order: np.ndarray
    column_order: np.ndarray
    width: int
    inside: np.ndarray
    """The entries that the blocks hold. That is all of them, unless the band is too wide."""
    places: tuple[np.ndarray, ...]
    """For each of those: its diagonal of blocks, its block, its row and its column."""


@functools.lru_cache(maxsize=16)
def band_of(plan: Elimination) -> Band:
    """In the order of Cuthill and McKee, or in the given one if that is better."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # It is slow to import.

    partners = plan.row_order[np.argsort(plan.column_order)]
    rows, size = np.argsort(partners)[plan.rows], plan.size
    graph = sparse.csr_array((np.ones(len(rows)), (rows, plan.columns)), (size, size))

    def band(order: np.ndarray) -> Band:
        i, j = np.argsort(order)[[rows, plan.columns]]
        width = max(min(int(np.abs(i - j).max(initial=0)), MOST_ENTRIES // size), NARROWEST)
        apart = j // width - i // width
        (inside,) = np.nonzero(np.abs(apart) <= 1)
        places = tuple(
            x[inside].astype(np.int32) for x in (apart + 1, *divmod(i, width), j % width)
        )
        return Band(partners[order], order, width, inside, places)

    bands = map(band, (np.arange(size), reverse_cuthill_mckee(graph)))
    return min(bands, key=lambda x: (-len(x.inside), x.width))


class Level(NamedTuple):
    down: Inexact[Array, "odd width two_widths"]
    """What each odd block's right side gains from those of its neighbours."""
    up: Inexact[Array, "even width three_widths"]
    """An even block's unknowns, from its right side and its neighbours' unknowns."""


def _inverses(blocks: Array) -> Array:
    """A zero pivot becomes one. That is a change of rank one, which a Krylov step makes good."""
    (factors, pivots), identity = lu_factor(blocks), jnp.eye(blocks.shape[-1], dtype=blocks.dtype)
    factors += identity * (factors == 0)
    return lu_solve((factors, pivots), jnp.broadcast_to(identity, blocks.shape))


def _padded(blocks: Array, before: int, after: int) -> Array:
    return jnp.pad(blocks, [(before, after)] + [(0, 0)] * (blocks.ndim - 1))


@functools.partial(jax.jit, static_argnums=0)
def factor(plan: Elimination, values: Inexact[Array, " entries"]) -> list[Level]:
    """Factor the matrix. Pivots are sought within blocks alone, so check the residual."""
    band = band_of(plan)
    count, width = -(-plan.size // band.width), band.width
    spare = np.arange(plan.size, count * width) % width
    blocks = jnp.zeros((3, count, width, width), values.dtype).at[1, -1, spare, spare].set(1)
    lower, middle, upper = blocks.at[band.places].add(values[band.inside], unique_indices=True)
    levels = []
    while count := len(middle):
        # After an even count, one more block of zeros lets each odd one have two neighbours.
        even = _inverses(middle[::2]), lower[::2], upper[::2]
        inverse, before, after = (_padded(x, 0, 1 - count % 2) for x in even)
        left, right = -lower[1::2] @ inverse[:-1], -upper[1::2] @ inverse[1:]
        down, up = [left, right], [inverse, -inverse @ before, -inverse @ after]
        levels.append(Level(jnp.concatenate(down, -1), jnp.concatenate(up, -1)))
        middle = middle[1::2] + left @ after[:-1] + right @ before[1:]
        lower, upper = left @ before[:-1], right @ after[1:]
    return levels


def _substituted(levels: list[Level], rhs: Inexact[Array, "count width"]) -> Array:
    def times(matrices: Array, *parts: Array) -> Array:
        return (matrices * jnp.concatenate(parts, -1)[:, None]).sum(-1)

    if not levels:
        return rhs
    (down, up), even = levels[0], _padded(rhs[::2], 0, 1 - len(rhs) % 2)
    odd = _substituted(levels[1:], rhs[1::2] + times(down, even[:-1], even[1:]))
    before, after = _padded(odd, 1, 0), _padded(odd, 0, 1)
    pairs = jnp.stack([times(up, even, before, after), after], 1)
    return pairs.reshape(-1, rhs.shape[1])[: len(rhs)]


@functools.partial(jax.jit, static_argnums=(0, 3))
def solve(
    plan: Elimination, levels: list[Level], rhs: Inexact[Array, " size"], transpose: bool = False
) -> Inexact[Array, " size"]:
    band = band_of(plan)

    def forward(x: Any) -> Array:
        x = _padded(x, 0, -plan.size % band.width).reshape(-1, band.width)
        return _substituted(levels, x).ravel()[: plan.size]

    given, wanted = (band.row_order, band.column_order)[:: -1 if transpose else 1]
    found = jax.linear_transpose(forward, rhs)(rhs[given])[0] if transpose else forward(rhs[given])
    return found[np.argsort(wanted)]
