"""The method of a solve: its default, and whether it suits the call."""

from collections.abc import Sequence
from typing import Any

from .._methods.explicit import BS5, RK4, Tsit5
from .._methods.imex import IMEX
from .._methods.implicit import ESDIRK4, PAIRS, KenCarp4
from .._methods.lookup import METHODS, as_tableau
from .._methods.tableau import Tableau
from .._relaxation.entropies import Conserved
from .arguments import Arguments


def choose_method(given: Arguments, laws: Sequence[Any], adaptive: bool) -> Tableau:
    """The `method`, or one that suits the call. `prepare` replaces a default that fails a DAE."""
    if given.method is not None:
        return as_tableau(given.method)
    if isinstance(given.f, IMEX):
        return KenCarp4
    for_stages = given.linear_solver, given.preconditioner, given.jac_sparsity
    # A traced mass matrix may be singular, and a known one must give the same values.
    if any(x is not None for x in for_stages) or (adaptive and given.mass_matrix is not None):
        return ESDIRK4
    if not adaptive:
        return RK4
    return Tsit5 if all(isinstance(law, Conserved) for law in laws) else BS5


def _has_estimate(tableau: Tableau) -> bool:
    return tableau.b_embedded is not None or tableau in PAIRS


def check_method(tableau: Tableau, f: Any, adaptive: bool) -> None:
    if tableau.a_explicit is not None and not isinstance(f, IMEX):
        raise ValueError(
            f"The `method` {tableau.name} is additive, so `f` must be `relaxad.IMEX(explicit, "
            "implicit)`. For an `f` in one piece, use `relaxad.ESDIRK4`."
        )
    if adaptive and not _has_estimate(tableau):
        pairs = ", ".join(name for name, other in METHODS.items() if _has_estimate(other))
        raise ValueError(
            f"`rtol` and `atol` need a `method` with an error estimate, and {tableau.name} has "
            f"none. Use one of {pairs}, or give your `Tableau` its `b_embedded`."
        )
