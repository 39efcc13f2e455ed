"""Models ready for `solve`: `relaxad.solve(**relaxad.problems.pendulum())`."""

from ._euler import euler
from ._mechanics import outer_solar_system, rigid_body
from ._odes import (
    conserved_exponential,
    dissipated_exponential,
    kepler,
    lotka_volterra,
    pendulum,
    skew_symmetric,
)
from ._problem import Problem
from ._waves import bbm, burgers, kdv, schrodinger

__all__ = [
    "Problem",
    "bbm",
    "burgers",
    "conserved_exponential",
    "dissipated_exponential",
    "euler",
    "kdv",
    "kepler",
    "lotka_volterra",
    "outer_solar_system",
    "pendulum",
    "rigid_body",
    "schrodinger",
    "skew_symmetric",
]
