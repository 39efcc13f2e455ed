"""Forward mode through a function that holds a `custom_vjp`, by transposing its pullback."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array


def forward_differentiable(function: Callable) -> Callable:
    """The same function of one pytree, with any `custom_vjp` in it open to forward mode.

    A rule that clips or calls back has no transpose. JAX then refuses forward mode as usual.
    """

    def rule(primals: tuple, tangents: tuple) -> tuple:
        leaves, structure = jax.tree.flatten(primals[0])
        changes = structure.flatten_up_to(tangents[0])
        moved = {i: x for i, x in enumerate(changes) if not isinstance(x, SymbolicZero)}
        point = {i: leaves[i] for i in moved}

        def of_moved(leaves: list[Array], point: dict[int, Array]) -> Any:
            return function(structure.unflatten([point.get(i, x) for i, x in enumerate(leaves)]))

        def linearized(given: tuple) -> tuple:
            return jax.vjp(functools.partial(of_moved, given[0]), given[1])

        try:
            value, pull = _open_to_forward_mode(linearized, (leaves, point))
            return value, _transposed(pull, value, moved)
        except Exception:  # JAX has no one error for what it cannot transpose.
            return jax.jvp(functools.partial(of_moved, leaves), (point,), (moved,))

    wrapped = jax.custom_jvp(lambda given: function(given))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _open_to_forward_mode(function: Callable, given: Any) -> Any:
    """Call a rule's forward pass, open to forward mode. It often calls the function itself."""
    # Traced once, because no two pullbacks count as the same pytree.
    program, shapes = jax.make_jaxpr(function, return_shape=True)(given)
    flat = forward_differentiable(lambda leaves: jaxpr_as_fun(program)(*leaves))
    return jax.tree.structure(shapes).unflatten(flat(jax.tree.leaves(given)))


def _transposed(pull: Callable, value: Any, changes: Any) -> Any:
    leaves, structure = jax.tree.flatten(value)
    inexact = {i: x for i, x in enumerate(leaves) if jnp.issubdtype(x.dtype, jnp.inexact)}

    def filled(some: dict[int, Array]) -> Any:
        return structure.unflatten([some.get(i, zero_from_primal(x)) for i, x in enumerate(leaves)])

    transpose = jax.linear_transpose(lambda bar: pull(filled(bar))[0], inexact)
    return filled(transpose(changes)[0])
