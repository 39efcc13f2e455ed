"""Packing a loop's scalars into few arrays, since XLA compiles a kernel for each carried value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .tuning import is_tuned


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """Arrays of one shape, stacked into one array for each kind of dtype."""

    stacks: dict[str, Any]
    dtypes: tuple[Any, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, arrays: list[Array]) -> "Packed":
        groups: dict[str, Any] = {}
        for array in arrays:
            groups.setdefault(_kind(array.dtype), []).append(array.astype(_kind(array.dtype)))
        stacks = {kind: jnp.stack(x) for kind, x in groups.items()} if is_tuned() else groups
        return cls(stacks, tuple(array.dtype for array in arrays))

    def unpack(self) -> list[Array]:
        rows = {kind: iter(stack) for kind, stack in self.stacks.items()}
        return [next(rows[_kind(dtype)]).astype(dtype) for dtype in self.dtypes]


def _kind(dtype: Any) -> str:
    return str(dtype) if jnp.issubdtype(dtype, jnp.floating) else "int32"


def packing_of(tree: Any, part: Callable[[Any], Any]) -> tuple[Callable, Callable]:
    """The functions that pack and unpack `part(tree)`, whose arrays must have one shape."""
    structure = jax.tree.structure(tree)
    chosen = jax.tree.leaves(part(structure.unflatten(range(structure.num_leaves))))

    def wrap(tree: Any) -> tuple[list[Any], Packed]:
        leaves = structure.flatten_up_to(tree)
        others = [None if i in chosen else leaf for i, leaf in enumerate(leaves)]
        return others, Packed.of([leaves[i] for i in chosen])

    def unwrap(packed: tuple[list[Any], Packed]) -> Any:
        own = dict(zip(chosen, packed[1].unpack(), strict=True))
        return structure.unflatten(own.get(i, leaf) for i, leaf in enumerate(packed[0]))

    return wrap, unwrap


def packing_for(tree: Any) -> tuple[Callable, Callable]:
    """`packing_of` the whole tree if its arrays have one shape, and else of nothing."""
    is_uniform = len({leaf.shape for leaf in jax.tree.leaves(tree)}) == 1
    return packing_of(tree, lambda x: x if is_uniform else ())


def packing_in_one(types: Sequence[Any], members: int) -> tuple[Callable, Callable]:
    """The functions that pack the scalars of a list into one array, whatever their dtypes."""
    exact = bool, np.int32, np.float32, np.float64
    chosen = [i for i, x in enumerate(types) if 0 < x.size <= members and x.dtype in exact]
    carrier = np.float64 if any(types[i].dtype == np.float64 for i in chosen) else np.int32

    def recast(x: Array, dtype: Any) -> Array:
        as_bits = carrier is np.int32 and np.float32 in (x.dtype, dtype)
        return jax.lax.bitcast_convert_type(x, dtype) if as_bits else x.astype(dtype)

    def pack(values: Sequence[Any]) -> tuple[list[Any], Array | None]:
        parts = [recast(jnp.asarray(values[i], types[i].dtype).ravel(), carrier) for i in chosen]
        others = [None if i in chosen else x for i, x in enumerate(values)]
        return others, jax.lax.concatenate(parts, 0) if parts else None

    def unpack(packed: tuple[list[Any], Any]) -> list[Any]:
        values, start = list(packed[0]), 0
        for i in chosen:
            part = jax.lax.slice(packed[1], [start], [start := start + types[i].size])
            values[i] = recast(part, types[i].dtype).reshape(types[i].shape)
        return values

    return pack, unpack
