"""Differentiable relaxation Runge-Kutta solvers for JAX. Start with `relaxad.solve`."""

from ._inputs.events import Event
from ._linear_systems import solve_adjoint, solve_tangent
from ._methods.explicit import BS3, BS5, RK2, RK3, RK4, SSPRK104, Dopri5, Tsit5, Verner8
from ._methods.imex import IMEX
from ._methods.implicit import DIRK3, ESDIRK4, Gauss4, KenCarp3, KenCarp4, Radau5
from ._methods.tableau import Tableau
from ._relaxation.entropies import Conserved, SquaredNorm
from ._results import RESULTS, SolveError
from ._solution import Solution
from ._solve import solve

# These are built on the names above.
from . import plot, problems  # isort: skip

__version__ = "0.1.0"

__all__ = [
    "BS3",
    "BS5",
    "DIRK3",
    "ESDIRK4",
    "IMEX",
    "RESULTS",
    "RK2",
    "RK3",
    "RK4",
    "SSPRK104",
    "Conserved",
    "Dopri5",
    "Event",
    "Gauss4",
    "KenCarp3",
    "KenCarp4",
    "Radau5",
    "Solution",
    "SolveError",
    "SquaredNorm",
    "Tableau",
    "Tsit5",
    "Verner8",
    "plot",
    "problems",
    "solve",
    "solve_adjoint",
    "solve_tangent",
]
