"""Operations that move entries to positions that are known while compiling."""

import itertools
from collections.abc import Sequence

from ..arrays import Array, is_small, tabulate
from ..flow import as_real
from ..scalars import convert
from .table import Type, rule


@rule("stop_gradient", "copy", "copy_p", "name", implied=("name",))
def _same(_: Type, x: Array) -> Array:
    return x


@rule("optimization_barrier")
def _all_same(_: Type, *operands: Array) -> list[Array]:
    return list(operands)


@rule("empty", "empty2", implied=("shape", "dtype", "memory_space"))
def _empty(out: Type) -> Array:
    return Array.empty(*out)


@rule("iota", implied=("shape", "dtype"))
def _iota(out: Type, *, dimension: int) -> Array:
    line = out.shape[dimension : dimension + 1]
    values = tabulate(line, out.dtype, lambda i: convert(as_real(*i), out.dtype), is_small(line))
    return values.broadcast(out.shape, [dimension])


@rule("broadcast_in_dim", implied=("shape",))
def _broadcast(out: Type, x: Array, *, broadcast_dimensions: Sequence[int]) -> Array:
    return x.broadcast(out.shape, broadcast_dimensions)


@rule("reshape", implied=("new_sizes",))
def _reshape(out: Type, x: Array, *, dimensions: Sequence[int] | None) -> Array:
    return (x if dimensions is None else x.transposed(dimensions)).reshaped(out.shape)


@rule("squeeze")
def _squeeze(_: Type, x: Array, *, dimensions: Sequence[int]) -> Array:
    return x.transposed([axis for axis in range(x.ndim) if axis not in dimensions])


@rule("transpose")
def _transpose(_: Type, x: Array, *, permutation: Sequence[int]) -> Array:
    return x.transposed(permutation)


@rule("rev")
def _reverse(_: Type, x: Array, *, dimensions: Sequence[int]) -> Array:
    return x.reversed(dimensions)


@rule("tile")
def _tile(out: Type, x: Array, *, reps: Sequence[int]) -> Array:
    paired = list(itertools.chain(*zip(reps, x.shape, strict=True)))
    return x.broadcast(paired, range(1, len(paired), 2)).reshaped(out.shape)


def _strided(x: Array, start: Sequence[int], shape: Sequence[int], steps: Sequence[int]) -> Array:
    return x.view(shape, [a * b for a, b in zip(x.strides, steps, strict=True)], tuple(start))


@rule("slice", implied=("limit_indices",))
def _slice(
    out: Type, x: Array, *, start_indices: Sequence[int], strides: Sequence[int] | None
) -> Array:
    return _strided(x, start_indices, out.shape, strides or [1] * x.ndim)


def _pieces(x: Array, axis: int, sizes: Sequence[int]) -> list[Array]:
    return [
        x.window((*[0] * axis, start), (*x.shape[:axis], size, *x.shape[axis + 1 :]))
        for start, size in zip(itertools.accumulate(sizes, initial=0), sizes, strict=False)
    ]


@rule("split")
def _split(_: Type, x: Array, *, axis: int, sizes: Sequence[int]) -> list[Array]:
    return _pieces(x, axis, list(map(int, sizes)))


@rule("unstack")
def _unstack(out: Type, x: Array, *, axis: int) -> list[Array]:
    return [_squeeze(out, y, dimensions=[axis]) for y in _pieces(x, axis, [1] * x.shape[axis])]


@rule("concatenate")
def _concatenate(out: Type, *operands: Array, dimension: int) -> Array:
    result = Array.empty(*out)
    places = _pieces(result, dimension, [x.shape[dimension] for x in operands])
    for place, x in zip(places, operands, strict=True):
        place.write(x)
    return result


@rule("stack")
def _stack(out: Type, *operands: Array, axis: int) -> Array:
    result = Array.empty(*out)
    for place, x in zip(_unstack(out, result, axis=axis), operands, strict=True):
        place.write(x)
    return result


@rule("pad")
def _pad(out: Type, x: Array, value: Array, *, padding_config: Sequence[Sequence[int]]) -> Array:
    """A negative width crops."""
    result = value.broadcast(out.shape).copy()
    lows, steps = [int(x[0]) for x in padding_config], [int(x[2]) + 1 for x in padding_config]
    first, start, kept = [], [], []
    for low, step, length, room in zip(lows, steps, x.shape, out.shape, strict=True):
        first.append(max(-(low // step), 0))
        start.append(low + first[-1] * step)
        kept.append(max(min(length - first[-1], -((start[-1] - room) // step)), 0))
    _strided(result, start, kept, steps).write(x.window(tuple(first), kept))
    return result
