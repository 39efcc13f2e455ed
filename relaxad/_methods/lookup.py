"""From what a user passes as `method` to a tableau."""

import difflib
from typing import Any

import numpy as np

from . import explicit, implicit
from .tableau import Tableau

METHODS = {
    name: value
    for module in (explicit, implicit)
    for name, value in vars(module).items()
    if isinstance(value, Tableau)
}
SCIPY_NAMES = {"RK23": explicit.BS3, "RK45": explicit.Dopri5, "Radau": implicit.Radau5}
_BY_NAME = {name.lower(): tableau for name, tableau in (METHODS | SCIPY_NAMES).items()}
_NEAREST = _BY_NAME | {
    **dict.fromkeys(["dop853", "dopri8"], explicit.Verner8),
    **dict.fromkeys(["bdf", "lsoda", "kvaerno5"], implicit.ESDIRK4),
}
"""What to suggest for a name like these."""


def as_tableau(method: Any) -> Tableau:
    if isinstance(method, Tableau):
        return method
    if isinstance(method, str) and method.strip().lower() in _BY_NAME:
        return _BY_NAME[method.strip().lower()]
    kind = method if isinstance(method, type) else type(method)
    if any(base.__module__.startswith("diffrax") for base in kind.__mro__):
        return _from_diffrax(getattr(method, "tableau", None), kind.__name__)
    like = difflib.get_close_matches(getattr(method, "__name__", str(method)).lower(), _NEAREST, 1)
    hint = f" The nearest of ours is {_NEAREST[like[0]].name}." if like else ""
    raise ValueError(
        f"Unknown `method` {method!r}.{hint} Valid values are {', '.join(METHODS)}, a "
        "`relaxad.Tableau`, or a diffrax Runge-Kutta solver."
    )


def _from_diffrax(tableau: Any, name: str) -> Tableau:
    """Read the coefficients by attribute, so that diffrax is never imported."""
    parts = getattr(tableau, "tableaus", (tableau,))
    if not all(hasattr(part, "a_lower") for part in parts):
        raise ValueError(
            f"diffrax's {name} has no Runge-Kutta tableau, so it cannot be the `method`. Use a "
            "solver such as `diffrax.Tsit5()`, or write its coefficients as a `relaxad.Tableau`."
        )
    first, main = parts[0], parts[-1]
    if len(parts) > 2 or not np.allclose(first.b_sol, main.b_sol, rtol=1e-14, atol=0):
        raise ValueError(
            f"The parts of diffrax's {name} have different weights, which relaxad does not "
            "support. Use `relaxad.KenCarp3` or `relaxad.KenCarp4` as the `method`."
        )

    def matrix(part: Any) -> list[list[float]]:
        diagonal = np.zeros(len(part.b_sol)) if part.a_diagonal is None else part.a_diagonal
        return [[*row, entry] for row, entry in zip([(), *part.a_lower], diagonal, strict=True)]

    return Tableau(
        matrix(main),
        main.b_sol,
        b_embedded=main.b_sol - main.b_error if np.any(main.b_error) else None,
        a_explicit=matrix(first) if len(parts) == 2 else None,
        name=name,
    )
