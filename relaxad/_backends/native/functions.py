"""Functions of pointers to arrays: writing one, and calling it.

On a CPU each is a module of its own, named after its text. So all programs share its machine code.
"""

import hashlib
import math
from collections.abc import Callable, Container, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .arrays import Array, held
from .code import Module, current, target, team, writing
from .contents import Content, count_calls
from .fusion import memory_of, settle
from .memory import Memory
from .rules import Type

Body = Callable[[Sequence[Array]], list[Array]]


class Parameter(NamedTuple):
    """An array that a function is given a pointer to, and how it lies in memory."""

    kind: Type
    varies: bool = False
    pitch: int = 1

    @classmethod
    def like(cls, x: Array, pitch: int | None = None) -> "Parameter":
        """The parameter for an array. By default it lies as a new block for a call would."""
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


class _Callee(NamedTuple):
    """A function that has been written."""

    name: str
    outputs: list[Parameter]
    texts: dict[str, str] | None = None
    """If it lies in other modules: those, by the names of their functions."""
    scratch_bytes: int = 0
    stack_bytes: int = 0


def _written(
    body: Body, inputs: Sequence[Parameter], updated: range, programs: Sequence[Content]
) -> _Callee:
    outer = module = current().module
    if outer.target.links_functions:
        module = Module(outer.target, outer.style, outer.members)
        module.calls, module.callees = count_calls(programs), outer.callees
        module.is_call = not updated
    name, outputs = define(module, body, inputs, updated)
    outputs = list(map(Parameter.like, outputs))
    if module is outer:
        return _Callee(name, outputs)
    public = f"@f{hashlib.sha256(module.text.encode()).hexdigest()[:32]}"
    texts = module.linked | {
        public: module.text.replace(f"internal void {name}(", f"void {public}(")
    }
    return _Callee(public, outputs, texts, module.scratch_bytes, module.stack_bytes)


def outlined(
    name: Hashable,
    body: Body,
    operands: Sequence[Array],
    programs: Sequence[Content] = (),
    updated: range = range(0),
) -> list[Array]:
    """`body(operands)`, as the call of a function that all of this `name` and `programs` share.

    The `programs` are those that it runs. It may overwrite the operands that are `updated`.
    """
    code, module = current(), current().module
    for x in operands:
        settle(x)
    inputs = tuple(Parameter.like(x, memory_of(x).pitch if x.is_whole else None) for x in operands)
    is_lasting = programs and module.target.links_functions
    known = programs[0].known if is_lasting else module.callees
    if (key := (name, *programs[bool(is_lasting) :], inputs, module.style)) not in known:
        known[key] = _written(body, inputs, updated, programs)
    callee: _Callee = known[key]

    arguments = list(operands)
    for i, x in enumerate(operands):
        if not x.is_whole:
            arguments[i] = Array.passed(x.shape, x.dtype, x.varies)
            arguments[i].write(x)
    results = [Array.passed(*x.kind, x.varies) for x in callee.outputs]
    context, blocks = module.target.context, list(map(memory_of, (*arguments, *results)))
    if callee.texts:
        context = str(Memory.allocate(np.dtype(np.uint8), callee.scratch_bytes, is_packed=False))
        types = ", ".join(["i8*", *(x.pointer_type for x in blocks)])
        module.declarations[f"declare void {callee.name}({types}) nounwind"] = None
        module.stack_bytes += callee.stack_bytes * (callee.name not in module.linked)
        module.linked |= callee.texts
    team().call(callee.name, blocks[: len(arguments)], blocks[len(arguments) :])
    code.write(f"call void {callee.name}({', '.join([context, *map(str, blocks)])})")
    for block in (x for i, x in enumerate(blocks) if i in updated):
        block.forget_loads()
    return results
