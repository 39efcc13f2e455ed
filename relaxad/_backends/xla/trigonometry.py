"""Sines and cosines, each computed once and many by a series.

XLA rates them as cheap, but on a CPU they are scalar library calls in float64.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, primitives
from jaxtyping import Array

from ..elementary import LARGEST_ANGLE, QUARTER_TURN, series_for, sine_and_cosine
from .barriers import barrier
from .branching import in_any_member
from .tuning import vectorizes_sines

_QUARTER_TURNS = {primitives.sin_p: 0, primitives.cos_p: 1}


def replacement(equation: JaxprEqn, members: int) -> Callable[[Array], Array] | None:
    """The same sine or cosine, computed once."""
    if equation.primitive not in _QUARTER_TURNS or any(equation.params.values()):
        return None
    x: Any = equation.outvars[0].aval
    vectorized = x.dtype == jnp.float64 and vectorizes_sines(members * x.size)
    return functools.partial(_sine, _QUARTER_TURNS[equation.primitive], vectorized)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _sine(quarter_turns: int, vectorized: bool, x: Array) -> Array:
    """The sine, or with one quarter turn the cosine."""
    library = jax.lax.cos if quarter_turns else jax.lax.sin
    if not vectorized:
        return barrier(library(x))
    value, is_huge = _by_series(x, quarter_turns), jnp.abs(x) > LARGEST_ANGLE
    return jax.lax.cond(
        in_any_member(is_huge.any()), lambda: jnp.where(is_huge, library(x), value), lambda: value
    )


@_sine.defjvp
def _(quarter_turns: int, vectorized: bool, point: tuple, change: tuple) -> tuple[Array, Array]:
    slope = _sine(1 - quarter_turns, vectorized, *point)
    x_dot = -change[0] if quarter_turns else change[0]
    return _sine(quarter_turns, vectorized, *point), x_dot * slope


def _by_series(x: Array, quarter_turns: int) -> Array:
    turns = jax.lax.round(x * (2 / math.pi), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = functools.reduce(lambda rest, piece: rest - turns * piece, QUARTER_TURN, x)
    sine, cosine = sine_and_cosine(rest, series_for(x.dtype), lambda a, b, c: a * b + c)
    quadrant = turns - 4 * jnp.floor(turns / 4) + quarter_turns
    value = jnp.where((quadrant == 1) | (quadrant == 3), cosine, sine)
    return jnp.where((quadrant == 2) | (quadrant == 3), -value, value)
