"""Reading `y0`: its arrays, their common dtype, and the `Layout` that packs them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.layout import Layout, Leaf, Static, as_array


def _table_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of a scalar or of rectangular lists of scalars; `None` for anything else."""
    if type(value) is not list:
        return () if eqx.is_array_like(value) and np.ndim(value) == 0 else None
    shapes = set(map(_table_shape, value))
    inner = shapes.pop() if len(shapes) == 1 else None
    return None if inner is None else (len(value), *inner)


def is_table(value: Any) -> bool:
    """Whether the value is a list that stands for an array."""
    return type(value) is list and _table_shape(value) is not None


def _own_dtype(value: Any) -> np.dtype | None:
    """The real dtype that a leaf asks for. Integers and Python numbers adapt to the others."""
    if not eqx.is_array(value) or getattr(value, "weak_type", False):
        return None
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return None
    return jax.dtypes.canonicalize_dtype(jnp.finfo(value.dtype).dtype)


def read_state(y0: PyTree) -> tuple[Layout, list[Any]]:
    """The layout of `y0`, and its arrays. A list of numbers is one array."""
    values, structure = jax.tree.flatten(y0, is_leaf=is_table)
    values = [as_array(value) if type(value) is list else value for value in values]
    numbers = list(filter(eqx.is_array_like, values))
    if not sum(map(np.size, numbers)) or not all(map(_is_numeric, numbers)):
        raise ValueError(
            f"`y0` must be a number, an array of numbers, or a pytree of those, not {y0!r}."
        )
    own = [dtype for dtype in map(_own_dtype, numbers) if dtype is not None]
    # Half precision cannot resolve γ.
    common = np.dtype(f"f{max(4, *(d.itemsize for d in own))}" if own else jnp.result_type(float))

    def describe(value: Any) -> Leaf | Static:
        if not eqx.is_array_like(value):
            return Static(value)
        dtype = _own_dtype(value)
        dtype = common if dtype is None else dtype
        return Leaf(np.shape(value), np.result_type(dtype, 1j) if np.iscomplexobj(value) else dtype)

    return Layout(structure, tuple(map(describe, values)), common), numbers


def _is_numeric(value: Any) -> bool:
    dtype = getattr(value, "dtype", np.dtype(float))
    return jnp.issubdtype(dtype, jnp.number) or dtype == np.dtype(bool)
