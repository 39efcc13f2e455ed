"""Reading and rewriting JAX's traced programs."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params, primitives

_STEEP = "sqrt rsqrt cbrt pow log asin acos acosh atan2 igamma igammac"


def all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from all_equations(inner)


def rebuilt(
    like: Jaxpr, inputs: Sequence[Any], equations: Sequence[JaxprEqn], outputs: Sequence[Any]
) -> Jaxpr:
    """A program without constants, whose values may be tracers and must not be cached."""
    effects = {x for equation in equations for x in equation.effects if not is_access(x)}
    names = like.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], list(inputs), list(outputs), list(equations), effects, names)


def alone(equation: JaxprEqn, like: Jaxpr) -> Jaxpr:
    """A program of this one equation, with an input for each of its operands."""
    operands: list[Any] = [Var(atom.aval) for atom in equation.invars]
    return rebuilt(like, operands, [equation.replace(invars=operands)], equation.outvars)


def only_feeds(jaxpr: Jaxpr, variable: Any, name: str) -> bool:
    """Whether the variable is used only as an operand of the `jit` with this name."""

    def feeds(equation: JaxprEqn, position: int) -> bool:
        if equation.primitive is not primitives.jit_p:
            return False
        inner = equation.params["jaxpr"].jaxpr
        return equation.params["name"] == name or only_feeds(inner, inner.invars[position], name)

    uses = ((x, i) for x in jaxpr.eqns for i, atom in enumerate(x.invars) if atom is variable)
    return all(x is not variable for x in jaxpr.outvars) and all(feeds(*use) for use in uses)


def is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def is_steep(equation: JaxprEqn) -> bool:
    """Whether the operation has a point of infinite slope."""
    name = equation.primitive.name
    if name == "div":
        return not isinstance(equation.invars[1], Literal)
    if name == "integer_pow":
        return equation.params["y"] < 0
    return name in _STEEP.split()


def is_custom_rule(equation: JaxprEqn) -> bool:
    return equation.primitive in (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)


def is_access(effect: Any) -> bool:
    """Whether the effect is a read or write of a `jax.Ref`. Ours are made inside their programs."""
    return type(effect).__name__ in ("ReadEffect", "WriteEffect", "AccumEffect")


def calls_host(effect: Any) -> bool:
    """Whether the effect is a callback, and not a check or a `jax.Ref` made inside."""
    makes_ref = type(effect).__name__ == "InternalMutableArrayEffect"
    return not (is_check(effect) or is_access(effect) or makes_ref)


def is_check(effect: Any) -> bool:
    """Whether the effect is a `checkify.check`. JAX does not export the classes of its effects."""
    return type(effect).__name__ == "ErrorEffect"
