"""A kernel: each thread finds its member's part of XLA's buffers, and runs the program on it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from ..code import Module, Unsupported, writing
from ..compiler import Program
from ..equations import evaluate, type_of
from ..flow import when
from ..functions import Parameter, define
from ..memory import pointer_type
from ..scalars import PARTS
from .intrinsics import WARP, special
from .ptx import KERNEL

MOST_BUFFERS = 512
"""The most buffers of a kernel, whose parameters may take 4 KiB."""


class Buffer(NamedTuple):
    """An input or an output of a kernel."""

    aval: Any
    axis: int | None
    """The axis of the members, if it has one."""
    overwrites: int | None = None
    """The input whose memory an output takes over. The program reaches it through that input."""
    is_interleaved: bool = True
    """Whether the members are its fastest axis, as threads want, or its slowest, as blocks do."""

    @property
    def layout(self) -> list[int]:
        """Its axes in memory, slowest first."""
        return sorted(range(self.aval.ndim), key=lambda i: (i == self.axis) == self.is_interleaved)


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


class Launch(NamedTuple):
    """The numbers of blocks and threads with which a kernel starts."""

    blocks: int
    threads: int
    """The threads in each block."""


def write_kernel(
    module: Module, program: Program, inputs: Sequence[Buffer], outputs: Sequence[Buffer]
) -> tuple[Launch, int]:
    """Write the kernel, which takes pointers to the inputs, the outputs and scratch memory.

    Returns its grid, and the bytes of that memory.
    """
    buffers, members, threads = [*inputs, *outputs], module.members, module.style.threads
    donated = [x.overwrites for x in outputs if x.overwrites is not None]
    if len(buffers) >= MOST_BUFFERS:
        raise Unsupported(f"a kernel cannot take {len(buffers)} separate arrays")
    pitch = members if threads == 1 else 1
    parameters = [
        Parameter(type_of(var.aval), pitch=1 if x.axis is None else pitch)
        for var, x in zip(program.jaxpr.invars, inputs, strict=True)
    ]
    name, _ = define(module, functools.partial(evaluate, program), parameters, donated, pitch)
    with writing(module) as code:
        block, thread, listed = special("ctaid"), special("tid"), []
        if threads == 1:
            # With one warp to a block, few members still spread over the card.
            member = thread = block * WARP + thread
            grid, scratch = Launch(-(-members // WARP), WARP), "%scratch"
        else:
            member, grid = block, Launch(members, threads)
            scratch = code.compute(
                f"getelementptr i8, i8* %scratch, {block * module.scratch_bytes}"
            )
        with when(member < members):
            pointers = [f"i8* {scratch}", str(thread)]
            for i, x in enumerate(buffers):
                dtype, own = type_of(x.aval).dtype, f"%buffer{i}"
                kind, is_read_only = pointer_type(dtype), i < len(inputs) and i not in donated
                if x.axis is not None:
                    apart = 1 if x.is_interleaved else math.prod(x.aval.shape) // members
                    first = member * (apart * (2 if dtype in PARTS else 1))
                    own = code.compute(f"getelementptr {kind[:-1]}, {kind} {own}, {first}")
                pointers += [f"{kind} {own}"] * (x.overwrites is None)
                promise = " noalias readonly" if is_read_only else module.team.of_pointers
                listed.append(f"{kind}{promise} %buffer{i}")
            # Within the kernel itself, LLVM can tell that the pointers are to global memory.
            code.write(f"call void {name}({', '.join(pointers)}) alwaysinline")
        listed.append(f"i8*{module.team.of_pointers} %scratch")
        code.define(f"ptx_kernel void @{KERNEL}({', '.join(listed)}){module.team.of_functions}")
    return grid, module.scratch_bytes * members // pitch
