"""Looking at the terms inside a user's `f`, whose last inputs and whose results are the state's."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, primitives
from jaxtyping import Array

from .._jaxprs.programs import interpret, is_inexact, open_jaxpr, run_alone
from .vector import Vector, with_uneven_signs

_NONZERO_AT_ZERO = {"exp", "exp2", "pow", "cos", "cosh", "acos", "logistic", "erfc", "bessel_i0e"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}

Visitor: TypeAlias = Callable[[JaxprEqn, list[Any], list[bool], Callable[..., list]], list]
"""From an equation, its operands, which of them follow the state, and its function, to results."""


def _walk(program: Any, given: Sequence[Any], moves: Sequence[bool], visit: Visitor) -> list[Any]:
    jaxpr = open_jaxpr(program)
    moving = set(itertools.compress(jaxpr.invars, moves))

    def apply(_: int, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        flags = [not isinstance(x, Literal) and x in moving for x in equation.invars]
        moving.update(equation.outvars if any(flags) else ())
        if equation.primitive is primitives.jit_p:
            return _walk(equation.params["jaxpr"], operands, flags, visit)
        return visit(equation, operands, flags, functools.partial(run_alone, equation, jaxpr))

    return interpret(program, given, apply)


def _visited(jaxpr: Jaxpr, given: Sequence[Any], visit: Visitor) -> list[Any]:
    if jaxpr.effects:  # Their equations cannot be run apart.
        return jax.core.eval_jaxpr(jaxpr, [], *given)
    first = len(given) - len(jaxpr.outvars)
    return _walk(jaxpr, given, [i >= first for i in range(len(given))], visit)


def jittered(jaxpr: Jaxpr, given: Sequence[Any], amount: Array, pattern: Array) -> list[Array]:
    """Run it with each hidden term moved by about `amount` times its size.

    A term is hidden if its size does not follow from the state's, as in `exp(y) - 1`, where `y` is
    lost in the roundoff of one. An FFT likewise rounds each entry as it does the largest.
    """
    sites = itertools.count(1)

    def moved(x: Any, size: Any) -> Array:
        size = jnp.broadcast_to(abs(jax.lax.stop_gradient(size)), jnp.shape(x))
        (noise,) = with_uneven_signs(
            Vector((size,), (size.ndim,)), 64 * next(sites) + pattern
        ).leaves
        return x + (amount * noise).astype(jnp.result_type(x))

    def visit(equation: JaxprEqn, operands: list, moves: list[bool], run: Callable) -> list:
        name, is_due = (
            equation.primitive.name,
            any(moves) and all(map(is_inexact, equation.outvars)),
        )
        if is_due and name in ("add", "sub") and not all(moves):
            return [moved(run(*operands)[0], operands[moves.index(False)])]
        results = run(*operands)
        if is_due and name == "fft":
            axes = range(-len(equation.params["fft_lengths"]), 0)
            return [moved(results[0], abs(results[0]).max(tuple(axes), keepdims=True))]
        return [moved(x, x) for x in results] if is_due and name in _NONZERO_AT_ZERO else results

    return _visited(jaxpr, given, visit)


def signs(jaxpr: Jaxpr, given: Sequence[Any]) -> list[Array]:
    """Two flat arrays: which divisors that follow the state are negative, and each comparison."""
    divisors, comparisons = [jnp.zeros(0, bool)], [jnp.zeros(0, bool)]

    def visit(equation: JaxprEqn, operands: list, moves: list[bool], run: Callable) -> list:
        name, results = equation.primitive.name, run(*operands)
        is_reciprocal = name == "integer_pow" and equation.params["y"] < 0
        place = 1 if name == "div" else 0 if is_reciprocal or name == "pow" else None
        if place is not None and moves[place] and jnp.isrealobj(operands[place]):
            divisors.append(jnp.ravel(operands[place] < 0))
        if name in _COMPARISONS or name == "sign":
            comparisons.append(jnp.ravel(results[0] == 1))
        return results

    _visited(jaxpr, given, visit)
    return [jnp.concatenate(divisors), jnp.concatenate(comparisons)]
