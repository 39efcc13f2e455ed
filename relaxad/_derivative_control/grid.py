"""The log of a sweep's steps and their errors, and the cells of finer steps that it asks for."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backends.constructs.members import longest
from .._core.members import put, take
from .._core.vector import Count, Flag, Scalar, masked, select, smaller, sum_of
from .._stepping.row import Row

MOST_PARTS = 16
"""The most parts into which one round splits a step. The estimate of a step that resolves nothing
does not say how many it needs."""


class Log(NamedTuple):
    """The times and errors of a sweep's steps.

    A cell holds the least of `t`, `-(t + h)`, `h` and `-error`, as if time ran forward.

    If the steps outnumber the rows, several share a cell.
    """

    cells: Float[Array, "*members rows 4"]
    last: Float[Array, "*members 4"]

    def after(
        self, row: Row, heading: Scalar, error: Scalar, index: Count, per_cell: Count
    ) -> "Log":
        t, h, cell = heading * row.t, abs(row.h), jax.lax.div(index, per_cell)
        # A step that lands may be a sliver, which must not bound the others.
        entry = t, -(t + h), jnp.where(row.lands, jnp.inf, h), -error.astype(t.dtype)
        entry = jnp.stack(entry, axis=-1)
        last = select(cell * per_cell == index, entry, smaller(entry, self.last))
        place = jnp.where(row.moves, cell, self.cells.shape[-2] - 1)
        return Log(put(self.cells, place, last), select(row.moves, last, self.last))


def parts_for(excess: Scalar, order: Scalar) -> Scalar:
    """The parts to split a step into, if its error is of this order and so many times too large."""
    return jnp.clip((2 * excess) ** (1 / order), 1, MOST_PARTS)


class Refined(NamedTuple):
    """The cells of a finer `Grid`, with their totals."""

    cells: Float[Array, "*members rows 3"]
    size: Count
    steps: Scalar
    parts: Scalar
    """The number of steps that those are split into."""
    worst: tuple[Scalar, Scalar]
    """The largest error over its limit, and its time."""


def split(
    logs: list[Array],
    rows: tuple[Count, Count],
    cells: Array,
    wanted: Flag,
    heading: Scalar,
    mean_length: Scalar,
    limit: Scalar,
    order: Scalar,
) -> Refined:
    """Turn the `rows` of the logs into the `cells` of a grid, for the members that are `wanted`."""
    (first, last), zero = rows, jnp.zeros_like(heading)
    count = masked(wanted, abs(last - first) + 1)

    def one(i: Array, so_far: Refined) -> Refined:
        row = first + i * jnp.sign(last - first)
        cell = functools.reduce(jnp.minimum, (take(x, jnp.maximum(row, 0)) for x in logs))
        t, end, h, error = jnp.unstack(cell, axis=-1)
        span, excess, is_used = -end - t, -error / limit, (i < count) & (t < -end)
        length, parts = jnp.minimum(h, span), parts_for(excess, order)
        # After an overflow every error is infinite. The long steps are the likely cause.
        by_length = jnp.clip(MOST_PARTS / 2 * length / mean_length, 1, MOST_PARTS)
        parts = jnp.where(error > -jnp.inf, parts, by_length)
        place = jnp.where(is_used, so_far.size, cells.shape[-2] - 1)
        new = put(so_far.cells, place, jnp.stack([-heading * end, length, parts], axis=-1))
        more = masked(is_used, (jnp.ones_like(place), span / length, span / length * parts))
        worst = select(is_used & (excess > so_far.worst[0]), (excess, heading * t), so_far.worst)
        return Refined(new, *sum_of(so_far[1:4], more), worst)

    start = Refined(cells, jnp.zeros_like(wanted, jnp.int32), zero, zero, (zero, zero))
    return jax.lax.fori_loop(0, longest(count), one, start)
