"""XLA compiles one kernel for each value that a loop carries, so scalars travel together."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .switch import is_tuned

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A pytree of equally shaped arrays, stacked into one array for each kind of dtype."""

    stacks: dict[str, Any]
    structure: Any = field(metadata={"static": True})
    dtypes: tuple[Any, ...] = field(metadata={"static": True})

    def unpack(self) -> Tree:
        rows = {kind: iter(stack) for kind, stack in self.stacks.items()}
        return self.structure.unflatten(next(rows[_kind(d)]).astype(d) for d in self.dtypes)


def _kind(dtype: Any) -> str:
    return str(dtype) if jnp.issubdtype(dtype, jnp.floating) else "int32"


def pack(tree: Tree) -> Packed[Tree]:
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[str, list[Array]] = {}
    for leaf in leaves:
        groups.setdefault(_kind(leaf.dtype), []).append(leaf.astype(_kind(leaf.dtype)))
    stacks = {kind: jnp.stack(group) for kind, group in groups.items()} if is_tuned() else groups
    return Packed(stacks, structure, tuple(leaf.dtype for leaf in leaves))


def packed_loop(
    loop: Callable,
    proceed: Callable[[Tree], Bool[Array, ""]],
    body: Callable[[Tree], Tree],
    state: Tree,
) -> Tree:
    """A `loop` like `lax.while_loop`, over a pytree of equally shaped arrays."""
    return loop(
        lambda packed: proceed(packed.unpack()),
        lambda packed: pack(body(packed.unpack())),
        pack(state),
    ).unpack()
