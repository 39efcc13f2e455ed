"""Running a user's program with some operations in a faster form. Only roundoff changes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.core
from jax.extend.core import Jaxpr, JaxprEqn, Literal, primitives
from jaxtyping import Array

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


def _evaluate(jaxpr: Jaxpr, arguments: Sequence[Any], replacement: Replacement) -> list[Array]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    def rewritten(equation: JaxprEqn) -> Callable | None:
        body = _called(equation)
        if body is not None and any(map(replacement, _reachable(body.jaxpr))):
            return lambda *inputs: _evaluate(body.jaxpr, [*body.consts, *inputs], replacement)
        function = replacement(equation)
        return function and (lambda *inputs: [function(*inputs)])

    for is_unchanged, run in itertools.groupby(jaxpr.eqns, lambda x: rewritten(x) is None):
        run = list(run)
        if is_unchanged:
            made = [var for equation in run for var in equation.outvars]
            debug_info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
            part = Jaxpr([], list(values), made, run, jaxpr.effects, debug_info)
            values.update(zip(made, jax.core.eval_jaxpr(part, [], *values.values()), strict=True))
            continue
        for equation in run:
            function = rewritten(equation)
            assert function is not None
            results = function(*map(read, equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
