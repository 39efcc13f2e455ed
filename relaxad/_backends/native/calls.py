"""Rules for calls. A long program that is called in several places becomes a function."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from ..._jaxprs.programs import open_jaxpr
from .arrays import Array, held, is_small
from .code import current, style
from .contents import CALLS, LONG_LOOP, called_by, content_of, count_calls
from .cost import cost_of
from .equations import evaluate, type_of
from .functions import outlined
from .outer_products import Split, split
from .rules import rule

MOST_INLINED = 200
"""The most operations on scalars in a function that is inlined. A call costs about as much as a few
dozen."""
MOST_INLINED_PER_ENTRY = 24
"""How many more for each entry of a large result, which a call must store and cannot update in
place."""
LONGEST_FUSED = 40
"""The most equations of a function that is inlined to fuse its loops. A longer one makes several
passes over memory anyway."""
LONG_PRODUCT = 4000
"""The multiplications from which a product gets a function. It takes much code, and beside it a
call costs nothing."""


@rule(*CALLS, fuses=True)
def _call(equation: JaxprEqn, *operands: Array, **_: Any) -> list[Array]:
    program = called_by(equation)
    if _is_shared(program):
        if parts := _split(program):
            return evaluate(parts.tail, _as_function(parts.head, operands))
        shapes = (type_of(var.aval).shape for var in equation.outvars)
        stored = sum(math.prod(shape) for shape in shapes if not is_small(shape))
        stored *= content_of(program).length <= LONGEST_FUSED
        if cost_of(open_jaxpr(program)).total > MOST_INLINED + MOST_INLINED_PER_ENTRY * stored:
            return _as_function(program, operands)
    with held(operands, -1):
        return evaluate(program, operands)


def _is_shared(program: Any) -> bool:
    """Whether other places call it too, or in other modules are likely to."""
    module, content = current().module, content_of(program)
    is_repeated, cost = module.calls[content] > 1, cost_of(open_jaxpr(program))
    if not module.target.links_functions:
        return is_repeated
    if content.has_long_loop:  # That is shared anyway, and works in place.
        return is_repeated and content.length >= LONG_LOOP / 4
    return is_repeated or (cost.product >= LONG_PRODUCT and not module.is_call)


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
    """The rule for a primitive whose implementation is JAX code, which is traced."""
    return traced(equation.primitive.impl, equation, operands)


@rule("call_hi_primitive")
def _high_level(equation: JaxprEqn, *operands: Array, **_: Any) -> list[Array]:
    return traced(equation.primitive.to_lojax, equation, operands)
