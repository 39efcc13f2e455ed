"""A program's entry, which takes XLA's buffers, and the call of it in JAX's program."""

import math
import mmap
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import numpy as np

from ..code import Module, current, writing
from ..equations import type_of
from ..flow import when
from ..memory import pointer_type
from ..scalars import INDEX, Register
from . import ffi
from .library import PREFIX

CACHE_LINE, HUGE_PAGE = 64, 2**21
SELDOM_RECYCLED = 2**23
"""The bytes from which the C library tends to map a buffer anew for each call, so that each page
faults."""
RECYCLED = range(2**20, 2**24)
"""The sizes, in bytes, of blocks that the C library reuses if they are allocated by themselves, but
seldom within all of XLA's buffers."""


def call(
    module: Module,
    name: str,
    inputs: Sequence[Any],
    outputs: Sequence[Any],
    tasks: int | None = None,
    workers: int = 1,
    donated: Sequence[int] = (),
) -> list[Any]:
    """Stage a call of the function `name`. Each worker has scratch memory in a last output."""
    outputs = [*outputs, jax.core.ShapedArray((workers, module.scratch_bytes), np.dtype(np.uint8))]
    with writing(module) as code:
        pointers, task = [], Register(INDEX, "%task")
        for i, (shape, dtype) in enumerate(map(type_of, [*map(jax.typeof, inputs), *outputs])):
            place = code.compute(f"getelementptr i8*, i8** %pointers, i64 {i}")
            raw, kind = code.compute(f"load i8*, i8** {place}"), pointer_type(dtype)
            pointers.append(f"{kind} {code.compute(f'bitcast i8* {raw} to {kind}')}")
            nbytes = math.prod(shape) * dtype.itemsize
            if i >= len(inputs) and nbytes >= SELDOM_RECYCLED and hasattr(mmap, "MADV_HUGEPAGE"):
                with when(task.equals(0)):
                    _ask_for_huge_pages(raw, nbytes)
        offset = code.compute(f"mul i64 %worker, {module.scratch_bytes}")
        scratch = code.compute(f"getelementptr i8, {pointers.pop()}, i64 {offset}")
        recycles = tasks and module.scratch_bytes in RECYCLED
        scratch, block = _recycled(scratch, module.scratch_bytes) if recycles else (scratch, None)
        listed = [f"i8* {scratch}", *pointers, *([str(task)] if tasks else [])]
        code.write(f"call void {name}({', '.join(listed)})")
        if block:
            code.write(f"call void @{PREFIX}c.free(i8* {block})")
        code.define(f"void @{ffi.ENTRY}(i8** %pointers, {task}, i64 %worker)")
    texts = [*module.linked.values(), module.text]
    return ffi.call(texts, outputs, inputs, tasks or 1, workers, donated)[:-1]


def _recycled(given: str, nbytes: int) -> tuple[str, str]:
    """Scratch memory from the heap, or else the one `given`, and the block to free."""
    code, allocate = current(), f"i8* @{PREFIX}c.malloc"
    for declaration in f"{allocate}(i64)", f"void @{PREFIX}c.free(i8*)":
        code.module.declarations[f"declare {declaration}"] = None
    block = code.compute(f"call {allocate}(i64 {nbytes + CACHE_LINE})")
    address = Register(INDEX, code.compute(f"ptrtoint i8* {block} to i64"))
    aligned = code.compute(f"getelementptr i8, i8* {block}, {-address & (CACHE_LINE - 1)}")
    return code.compute(f"select {address.equals(0)}, i8* {given}, i8* {aligned}"), block


def _ask_for_huge_pages(pointer: str, nbytes: int) -> None:
    """Ask for huge pages, as NumPy does, but not for the start: a short solve uses no more."""
    code, function = current(), f"i32 @{PREFIX}c.madvise"
    code.module.declarations[f"declare {function}(i64, i64, i32)"] = None
    address = Register(INDEX, code.compute(f"ptrtoint i8* {pointer} to i64"))
    start, length = (address + 2 * HUGE_PAGE) & -HUGE_PAGE, (nbytes - 2 * HUGE_PAGE) & -HUGE_PAGE
    code.write(f"call {function}({start}, i64 {length}, i32 {mmap.MADV_HUGEPAGE})")
