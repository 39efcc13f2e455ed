"""Inverting by a lineax solver: what each needs, and how far its answer can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._core import roundoff
from .._core.vector import Vector
from .equilibration import equilibrated, unscaled
from .inverses import Inverse, Quality
from .krylov import Scaling
from .stage_matrix import Map, Matrix, StageMatrix, transposed

_TAGS = (
    (lx.CG | lx.Cholesky, lx.positive_semidefinite_tag),
    (lx.Tridiagonal, lx.tridiagonal_tag),
    (lx.Diagonal, lx.diagonal_tag),
)


def default_krylov(dtype: Any, preconditioned: bool) -> lx.AbstractLinearSolver:
    tolerance = roundoff.KRYLOV_TOLERANCE(np.zeros((), dtype))
    # One cycle, after a step that lineax spends on the residual. `krylov.py` restarts it.
    return lx.GMRES(tolerance, tolerance, restart=10 if preconditioned else 20, max_steps=2)


def tags_for(solver: object) -> tuple[object, ...]:
    """The structure that a solver assumes. If that is false, it only makes a poor guess."""
    return tuple(tag for kind, tag in _TAGS if isinstance(solver, kind))


def takes_preconditioner(solver: object) -> bool:
    return isinstance(solver, lx.GMRES | lx.BiCGStab | lx.CG)


def is_iterative(solver: lx.AbstractLinearSolver) -> bool:
    """Whether the solver has no factorization to keep."""
    return takes_preconditioner(solver) or isinstance(solver, lx.LSMR)


def needs_matrix(solver: lx.AbstractLinearSolver) -> bool:
    return not (is_iterative(solver) or isinstance(solver, lx.Tridiagonal | lx.Diagonal))


def is_trusted(solver: lx.AbstractLinearSolver) -> bool:
    """Whether it solves any regular system. The others only guide a Krylov method."""
    if isinstance(solver, lx.AutoLinearSolver):
        return solver.well_posed is not False
    return isinstance(solver, lx.LU | lx.QR)


class _SquareMatrix(lx.MatrixLinearOperator):
    """lineax's dense operator, but with the mesh in its vectors' type, so that it takes those."""

    def in_structure(self) -> Any:
        return jax.eval_shape(lambda: self.matrix[0])

    out_structure = in_structure


@dataclass(frozen=True)
class ByLineax(Inverse):
    """An inverse by one of lineax's solvers."""

    solver: lx.AbstractLinearSolver
    preconditioned: bool = False
    is_dense = True

    @property
    def has_factors(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return not is_iterative(self.solver)

    def quality(self, a: Matrix) -> Quality:
        return "exact" if is_trusted(self.solver) else "rough"

    def factor(self, matrix: StageMatrix) -> Any:
        if not self.has_factors:
            return ()
        (flat, unravel), action = ravel_pytree(matrix.like), matrix.action()

        def on_flat(v: Array) -> Array:
            return ravel_pytree(action(unravel(v)))[0]

        scales = None
        if needs_matrix(self.solver):
            entries = jax.vmap(on_flat, out_axes=1)(jnp.eye(flat.size, dtype=flat.dtype))
            if not tags_for(self.solver):
                entries, scales = equilibrated(entries)
            operator = _SquareMatrix(entries, frozenset(tags_for(self.solver)))
        else:
            operator = self._operator(on_flat, flat)
        arrays, rest = eqx.partition(self.solver.init(operator, {}), eqx.is_array)
        return arrays, eqxi.Static(rest), scales

    def guess(self, matrix: StageMatrix, factors: Any, transpose: bool) -> Map:
        state = eqx.combine(factors[0], factors[1].value)
        state = self.solver.transpose(state, {})[0] if transpose else state
        solve = unscaled(lambda x: self.solver.compute(state, x, {})[0], factors[2], transpose)

        def apply(rhs: Vector) -> Vector:
            flat, unravel = ravel_pytree(rhs)
            return unravel(solve(flat))

        return apply

    def guide(
        self, matrix: StageMatrix, factors: Any, transpose: bool, action: Map, scaled: Scaling
    ) -> Map:
        if self.has_factors:
            return super().guide(matrix, factors, transpose, action, scaled)
        options = {}
        if self.preconditioned:
            inverse = transposed(matrix.users_inverse(), matrix.like, transpose)
            options["preconditioner"] = self._operator(scaled(inverse), matrix.like)
        state = self.solver.init(self._operator(action, matrix.like), options)
        return lambda rhs: self.solver.compute(state, rhs, options)[0]

    def _operator(self, function: Callable, like: Any) -> lx.AbstractLinearOperator:
        structure = jax.eval_shape(lambda: like)
        return lx.FunctionLinearOperator(function, structure, tags_for(self.solver))
