"""Buffers that cost nothing until they are written."""

import functools
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

from .tuning import skips_zeroing

Tree = TypeVar("Tree")
_DO_NOTHING = "dce_sink"
"""A handler that jaxlib registers. It takes one operand, and leaves its output as allocated."""


def uninitialized(
    rows: int, like: Tree, axis: int, must_zero: bool, one_cpu: bool, key: Array | None
) -> Tree:
    """Allocate buffers for `rows` values. Zeroing them would make the time follow `max_steps`.

    XLA merges equal allocations and then copies them. A `key` tells them apart.
    """

    def repeated(value: Array) -> Array:
        return jnp.moveaxis(jax.lax.broadcast(value, (rows,)), 0, axis)

    def allocate(value: Array) -> Any:
        shape = jax.eval_shape(repeated, value)  # With its sharding.
        if skips_zeroing(rows * value.size * value.dtype.itemsize) and not must_zero:
            if one_cpu and _can_skip_zeroing():
                marked = value if key is None else value + key.sum().astype(value.dtype)
                return jax.ffi.ffi_call(_DO_NOTHING, shape)(marked)
            if jax.typeof(value).sharding.mesh.empty:
                return _empty.bind(shape=shape.shape, dtype=shape.dtype)
        return repeated(jnp.zeros_like(value))

    return jax.tree.map(allocate, like)


# `jax.lax.empty`, but for the `vmap` of JAX 0.10, which would make a copy for each direction.
_empty = Primitive("relaxad_empty")
_empty.def_impl(jax.lax.empty)
_empty.def_abstract_eval(jax.core.ShapedArray)
mlir.register_lowering(_empty, mlir.lower_fun(jax.lax.empty, multiple_results=False))


@functools.cache
def _can_skip_zeroing() -> bool:
    call = jax.ffi.ffi_call(_DO_NOTHING, jax.ShapeDtypeStruct((2,), jnp.int32))
    try:
        with jax.core.eval_context():
            jax.block_until_ready(
                jax.jit(call)(jax.device_put(0, jax.local_devices(backend="cpu")[0]))
            )
    except jax.errors.JaxRuntimeError:
        return False
    return True
