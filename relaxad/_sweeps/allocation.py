"""Buffers that cost nothing until they are written."""

import functools
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array

from .._vector import Tree
from .plan import Plan

_DO_NOTHING = "dce_sink"
"""A handler that jaxlib registers. It leaves its output as allocated."""
_WORTH_SKIPPING = 2**18


def uninitialized(plan: Plan, rows: int, like: Tree) -> Tree:
    """Buffers for `rows` values. Zeroing them would make the run time follow `max_steps`."""

    def allocate(value: Array) -> Any:
        shape = jax.ShapeDtypeStruct((rows, *value.shape), value.dtype)
        if rows * value.nbytes >= _WORTH_SKIPPING and not (plan.debug_nans or plan.differentiable):
            if plan.one_cpu and _can_skip_zeroing():
                return jax.ffi.ffi_call(_DO_NOTHING, shape)(value)
            if jax.typeof(value).sharding.mesh.empty:
                return jax.lax.empty(shape.shape, shape.dtype)
        return jax.lax.broadcast(jnp.zeros_like(value), (rows,))

    return jax.tree.map(allocate, like)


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
