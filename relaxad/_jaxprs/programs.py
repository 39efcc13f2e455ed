"""Reading and rewriting JAX's traced programs."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params, primitives

_JAX = str(Path(jax.__file__).parent)
_STEEP = "sqrt rsqrt cbrt pow log asin acos acosh atan2 igamma igammac"


def open_jaxpr(program: Any) -> Any:
    """The jaxpr of a program, whether that is open or closed over constants."""
    return getattr(program, "jaxpr", program)


def scan_layout(parameters: dict[str, Any]) -> tuple[int, int]:
    """Count the operands of a `scan` that are fixed, and those that are carried."""
    if "ft_in" in parameters:
        fixed, carried, _ = map(len, parameters["ft_in"].unpack())
        return fixed, carried
    return parameters["num_consts"], parameters["num_carry"]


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


def run_alone(equation: JaxprEqn, like: Jaxpr, *operands: Any) -> list[Any]:
    return jax.core.eval_jaxpr(alone(equation, like), [], *operands)


def interpret(
    program: Any,
    inputs: Sequence[Any],
    apply: Callable[[int, JaxprEqn, list[Any]], Sequence[Any]],
    constant: Callable[[Any, Any], Any] = lambda value, _: value,
) -> list[Any]:
    """Run a program, open or closed, with `apply(position, equation, operands)` for each equation.

    `constant(value, aval)` gives what stands for a literal or a constant.
    """
    jaxpr, consts = open_jaxpr(program), getattr(program, "consts", ())
    known = [constant(x, var.aval) for x, var in zip(consts, jaxpr.constvars, strict=False)]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*known, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for position, equation in enumerate(jaxpr.eqns):
        results = apply(position, equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def moved_by(jaxpr: Jaxpr, inputs: Sequence[Any]) -> Iterator[tuple[int, JaxprEqn]]:
    """The equations that depend on these inputs, with their positions."""
    moving = set(inputs)
    for position, equation in enumerate(jaxpr.eqns):
        if any(isinstance(atom, Var) and atom in moving for atom in equation.invars):
            moving.update(equation.outvars)
            yield position, equation


def jax_source(equation: JaxprEqn) -> str:
    """The file in JAX's package of the function that a `jit` calls. It is empty for any other."""
    if equation.primitive is not primitives.jit_p:
        return ""
    source = equation.params["jaxpr"].jaxpr.debug_info.func_src_info or ""
    return source.partition(_JAX)[2].replace("\\", "/")


def only_feeds(jaxpr: Jaxpr, variable: Any, name: str) -> bool:
    """Whether the variable is used only as an operand of the `jit` with this name."""

    def feeds(equation: JaxprEqn, position: int) -> bool:
        if equation.primitive is not primitives.jit_p:
            return False
        inner = equation.params["jaxpr"].jaxpr
        return equation.params["name"] == name or only_feeds(inner, inner.invars[position], name)

    uses = ((x, i) for x in jaxpr.eqns for i, atom in enumerate(x.invars) if atom is variable)
    return all(x is not variable for x in jaxpr.outvars) and all(feeds(*use) for use in uses)


def product_terms(jaxpr: Jaxpr) -> int:
    """Count the multiplications in its matrix products. The body of a loop counts once."""
    products: Any = (x for x in all_equations(jaxpr) if x.primitive is primitives.dot_general_p)
    return sum(
        x.outvars[0].aval.size * math.prod(x.invars[0].aval.shape[i] for i in summed)
        for x in products
        for (summed, _), _ in [x.params["dimension_numbers"]]
    )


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
