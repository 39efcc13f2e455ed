"""What each lineax solver needs, and how far its answer can be trusted."""

from typing import Any

import lineax as lx
import numpy as np

from .._core import roundoff

_TAGS = (
    (lx.CG | lx.Cholesky, lx.positive_semidefinite_tag),
    (lx.Tridiagonal, lx.tridiagonal_tag),
    (lx.Diagonal, lx.diagonal_tag),
)


def default_krylov(dtype: Any, preconditioned: bool) -> lx.AbstractLinearSolver:
    tolerance = roundoff.KRYLOV_TOLERANCE(np.zeros((), dtype))
    # One cycle, after a step that lineax spends on the residual. `polishing.py` restarts it.
    return lx.GMRES(tolerance, tolerance, restart=10 if preconditioned else 20, max_steps=2)


def tags_for(solver: object) -> tuple[object, ...]:
    """The structure that a solver assumes. If that is false, it only makes a poor guess."""
    return tuple(tag for kind, tag in _TAGS if isinstance(solver, kind))


def takes_preconditioner(solver: object) -> bool:
    return isinstance(solver, lx.GMRES | lx.BiCGStab | lx.CG)


def is_iterative(solver: lx.AbstractLinearSolver) -> bool:
    """Is there no factorization to keep?"""
    return takes_preconditioner(solver) or isinstance(solver, lx.LSMR)


def needs_matrix(solver: lx.AbstractLinearSolver) -> bool:
    return not (is_iterative(solver) or isinstance(solver, lx.Tridiagonal | lx.Diagonal))


def is_trusted(solver: lx.AbstractLinearSolver) -> bool:
    """Does it solve any regular system to roundoff? All others' answers are checked."""
    if isinstance(solver, lx.AutoLinearSolver):
        return solver.well_posed is not False
    return isinstance(solver, lx.LU | lx.QR)
