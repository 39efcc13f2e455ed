"""Rules for calls. A long program that is called in several places becomes a function."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .arrays import Array, held, is_small
from .code import Module, current, writing
from .cost import cost_of
from .equations import evaluate, type_of
from .memory import Memory, pointer_type
from .rules import Type, rule

MOST_INLINED = 200
"""Operations on scalars. A call costs about as much as a few dozen of them."""


def open_jaxpr(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def count_calls(module: Module, program: Any) -> None:
    for equation in open_jaxpr(program).eqns:
        for inner in jaxprs_in_params(equation.params):
            module.calls[id(inner)] += 1
            if module.calls[id(inner)] == 1:
                count_calls(module, inner)


def define(module: Module, program: Any, inputs: Sequence[Type], outputs: Sequence[Type]) -> str:
    """Write a function of the scratch buffer and of pointers to the inputs and the outputs."""
    name, types = module.fresh("@function"), [*inputs, *outputs]
    blocks = [Memory(x.dtype, math.prod(x.shape), module.fresh("%a"), False) for x in types]
    arrays = [Array(block, x.dtype, x.shape) for block, x in zip(blocks, types, strict=True)]
    with writing(module) as code:
        results = evaluate(program, arrays[: len(inputs)])
        for result, output in zip(results, arrays[len(inputs) :], strict=True):
            if result.memory and output.memory and result.is_whole and result.memory.is_in_scratch:
                result.memory.move_to(output.memory)
            else:
                output.write(result)
        parameters = (f", {pointer_type(x.dtype)} noalias {x.pointer}" for x in blocks)
        code.define(f"internal void {name}(i8* %scratch{''.join(parameters)}) noinline")
    return name


def _call(equation: JaxprEqn, program: Any, operands: Sequence[Array]) -> list[Array]:
    code, module, key = current(), current().module, id(open_jaxpr(program))
    outputs = [type_of(var.aval) for var in equation.outvars]
    # A function would have to copy a large buffer to update it.
    is_worth_it = module.calls[key] > 1 and all(is_small(x.shape) for x in outputs)
    if not (is_worth_it and cost_of(open_jaxpr(program)).total > MOST_INLINED):
        with held(operands, -1):
            return evaluate(program, operands)
    if ("function", key) not in module.cache:
        inputs = [Type(x.shape, x.dtype) for x in operands]
        module.cache["function", key] = define(module, program, inputs, outputs)
    arguments = [x if x.is_whole else x.copy(in_memory=True) for x in operands]
    results = [Array.empty(*kind, in_memory=True) for kind in outputs]
    pointers = "".join(f", {x.memory}" for x in (*arguments, *results))
    code.write(f"call void {module.cache['function', key]}(i8* %scratch{pointers})")
    return results


@rule("jit", "closed_call", "core_call", "eval_jaxpr")
@rule("custom_jvp_call", "custom_vjp_call", "remat2")
def _wrapper(equation: JaxprEqn, *operands: Array, **given: Any) -> list[Array]:
    return _call(equation, given.get("call_jaxpr") or given["jaxpr"], operands)


def traced(function: Callable, equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    """Write an equation as `function`, which takes its operands and parameters and is in JAX."""
    types = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]  # pyright: ignore[reportAttributeAccessIssue]
    with equation.ctx.manager:
        program = jax.make_jaxpr(functools.partial(function, **equation.params))(*types)
    module = current().module
    module.cache["kept", id(program)] = program  # So that no `id` is used twice.
    count_calls(module, program)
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
