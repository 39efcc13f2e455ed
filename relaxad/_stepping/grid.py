"""Writing and following a `Grid`, which keeps a solve's steps within those of an earlier one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.members import anyone, put, repeated, take
from .._core.vector import Count, Scalar
from .._xla.allocation import uninitialized
from .clock import Clock
from .plan import Grid, Plan

MOST_PARTS = 16
MOST_CELLS, FEWEST_ROWS = 2**25, 256
"""Of all members together, and of each. A JVP of a huge ensemble must not reserve much more."""


def parts_for(error: Scalar, order: int) -> Scalar:
    """Into how many to split a step, so that an `error` of this order falls well below one."""
    return jnp.where(error > 0.5, jnp.minimum((8 * error) ** (1 / order), MOST_PARTS), 1)


def num_rows(plan: Plan, members: int) -> int:
    """With one to spare."""
    room = FEWEST_ROWS if jax.export.is_symbolic_dim(members) else MOST_CELLS // max(members, 1)
    return min(plan.capacity, max(room, FEWEST_ROWS)) + 1


def of_cells(cells: Array, stop: Count) -> Grid:
    one = jnp.ones_like(stop, cells.dtype)
    return Grid(cells, jnp.zeros_like(stop), stop, one, one)


def empty(plan: Plan, t: Scalar, rows: int, key: Array | None = None) -> Grid:
    """It bounds no step."""
    must_zero = plan.debug_nans or plan.differentiable
    cells = uninitialized(rows, repeated(t, 3, axis=0), must_zero, plan.one_cpu, key)
    return of_cells(cells, jnp.zeros_like(t, jnp.int32))


def through(times: Float[Array, "*members nodes"], steps: Count, rows: int) -> Grid:
    """Those of the steps between these times."""
    ends, lengths = times[..., 1:], abs(jnp.diff(times))
    cells = jnp.moveaxis(jnp.stack([ends, lengths, jnp.ones_like(ends)]), -1, 0)
    return of_cells(cells[:rows], jnp.minimum(steps, rows - 1))


def written(cells: Array, row: Count, t: Scalar, h: Scalar, parts: Scalar) -> Array:
    """With the step from `t` to `t + h`."""
    t, h = jax.lax.stop_gradient((t, h))
    return put(cells, row, jnp.stack([t + h, abs(h), parts.astype(t.dtype)]), members_at=-1)


def finest(first: Grid, second: Grid) -> Grid:
    """Of two with the same steps. Only the parts of the `second` are read."""
    return first._replace(cells=first.cells.at[:, 2].max(second.cells[:, 2]))


class Bound(NamedTuple):
    longest: Scalar
    left: Scalar
    """Of the cell that the clock is in."""


def bound_at(grid: Grid, cell: Count | None, clock: Clock, sign: Scalar) -> Bound:
    """A step reaches into the next cell only if it is short enough for that one too."""
    assert cell is not None
    grid, clock = jax.lax.stop_gradient((grid, clock))

    def read(row: Count) -> Bound:
        end, length, parts = take(grid.cells, row, members_at=-1)
        parts = jnp.maximum(1 + grid.share * (parts - 1), grid.fewest_parts)
        longest = jnp.where((row < grid.stop) & (length > 0), length / parts, jnp.inf)
        return Bound(longest, jnp.where(row < grid.stop, sign * clock.until(end), jnp.inf))

    def bound() -> Bound:
        here, ahead = read(cell), read(cell + 1)
        return Bound(jnp.minimum(here.longest, jnp.maximum(here.left, ahead.longest)), here.left)

    free = jnp.full_like(sign, jnp.inf)
    return jax.lax.cond(anyone(cell < grid.stop), bound, lambda: Bound(free, free))
