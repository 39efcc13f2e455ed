"""A kernel: each thread finds its member's part of XLA's buffers, and runs the program on it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from ..calls import Parameter, define
from ..code import Module, Unsupported, current, writing
from ..compiler import Program
from ..equations import evaluate, type_of
from ..flow import when
from ..memory import pointer_type
from ..scalars import INDEX, PARTS, Real
from .ptx import KERNEL

BLOCK = 32
"""Threads. With one warp to a block, few members still spread over the card, and slow ones hold up
no other warp."""
MOST_BUFFERS = 512
"""A kernel's parameters may take 4 KiB."""


class Buffer(NamedTuple):
    """An input or an output of a kernel."""

    aval: Any
    axis: int | None
    """The axis of the members, if it has one."""
    overwrites: int | None = None
    """The input whose memory an output takes over. The program reaches it through that input."""

    @property
    def layout(self) -> list[int]:
        """Its axes in memory, slowest first."""
        return sorted(range(self.aval.ndim), key=lambda axis: axis == self.axis)


def custom_call(name: str, inputs: Sequence[Buffer], outputs: Sequence[Buffer]) -> Callable:
    """A function that has XLA call one of its targets with these buffers."""
    aliases = {x.overwrites: i for i, x in enumerate(outputs) if x.overwrites is not None}
    return jax.ffi.ffi_call(
        name,
        [x.aval for x in outputs],
        input_layouts=[x.layout for x in inputs],
        output_layouts=[x.layout for x in outputs],
        input_output_aliases=aliases,
    )


def write_kernel(
    module: Module, program: Program, inputs: Sequence[Buffer], outputs: Sequence[Buffer]
) -> None:
    """The kernel takes pointers to the inputs, to the outputs and to scratch memory."""
    buffers, members = [*inputs, *outputs], module.members
    donated = [x.overwrites for x in outputs if x.overwrites is not None]
    if len(buffers) >= MOST_BUFFERS:
        raise Unsupported(f"a kernel cannot take {len(buffers)} separate arrays")
    parameters = [
        Parameter(type_of(var.aval), pitch=1 if x.axis is None else members)
        for var, x in zip(program.jaxpr.invars, inputs, strict=True)
    ]
    name, _ = define(module, functools.partial(evaluate, program), parameters, donated, members)
    with writing(module) as code:
        thread, listed = _special("ctaid") * BLOCK + _special("tid"), []
        with when(thread < members):
            pointers = ["i8* %scratch", str(thread)]
            for i, x in enumerate(buffers):
                dtype = type_of(x.aval).dtype
                kind, first = pointer_type(dtype), thread * (2 if dtype in PARTS else 1)
                own = f"getelementptr {kind[:-1]}, {kind} %buffer{i}, {first}"
                own = f"%buffer{i}" if x.axis is None else code.compute(own)
                pointers += [f"{kind} {own}"] * (x.overwrites is None)
                is_read_only = i < len(inputs) and i not in donated
                listed.append(f"{kind} noalias{' readonly' * is_read_only} %buffer{i}")
            # Within the kernel itself, LLVM can tell that the pointers are to global memory.
            code.write(f"call void {name}({', '.join(pointers)}) alwaysinline")
        code.define(f"ptx_kernel void @{KERNEL}({', '.join([*listed, 'i8* noalias %scratch'])})")


def _special(register: str) -> Real:
    """The number of the block, or of the thread within it."""
    code, function = current(), f"i32 @llvm.nvvm.read.ptx.sreg.{register}.x()"
    code.module.declarations[f"declare {function}"] = None
    return Real(INDEX, code.compute(f"zext i32 {code.compute(f'call {function}')} to i64"))
