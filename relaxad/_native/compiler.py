"""The way in: run a JAX function as one call of machine code."""

import functools
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import jax
import jax.core
import numpy as np
from jax.interpreters import partial_eval as pe

from . import abi, control, ffi  # noqa: F401 (`control` enters its rules.)
from .calls import count_calls, define
from .code import Module, Unsupported, writing
from .equations import type_of
from .memory import pointer_type
from .rules import Type

# An executable may be loaded before anything is solved. But until JAX has started, a refusal would
# keep it from starting, so an unknown version waits for the first solve, which can catch that.
if abi.is_known_version():
    ffi.register()


def natively(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for pytrees of arrays, while a program is traced for one CPU.

    The result cannot be transformed. Raises `Unsupported` before anything is staged.
    """
    if reason := why_unavailable():
        raise Unsupported(reason)
    return _staged(function, arguments)


def _staged(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if closed.effects:
        raise Unsupported("it cannot call back to Python")
    jaxpr, used = pe.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))
    inputs = [x for x, keep in zip(jax.tree.leaves(arguments), used, strict=True) if keep]
    text, scratch_bytes = _program(SimpleNamespace(jaxpr=jaxpr, consts=closed.consts), inputs)
    outputs = closed.out_avals
    scratch = jax.core.ShapedArray((scratch_bytes,), np.dtype(np.uint8))
    *results, _ = ffi.call(text, [*outputs, scratch], inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _program(jaxpr: Any, inputs: Sequence[Any]) -> tuple[str, int]:
    """Its text, and the bytes of scratch memory that it takes as a last output."""
    module = Module()
    count_calls(module, jaxpr)
    given = [type_of(jax.typeof(x)) for x in inputs]
    found = [type_of(var.aval) for var in jaxpr.jaxpr.outvars]
    with np.errstate(all="ignore"):  # Constants fold as the machine would compute them.
        main = define(module, jaxpr, given, found)
    with writing(module) as code:
        pointers = []
        for i, (_, dtype) in enumerate([*given, *found, Type((), np.dtype(np.uint8))]):
            place = code.compute(f"getelementptr i8*, i8** %pointers, i64 {i}")
            raw, kind = code.compute(f"load i8*, i8** {place}"), pointer_type(dtype)
            pointers.append(f"{kind} {code.compute(f'bitcast i8* {raw} to {kind}')}")
        code.write(f"call void {main}({', '.join([pointers[-1], *pointers[:-1]])})")
        code.define(f"void @{ffi.ENTRY}(i8** %pointers)")
    return module.text, module.scratch_bytes


@functools.cache
def why_unavailable() -> str | None:
    """A first call, of a known result, shows that XLA takes our handler."""
    if isinstance(target := ffi.register(), str):
        return target
    trial = jax.jit(lambda x: _staged(lambda x: x + x, [x]))
    try:
        with jax.core.eval_context(), jax.transfer_guard("allow"), jax.disable_jit(False):
            found = int(trial(jax.device_put(np.int32(21), jax.local_devices(backend="cpu")[0])))
    except jax.errors.JaxRuntimeError as error:
        return f"XLA refused its handler ({error})"
    return None if found == 42 else "a trial program gave a wrong result"
