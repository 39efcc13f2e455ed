"""The directions that a finer solve watches, so that a derivative comes out accurate on its steps.

Forward mode has its own. Reverse mode wants all directions at once, and gets one that stands for
them. Arrays here lead with one axis for the derivatives that are taken together.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.members import mapped
from .._core.vector import Vector, add, zeros_like
from .._stepping.accuracy import FEW
from .._stepping.plan import Direction, Inputs, Probe
from .orders import Found, Request

_PERIOD_OF_NOISE = 1009


def of_direction(inputs: Inputs, direction: Direction | Probe) -> Probe:
    """Scaled to change the inputs by their own size, or by one, as the shadow's floors assume."""
    probe = Probe(direction.y0, direction.parameters)
    point = Probe(inputs.y0, inputs.model.varied(probe.parameters))

    def strength(change: Array, value: Array) -> Array:
        shares = jnp.nan_to_num(abs(change) / jnp.maximum(abs(value), 1), posinf=0)
        return shares.max(initial=0).astype(inputs.y0.dtype)

    def scaled(probe: Probe) -> Probe:
        most = functools.reduce(jnp.maximum, jax.tree.leaves(jax.tree.map(strength, probe, point)))
        return jax.tree.map(lambda x: x / jnp.where(most > 0, most, 1).astype(x.dtype), probe)

    return jax.vmap(scaled)(jax.tree.map(_finite, probe))


def of_adjoint(request: Request, found: Found) -> Probe:
    """A direction in which every wanted input weighs about the same in the loss."""
    inputs, cotangent = request.inputs, request.cotangent
    model, gradient, sizes = inputs.model, found.derivative, found.audits[-1].sizes
    parameters = {
        i: _mixed(model.as_vector(i, x), model.as_vector(i, sizes.parameters[i]), i).leaves[0]
        for i, x in gradient.parameters.items()
    }
    y0 = zeros_like(gradient.y0)
    if request.wanted.start:
        assert cotangent is not None
        # A long implicit step damps modes out of the gradient. The cotangents still have them.
        saved = cotangent.saved and cotangent.saved.y.map(lambda x: x.sum(axis=1 + model.depth))
        if saved is not None and request.plan.has_save_fn:
            pull_back = jax.vjp(lambda y: model.saved(inputs.t0, y), inputs.y0)[1]
            saved = mapped(pull_back)(saved)[0].map(_finite)
        shape = _unit(gradient.y0) + 0.5 * _unit(add(cotangent.y, saved))
        y0 = _mixed(shape, sizes.vectors[0], len(model.parameters))
    return of_direction(inputs, Probe(y0, parameters))


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _unit(vector: Vector) -> Vector:
    vector = vector.map(_finite)
    largest = vector.max_norm()
    return jnp.where(largest > 0, 1 / largest, 0) * vector


def _mixed(shape: Vector, sizes: Vector, seed: int) -> Vector:
    """Random weights over each entry's size. A field takes `shape`, as noise is dear to resolve."""
    sizes = sizes.map(lambda x: _finite(abs(x)))
    ones, largest = sizes.map(jnp.ones_like), sizes.max_norm()
    typical = jnp.where(largest > 0, largest, 1) * ones
    noise = _noise(sizes, np.random.default_rng(seed))
    if sizes.size <= FEW:
        scale = sizes.map(lambda own, most: jnp.where(own > 1e-12 * most, own, most), typical)
        return noise.map(jnp.divide, scale)
    # An entry that no stage has seen may still matter.
    filled = _unit(shape).map(lambda x, size, other: jnp.where(size > 0, x, other), sizes, noise)
    return filled.map(jnp.divide, typical)


def _noise(like: Vector, generator: np.random.Generator) -> Vector:
    """The same for each member: magnitudes from a half to one, with either sign."""
    leaves = []
    for leaf, rank in zip(like.leaves, like.ranks, strict=True):
        shape = leaf.shape[leaf.ndim - rank :]
        values = generator.uniform(-0.5, 0.5, min(math.prod(shape), _PERIOD_OF_NOISE))
        table = jnp.asarray(values + np.copysign(0.5, values), leaf.dtype)
        leaves.append(jnp.resize(table, shape) + jnp.zeros_like(leaf))
    return Vector(tuple(leaves), like.ranks)
