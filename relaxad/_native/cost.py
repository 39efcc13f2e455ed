"""What a jaxpr will cost, judged without compiling it."""

import math
import weakref
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from .arrays import Shape
from .rules import RULES, shapes
from .scalars import LANES


class Cost(NamedTuple):
    """In operations on scalars. The body of a loop counts once."""

    total: int
    largest: int
    """That of one equation, weighted by how much better XLA's own kernel would do it."""


_SERIES, _SERIES_COST = {"sin", "cos", "exp", "tanh", "logistic"}, 32
_VECTORIZED_BY_XLA = {"exp": 32, "tanh": 32, "logistic": 32, "log": 64, "log1p": 64, "expm1": 64}
"""The weight, times the bytes of a number. We sum a series in float64, and call C for the rest."""
_known: weakref.WeakKeyDictionary[Jaxpr, Cost] = weakref.WeakKeyDictionary()


def cost_of(jaxpr: Jaxpr) -> Cost:
    if (cost := _known.get(jaxpr)) is None:
        totals, largest = zip(Cost(0, 0), *map(_of_equation, jaxpr.eqns), strict=True)
        cost = _known[jaxpr] = Cost(sum(totals), max(largest))
    return cost


def _of_equation(equation: JaxprEqn) -> Cost:
    name, inner = equation.primitive.name, list(map(cost_of, jaxprs_in_params(equation.params)))
    if inner and not name.startswith("scatter"):
        return Cost(sum(x.total for x in inner), max(x.largest for x in inner))
    if name in RULES and RULES[name].function.__module__ == shapes.__name__:
        return Cost(0, 0)
    atoms: tuple[Any, ...] = *equation.invars, *equation.outvars
    sizes: list[Shape] = [getattr(x.aval, "shape", ()) for x in atoms]
    if name == "dot_general":  # Its products fuse with its sums.
        summed = equation.params["dimension_numbers"][0][0]
        count = math.prod(sizes[-1]) * math.prod(sizes[0][axis] for axis in summed)
        return Cost(count, max(count // LANES, *map(math.prod, sizes)))
    if name in ("lu", "cholesky"):
        return Cost(math.prod(sizes[0]) * sizes[0][-1] // 2, math.prod(sizes[0]) // LANES)
    # A lookup costs the same in a table of any size. `searchsorted` is a high-level primitive.
    looks_up = name in ("gather", "dynamic_slice", "call_hi_primitive")
    count = max(map(math.prod, sizes[looks_up:]), default=0)
    is_vectorized = name in _VECTORIZED_BY_XLA
    weight = _VECTORIZED_BY_XLA[name] // atoms[0].aval.dtype.itemsize if is_vectorized else 1
    return Cost(count * (_SERIES_COST if name in _SERIES else 1), count * weight)
