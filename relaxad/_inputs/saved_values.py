"""Between what `save_fn` returns, any pytree of arrays, and the real arrays that a sweep keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.layout import Static
from .state import is_table


@dataclass(frozen=True)
class SavedLayout:
    """How the values of `save_fn` are kept as real arrays.

    A complex array is kept as its two parts, and an integer one as its two halves.
    """

    structure: Any
    leaves: tuple[np.dtype | Static, ...]

    @classmethod
    def split(cls, value: PyTree) -> tuple["SavedLayout", list[Array]]:
        leaves, structure = jax.tree.flatten(value, is_leaf=is_table)
        leaves = [
            jnp.asarray(x) if is_table(x) or eqx.is_array_like(x) else Static(x) for x in leaves
        ]
        parts = [part for x in leaves if not isinstance(x, Static) for part in _parts(x)]
        if not parts:
            raise ValueError(f"`save_fn` must return an array or a pytree of them, not {value!r}.")
        return cls(structure, tuple(x if isinstance(x, Static) else x.dtype for x in leaves)), parts

    def unpack(self, parts: Sequence[Array]) -> list[Array]:
        remaining, arrays = iter(parts), []
        for dtype in (leaf for leaf in self.leaves if not isinstance(leaf, Static)):
            array = next(remaining)
            if jnp.issubdtype(dtype, jnp.complexfloating):
                array = jax.lax.complex(array, next(remaining))
            elif jnp.issubdtype(dtype, jnp.integer):
                array = array.astype(dtype) << _half(dtype) | next(remaining).astype(dtype)
            arrays.append(array.astype(dtype))
        return arrays

    def tree(self, arrays: Sequence[Array]) -> PyTree:
        remaining = iter(arrays)
        return self.structure.unflatten(
            leaf.value if isinstance(leaf, Static) else next(remaining) for leaf in self.leaves
        )


def _half(dtype: np.dtype) -> int:
    return 4 * dtype.itemsize


def _parts(array: Array) -> list[Array]:
    dtype = array.dtype
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return [jnp.real(array), jnp.imag(array)]
    if jnp.issubdtype(dtype, jnp.integer):
        halves = array >> _half(dtype), array & (1 << _half(dtype)) - 1
        return [half.astype(jnp.result_type(float)) for half in halves]
    if dtype == np.dtype(bool):
        return [array.astype(jnp.float32)]
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"`save_fn` must return numbers, but it returns an array of {dtype}.")
    return [jnp.asarray(array, dtype)]
