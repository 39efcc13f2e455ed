"""Writing the `Grid` of finer steps that an audit asks for. The step control follows it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.members import put, repeated
from .._core.vector import Count, Scalar
from .._lowering.loop import Loop
from .._stepping.operands import Grid
from .._stepping.plan import Plan

MOST_PARTS = 16


MOST_CELLS, FEWEST_ROWS = 2**25, 256
"""The most rows of all members together, and the fewest of each. They bound a JVP's memory."""


def parts_for(error: Scalar, order: int) -> Scalar:
    """The parts to split a step into, so that an `error` of this order falls well below one."""
    return jnp.where(error > 0.5, jnp.minimum((8 * error) ** (1 / order), MOST_PARTS), 1)


def num_rows(plan: Plan, members: int) -> int:
    """The rows of each member's grid, with one to spare."""
    room = FEWEST_ROWS if jax.export.is_symbolic_dim(members) else MOST_CELLS // max(members, 1)
    return min(plan.capacity, max(room, FEWEST_ROWS)) + 1


def of_cells(cells: Array, stop: Count) -> Grid:
    one = jnp.ones_like(stop, cells.dtype)
    return Grid(cells, jnp.zeros_like(stop), stop, one, one)


def empty(loop: Loop, t: Scalar, rows: int, key: Array | None = None) -> Grid:
    """A grid that bounds no step."""
    cells = loop.allocate(rows, repeated(t, 3, axis=0), key)
    return of_cells(cells, jnp.zeros_like(t, jnp.int32))


def through(times: Float[Array, "*members nodes"], steps: Count, rows: int) -> Grid:
    """The grid of the steps between these times."""
    ends, lengths = times[..., 1:], abs(jnp.diff(times))
    cells = jnp.moveaxis(jnp.stack([ends, lengths, jnp.ones_like(ends)]), -1, 0)
    return of_cells(cells[:rows], jnp.minimum(steps, rows - 1))


def written(cells: Array, row: Count, t: Scalar, h: Scalar, parts: Scalar) -> Array:
    """The cells, with the step from `t` to `t + h` in this row."""
    t, h = jax.lax.stop_gradient((t, h))
    return put(cells, row, jnp.stack([t + h, abs(h), parts.astype(t.dtype)]), members_at=-1)


def finest(first: Grid, second: Grid) -> Grid:
    """Merge two grids with the same steps. Only the parts of the `second` are read."""
    return first._replace(cells=first.cells.at[:, 2].max(second.cells[:, 2]))
