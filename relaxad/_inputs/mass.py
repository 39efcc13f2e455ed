"""The mass matrix: read, checked, and factored once for the whole solve.

One that may be singular gets a constant `N` added, which maps its null space onto what its range
lacks. `M + N` is then regular, and `Z = (M + N)⁻¹ N` projects onto the null space. Both follow any
change of `M` that keeps its rank, so JAX's derivatives in `M` are exact.
"""

import abc
import contextlib
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from .._core import roundoff
from .._core.layout import Layout
from .._core.vector import Vector, with_uneven_signs
from .._jaxprs.tracing import is_traced
from .._linear.sparse import lu
from .._linear.sparse.elimination import Elimination, eliminate
from .._methods.tableau import Tableau, method_of
from .matrices import Coordinates, read_mass_matrix, split_like

Arrays = list[Array]
"""The arrays of a state."""
Flat = Inexact[Array, " size"]
LARGEST_DENSE = 4096
"""A known sparse matrix of this size is made dense, if nothing else finds its null space."""


class Mass(eqx.Module):
    """The mass matrix made regular, `M + N`, with its products and solves."""

    @abc.abstractmethod
    def times(self, v: Arrays) -> Arrays: ...

    @abc.abstractmethod
    def solve(self, v: Arrays) -> Arrays: ...

    @abc.abstractmethod
    def algebraic(self, v: Arrays) -> Arrays: ...


class _Diagonal(Mass):
    """A diagonal mass matrix."""

    entries: Arrays
    is_null: Arrays

    @staticmethod
    @functools.partial(jax.jit, static_argnums=1)
    def of(entries: Arrays, is_dae: bool) -> "tuple[Mass, Array]":
        is_null = [(x == 0) & is_dae for x in entries]
        entries = [jnp.where(null, 1, x) for x, null in zip(entries, is_null, strict=True)]
        usable = jnp.stack([(jnp.isfinite(x) & (x != 0)).all() for x in entries]).all()
        return _Diagonal(entries, is_null), usable

    def times(self, v: Arrays) -> Arrays:
        return list(map(jnp.multiply, self.entries, v))

    def solve(self, v: Arrays) -> Arrays:
        return list(map(jnp.divide, v, self.entries))

    def algebraic(self, v: Arrays) -> Arrays:
        return [jnp.where(null, x, 0) for x, null in zip(v, self.is_null, strict=True)]


def _on_flat(function: Callable[[Flat], Flat], v: Arrays) -> Arrays:
    return split_like(function(jnp.concatenate([x.ravel() for x in v])), v)


class _Dense(Mass):
    """A dense mass matrix, with its inverse."""

    matrix: Array
    inverse: Array
    projection: Array

    @staticmethod
    @functools.partial(jax.jit, static_argnums=1)
    def of(matrix: Array, is_dae: bool) -> "tuple[Mass, Array]":
        filler = _filler(jax.lax.stop_gradient(matrix)) if is_dae else jnp.zeros_like(matrix)
        inverse, usable = _inverted(regular := matrix + filler)
        if is_dae:  # `N Z` is `N` at the same rank, and cancels a tangent that would change that.
            inverse, usable = _inverted(regular := matrix + filler @ inverse @ filler)
        return _Dense(regular, inverse, inverse @ filler), usable

    def times(self, v: Arrays) -> Arrays:
        return _on_flat(self.matrix.dot, v)

    def solve(self, v: Arrays) -> Arrays:
        return _on_flat(self.inverse.dot, v)

    def algebraic(self, v: Arrays) -> Arrays:
        return _on_flat(self.projection.dot, v)


def _scales(matrix: Array) -> tuple[Array, Array]:
    """The scales of the rows and the columns, so that no unit decides on the rank."""
    sizes = abs(jax.lax.stop_gradient(matrix))
    rows = jnp.where(sizes.any(1), sizes.max(1), 1)[:, None]
    return rows, jnp.where(sizes.any(0), (sizes / rows).max(0), 1)[None]


def _inverted(matrix: Array) -> tuple[Array, Bool[Array, ""]]:
    rows, columns = _scales(matrix)
    scaled = matrix / rows / columns
    inverse = jnp.linalg.inv(scaled)
    condition = abs(scaled).sum(0).max() * abs(inverse).sum(0).max()
    return inverse / columns.T / rows.T, condition * roundoff.NULL(rows) < 1


def _filler(matrix: Array) -> Array:
    """The matrix `N` that makes `M` regular.

    An unknown with a zero row and column keeps its own constraint, in its own units.
    """
    plain = jnp.diag(~matrix.any(0) & ~matrix.any(1)).astype(matrix.dtype)

    def by_svd() -> Array:
        rows, columns = _scales(matrix + plain)
        left, sizes, right = jnp.linalg.svd((matrix + plain) / rows / columns)
        is_null = sizes <= math.sqrt(len(sizes)) * roundoff.NULL(sizes) * sizes[0]
        return plain + rows * (jnp.where(is_null[None], left, 0) @ right) * columns

    return jax.lax.cond(_inverted(matrix + plain)[1], lambda: plain, by_svd)


class _Sparse(Mass):
    """A sparse mass matrix. Its constraints are its rows of zeros."""

    plan: Elimination = eqx.field(static=True)
    values: Array
    factors: lu.SparseFactors
    is_null: Array

    @staticmethod
    @functools.partial(jax.jit, static_argnums=(0, 3))
    def of(plan: Elimination, places: Array, given: Array, is_dae: bool) -> "tuple[Mass, Array]":
        values = jnp.zeros(len(plan.rows), given.dtype).at[places].add(given)
        is_null = (jnp.zeros(plan.size, np.int32).at[plan.rows].add(values != 0) == 0) & is_dae
        values += (is_null[plan.rows] & (plan.rows == plan.columns)).astype(values.dtype)
        mass = _Sparse(plan, values, lu.factor(plan, jax.lax.stop_gradient(values)), is_null)
        return mass, jax.lax.stop_gradient(mass).is_solved_well()

    def is_solved_well(self) -> Bool[Array, ""]:
        """Whether its fixed pivots solve a trial system. Nothing checks its later solves."""
        ones = jnp.ones(self.plan.size, self.values.real.dtype)
        (probe,) = with_uneven_signs(Vector((ones,), (1,))).leaves
        probe = probe.astype(self.values.dtype)
        found = self._solve(rhs := self._times(probe))
        terms = eqx.tree_at(lambda x: x.values, self, abs(self.values))._times(ones)
        is_stable = (abs(self._times(found) - rhs) <= roundoff.KRYLOV_TOLERANCE(ones) * terms).all()
        return is_stable & (abs(found - probe).max() <= roundoff.REGULAR(ones))

    def _times(self, v: Flat) -> Flat:
        inside: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        terms = self.values * v.at[self.plan.columns.astype(np.int32)].get(**inside)
        return jnp.zeros_like(v).at[self.plan.rows.astype(np.int32)].add(terms, **inside)

    def _solve(self, v: Flat) -> Flat:
        def solver(transpose: bool) -> Callable[[Any, Flat], Flat]:
            factors = jax.lax.stop_gradient(self.factors)
            return lambda _, rhs: lu.solve(self.plan, factors, rhs, transpose)

        return jax.lax.custom_linear_solve(self._times, v, solver(False), solver(True))

    def times(self, v: Arrays) -> Arrays:
        return _on_flat(self._times, v)

    def solve(self, v: Arrays) -> Arrays:
        return _on_flat(self._solve, v)

    def algebraic(self, v: Arrays) -> Arrays:
        return _on_flat(lambda x: self._solve(jnp.where(self.is_null, x, 0)), v)


class ReadMass(NamedTuple):
    """The user's `mass_matrix`, checked."""

    mass: Mass
    is_dae: bool
    usable: Bool[Array, ""] | None
    """Whether it can be solved with, or `None` if that is known already."""

    @property
    def is_dense(self) -> bool:
        return isinstance(self.mass, _Dense)

    @property
    def constraints(self) -> list[np.ndarray] | None:
        """Which rows are zero, in flat pieces, if it is known and not dense."""
        is_null = jax.tree.leaves(getattr(self.mass, "is_null", None))
        return [np.ravel(x) for x in is_null] if is_null and self.usable is None else None


def read_mass(given: Any, layout: Layout, tableau: Tableau, has_laws: bool) -> ReadMass | None:
    if given is None:
        return None
    is_known = not is_traced(given)
    with (
        jax.core.eval_context() if is_known else contextlib.nullcontext(),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        matrix, obstacle = read_mass_matrix(given, layout), _why_no_dae(tableau, has_laws)
        if is_known:
            return _of_known(matrix, obstacle)
        mass, usable = _built(matrix, obstacle is None)
        return ReadMass(mass, obstacle is None, usable)


def _why_no_dae(tableau: Tableau, has_laws: bool) -> str | None:
    if not method_of(tableau).suits_constraints:
        return (
            f"That needs a stiffly accurate `method` for the whole of `f`, and {tableau.name} is "
            "none. Use Radau5, ESDIRK4 or DIRK3."
        )
    if has_laws:
        return (
            "Keeping an `entropy` would move the state off its constraints. Remove `entropy`, or "
            "solve the constraints inside `f`, so that the matrix is regular."
        )
    return None


def _of_known(matrix: Any, obstacle: str | None) -> ReadMass:
    values = matrix.values if isinstance(matrix, Coordinates) else matrix
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(values)):
        raise ValueError("`mass_matrix` must be finite, but it holds a NaN or an infinity.")
    for dense, is_dae in itertools.product((False, True), (False, True)):
        if dense and not (isinstance(matrix, Coordinates) and matrix.size <= LARGEST_DENSE):
            break
        mass, usable = _built(matrix.dense() if dense else matrix, is_dae)
        if usable and is_dae and obstacle:
            raise ValueError(f"`mass_matrix` is singular, so the system is a DAE. {obstacle}")
        if usable:
            return ReadMass(mass, is_dae, None)
    raise ValueError(
        "`mass_matrix` is singular or nearly so, and its null space could not be told. Write each "
        "constraint as a row of exact zeros, in the place of its own unknown."
    )


def _built(matrix: Any, is_dae: bool) -> tuple[Mass, Array]:
    if isinstance(matrix, list):
        return _Diagonal.of(matrix, is_dae)
    if not isinstance(matrix, Coordinates):
        return _Dense.of(matrix, is_dae)
    keys = matrix.rows.astype(np.int64) * matrix.size + matrix.columns
    plan, places = _planned(keys.tobytes(), matrix.size, is_dae)
    if plan is None:
        raise ValueError(
            "The factors of `mass_matrix` would be too large. Lump it into a diagonal, or solve "
            "with it inside `f`, as by `lineax.CG`."
        )
    return _Sparse.of(plan, places, matrix.values, is_dae)


@functools.lru_cache(maxsize=16)
def _planned(keys: bytes, size: int, is_dae: bool) -> tuple[Elimination | None, np.ndarray]:
    """The plan of an elimination, and where each given entry is among the plan's."""
    from scipy import sparse  # It is slow to import.

    given = np.frombuffer(keys, np.int64)
    own = np.union1d(given, np.arange(size * is_dae) * (size + 1))
    rows, columns = np.divmod(own, size)
    costs = sparse.csr_array((1.0 + (rows != columns), (rows, columns)), shape=(size, size))
    return eliminate(costs, costs), np.searchsorted(own, given).astype(np.int32)
