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
"""The most entries in the diagonal blocks. The factors take five times as many."""
NARROWEST = 16
"""The least width of a block. Narrower ones would add levels, and each level takes launches."""
MOST_IN_LOOP = 2**19
"""The entries of a level below which all further levels keep one shape, so that XLA compiles just
one."""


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
    """Order the unknowns as Cuthill and McKee do, or as given if that is better."""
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


class Halving(NamedTuple):
    """One level of cyclic reduction, which eliminates the even blocks."""

    down: Inexact[Array, "odd width two_widths"]
    """What each odd block's right side gains from those of its neighbours."""
    up: Inexact[Array, "even width three_widths"]
    """An even block's unknowns, from its right side and its neighbours' unknowns."""


def _inverses(blocks: Array) -> Array:
    """Invert each block. A zero pivot becomes one, which a Krylov step makes good."""
    identity = jnp.eye(blocks.shape[-1], dtype=blocks.dtype)
    is_padding = (blocks == 0).all(-1, keepdims=True)  # A GPU's LU may divide by a zero pivot.
    factors, pivots = lu_factor(blocks + identity * is_padding)
    factors += identity * (factors == 0)
    return lu_solve((factors, pivots), jnp.broadcast_to(identity, blocks.shape))


def _resized(blocks: Array, count: int) -> Array:
    """Cut the blocks to `count`, or pad them with zeros, which are inverted as the identity."""
    padding = [(0, count - len(blocks), 0)] + [(0, 0, 0)] * (blocks.ndim - 1)
    return jax.lax.pad(blocks, jnp.zeros((), blocks.dtype), padding)


def _halved(diagonals: list[Array], count: int) -> tuple[list[Array], Halving]:
    """From an odd number of blocks on each diagonal to the odd ones' system, as `count` blocks."""
    lower, middle, upper = diagonals
    inverse, before, after = _inverses(middle[::2]), lower[::2], upper[::2]
    left, right = -lower[1::2] @ inverse[:-1], -upper[1::2] @ inverse[1:]
    down, up = [left, right], [inverse, -inverse @ before, -inverse @ after]
    middle = middle[1::2] + left @ after[:-1] + right @ before[1:]
    rest = [_resized(x, count) for x in (left @ before[:-1], middle, right @ after[1:])]
    return rest, Halving(jnp.concatenate(down, -1), jnp.concatenate(up, -1))


@functools.partial(jax.jit, static_argnums=0)
def factor(plan: Elimination, values: Inexact[Array, " entries"]) -> list[Halving]:
    """Factor by cyclic reduction: the large levels, and then a stack of the rest.

    Pivots stay within blocks.
    """
    band, levels = band_of(plan), []
    count, width = -(-plan.size // band.width) | 1, band.width
    blocks = jnp.zeros((3, count, width, width), values.dtype)
    diagonals = list(blocks.at[band.places].add(values[band.inside], unique_indices=True))
    while count > 1 and count * width**2 > MOST_IN_LOOP:
        diagonals, level = _halved(diagonals, count := count // 2 | 1)
        levels.append(level)
    rest = jax.lax.scan(lambda x, _: _halved(x, count), diagonals, length=count.bit_length())[1]
    return [*levels, rest]


def _times(matrices: Array, *parts: Array) -> Array:
    return (matrices * jnp.concatenate(parts, -1)[:, None]).sum(-1)


def _down(rhs: Array, level: Halving) -> tuple[Array, Array]:
    """The right sides of the odd blocks' system, and those of the even blocks."""
    even = rhs[::2]
    return rhs[1::2] + _times(level.down, even[:-1], even[1:]), even


def _up(odd: Array, level: Halving, even: Array) -> Array:
    """All unknowns of a level, from those of its odd blocks."""
    after = _resized(_resized(odd, len(even) - 1), len(even))
    found = _times(level.up, even, jnp.roll(after, 1, 0), after)
    return jnp.stack([found, after], 1).reshape(-1, even.shape[1])[:-1]


def _substituted(levels: list[Halving], rhs: Inexact[Array, "count width"]) -> Array:
    (level, *later), rhs = levels, _resized(rhs, len(rhs) | 1)
    if later:
        odd, even = _down(rhs, level)
        return _up(_substituted(later, odd), level, even)

    def down(rhs: Array, level: Halving) -> tuple[Array, Array]:
        odd, even = _down(rhs, level)
        return _resized(odd, len(rhs)), even

    last, evens = jax.lax.scan(down, rhs, level)
    return jax.lax.scan(lambda x, own: (_up(x, *own), None), last, (level, evens), reverse=True)[0]


@functools.partial(jax.jit, static_argnums=(0, 3))
def solve(
    plan: Elimination,
    levels: list[Halving],
    rhs: Inexact[Array, " size"],
    transpose: bool = False,
) -> Inexact[Array, " size"]:
    band = band_of(plan)

    def forward(x: Any) -> Array:
        x = _resized(x, plan.size + -plan.size % band.width).reshape(-1, band.width)
        return _substituted(levels, x).ravel()[: plan.size]

    given, wanted = (band.row_order, band.column_order)[:: -1 if transpose else 1]
    found = jax.linear_transpose(forward, rhs)(rhs[given])[0] if transpose else forward(rhs[given])
    return found[np.argsort(wanted)]
