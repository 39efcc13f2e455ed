"""Between the user's state, any pytree, and a `Vector` of real arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .vector import Vector


@dataclass(frozen=True)
class Leaf:
    """The type of one array of the state."""

    shape: tuple[int, ...]
    dtype: np.dtype
    """The dtype that the solution has."""

    @property
    def is_complex(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.complexfloating)


@dataclass(frozen=True)
class Static:
    """A leaf that is no number, such as a module's activation function. It is carried along."""

    value: Any


@dataclass(frozen=True)
class Layout:
    """The structure of a state, and the way to and from its `Vector`.

    A complex leaf becomes two real ones, so JAX's own convention carries to its gradient.
    """

    structure: Any
    leaves: tuple[Leaf | Static, ...]
    dtype: np.dtype
    """The real dtype that the solve computes in."""

    @property
    def arrays(self) -> list[Leaf]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Leaf)]

    @property
    def size(self) -> int:
        return sum(math.prod(leaf.shape) * (1 + leaf.is_complex) for leaf in self.arrays)

    def pack(self, arrays: Sequence[Any]) -> Vector:
        """The state's arrays as a vector. They may have further leading axes."""
        parts, ranks = [], []
        for leaf, array in zip(self.arrays, arrays, strict=True):
            reals = [jnp.real(array), jnp.imag(array)] if leaf.is_complex else [array]
            parts += [jnp.asarray(real, self.dtype) for real in reals]
            ranks += [len(leaf.shape)] * len(reals)
        return Vector(tuple(parts), tuple(ranks))

    def unpack(self, parts: Sequence[Array], as_given: bool = False) -> list[Array]:
        """The inverse of `pack`. With `as_given`, each array gets its own dtype back."""
        remaining, arrays = iter(parts), []
        for leaf in self.arrays:
            array = next(remaining)
            array = jax.lax.complex(array, next(remaining)) if leaf.is_complex else array
            arrays.append(array.astype(leaf.dtype) if as_given else array)
        return arrays

    def tree(self, arrays: Sequence[Array]) -> PyTree:
        remaining = iter(arrays)
        return self.structure.unflatten(
            leaf.value if isinstance(leaf, Static) else next(remaining) for leaf in self.leaves
        )

    def arrays_of(self, tree: PyTree, source: str, leading: int = 0) -> list[Array]:
        """The arrays of something that must be like the state, apart from `leading` axes."""
        try:
            found = self.structure.flatten_up_to(self.as_same_sequence(tree))
            arrays = [
                as_array(value)
                for leaf, value in zip(self.leaves, found, strict=True)
                if isinstance(leaf, Leaf)
            ]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{source} must have the structure of `y0`, {_describe(self.structure)}, but it "
                f"is {_describe(jax.tree.structure(tree))}. Return one array for each in `y0`."
            ) from error
        for leaf, array in zip(self.arrays, arrays, strict=True):
            if array.shape[leading:] != leaf.shape or array.ndim < leading:
                raise ValueError(
                    f"{source} must have the shape of `y0`, but it has shape "
                    f"{array.shape[leading:]} where `y0` has {leaf.shape}."
                )
            if jnp.iscomplexobj(array) and not leaf.is_complex:
                raise ValueError(f"{source} is complex where `y0` is real. Make `y0` complex.")
        return arrays

    def as_same_sequence(self, tree: Any) -> Any:
        """For a state that is a plain tuple or list, accept any sequence of its parts."""
        node = self.structure.node_data()
        is_sequence = type(tree) in (list, tuple) or (eqx.is_array(tree) and tree.ndim > 0)
        return node[0](tree) if node and node[0] in (list, tuple) and is_sequence else tree


def _describe(structure: Any) -> str:
    return "an array" if structure == jax.tree.structure(0) else str(structure)


def as_array(value: Any) -> Array:
    if not all(map(eqx.is_array_like, jax.tree.leaves(value, is_leaf=lambda x: x is None))):
        raise TypeError("not a number")
    with jax.numpy_dtype_promotion("standard"):
        return jnp.asarray(value)
