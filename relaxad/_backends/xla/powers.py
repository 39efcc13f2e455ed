"""Constant powers such as `r ** -1.5` by products and a root, which vectorize on a CPU."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var, primitives
from jaxtyping import Array

from ..elementary import half_power, is_half_power

Exponents: TypeAlias = dict[Var, float]


def lowered_exponents(equations: Iterable[JaxprEqn]) -> Exponents:
    """Find the exponents that `jax.grad` inside `f` has left as differences of constants."""
    found: Exponents = {}
    for equation in equations:
        if equation.primitive is primitives.sub_p:
            first, second = (_exponent(atom, found) for atom in equation.invars)
            if first is not None and second is not None:
                found[equation.outvars[0]] = first - second
    return found


def _exponent(atom: Any, lowered: Exponents) -> float | None:
    """The exponent's value, if that is a constant and a small multiple of a half."""
    is_real = atom.aval.dtype in (jnp.float32, jnp.float64)
    value = atom.val if isinstance(atom, Literal) else lowered.get(atom)
    return float(value) if value is not None and is_real and is_half_power(value) else None


def replacement(equation: JaxprEqn, lowered: Exponents) -> Callable[[Array, Array], Array] | None:
    if equation.primitive is not primitives.pow_p:
        return None
    exponent = _exponent(equation.invars[1], lowered)
    return None if exponent is None else lambda x, _: _power(exponent, jnp.asarray(x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power(exponent: float, x: Array) -> Array:
    return half_power(x, exponent, jnp.where, jax.lax.sqrt) if exponent else jnp.ones_like(x)


@_power.defjvp
def _(exponent: float, point: tuple, change: tuple) -> tuple[Array, Array]:
    """The slope as another power. Through the root, `x ** 1.5` would have none at zero."""
    slope = exponent * _power(exponent - 1, *point) if exponent else 0.0
    return _power(exponent, *point), change[0] * slope
