"""Large factorizations, triangular solves and products, by the LAPACK and BLAS of a target.

Those want each column of a matrix in one piece. One that has its rows so is passed as transposed.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, is_small
from ..code import current, target
from ..flow import indices
from ..fusion import memory_of
from ..scalars import constant

SMALLEST_SYSTEM = 24
"""The fewest unknowns for LAPACK. Below that, its checks take longer than our own loops."""
SMALLEST_PRODUCT = 2**16
"""The fewest multiplications for BLAS. From there on, it pays to work in blocks that fit the
cache."""
_PREFIXES = {"float32": "s", "float64": "d", "complex64": "c", "complex128": "z"}


def _is_at_hand(x: Array) -> bool:
    return target().has_lapack and x.dtype.name in _PREFIXES and not current().varies


def takes_system(matrices: Array) -> bool:
    is_large = min(matrices.shape[-2:]) >= SMALLEST_SYSTEM and not is_small(matrices.shape)
    return is_large and _is_at_hand(matrices)


def takes_product(a: Array, b: Array) -> bool:
    """Whether BLAS takes a product over the last axes. With few rows, it would mostly copy."""
    rows, (columns, terms) = a.shape[0], b.shape
    is_large = rows * columns * terms >= SMALLEST_PRODUCT and min(rows, columns, terms) >= 16
    return is_large and _is_at_hand(a)


def _call(name: str, *arguments: Array | int | str, written: Sequence[Array]) -> None:
    """Call a Fortran routine, which takes each argument by its address."""

    def in_memory(x: Array | int | str) -> Array:
        if isinstance(x, Array):
            return x if x.memory else x.copy(in_memory=True)
        value = np.uint8(ord(x)) if isinstance(x, str) else np.int32(x)
        return Array.of(np.array(value)).copy(in_memory=True)

    target().call_lapack(_PREFIXES[written[0].dtype.name] + name, list(map(in_memory, arguments)))
    for x in written:
        memory_of(x).forget_loads()


def _by_columns(x: Array) -> tuple[Array, int, bool]:
    """A matrix in memory, the distance of its columns there, and whether those are its rows."""
    for is_turned, own in (False, x), (True, x.transposed([1, 0])):
        (rows, columns), (down, across) = own.shape, own.strides
        if x.memory and (down == 1 or rows == 1) and (across >= rows or columns == 1):
            return own, max(across, rows), is_turned
    return _by_columns(x.copy(in_memory=True))


def _number(value: int, like: Array) -> Array:
    return Array.full((), constant(value, like.dtype))


def factor_lu(matrices: Array) -> tuple[Array, Array]:
    """The factors, and the pivots counted from one."""
    (*batch, rows, columns), last = matrices.shape, matrices.ndim - 1
    turn = [*range(last - 1), last, last - 1]
    factors = matrices.transposed(turn).copy(in_memory=True)
    pivots = Array.empty((*batch, min(rows, columns)), np.dtype(np.int32), in_memory=True)
    for index in indices(batch, unrolled=False):
        own = factors.part(index), pivots.part(index)
        _call("getrf", rows, columns, own[0], rows, own[1], 0, written=own)
    return factors.transposed(turn), pivots


def solve_triangular(a: Array, b: Array, lower: bool, unit_diagonal: bool) -> None:
    """Overwrite each row of `b`, which lies in memory, with the solution for it."""
    a, pitch, is_turned = _by_columns(a)
    kind = "UL"[lower != is_turned], "NT"[is_turned], "NU"[unit_diagonal]
    if b.shape[0] > 2:
        rhs, rhs_pitch, from_right = _by_columns(b.transposed([1, 0]))
        kind = "LR"[from_right], kind[0], "NT"[is_turned != from_right], kind[2]
        _call("trsm", *kind, *rhs.shape, _number(1, a), a, pitch, rhs, rhs_pitch, written=[rhs])
        return
    for index in indices(b.shape[:1], unrolled=False):
        line = b.part(index)
        _call("trsv", *kind, line.size, a, pitch, line, line.strides[0], written=[line])


def product(a: Array, b: Array) -> Array:
    """`a @ b.T`."""
    (rows, terms), columns = a.shape, b.shape[0]
    result = Array.empty((rows, columns), a.dtype, in_memory=True)
    (left, left_pitch, left_turned), (right, right_pitch, right_turned) = map(_by_columns, (b, a))
    sizes = "NT"[left_turned], "TN"[right_turned], columns, rows, terms
    factors = _number(1, a), left, left_pitch, right, right_pitch
    _call("gemm", *sizes, *factors, _number(0, a), result, columns, written=[result])
    return result
