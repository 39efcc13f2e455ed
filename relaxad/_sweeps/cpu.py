"""Ways around the costs of XLA's CPU backend. None changes a result."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array

from .._fusion import OLDER_XLA, separately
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


_SIMPLE = frozenset(
    """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim concatenate cond
    convert_element_type copy cos custom_jvp_call div dynamic_slice dynamic_update_slice eq exp
    expm1 ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad pow reduce_and reduce_max reduce_min reduce_or reduce_sum reshape
    rev rsqrt scan select_n shift_right_arithmetic sign sin slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack while xor
    """.split()  # noqa: SIM905
)
_MOVES_DATA = frozenset(["dynamic_slice", "dynamic_update_slice", "jit", "scan", "while"])
_TINY = 512


def as_one_kernel(plan: Plan, loop: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Have the older XLA compile a loop over tiny arrays whole, as the newer one does unasked."""
    if not (OLDER_XLA and plan.one_cpu):
        return loop(state)
    closed = jax.make_jaxpr(loop)(state)

    def run(operands: tuple[list, list]) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, operands[0], *operands[1])

    leaves, structure = jax.tree.flatten(state)
    operands = list(closed.consts), leaves
    if _is_simple(closed.jaxpr):
        return structure.unflatten(separately(run, operands, xla_cpu_small_call="true"))
    return structure.unflatten(run(operands))


def _is_simple(jaxpr: Any) -> bool:
    """A library call, which XLA makes for a product or a long sum, cannot go in such a kernel."""
    return all(
        equation.primitive.name in _SIMPLE
        and all(map(_is_simple, jaxprs_in_params(equation.params)))
        and (
            equation.primitive.name in _MOVES_DATA
            or all(atom.aval.size <= _TINY for atom in equation.invars)
        )
        for equation in jaxpr.eqns
    )
