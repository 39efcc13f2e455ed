"""The kinds of site, and the calls in which to look for them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params
from jaxtyping import Array

from ..._core import roundoff
from ..._core.traced import DENSE_OUTPUT
from ..._jaxprs.programs import jax_source, moved_by

Path: TypeAlias = tuple[int, ...]
"""The part of `f`, and then the position of each equation and branch on the way to a site."""


class SwitchRule(NamedTuple):
    """How a kind of site is held. The first two fields take the mode and the operands."""

    heights: Callable[..., list[Array]]
    """The distance from each surface. It is infinite where the mode has no end."""
    beyond: Callable[..., list[Any]]
    """The mode on the far side of each surface."""
    sides: int
    mode: Callable[..., Any] | None = None
    """The mode, from NumPy or JAX's and the operands. By default, it is the result."""
    result: Callable[..., Any] = lambda mode, *_: mode
    """The result, from the mode and the operands."""
    is_linear: Callable[..., bool] = lambda *_: True
    """Whether the heights are linear in those of these values that have a `motion`."""


def _comparison(excess: Callable[..., Array]) -> SwitchRule:
    """The rule of a comparison that holds where the `excess` is positive."""
    return SwitchRule(lambda m, *x: [(2 * m - 1) * excess(*x)], lambda m, *_: [1 - m], 1)


def _rounding(below: Callable[[Array], Any], above: Callable[[Array], Any]) -> SwitchRule:
    """The rule of a rounding whose mode `m` reaches so far `below` and `above` it.

    Of two operands, it rounds the quotient.
    """

    def heights(m: Array, x: Array, divisor: Array | int = 1) -> list[Array]:
        return [x / divisor - (m - below(m)), (m + above(m)) - x / divisor]

    rule = SwitchRule(heights, lambda m, *_: [m - 1, m + 1], 2)
    return rule._replace(is_linear=lambda _, *divisor: not any(x.motion for x in divisor))


def _between_knots(m: Array, knots: Array, x: Array) -> list[Array]:
    def knot(index: Array) -> Array:
        if knots.ndim == 1:
            return knots.at[index].get(mode="clip")
        return jnp.take_along_axis(knots, index[..., None], -1, "clip")[..., 0]

    low, high = (knot((m + i).astype(int)) for i in (-1, 0))
    return [jnp.where(m > 0, x - low, jnp.inf), jnp.where(m < knots.shape[-1], high - x, jnp.inf)]


def _extremum(sign: int, axis: int) -> SwitchRule:
    def split(m: Array, x: Array) -> tuple[Array, Array]:
        """The chosen entry, and all the others."""
        is_own = jax.lax.broadcasted_iota(m.dtype, x.shape, axis) == jnp.expand_dims(m, axis)
        return jnp.where(is_own, sign * x, 0).sum(axis), jnp.where(is_own, -jnp.inf, sign * x)

    return SwitchRule(
        lambda m, x: [split(m, x)[0] - split(m, x)[1].max(axis)],
        lambda m, x: [split(m, x)[1].argmax(axis)],
        1,
        is_linear=lambda _: False,
    )


_GREATER, _LESS = _comparison(lambda a, b: a - b), _comparison(lambda a, b: b - a)
_FLOOR = _rounding(lambda _: 0, lambda _: 1)
_TRUNCATION = _rounding(lambda m: m <= 0, lambda m: m >= 0)
_REMAINDER: Any = {"result": lambda m, a, b: a - m * b}
_PRIMITIVES = {
    "gt": _GREATER,
    "ge": _GREATER,
    "lt": _LESS,
    "le": _LESS,
    "floor": _FLOOR,
    "ceil": _rounding(lambda _: 1, lambda _: 0),
    "round": _rounding(lambda _: 0.5, lambda _: 0.5),
    "rem": _TRUNCATION._replace(mode=lambda xp, a, b: xp.trunc(a / b), **_REMAINDER),
    "sign": SwitchRule(
        lambda m, x: [jnp.where(m < 0, jnp.inf, x), jnp.where(m > 0, jnp.inf, -x)],
        lambda *_: [-1, 1],
        2,
    ),
}
_FUNCTIONS = {
    "remainder": _FLOOR._replace(mode=lambda xp, a, b: xp.floor(a / b), **_REMAINDER),
    "floor_divide": _FLOOR,
    "signbit": _comparison(lambda x: -x),
    "searchsorted": SwitchRule(_between_knots, _FLOOR.beyond, 2),
}
"""JAX's functions that are one site as a whole."""
_ENDS = "left", "right"
_SIZE = SwitchRule(
    # A step must not end on the zero itself, where `v / abs(v)` has no value.
    lambda m, x: [m * x + jnp.where(x == 0, roundoff.underflow(x), 0)],
    lambda m, _: [-m],
    1,
    mode=lambda xp, x: xp.where(x < 0, -1, 1),
    result=lambda m, x: m * x,
)


def rule_for(equation: JaxprEqn, jaxpr: Jaxpr) -> SwitchRule | None:
    """The rule of an equation that is a site if its operands move."""
    name, given = equation.primitive.name, equation.params
    operands: list[Any] = [x.aval for x in equation.invars]
    results: list[Any] = [x.aval for x in equation.outvars]
    dtypes = [getattr(x, "dtype", bool) for x in operands]
    if len(results) != 1 or not any(jnp.issubdtype(x, jnp.floating) for x in dtypes):
        return None
    if _is_interp(jaxpr):  # It jumps only to a `left` or a `right`.
        ends = [x for x, own in zip(jaxpr.invars, _names(jaxpr), strict=False) if own in _ENDS]
        if not any(equation.outvars[0] in x.invars[:1] for _, x in moved_by(jaxpr, ends)):
            return None
    if jax_source(equation):
        name = given["name"]
        if name == "searchsorted" and operands[0].shape[:-1] not in ((), results[0].shape):
            return None
        # Under a transform inside `f`, a function keeps its name but may take other operands.
        is_plain = len(operands) == (1 if name == "signbit" else 2)
        fits = all(x.shape in ((), results[0].shape) for x in operands[name == "searchsorted" :])
        return _FUNCTIONS.get(name) if is_plain and fits else None
    if name == "convert_element_type" and jnp.issubdtype(results[0].dtype, jnp.integer):
        return _TRUNCATION
    if name in ("argmax", "argmin"):
        return _extremum(1 if name == "argmax" else -1, given["axes"][0])
    if name == "abs":
        return _SIZE if _is_divisor(equation.outvars[0], jaxpr) else None
    return _PRIMITIVES.get(name)


def _is_interp(jaxpr: Jaxpr) -> bool:
    return jaxpr.debug_info.func_name == "_interp" and "xp" in _names(jaxpr)


def _names(jaxpr: Jaxpr) -> Sequence[str]:
    return jaxpr.debug_info.arg_names or ()


def _is_divisor(size: Var, jaxpr: Jaxpr) -> bool:
    """Whether the program divides by this value, or by a function of it alone."""
    sizes = {size}
    for equation in jaxpr.eqns:
        is_size = [isinstance(atom, Var) and atom in sizes for atom in equation.invars]
        if equation.primitive.name == "div" and any(is_size):
            return True
        sizes.update(equation.outvars if is_size == [True] else ())
    return False


_CONTINUOUS_FILES = "/scipy/", "/third_party/", "linalg.py"
CALLS = "jit", "closed_call", "core_call", "remat2"


def is_searched(equation: JaxprEqn) -> bool:
    """Whether it is a call, a branch or a loop of fixed length, which may hold switches.

    A function with a custom rule is taken at its word, and so are JAX's numerical routines.
    """
    name, given, source = equation.primitive.name, equation.params, jax_source(equation)
    if source:
        body = given["jaxpr"].jaxpr
        is_whole = given["name"] in ("sinc", "searchsorted")
        is_whole |= _is_interp(body) and not set(_ENDS).intersection(_names(body))
        return not (is_whole or any(x in source for x in _CONTINUOUS_FILES))
    is_own = given.get("name") == DENSE_OUTPUT or given.get("branches_platforms")
    return name in (*CALLS, "cond", "scan") and not is_own


def body_of(call: JaxprEqn) -> Any:
    return call.params.get("call_jaxpr") or call.params["jaxpr"]


def candidates(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations that have a rule."""
    for equation in jaxpr.eqns:
        if rule_for(equation, jaxpr):
            yield equation
        elif is_searched(equation):
            for inner in jaxprs_in_params(equation.params):
                yield from candidates(inner)
