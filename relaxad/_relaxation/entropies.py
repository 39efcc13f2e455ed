"""Declarations that tell the solver more about an entropy."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


class Conserved(eqx.Module):
    """Declares that `f` conserves `entropy`: `∇η·f = 0`, for every state.

    The solve then skips the entropy production, and its derivatives skip the Hessian products.
    Each step checks the declaration at its first stage. A leak below 4e-11 of the terms of `∇η·f`
    is not noticed, or 2e-5 in float32. A derivative in parameters also tests nearby values of
    them, and takes the products after all where those would break the law.
    """

    entropy: Callable[[Any, Any], Float[Array, ""]]

    def __call__(self, y: PyTree, args: Any = None) -> Float[Array, ""]:
        return self.entropy(y, args)


class SquaredNorm(eqx.Module):
    """The entropy `½ Σ w |y|²`, whose relaxation parameter has a closed form.

    Args:
        weights: `w`: a number, an array that broadcasts to the state, or a pytree like the state.
    """

    weights: PyTree = None

    def __call__(self, y: PyTree, args: Any = None) -> Float[Array, ""]:
        weights = 1.0 if self.weights is None else self.weights
        if eqx.is_array(y) and isinstance(weights, list | tuple):
            weights = jnp.asarray(weights)
        try:
            squares = jax.tree.map(
                lambda w, part: jax.tree.map(lambda leaf: _weighted_square(w, leaf), part),
                weights,
                y,
            )
        except (TypeError, ValueError) as error:
            raise ValueError(
                "The `weights` of `SquaredNorm` must be real, and be a number, an array that "
                f"broadcasts to the state, or a pytree like the state. {error}"
            ) from error
        return jnp.asarray(sum(jax.tree.leaves(squares))) / 2


def _weighted_square(weight: Any, leaf: Any) -> Float[Array, ""] | None:
    if not eqx.is_array_like(leaf):
        return None
    if jnp.iscomplexobj(weight):
        raise TypeError("They are complex.")
    square = jnp.real(leaf * jnp.conj(leaf)) * 1.0
    return jnp.sum(jnp.broadcast_to(jnp.asarray(weight, square.dtype), square.shape) * square)
