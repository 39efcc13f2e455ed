"""Rules for calls. A long program that is called in several places becomes a function."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from .arrays import Array, held, is_small
from .code import current, style
from .contents import CALLS, LONG_LOOP, called_by, content_of, count_calls, open_jaxpr
from .cost import cost_of
from .equations import evaluate, type_of
from .functions import outlined
from .outer_products import Split, split
from .rules import rule

MOST_INLINED = 200
"""Operations on scalars. A call costs about as much as a few dozen of them."""
MOST_INLINED_PER_ENTRY = 24
"""More, for each entry of a large result: it has to be stored, and cannot be updated in place."""
DEAR = 4000
"""Operations on scalars, beside which a call costs nothing."""


@rule(*CALLS, fuses=True)
def _call(equation: JaxprEqn, *operands: Array, **_: Any) -> list[Array]:
    program, module = called_by(equation), current().module
    content, cost = content_of(program), cost_of(open_jaxpr(program)).total
    is_shared = module.calls[content] > 1
    if module.target.links_functions:  # Other modules may call it too, and share its loops anyway.
        is_wrapper = content.has_long_loop and (content.length < LONG_LOOP / 2 or not is_shared)
        is_shared = (is_shared or cost >= DEAR) and not is_wrapper
    if is_shared and (parts := _split(program)):
        return evaluate(parts.tail, _as_function(parts.head, operands))
    shapes = (type_of(var.aval).shape for var in equation.outvars)
    stored = sum(math.prod(shape) for shape in shapes if not is_small(shape))
    if is_shared and cost > MOST_INLINED + MOST_INLINED_PER_ENTRY * stored:
        return _as_function(program, operands)
    with held(operands, -1):
        return evaluate(program, operands)


def _split(program: Any) -> Split | None:
    known = content_of(program).known
    if (key := ("split", style())) not in known:
        known[key] = None if getattr(program, "consts", ()) else split(open_jaxpr(program))
    return known[key]


def _as_function(program: Any, operands: Sequence[Array]) -> list[Array]:
    return outlined("call", functools.partial(evaluate, program), operands, [content_of(program)])


def traced(function: Callable, equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    """Write an equation as `function`, which takes its operands and parameters and is in JAX."""
    types = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]  # pyright: ignore[reportAttributeAccessIssue]
    with equation.ctx.manager:
        program = jax.make_jaxpr(functools.partial(function, **equation.params))(*types)
    current().module.calls |= count_calls([content_of(program)])
    with held(operands, -1):
        return evaluate(program, operands)


@rule("custom_linear_solve", "linear_solve", "vprim", "select_if_vmap")
@rule("unvmap_all", "unvmap_any", "unvmap_max")
@rule("nonbatchable", "nondifferentiable_backward", "nontraceable")
def _written_in_jax(equation: JaxprEqn, *operands: Array, **_: Any) -> list[Array]:
    """These of JAX, lineax and equinox are lowered by tracing their implementation."""
    return traced(equation.primitive.impl, equation, operands)


@rule("call_hi_primitive")
def _high_level(equation: JaxprEqn, *operands: Array, **_: Any) -> list[Array]:
    return traced(equation.primitive.to_lojax, equation, operands)
