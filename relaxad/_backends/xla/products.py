"""Small matrix products as a multiply and a sum.

XLA's CPU backend runs a loop as one kernel only if it calls no library, and it calls one for a
product of matrices, however small.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, primitives
from jaxtyping import Array

from .barriers import barrier
from .tuning import expands_product, unrolls_product


class _Axes(NamedTuple):
    """The axes of one operand."""

    summed: tuple[int, ...]
    batch: tuple[int, ...]
    own: tuple[int, ...]


def _axes(equation: JaxprEqn) -> list[_Axes]:
    summed, batch = equation.params["dimension_numbers"]
    return [
        _Axes(s, b, tuple(i for i in range(len(_type(atom).shape)) if i not in (*s, *b)))
        for atom, s, b in zip(equation.invars, summed, batch, strict=True)
    ]


def _type(atom: Any) -> Any:
    return atom.aval


def _multiplications(equation: JaxprEqn) -> int:
    shape, summed = _type(equation.invars[0]).shape, _axes(equation)[0].summed
    return _type(equation.outvars[0]).size * math.prod(shape[i] for i in summed)


def _is_plain(equation: JaxprEqn) -> bool:
    """Whether a product has no narrowing, sharding or algorithm of its own."""
    result, precision = _type(equation.outvars[0]).dtype, equation.params["precision"]
    return (
        result.name in ("float32", "float64", "complex64", "complex128")
        and all(np.can_cast(_type(atom).dtype, result) for atom in equation.invars)
        and equation.params["out_sharding"] is None
        and (precision is None or isinstance(precision, tuple))
        and _multiplications(equation) > 0
    )


def _is_small(equation: JaxprEqn, members: int) -> bool:
    count = _multiplications(equation)
    of_matrices = all(count > _type(atom).size for atom in equation.invars)
    return unrolls_product(count, members) or expands_product(count * members, of_matrices)


def are_all_small(equations: Iterable[JaxprEqn], members: int) -> bool:
    """Whether all products are small. Beside one library call, expanding others gains nothing."""
    products = (x for x in equations if x.primitive is primitives.dot_general_p)
    return jax.sharding.get_abstract_mesh().empty and all(
        _is_plain(x) and _is_small(x, members) for x in products
    )


def replacement(equation: JaxprEqn, members: int) -> Callable[[Array, Array], Array] | None:
    if equation.primitive is not primitives.dot_general_p:
        return None
    unrolled = unrolls_product(_multiplications(equation), members)
    (left, right), dtype = _axes(equation), _type(equation.outvars[0]).dtype
    return lambda *x: _expanded(left, right, unrolled, *(jnp.asarray(a, dtype) for a in x))


def _expanded(left: _Axes, right: _Axes, unrolled: bool, a: Array, b: Array) -> Array:
    summed, shared = len(left.summed), len(left.summed) + len(left.batch)
    a, b = jnp.transpose(a, sum(left, ())), jnp.transpose(b, sum(right, ()))
    a = jnp.expand_dims(a, range(a.ndim, a.ndim + len(right.own)))
    b = jnp.expand_dims(b, range(shared, shared + len(left.own)))
    if unrolled and summed == 1:
        return barrier(functools.reduce(operator.add, map(operator.mul, a, b)))
    return barrier((a * b).sum(tuple(range(summed))))
