"""What a jaxpr will cost, judged without compiling it."""

import math
import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from .arrays import Shape
from .rules import RULES, shapes


class Cost(NamedTuple):
    """A program's size, in operations on scalars. The body of a loop counts once."""

    total: int = 0
    largest: int = 0
    """The entries of the largest array that an equation goes through."""
    product: int = 0
    """The multiplications of the largest product or factorization."""
    unknown: str = ""
    """The name of an operation that has no rule, if there is one."""

    def times(self, copies: int) -> "Cost":
        return Cost(copies * self.total, copies * self.largest, copies * self.product, self.unknown)


_SERIES = {"sin", "cos", "exp", "expm1", "log", "log1p", "tanh", "logistic"}
_SERIES_COST, _PASS_COST = 32, 4
_CONVOLUTION_DISCOUNT = 64
"""How many multiplications of a convolution count as one of a product. XLA is fast only on many
channels, and far slower than our loops on a stencil."""
_known: weakref.WeakKeyDictionary[Jaxpr, Cost] = weakref.WeakKeyDictionary()


def radices_of(length: int) -> list[int] | None:
    """The passes of a Fourier transform. A length with a larger prime factor has no rule."""
    found = []
    for radix in (4, 2, 3, 5, 7):
        while length > 1 and length % radix == 0:
            found.append(radix)
            length //= radix
    return found if length == 1 else None


def together(costs: Iterable[Cost]) -> Cost:
    totals, largest, products, unknown = zip(Cost(), *costs, strict=True)
    return Cost(sum(totals), max(largest), max(products), max(unknown))


def cost_of(jaxpr: Jaxpr) -> Cost:
    if (cost := _known.get(jaxpr)) is None:
        cost = _known[jaxpr] = together(map(_of_equation, jaxpr.eqns))
    return cost


def _of_equation(equation: JaxprEqn) -> Cost:
    name, inner = equation.primitive.name, list(map(cost_of, jaxprs_in_params(equation.params)))
    if inner and not name.startswith("scatter"):
        return together(inner)
    if name not in RULES:  # The sweeps leave out the checks, which have effects.
        return Cost(unknown="" if equation.effects else name)
    if RULES[name].function.__module__ == shapes.__name__:
        return Cost()
    atoms: tuple[Any, ...] = *equation.invars, *equation.outvars
    sizes: list[Shape] = [getattr(x.aval, "shape", ()) for x in atoms]
    # A lookup costs the same in a table of any size. `searchsorted` is a high-level primitive.
    looks_up = name in ("gather", "dynamic_slice", "call_hi_primitive")
    entries = max(map(math.prod, sizes[looks_up:]), default=0)
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        count = math.prod(sizes[-1]) * math.prod(sizes[0][axis] for axis in summed)
        return Cost(count, entries, count)
    if name == "conv_general_dilated":
        outputs = sizes[1][equation.params["dimension_numbers"].rhs_spec[0]]
        count = math.prod(sizes[-1]) * math.prod(sizes[1]) // max(outputs, 1)
        return Cost(count, entries, count // _CONVOLUTION_DISCOUNT)
    if name == "fft":
        radices = list(map(radices_of, equation.params["fft_lengths"]))
        passes = sum(len(x or ()) for x in radices)
        return Cost(_PASS_COST * passes * entries, entries, unknown=name * (None in radices))
    if name in ("lu", "cholesky"):
        count = entries * sizes[0][-1] // 2
        return Cost(count, entries, count)
    return Cost(entries * (_SERIES_COST if name in _SERIES else 1), entries)
