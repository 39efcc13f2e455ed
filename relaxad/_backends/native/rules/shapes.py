"""Operations that move entries to positions that are known while compiling."""

import itertools
from collections.abc import Sequence

from ..arrays import Array, Unset, is_small
from ..building import joined, tabulate
from ..code import current
from ..flow import as_real
from ..scalars import constant, convert
from .table import Type, fusing_rule


@fusing_rule("reshard", implied=("dst_sharding", "concrete_mesh"))
@fusing_rule("sharding_constraint", implied=("layout", "context_mesh", "unconstrained_dims"))
@fusing_rule("stop_gradient", "copy", "copy_p", "name", implied=("name",))
def _same(_: Type, x: Array) -> Array:
    return x


@fusing_rule("optimization_barrier")
def _all_same(_: Type, *operands: Array) -> list[Array]:
    return list(operands)


@fusing_rule("empty", "empty2", "relaxad_empty", implied=("shape", "dtype", "memory_space"))
def _empty(out: Type) -> Array:
    return Array(Unset([constant(0, out.dtype)]), out.dtype, out.shape, [0] * len(out.shape))


@fusing_rule("iota", implied=("shape", "dtype"))
def _iota(out: Type, *, dimension: int) -> Array:
    line = out.shape[dimension : dimension + 1]
    values = tabulate(line, out.dtype, lambda i: convert(as_real(*i), out.dtype), is_small(line))
    return values.broadcast(out.shape, [dimension])


@fusing_rule("broadcast_in_dim", implied=("shape",))
def _broadcast(out: Type, x: Array, *, broadcast_dimensions: Sequence[int]) -> Array:
    return x.broadcast(out.shape, broadcast_dimensions)


@fusing_rule("reshape", implied=("new_sizes",))
def _reshape(out: Type, x: Array, *, dimensions: Sequence[int] | None) -> Array:
    return (x if dimensions is None else x.transposed(dimensions)).reshaped(out.shape)


@fusing_rule("squeeze")
def _squeeze(_: Type, x: Array, *, dimensions: Sequence[int]) -> Array:
    return x.transposed([axis for axis in range(x.ndim) if axis not in dimensions])


@fusing_rule("transpose")
def _transpose(_: Type, x: Array, *, permutation: Sequence[int]) -> Array:
    return x.transposed(permutation)


@fusing_rule("rev")
def _reverse(_: Type, x: Array, *, dimensions: Sequence[int]) -> Array:
    return x.reversed(dimensions)


@fusing_rule("tile")
def _tile(out: Type, x: Array, *, reps: Sequence[int]) -> Array:
    paired = list(itertools.chain(*zip(reps, x.shape, strict=True)))
    return x.broadcast(paired, range(1, len(paired), 2)).reshaped(out.shape)


def _strided(x: Array, start: Sequence[int], shape: Sequence[int], steps: Sequence[int]) -> Array:
    return x.view(shape, [a * b for a, b in zip(x.strides, steps, strict=True)], tuple(start))


@fusing_rule("slice", implied=("limit_indices",))
def _slice(
    out: Type, x: Array, *, start_indices: Sequence[int], strides: Sequence[int] | None
) -> Array:
    return _strided(x, start_indices, out.shape, strides or [1] * x.ndim)


def _pieces(x: Array, axis: int, sizes: Sequence[int]) -> list[Array]:
    ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [x.along(axis, start, stop) for start, stop in ends]


@fusing_rule("split")
def _split(_: Type, x: Array, *, axis: int, sizes: Sequence[int]) -> list[Array]:
    return _pieces(x, axis, list(map(int, sizes)))


@fusing_rule("unstack")
def _unstack(out: Type, x: Array, *, axis: int) -> list[Array]:
    return [_squeeze(out, y, dimensions=[axis]) for y in _pieces(x, axis, [1] * x.shape[axis])]


@fusing_rule("concatenate")
def _concatenate(_: Type, *operands: Array, dimension: int) -> Array:
    return joined(operands, dimension)


@fusing_rule("stack")
def _stack(out: Type, *operands: Array, axis: int) -> Array:
    shape = (*out.shape[:axis], 1, *out.shape[axis + 1 :])
    return joined([x.reshaped(shape) for x in operands], axis)


@fusing_rule("pad")
def padded(out: Type, x: Array, value: Array, *, padding_config: Sequence[Sequence[int]]) -> Array:
    """Pad an array. A negative width crops."""
    if all(min(low, high) >= 0 and not between for low, high, between in padding_config):
        for axis, widths in enumerate(padding_config):
            shapes = ((*x.shape[:axis], int(n), *x.shape[axis + 1 :]) for n in widths[:2])
            before, after = map(value.broadcast, shapes)
            x = joined([before, x, after], axis) if any(widths) else x
        return x
    result = value.broadcast(out.shape).copy(varies=current().varies)
    lows, steps = [int(x[0]) for x in padding_config], [int(x[2]) + 1 for x in padding_config]
    first, start, kept = [], [], []
    for low, step, length, room in zip(lows, steps, x.shape, out.shape, strict=True):
        first.append(max(-(low // step), 0))
        start.append(low + first[-1] * step)
        kept.append(max(min(length - first[-1], -((start[-1] - room) // step)), 0))
    _strided(result, start, kept, steps).write(x.window(tuple(first), kept))
    return result
