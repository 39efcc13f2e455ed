"""Matrices as users write them. Rows and columns follow the state's entries, flattened in order."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array

from .._core.layout import Layout
from .._jaxprs.tracing import is_traced
from .state import is_table

LARGEST_KEPT_DENSE = 64
"""The largest matrix that is kept dense, however sparse it is."""
SPARSE_SHARE = 1 / 8
"""The largest share of entries that are not zero, in a matrix that is treated as sparse."""


class Coordinates(NamedTuple):
    """A sparse matrix whose places are known. Values at one place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: Any
    size: int

    def dense(self) -> Array:
        zeros = jnp.zeros((self.size, self.size), self.values.dtype)
        return zeros.at[self.rows, self.columns].add(self.values)


def _num_entries(layout: Layout) -> int:
    """Count the entries of the state. A complex one counts once."""
    return sum(math.prod(leaf.shape) for leaf in layout.arrays)


def _is_sparse(given: Any) -> bool:
    return hasattr(given, "tocoo") or hasattr(given, "nse")


def _check_shape(name: str, shape: tuple[int, ...], size: int, other: str = "") -> None:
    if tuple(shape) != (size, size):
        raise ValueError(
            f"`{name}` must have the shape ({size}, {size}), with a row and a column for each "
            f"entry of `y0`{other}, but it has the shape {tuple(shape)}."
        )


def _coordinates(given: Any) -> Coordinates | None:
    """The coordinates of a sparse matrix of SciPy or JAX, unless its indices are traced."""
    size = given.shape[0]
    if hasattr(given, "tocoo"):
        given = given.tocoo()
        return Coordinates(given.row, given.col, given.data, size)
    given = given.to_bcoo() if hasattr(given, "to_bcoo") else given
    if is_traced(getattr(given, "indices", None)) or getattr(given, "n_sparse", None) != 2:
        return None
    rows, columns = np.asarray(given.indices).T
    kept = np.flatnonzero((rows < size) & (columns < size))  # The rest are padding.
    return Coordinates(rows[kept], columns[kept], given.data[kept], size)


def read_pattern(given: Any, layout: Layout) -> Any:
    """`jac_sparsity`, as SciPy's sparse array for the real parts of the state."""
    from scipy import sparse  # It is slow to import.

    if is_traced(given.indices if hasattr(given, "nse") else given):
        raise ValueError(
            "`jac_sparsity` is traced, but the pattern must be known while compiling. Build it "
            "with NumPy or SciPy, or outside `jit`."
        )
    given, size = given if _is_sparse(given) else np.asarray(given), _num_entries(layout)
    _check_shape("jac_sparsity", given.shape, size)
    if found := _is_sparse(given) and _coordinates(given):
        places = found.rows, found.columns
        pattern = sparse.csr_array((np.ones(len(found.rows), bool), places), shape=(size, size))
    else:
        pattern = sparse.csr_array(np.asarray(given.todense() if _is_sparse(given) else given) != 0)
    entries = real_entries(layout)
    return pattern[entries][:, entries]


def real_entries(layout: Layout) -> np.ndarray:
    """For each real number of the state, the entry that it belongs to."""
    ends = itertools.accumulate((math.prod(x.shape) for x in layout.arrays), initial=0)
    spans = zip(itertools.pairwise(ends), layout.arrays, strict=True)
    return np.concatenate([np.tile(np.arange(*span), 1 + x.is_complex) for span, x in spans])


def read_mass_matrix(given: Any, layout: Layout) -> list[Array] | Coordinates | Array:
    """A diagonal in the state's arrays, or a sparse or dense matrix in the state's dtype."""
    size, matrix = _num_entries(layout), _as_matrix(given, layout)
    if isinstance(matrix, list):
        return [x.astype(_complex(layout) if jnp.iscomplexobj(x) else layout.dtype) for x in matrix]
    values = matrix.values if isinstance(matrix, Coordinates) else matrix
    kinds = {leaf.is_complex for leaf in layout.arrays}
    if len(kinds) > 1 or (np.iscomplexobj(values) and kinds == {False}):
        raise ValueError(
            "`mass_matrix` would mix complex numbers into real entries of `y0`. Make all of `y0` "
            "complex, or pass a diagonal, given like the state."
        )
    dtype = _complex(layout) if kinds == {True} else layout.dtype
    if not isinstance(matrix, Coordinates):
        if is_traced(matrix):
            return jnp.asarray(matrix, dtype)
        rows, columns = np.nonzero(matrix := np.asarray(matrix))
        matrix = Coordinates(rows, columns, matrix[rows, columns], size)
    matrix = matrix._replace(values=jnp.asarray(matrix.values, dtype))
    if np.array_equal(matrix.rows, matrix.columns):
        diagonal = jnp.zeros(size, dtype).at[matrix.rows].add(matrix.values)
        return split_like(diagonal, layout.arrays)
    is_sparse = size > LARGEST_KEPT_DENSE and len(matrix.rows) <= SPARSE_SHARE * size**2
    return matrix if is_sparse else matrix.dense()


def _complex(layout: Layout) -> np.dtype:
    return np.result_type(layout.dtype, np.complex64)


def split_like(flat: Array, arrays: Sequence[Any]) -> list[Array]:
    ends = list(itertools.accumulate(math.prod(leaf.shape) for leaf in arrays))
    pieces = zip(jnp.split(flat, ends[:-1]), arrays, strict=True)
    return [piece.reshape(leaf.shape) for piece, leaf in pieces]


def _as_matrix(given: Any, layout: Layout) -> Any:
    size = _num_entries(layout)
    if isinstance(given, lx.AbstractLinearOperator):
        _check_shape("mass_matrix", (given.out_size(), given.in_size()), size)
        return _of_operator(given, size)
    if _is_sparse(given):
        _check_shape("mass_matrix", given.shape, size)
        return _coordinates(given) or given.todense()
    if callable(given) and not any(map(eqx.is_array, jax.tree.leaves(given))):
        raise ValueError(
            "`mass_matrix` must be constant, and this is a function. Pass a matrix. If it depends "
            "on `t` or `y`, solve with it inside `f`."
        )
    array: Any = jnp.asarray(given) if is_table(given) else given
    if getattr(array, "shape", None) == (size, size):
        return array
    try:
        return layout.arrays_of(given, "A diagonal `mass_matrix`")
    except ValueError:
        if eqx.is_array(array) and np.shape(array) not in [x.shape for x in layout.arrays]:
            _check_shape(
                "mass_matrix", np.shape(array), size, ", or be a diagonal with the shape of `y0`"
            )
        raise


def _of_operator(operator: lx.AbstractLinearOperator, size: int) -> Any:
    index = np.arange(size)
    if lx.is_diagonal(operator):
        return Coordinates(index, index, lx.diagonal(operator), size)
    if lx.is_tridiagonal(operator):
        rows, columns = np.r_[index, index[1:], index[:-1]], np.r_[index, index[:-1], index[1:]]
        return Coordinates(rows, columns, jnp.concatenate(lx.tridiagonal(operator)), size)
    return operator.as_matrix()
