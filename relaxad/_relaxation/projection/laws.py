"""Several laws as one function of the state.

Whatever has one entry for each law holds that axis first, before the members'. So it broadcasts
against a scalar or a state, and a `Vector` of gradients takes `dot` like any other.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.model import Model
from ..._core.vector import Scalar, Vector, total
from ..._methods.stages import Step

PerLaw: TypeAlias = Float[Array, "laws *members"]
LawFlags: TypeAlias = Bool[Array, "laws *members"]


class Law(NamedTuple):
    """One item of `entropy`. Each of its `size` real entries is a law."""

    size: int
    conserved: bool
    quadratic: bool
    is_scalar: bool


def along_laws(values: Sequence[bool | int], like: PerLaw) -> np.ndarray:
    """Constants, one for each law, shaped to broadcast."""
    return np.reshape(values, (-1,) + (1,) * (like.ndim - 1))


def _entries(model: Model, item: int, y: Vector) -> PerLaw:
    value = model.law(item, y)
    return value[None] if value.ndim == model.depth else jnp.moveaxis(value, -1, 0)


def _with_gradients(model: Model, item: int, y: Vector) -> tuple[PerLaw, Vector]:
    values, pull_back = jax.vjp(functools.partial(_entries, model, item), y)
    if len(values) == 1:
        return values, pull_back(jnp.ones_like(values))[0].map(lambda x: x[None])
    return values, jax.vmap(pull_back)(identity(values))[0]


def identity(like: PerLaw) -> Float[Array, "laws laws *members"]:
    eye = jnp.eye(len(like), dtype=like.dtype)
    # Adding zeros broadcasts, and passes on the members' sharding.
    return eye.reshape(eye.shape + (1,) * (like.ndim - 1)) + jnp.zeros_like(like)


def values_at(model: Model, y: Vector) -> PerLaw:
    return jnp.concatenate([_entries(model, i, y) for i in range(len(model.functions.laws))])


def values_and_gradients(model: Model, y: Vector) -> tuple[PerLaw, Vector]:
    """All laws and their gradients.

    Each item is differentiated alone, so that a cheap law does not pay for a dear one.
    """
    items = [_with_gradients(model, i, y) for i in range(len(model.functions.laws))]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *items)


def gradients_at(model: Model, y: Vector) -> Vector:
    return values_and_gradients(model, y)[1]


def combination(coefficients: PerLaw, vectors: Vector) -> Vector:
    """`Σ_k coefficients[k] vectors[k]`."""
    return (coefficients * vectors).map(sum_over_laws)


def sum_over_laws(terms: Array) -> Array:
    return terms[0] if len(terms) == 1 else terms.sum(axis=0)


def production_rates(
    laws: Sequence[Law],
    model: Model,
    weights: Sequence[float],
    values: Sequence[Vector],
    slopes: Sequence[Vector],
    like: Scalar,
) -> PerLaw:
    """`e / h = Σ b_i ∇η(Y_i)·F_i`, which is zero for a conserved law."""
    weighted = [i for i, b in enumerate(weights) if b]

    def rate(item: int, law: Law) -> PerLaw:
        if law.conserved:
            return jax.lax.broadcast(jnp.zeros_like(like), (law.size,))
        pairs = ((i, _with_gradients(model, item, values[i])[1]) for i in weighted)
        return total([weights[i] * gradient.times(slopes[i]) for i, gradient in pairs])

    return jnp.concatenate([rate(item, law) for item, law in enumerate(laws)])


def production(laws: Sequence[Law], model: Model, step: Step, given: PerLaw | None) -> PerLaw:
    """The laws' production `e` over a step, unless it is `given`."""
    h, b = step.stages.h, step.stages.method.b
    return h * production_rates(laws, model, b, *step.places, h) if given is None else given
