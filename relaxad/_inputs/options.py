"""Checks of the options that name a choice or the method."""

from typing import Any

import numpy as np

from .._methods.imex import IMEX
from .._methods.implicit import PAIRS
from .._methods.lookup import METHODS
from .._methods.tableau import Tableau


def choice(name: str, value: Any, *valid: str) -> Any:
    if not (isinstance(value, str) and value.lower() in valid):
        raise ValueError(
            f"Unknown `{name}` {value!r}. Valid values are {', '.join(map(repr, valid))}."
        )
    return value.lower()


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"Unknown `{name}` {value!r}. Valid values are True, False.")
    return bool(value)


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
