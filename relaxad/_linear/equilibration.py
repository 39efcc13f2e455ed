"""Evening out a dense matrix, so that the units of its rows do not choose its pivots."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._backends.constructs.control_flow import update_if
from .._core import roundoff

SWEEPS = 32
Square: TypeAlias = Inexact[Array, "size size"]
Equilibration: TypeAlias = tuple[Float[Array, " size"], Float[Array, " size"]]
"""The factors of the rows, and those of the columns."""


def equilibrated(matrix: Square) -> tuple[Square, Equilibration]:
    """The scaled matrix and its factors, by Sinkhorn's iteration. Rows of like size need none."""

    def reciprocal(sums: Array) -> Array:
        return 1 / jnp.where(sums > 0, sums, 1)

    def evened(given: tuple[Square, Equilibration]) -> tuple[Square, Equilibration]:
        def sweep(_: Array, factors: Equilibration) -> Equilibration:
            rows = reciprocal((abs(given[0]) * factors[1]).sum(1))
            return rows, reciprocal((rows[:, None] * abs(given[0])).sum(0))

        rows, columns = jax.lax.fori_loop(0, SWEEPS, sweep, given[1])
        return rows[:, None] * given[0] * columns, (rows, columns)

    sums = abs(matrix).sum(1)
    is_uneven = sums.min() < roundoff.UNEVEN_ROWS(sums) * sums.max()
    ones = jnp.ones_like(sums)
    return update_if(is_uneven, evened, (matrix, (ones, ones)))


def unscaled(
    solve: Callable[[Array], Array], factors: Equilibration | None, transpose: bool
) -> Callable[[Array], Array]:
    """From a solve with the scaled matrix, or with its transpose, to one with the matrix."""
    if factors is None:
        return solve
    before, after = factors[::-1] if transpose else factors
    return lambda rhs: after * solve(before * rhs)
