"""States as vectors, so that the sweeps read like the formulas they implement.

`vmap` adds *member* axes in front of every array. A "scalar" holds one number per member.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._backends.constructs.values import partly_reduced

Scalar: TypeAlias = Float[Array, "*members"]
Flag: TypeAlias = Bool[Array, "*members"]
Count: TypeAlias = Int[Array, "*members"]
Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vector:
    """Real arrays of one dtype. The last `ranks[i]` axes of leaf `i` belong to the state."""

    leaves: tuple[Float[Array, "..."], ...]
    ranks: tuple[int, ...] = field(metadata={"static": True})

    @property
    def dtype(self) -> Any:
        return self.leaves[0].dtype

    @property
    def size(self) -> int:
        """The number of entries in one member's state."""
        pairs = zip(self.leaves, self.ranks, strict=True)
        return sum(math.prod(leaf.shape[leaf.ndim - rank :]) for leaf, rank in pairs)

    def map(self, function: Callable[..., Array], *others: "Vector") -> "Vector":
        return Vector(tuple(map(function, self.leaves, *(o.leaves for o in others))), self.ranks)

    def __add__(self, other: "Vector") -> "Vector":
        return self.map(operator.add, other)

    def __sub__(self, other: "Vector") -> "Vector":
        return self.map(operator.sub, other)

    def __abs__(self) -> "Vector":
        return self.map(jnp.abs)

    def __rmul__(self, factor: Scalar | float) -> "Vector":
        if isinstance(factor, float | int):
            return self if factor == 1 else self.map(lambda leaf: factor * leaf)
        return self.map(lambda leaf: align(factor.astype(leaf.dtype), leaf) * leaf)

    def times(self, other: "Vector") -> "Vector":
        """The product, entry by entry."""
        return self.map(operator.mul, other)

    def over(self, other: "Vector") -> "Vector":
        """The quotient, entry by entry."""
        return self.map(operator.truediv, other)

    def _reduce(self, within: Callable[..., Array], across: Callable[..., Array]) -> Array:
        pairs = zip(self.leaves, self.ranks, strict=True)
        return functools.reduce(
            across, [x for pair in pairs for x in partly_reduced(*pair, within)]
        )

    def sum(self) -> Scalar:
        return self._reduce(jnp.sum, operator.add)

    def dot(self, other: "Vector") -> Scalar:
        return self.times(other).sum()

    def max_norm(self) -> Scalar:
        return abs(self)._reduce(functools.partial(jnp.max, initial=0), jnp.maximum)

    def peak(self) -> Scalar:
        """`max_norm` with no derivative, in a third of the code. A NaN always comes through."""
        kind = jnp.dtype(f"int{8 * self.dtype.itemsize}")
        bits = abs(self).map(lambda x: jax.lax.bitcast_convert_type(x, kind))
        found = bits._reduce(functools.partial(jnp.max, initial=0), jnp.maximum)
        return jax.lax.bitcast_convert_type(found, self.dtype)

    def any(self) -> Flag:
        """Whether any entry is set, in a vector of flags."""
        return self._reduce(jnp.any, operator.or_)

    def is_finite(self) -> Flag:
        return self.map(jnp.isfinite)._reduce(jnp.all, operator.and_)


class Moment(NamedTuple):
    """A time and a state, or a buffer of those, or the tangent or cotangent of either."""

    t: Scalar
    y: Vector


def align(per_member: Array, like: Array) -> Array:
    """Append axes so that a value per member broadcasts against `like`."""
    if not per_member.ndim:
        return per_member
    return jnp.expand_dims(per_member, tuple(range(per_member.ndim, like.ndim)))


def select(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees, member by member."""
    return jax.tree.map(lambda a, b: jnp.where(align(condition, a), a, b), if_true, if_false)


def larger(a: Array, b: Array) -> Array:
    """The maximum of two arrays, in one instruction. Only a NaN in `b` comes through."""
    return jax.lax.select(a > b, a, b)


def smaller(a: Array, b: Array) -> Array:
    return jax.lax.select(a < b, a, b)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def tangents_of(vector: Vector) -> Vector:
    """A vector of zeros that has the tangents of `vector`."""
    return vector - jax.lax.stop_gradient(vector)


def with_tangent_of(moving: Scalar, value: Scalar) -> Scalar:
    """The `value`, with the tangent of `moving`."""
    return jax.lax.stop_gradient(value) + (moving - jax.lax.stop_gradient(moving))


@jax.custom_jvp
def with_value(value: Tree, moving: Tree) -> Tree:
    """`with_tangent_of` for any pytrees, at no cost to a call without derivatives."""
    return value


with_value.defjvp(lambda values, tangents: (with_value(*values), tangents[1]))


def with_uneven_signs(vector: Vector, pattern: Count | int = 0) -> Vector:
    """Multiply by factors of either sign and of sizes from one to two. Few sums cancel those."""
    leaves, start = [], 0
    for leaf, rank in zip(vector.leaves, vector.ranks, strict=True):
        shape = leaf.shape[leaf.ndim - rank :]
        index = jnp.arange(start, start := start + math.prod(shape), dtype=jnp.uint32)
        offset = align(jnp.asarray(pattern).astype(jnp.uint32), leaf) * np.uint32(1000003)
        # Two rounds of Knuth's multiplicative hash.
        bits = (index.reshape(shape) + offset + 1) * np.uint32(2654435761)
        bits = (bits ^ (bits >> 15)) * np.uint32(2654435761)
        share = (bits >> 8).astype(jnp.int32).astype(leaf.real.dtype) / 2**23 - 1
        leaves.append(leaf * jnp.where(share < 0, share - 1, share + 1))
    return Vector(tuple(leaves), vector.ranks)


def joined(vectors: Sequence[Vector]) -> Vector:
    """One vector with the leaves of all."""
    return Vector(sum((x.leaves for x in vectors), ()), sum((x.ranks for x in vectors), ()))


def masked(keep: Flag, tree: Tree) -> Tree:
    """Zero the members not kept. Unlike a product with zero, this removes a NaN too."""
    return select(keep, tree, zeros_like(tree))


def only_first(flags: Flag) -> Flag:
    """Keep the flag of the first member that has one."""
    position = jnp.zeros_like(flags, jnp.int32) + jnp.arange(flags.size, dtype=jnp.int32).reshape(
        flags.shape
    )
    return position == jnp.where(flags, position, flags.size).min(initial=flags.size)


def add(first: Vector, *terms: Vector | None) -> Vector:
    """Sum vectors. `None` stands for a term known to be zero."""
    return functools.reduce(operator.add, (term for term in terms if term is not None), first)


def sum_of(first: Tree, *others: Tree | None) -> Tree:
    """`add`, for any pytrees."""
    given = (tree for tree in others if tree is not None)
    return jax.tree.map(lambda *terms: functools.reduce(operator.add, terms), first, *given)


def total(terms: list[Vector]) -> Scalar:
    """The sum of all entries, in one reduction."""
    return add(*terms).sum()


def combine(weights: Iterable[Scalar | float], vectors: Sequence[Vector | None]) -> Vector | None:
    """`Σ weights[i] vectors[i]` over the vectors given, or `None` if no term is left."""
    pairs = zip(weights, vectors, strict=False)
    terms = [w * v for w, v in pairs if v is not None and (isinstance(w, jax.Array) or w)]
    return add(*terms) if terms else None


def mixed(
    matrix: Sequence[Sequence[float]], vectors: Sequence[Vector | None], transpose: bool = False
) -> list[Vector | None]:
    """A matrix times a list of vectors."""
    return [combine(row, vectors) for row in (zip(*matrix, strict=True) if transpose else matrix)]


def scaled(factor: Scalar | float, vector: Vector | None) -> Vector | None:
    return None if vector is None else factor * vector
