"""Running a user's program with some operations in a faster form. Only roundoff changes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.core
from jax.extend.core import Jaxpr, JaxprEqn, primitives
from jaxtyping import Array

from ..._jaxprs.programs import interpret, open_jaxpr, run_alone
from . import powers, products, trigonometry
from .tuning import is_tuned

Replacement = Callable[[JaxprEqn], Callable | None]


def evaluate(jaxpr: Jaxpr, arguments: Sequence[Any], members: int) -> list[Array]:
    """`members` says for how many members it will be batched."""
    if not is_tuned():
        return jax.core.eval_jaxpr(jaxpr, [], *arguments)
    expands = products.are_all_small(_reachable(jaxpr), members)
    exponents = powers.lowered_exponents(_reachable(jaxpr))

    def replacement(equation: JaxprEqn) -> Callable | None:
        product = products.replacement(equation, members) if expands else None
        sine = trigonometry.replacement(equation, members)
        return product or sine or powers.replacement(equation, exponents)

    return _evaluate(jaxpr, arguments, replacement)


def _called(equation: JaxprEqn) -> Any:
    """The body of a `jit` that asks for nothing else, such as a sharding."""
    if equation.primitive is not primitives.jit_p:
        return None
    given = equation.params
    shardings = *given["in_shardings"], *given["out_shardings"]
    return None if any(isinstance(x, jax.sharding.Sharding) for x in shardings) else given["jaxpr"]


def _reachable(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        body = _called(equation)
        yield from [equation] if body is None else _reachable(body.jaxpr)


def _evaluate(program: Any, arguments: Sequence[Any], replacement: Replacement) -> list[Array]:
    jaxpr = open_jaxpr(program)
    if not any(map(replacement, _reachable(jaxpr))):
        return jax.core.eval_jaxpr(jaxpr, getattr(program, "consts", []), *arguments)

    def apply(_: int, equation: JaxprEqn, operands: list[Any]) -> Sequence[Array]:
        body = _called(equation)
        if body is not None and any(map(replacement, _reachable(body.jaxpr))):
            return _evaluate(body, operands, replacement)
        function = replacement(equation)
        return [function(*operands)] if function else run_alone(equation, jaxpr, *operands)

    return interpret(program, arguments, apply)
