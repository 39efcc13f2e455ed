"""What an inverse of a `StageMatrix` offers, and two kinds: the user's function, and our own LU.

All of this is for one member.
"""

import abc
import functools
import math
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from .._core.vector import Vector, add, combine, joined
from .equilibration import equilibrated, unscaled
from .krylov import Scaling
from .sparse import bands, lu
from .sparse.elimination import Elimination
from .stage_matrix import Map, Matrix, StageMatrix, ends_apart, split, transposed

Quality: TypeAlias = Literal["exact", "direct", "rough"]
"""How far an inverse can be trusted. An exact one solves any regular system, though its pivots may
depend on units. A direct one mostly does too, but may fail its check. A rough one only guides a
Krylov method."""


class Inverse(abc.ABC):
    """A way to solve with a `StageMatrix`, exactly or roughly."""

    has_factors: bool = True
    price: float = 0
    """The cost of new factors in iterations, if old ones may serve a matrix that has changed."""
    is_dense: bool = False
    """Whether its cost grows faster than the state."""

    @abc.abstractmethod
    def quality(self, a: Matrix) -> Quality: ...

    def key(self, a: Matrix) -> Matrix:
        """A key that blocks share if they can share their factors."""
        return a

    def factor(self, matrix: StageMatrix) -> Any:
        return ()

    @abc.abstractmethod
    def guess(self, matrix: StageMatrix, factors: Any, transpose: bool) -> Map:
        """The inverse of the matrix, or its best approximation."""

    def guide(
        self, matrix: StageMatrix, factors: Any, transpose: bool, action: Map, scaled: Scaling
    ) -> Map:
        """`guess`, for a Krylov method in other units. `action` is the map to invert, in those."""
        return scaled(self.guess(matrix, factors, transpose))

    def colours(self, size: int) -> np.ndarray | None:
        """The colours of the columns, if the residual is to be checked entry by entry."""
        return None

    def in_bands(self) -> "Inverse | None":
        """A direct solve without native code, if this one is sparse."""
        return None


@dataclass(frozen=True)
class ByUser(Inverse):
    """The user's `preconditioner` or `linear_solver`. For coupled stages it is only rough."""

    has_factors = False

    def quality(self, a: Matrix) -> Quality:
        return "direct" if len(a) == 1 else "rough"

    def guess(self, matrix: StageMatrix, factors: Any, transpose: bool) -> Map:
        return transposed(matrix.users_inverse(), matrix.like, transpose)


@functools.lru_cache(maxsize=64)
def modes_of(a: Matrix) -> list[tuple[complex, np.ndarray, np.ndarray]]:
    """`a` as the real part of `Σ λ right leftᵀ`, with one term for each conjugate pair."""
    values, vectors = np.linalg.eig(np.array(a))
    modes = zip(values.tolist(), vectors.T, np.linalg.pinv(vectors), strict=True)
    return [
        (x, 2 * right, left) if x.imag else (x.real, right.real, left.real)
        for x, right, left in modes
        if x.imag >= 0
    ]


@dataclass(frozen=True)
class BySplit(Inverse):
    """Dense LU factors, one for each eigenvalue of `a`, with one Jacobian for all stages.

    Source: Hairer and Wanner, Solving ODEs II (IV.8).
    """

    shifts: tuple[complex, ...]
    """The eigenvalues of all blocks."""
    size: int
    is_dense = True

    @property
    def price(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return 2 + self.size / 8

    def quality(self, a: Matrix) -> Quality:
        return "direct"

    def key(self, a: Matrix) -> Matrix:
        return ()

    def colours(self, size: int) -> np.ndarray:
        return np.arange(size, dtype=np.int32)

    def factor(self, matrix: StageMatrix) -> Any:
        (flat, unravel), pencil = ravel_pytree(matrix.point.values[-1]), matrix.pencil()
        colours = self.colours(self.size)
        seeds = jnp.arange(colours.max() + 1, dtype=colours.dtype)[:, None] == colours
        mass, change = jax.vmap(lambda v: [ravel_pytree(x)[0] for x in pencil(unravel(v))])(
            seeds.astype(flat.dtype)
        )
        return [self._factor(mass - shift * change) for shift in self.shifts]

    def _factor(self, columns: Array) -> Any:
        """Factor a matrix, given the sum of its columns of each colour."""
        matrix, scales = equilibrated(columns.T)
        return lu_factor(matrix), scales

    def _solve(self, factors: Any, rhs: Array, transpose: bool) -> Array:
        solve = functools.partial(lu_solve, factors[0], trans=int(transpose))
        return unscaled(solve, factors[1], transpose)(rhs)

    def guess(self, matrix: StageMatrix, factors: Any, transpose: bool) -> Map:
        a, like = matrix.coupling.a, matrix.point.values[0]
        if ends_apart(a):
            return self._by_substitution(matrix, factors, transpose)
        unravel = ravel_pytree(like)[1]
        mass = transposed(matrix.coupling.model.times_mass, like, transpose)

        def apply(stages: Vector) -> Vector:
            parts = split(stages, len(a))
            given = [ravel_pytree(x if transpose else mass(x))[0] for x in parts]
            terms = []
            for shift, right, left in modes_of(a):
                right, left = (left, right) if transpose else (right, left)
                own = factors[np.argmin(np.abs(np.subtract(self.shifts, shift)))]
                mode = functools.reduce(jnp.add, map(jnp.multiply, left.tolist(), given))
                mode = self._solve(own, mode, transpose)
                terms.append([jnp.real(weight * mode) for weight in right.tolist()])
            found = [unravel(functools.reduce(jnp.add, x)) for x in zip(*terms, strict=True)]
            return joined(list(map(mass, found)) if transpose else found)

        return apply

    def _by_substitution(self, matrix: StageMatrix, factors: Any, transpose: bool) -> Map:
        """`guess`, if no stage depends on the last. That may repeat an eigenvalue of the others.

        Their own equations give their products with the Jacobian: `hJ a v = E v - rhs`.
        """
        a, like, count = np.array(matrix.coupling.a), matrix.point.values[0], len(matrix.coupling.a)
        spans = slice(-1), slice(-1, None)
        others, last = (self.guess(matrix.of_stages(x), factors, transpose) for x in spans)
        weights, model = np.linalg.solve(a[:-1, :-1].T, a[-1, :-1]).tolist(), matrix.coupling.model
        keep = transposed(model.differential, like, transpose and model.is_dae)

        def apply(stages: Vector) -> Vector:
            *given, own = split(stages, count)
            if transpose:
                own = last(own)
                passed = [weight * own for weight in weights]
                found = others(joined([x + keep(y) for x, y in zip(given, passed, strict=True)]))
                return joined([found - joined(passed), own])
            found = others(joined(given))
            changes = [keep(x) - y for x, y in zip(split(found, count - 1), given, strict=True)]
            return joined([found, last(add(own, combine(weights, changes)))])

        return apply


@dataclass(frozen=True)
class BySparseSplit(BySplit):
    """`BySplit` with our sparse LU."""

    elimination: Elimination
    column_colours: np.ndarray = field(compare=False, repr=False)
    is_dense = False
    _method = lu

    @property
    def price(self) -> float:
        """The work of a factorization over that of a solve, with weights measured on grids."""
        fill, colours = self.elimination.fill, int(self.column_colours.max()) + 1
        factors = 0.3 * fill.products + 16 * len(fill.pivots) + 4 * colours * self.size
        return math.ceil(factors / (2 * len(fill.pivots) + 10 * self.size))

    def colours(self, size: int) -> np.ndarray:
        return self.column_colours

    def in_bands(self) -> Inverse:
        return ByBands(self.shifts, self.size, self.elimination, self.column_colours)

    def _factor(self, columns: Array) -> Any:
        plan = self.elimination
        places = (self.column_colours[plan.columns] * self.size + plan.rows).astype(np.int32)
        values = (
            columns.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
        return self._method.factor(plan, values)

    def _solve(self, factors: Any, rhs: Array, transpose: bool) -> Array:
        return self._method.solve(self.elimination, factors, rhs, transpose)


@dataclass(frozen=True)
class ByBands(BySparseSplit):
    """`BySparseSplit` for XLA, in bands. A band too wide for memory is cut, and is then rough."""

    _method = bands

    @property
    def price(self) -> float:
        return 2 + bands.band_of(self.elimination).width / 8

    def quality(self, a: Matrix) -> Quality:
        is_whole = len(bands.band_of(self.elimination).inside) == len(self.elimination.rows)
        return "direct" if is_whole else "rough"
