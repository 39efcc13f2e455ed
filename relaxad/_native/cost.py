"""What a jaxpr will cost, judged without compiling it."""

import math
import weakref
from typing import NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from .rules import RULES, shapes
from .scalars import LANES


class Cost(NamedTuple):
    """In operations on scalars. The body of a loop counts once."""

    total: int
    largest: int
    """That of one equation."""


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
    sizes = [getattr(x.aval, "shape", ()) for x in (*equation.invars, *equation.outvars)]
    if name == "dot_general":  # Its products fuse with its sums, and need no memory.
        summed = equation.params["dimension_numbers"][0][0]
        count = math.prod(sizes[-1]) * math.prod(sizes[0][axis] for axis in summed)
        return Cost(count, count // LANES)
    if name in ("lu", "cholesky"):
        return Cost(math.prod(sizes[0]) * sizes[0][-1] // 2, math.prod(sizes[0]) // LANES)
    # A lookup costs the same in a table of any size.
    looks_up = name in ("gather", "dynamic_slice")
    count = max(map(math.prod, sizes[looks_up:]), default=0)
    return Cost(count, count)
