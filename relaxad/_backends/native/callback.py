"""Calling Python from a compiled program, to raise an error or to warn."""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array, Bool

from .cpu import ffi


def call_host(function: Callable[..., Any], *scalars: Array, numbers: int) -> Bool[Array, ""]:
    """`jax.pure_callback` on scalars, for a function that can be pickled.

    JAX calls an executable with a callback through Python, which takes longer than a small solve.
    So a short program with native code calls our own target.
    A longer one needs JAX's callback, or XLA runs it in the background, and its caller overwrites
    its last good parameters before it learns of an error. `numbers` counts the entries that the
    program goes on to compute with.
    """
    return _host_call.bind(*scalars, function=function, numbers=numbers)


def _by_pure_callback(
    *scalars: Array, function: Callable[..., Any], numbers: int
) -> Bool[Array, ""]:
    return jax.pure_callback(function, jax.ShapeDtypeStruct((), bool), *scalars)


def _at_once(*scalars: Array, function: Callable[..., Any], numbers: int) -> Bool[Array, ""]:
    return jnp.asarray(function(*jax.device_get(scalars)))


def _lower(context: Any, *scalars: Any, function: Callable[..., Any], numbers: int) -> Any:
    """Lower a host call without `pure_callback`, which needs a CPU device that JAX may lack."""
    if ffi.can_call_host(context.module_context, numbers):
        return ffi.lower_host_call(context, *scalars, function=function)
    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, lambda *x: (function(*x),), None, scalars, *types, has_side_effect=False
    )[0]


_host_call = Primitive("relaxad_host")
_host_call.def_impl(_at_once)
_host_call.def_abstract_eval(lambda *_, **__: jax.core.ShapedArray((), np.dtype(bool)))
mlir.register_lowering(_host_call, mlir.lower_fun(_by_pure_callback, multiple_results=False))
for _platform in "cpu", "gpu":
    mlir.register_lowering(_host_call, _lower, _platform)
