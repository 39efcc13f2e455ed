"""Where in a table a `slice`, `dynamic_slice` or `gather` reads each entry of its result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn

LOOKUPS = "dynamic_slice", "gather"


class Axis(NamedTuple):
    """An axis of the table. An entry is read at `start + offset`, which broadcast to the result."""

    start: Any
    """The start of the window, or `None` if no index moves it along this axis."""
    last: int
    """The last start at which the window fits."""
    offset: Any


def axes_of(equation: JaxprEqn, indices: Sequence[Any], xp: Any) -> list[Axis]:
    """The axes of a table as a lookup reads them.

    `indices` stand for the operands after the table. `xp` is NumPy or JAX's.
    """
    atoms: Any = equation.invars[0], equation.outvars[0]
    table, result = (x.aval.shape for x in atoms)
    name, given = equation.primitive.name, equation.params
    grid = xp.indices(result, dtype="int32", sparse=True)
    if name == "slice":
        steps = zip(given["start_indices"], given["strides"] or [1] * len(table), grid, strict=True)
        return [Axis(None, 0, first + stride * i) for first, stride, i in steps]
    lasts = [length - size for length, size in zip(table, given["slice_sizes"], strict=True)]
    if name == "dynamic_slice":
        return list(map(Axis, indices, lasts, grid))

    window_axes, dropped, start_axes, batch_axes, index_batch_axes = given["dimension_numbers"]
    kept = [axis for axis in range(len(table)) if axis not in (*dropped, *batch_axes)]
    batch = [i for axis, i in enumerate(grid) if axis not in window_axes]
    offsets = {axis: grid[own] for axis, own in zip(kept, window_axes, strict=True)}
    offsets |= {axis: batch[own] for axis, own in zip(batch_axes, index_batch_axes, strict=True)}
    starts = {x: xp.expand_dims(indices[0][..., i], window_axes) for i, x in enumerate(start_axes)}
    return [Axis(starts.get(axis), last, offsets.get(axis, 0)) for axis, last in enumerate(lasts)]
