"""Factorizations and triangular solves: by LAPACK, or else unblocked as in Golub and Van Loan."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Array, is_small
from ..building import mapped, tabulate
from ..code import current, team
from ..flow import Position, as_real, indices, steps, when
from ..fusion import settle
from ..mathematics import clamp, conjugate
from ..scalars import INDEX, Complex, Number, Register, constant, convert, intrinsic, where
from . import lapack
from .table import Type, rule


def _each(batch: tuple[int, ...], *arrays: Array) -> Iterator[list[Array]]:
    for index in indices(batch, unrolled=False):
        yield [x.part(index) for x in arrays]


def _cell(value: Number, unrolled: bool) -> Array:
    """A variable, which `cell[()]` reads and writes."""
    return Array.full((), value).writable(in_memory=not unrolled)


def _size(x: Number) -> Register:
    """The size of a pivot, as LAPACK measures it."""
    return abs(x.real) + abs(x.imag) if type(x) is Complex else abs(x)


def _swap(x: Array, i: Position, j: Position, unrolled: bool) -> None:
    for rest in team().indices(x.shape[1:], unrolled, x.memory):
        x[(i, *rest)], x[(j, *rest)] = x[(j, *rest)], x[(i, *rest)]


def _identity_order(batch: tuple[int, ...], size: int) -> Array:
    int32 = np.dtype(np.int32)
    line = tabulate([size], int32, lambda i: convert(as_real(*i), int32), is_small([size]))
    return line.broadcast((*batch, size), [len(batch)]).copy(True, current().varies)


@rule("lu")
def _lu(_: Type, matrices: Array) -> list[Array]:
    """LU with partial pivoting. A zero pivot leaves its column as it is."""
    batch, (rows, columns) = matrices.shape[:-2], matrices.shape[-2:]
    if lapack.takes_system(matrices):
        factors, from_one = lapack.factor_lu(matrices)
        settle(pivots := mapped(from_one.shape, from_one.dtype, lambda x: x - 1, [from_one]))
        return [factors, pivots, _permutation(_, pivots, permutation_size=rows)]
    unrolled, factors = is_small((rows, columns)), matrices.writable(in_memory=True)
    orders = _identity_order(batch, rows)
    all_pivots = Array.empty((*batch, min(rows, columns)), orders.dtype, in_memory=True)
    for a, pivots, order in _each(batch, factors, all_pivots, orders):
        for k in steps(0, min(rows, columns), unrolled):
            largest, chosen = _cell(_size(a[k, k]), unrolled), _cell(as_real(k), unrolled)
            for i in steps(k + 1, rows, unrolled):
                wins = _size(a[i, k]) > largest[()]
                largest[()] = where(wins, _size(a[i, k]), largest[()])
                chosen[()] = where(wins, as_real(i), chosen[()])
            pivots[k,] = convert(chosen[()], pivots.dtype)
            with when(~chosen[()].equals(k)):
                _swap(a, k, chosen[()], unrolled)
                _swap(order, k, chosen[()], unrolled)
            scale = 1 / where(a[k, k].equals(0), 1, a[k, k])
            top = a.part((k,)).copy() if unrolled else a.part((k,))
            for i in team().steps(k + 1, rows, unrolled, a.memory):
                a[i, k] = factor = a[i, k] * scale
                for j in steps(k + 1, columns, unrolled):
                    a[i, j] -= factor * top[j,]
    return [factors, all_pivots, orders]


@rule("lu_pivots_to_permutation")
def _permutation(_: Type, all_pivots: Array, *, permutation_size: int) -> Array:
    batch, last = all_pivots.shape[:-1], as_real(permutation_size - 1)
    orders = _identity_order(batch, permutation_size)
    for pivots, order in _each(batch, all_pivots.addressable(), orders):
        with team().alone(order.memory):
            for k in steps(0, pivots.size, unrolled=False):
                pivot = clamp(as_real(0), convert(pivots[k,], INDEX), last)
                with when(~pivot.equals(k)):
                    _swap(order, k, pivot, unrolled=True)
    return orders


@rule("triangular_solve")
def _triangular_solve(
    _: Type,
    matrices: Array,
    right_sides: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    """Solve a triangular system. Views turn each case into a forward substitution."""
    batch, size = matrices.shape[:-2], matrices.shape[-1]
    unrolled = is_small((size, size))
    is_single = unrolled and right_sides.size <= size
    result = right_sides.writable(in_memory=not is_single)
    if conjugate_a:
        matrices = mapped(matrices.shape, matrices.dtype, conjugate, [matrices])
        settle(matrices)
    for a, b in _each(batch, matrices if is_single else matrices.addressable(), result):
        is_turned = transpose_a == left_side
        a, b = a.transposed([1, 0]) if is_turned else a, b.transposed([1, 0]) if left_side else b
        if lapack.takes_system(a):
            lapack.solve_triangular(a, b, lower != is_turned, unit_diagonal)
            continue
        if lower == is_turned:
            a, b = a.reversed([0, 1]), b.reversed([1])
        if b.shape[0] == 1 and team().shares(result.memory):
            _by_columns(a, b.part((0,)), unit_diagonal)
        else:
            for index in team().indices(b.shape[:1], False, result.memory):
                _by_rows(a, b.part(index), unit_diagonal, unrolled)
    return result


def _by_rows(a: Array, x: Array, unit_diagonal: bool, unrolled: bool) -> None:
    """Forward substitution in place."""
    for i in steps(0, x.size, unrolled):
        rest = _cell(x[i,], unrolled)
        for j in steps(0, i, unrolled):
            rest[()] -= a[i, j] * x[j,]
        # The reciprocal does not wait for the entries before it, as a division would.
        x[i,] = rest[()] if unit_diagonal else rest[()] * (1 / a[i, i])


def _by_columns(a: Array, x: Array, unit_diagonal: bool) -> None:
    """Forward substitution in an order that threads can share."""
    for j in steps(0, x.size, unrolled=False):
        known = x[j,] if unit_diagonal else x[j,] * (1 / a[j, j])
        for i in team().steps(j + 1, x.size, False, x.memory):
            x[i,] -= a[i, j] * known
    for (j,) in () if unit_diagonal else team().indices(x.shape, False, x.memory):
        x[j,] *= 1 / a[j, j]


@rule("cholesky")
def _cholesky(_: Type, matrices: Array) -> Array:
    """Factor the lower triangle. A matrix that is not positive definite gives NaN throughout."""
    batch, size = matrices.shape[:-2], matrices.shape[-1]
    unrolled = is_small((size, size))
    result = matrices.writable(in_memory=True)
    for (a,) in _each(batch, result):
        is_definite = _cell(as_real(0).equals(0), unrolled)
        for k in steps(0, size, unrolled):
            pivot = a[k, k].real if type(a[k, k]) is Complex else a[k, k]
            is_definite[()] &= pivot > 0
            a[k, k] = root = convert(intrinsic("sqrt", pivot), a.dtype)
            for i in team().steps(k + 1, size, unrolled, a.memory):
                a[i, k] /= root
            for i in team().steps(k + 1, size, unrolled, a.memory):
                for j in steps(k + 1, i + 1, unrolled):
                    a[i, j] -= a[i, k] * conjugate(a[j, k])
        with when(~is_definite[()]):
            nan = complex(math.nan, math.nan) if a.dtype.kind == "c" else math.nan
            spoil = functools.partial(where, is_definite[()], if_false=constant(nan, a.dtype))
            a.write(mapped(a.shape, a.dtype, spoil, [a]))
    return result
