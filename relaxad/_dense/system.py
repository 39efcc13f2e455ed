"""The model as interpolation calls it. A small state is held as one array for each entry."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._backends.constructs.values import prefers_split_entries
from .._core.model import Model, Time
from .._core.vector import Scalar, Vector


class System(eqx.Module):
    model: Model
    shapes: tuple[tuple[int, ...], ...] | None = eqx.field(static=True)
    """The shapes of the state's leaves, if they are split."""

    @classmethod
    def of(cls, model: Model, y0: Vector) -> "System":
        shapes = tuple(leaf.shape[model.depth :] for leaf in y0.leaves)
        splits = prefers_split_entries(y0.size) and all(map(math.prod, shapes))
        return cls(model.with_axis(), shapes if splits else None)

    def split(self, y: Vector) -> Vector:
        if self.shapes is None:
            return y
        pairs = zip(y.leaves, self.shapes, strict=True)
        entries = tuple(leaf[(..., *index)] for leaf, shape in pairs for index in np.ndindex(shape))
        return Vector(entries, (0,) * len(entries))

    def join(self, y: Vector) -> Vector:
        if self.shapes is None:
            return y
        entries, members = iter(y.leaves), y.leaves[0].shape
        leaves = (
            jnp.stack([next(entries) for _ in np.ndindex(shape)], -1).reshape(members + shape)
            for shape in self.shapes
        )
        return Vector(tuple(leaves), tuple(map(len, self.shapes)))

    def velocity(self, t: Time, y: Vector) -> Vector:
        return self.split(self.model.velocity(t, self.join(y)))

    def entropy(self, y: Vector) -> Scalar:
        return self.model.entropy(self.join(y))

    def entropy_and_gradient(self, y: Vector) -> tuple[Scalar, Vector]:
        value, pull_back = jax.vjp(self.entropy, y)
        return value, pull_back(jnp.ones_like(value))[0]

    def gradient(self, y: Vector) -> Vector:
        return self.entropy_and_gradient(y)[1]
