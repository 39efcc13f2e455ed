"""On a CPU, a power such as `r ** -1.5` is a scalar library call. Products and a root vectorize."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var, primitives
from jaxtyping import Array

LARGEST_EXPONENT = 8
"""Each factor adds up to half a unit in the last place."""

Exponents: TypeAlias = dict[Var, float]


def lowered_exponents(equations: Iterable[JaxprEqn]) -> Exponents:
    """`jax.grad` inside a user's function leaves an exponent as a difference of constants."""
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
    return float(value) if value is not None and is_real and is_rewritten(value) else None


def is_rewritten(exponent: Any) -> bool:
    if np.ndim(exponent) or np.iscomplexobj(exponent):
        return False
    return abs(exponent) <= LARGEST_EXPONENT and (2 * float(exponent)).is_integer()


def replacement(equation: JaxprEqn, lowered: Exponents) -> Callable[[Array, Array], Array] | None:
    if equation.primitive is not primitives.pow_p:
        return None
    exponent = _exponent(equation.invars[1], lowered)
    return None if exponent is None else lambda x, _: _power(exponent, jnp.asarray(x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power(exponent: float, x: Array) -> Array:
    if not exponent:
        return jnp.ones_like(x)
    last = x
    if not exponent.is_integer():
        # The powers of minus zero and of minus infinity are positive, unlike their roots.
        x = jnp.where((x == 0) | (x == -jnp.inf), jnp.abs(x), x)
        last = jax.lax.sqrt(x)
    rest = jax.lax.integer_pow(x, math.ceil(abs(exponent)) - 1)
    # The reciprocals of the largest floats are subnormal, and would be flushed to zero.
    return rest * last if exponent > 0 else 4 / (rest * (4 * last))


@_power.defjvp
def _(exponent: float, point: tuple, change: tuple) -> tuple[Array, Array]:
    """Through the root, `x ** 1.5` would have no slope at zero."""
    slope = exponent * _power(exponent - 1, *point) if exponent else 0.0
    return _power(exponent, *point), change[0] * slope
