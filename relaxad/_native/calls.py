"""Rules for calls. A long program that is called in several places becomes a function."""

import functools
import math
from collections.abc import Callable, Container, Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .arrays import Array, held, is_small
from .code import Module, current, target, team, writing
from .cost import cost_of
from .equations import evaluate, type_of
from .fusion import memory_of, settle
from .lanes import open_jaxpr
from .memory import Memory
from .outer_products import Split, split
from .rules import Type, rule

MOST_INLINED = 200
"""Operations on scalars. A call costs about as much as a few dozen of them."""
MOST_INLINED_PER_ENTRY = 24
"""More, for each entry of a large result: it has to be stored, and cannot be updated in place."""
Body = Callable[[Sequence[Array]], list[Array]]


def count_calls(module: Module, program: Any) -> None:
    for equation in open_jaxpr(program).eqns:
        for inner in jaxprs_in_params(equation.params):
            module.calls[id(inner)] += 1
            if module.calls[id(inner)] == 1:
                count_calls(module, inner)


class Parameter(NamedTuple):
    """An array that a function is given a pointer to, and how it lies in memory."""

    kind: Type
    varies: bool = False
    pitch: int = 1

    @classmethod
    def like(cls, x: Array, pitch: int | None = None) -> "Parameter":
        """By default it lies as a new block for a call would."""
        return cls(Type(x.shape, x.dtype), x.varies, pitch or target().pitch(x.size, True))


def parameter(kind: Type, varies: bool = False, pitch: int = 1, is_own: bool = False) -> Array:
    """An array that the current function is given a pointer to."""
    name = current().module.fresh("%a")
    memory = Memory(kind.dtype, math.prod(kind.shape), name, is_own, varies, pitch)
    return Array(memory, kind.dtype, kind.shape)


def finish(parameters: Sequence[Array], *more: str) -> str:
    """End the current function, which takes the target's `context` first. Returns its name."""
    code, blocks = current(), (x.memory for x in parameters)
    name = code.name = code.module.fresh("@function")
    listed = [
        target().context,
        *(f"{x.pointer_type}{team().of_pointers} {x.pointer}" for x in blocks if x),
        *more,
    ]
    code.define(f"internal void {name}({', '.join(listed)}) noinline{team().of_functions}")
    return name


def define(
    module: Module,
    body: Body,
    inputs: Sequence[Parameter],
    donated: Container[int] = (),
    pitch: int | None = None,
) -> tuple[str, list[Array]]:
    """Write a function of pointers to the inputs and the outputs. Returns its name and those.

    The outputs have this `pitch`, or else that of a new block.
    """
    with writing(module) as code:
        arguments = [parameter(*x, i in donated) for i, x in enumerate(inputs)]
        code.varies = any(x.varies for x in arguments)
        results = body(arguments)
        outputs = [parameter(*Parameter.like(x, pitch)) for x in results]
        with held(results):
            for result, output in zip(results, outputs, strict=True):
                source = result.memory
                if source and output.memory and result.is_whole and source.is_in_scratch:
                    source.move_to(output.memory)
                else:
                    output.write(result)
        return finish([*arguments, *outputs]), outputs


def _call(equation: JaxprEqn, program: Any, operands: Sequence[Array]) -> list[Array]:
    module, jaxpr = current().module, open_jaxpr(program)
    if module.calls[id(jaxpr)] > 1 and (parts := _split(module, program)):
        return evaluate(parts.tail, _as_function(parts.head, operands))
    shapes = (type_of(var.aval).shape for var in equation.outvars)
    stored = sum(math.prod(shape) for shape in shapes if not is_small(shape))
    most = MOST_INLINED + MOST_INLINED_PER_ENTRY * stored
    if module.calls[id(jaxpr)] <= 1 or cost_of(jaxpr).total <= most:
        with held(operands, -1):
            return evaluate(program, operands)
    return _as_function(program, operands)


def _split(module: Module, program: Any) -> Split | None:
    jaxpr = open_jaxpr(program)
    if (key := ("split", id(jaxpr))) not in module.cache:
        module.cache[key] = None if getattr(program, "consts", ()) else split(jaxpr)
    return module.cache[key]


def _as_function(program: Any, operands: Sequence[Array]) -> list[Array]:
    return outlined(id(open_jaxpr(program)), functools.partial(evaluate, program), operands)


def _block_for(x: Array) -> Array:
    return Array.passed(x.shape, x.dtype, x.varies)


def outlined(name: Hashable, body: Body, operands: Sequence[Array]) -> list[Array]:
    """`body(operands)`, as the call of a function that all of this `name` share."""
    code, module = current(), current().module
    for x in operands:
        settle(x)
    inputs = tuple(Parameter.like(x, memory_of(x).pitch if x.is_whole else None) for x in operands)
    if (key := ("function", name, inputs)) not in module.cache:
        module.cache[key] = define(module, body, inputs)
    function, outputs = module.cache[key]
    arguments = list(operands)
    for i, x in enumerate(operands):
        if not x.is_whole:
            arguments[i] = _block_for(x)
            arguments[i].write(x)
    results = list(map(_block_for, outputs))
    pointers = "".join(f", {x.memory}" for x in (*arguments, *results))
    team().call(function, *(list(map(memory_of, x)) for x in (arguments, results)))
    code.write(f"call void {function}({module.target.context}{pointers})")
    return results


@rule("jit", "closed_call", "core_call", "eval_jaxpr", fuses=True)
@rule("custom_jvp_call", "custom_vjp_call", "remat2", fuses=True)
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
