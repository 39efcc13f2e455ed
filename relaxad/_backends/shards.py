"""Dealing out the members of an ensemble to the devices of a mesh. Each runs its own natively.

Along an explicit axis of the mesh, the types say where the members are. Along any other, XLA has
not decided yet, so the members are split here, and XLA moves them if they lie otherwise.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array

Names = tuple[Hashable, ...]
"""Axes of a mesh."""


def names_in(entry: Any) -> Names:
    """The axes in one entry of a `PartitionSpec`."""
    return () if entry is None else entry if isinstance(entry, tuple) else (entry,)


def devices_along(mesh: AbstractMesh, entries: Sequence[Any]) -> int:
    return math.prod(mesh.shape[name] for entry in entries for name in names_in(entry))


def is_split(aval: Any) -> bool:
    """Whether a type says that the array is spread over several devices."""
    return devices_along(aval.sharding.mesh, aval.sharding.spec) > 1


class Shards(NamedTuple):
    mesh: AbstractMesh
    names: tuple[Names, ...]
    """For each member axis, the axes of the mesh that split it."""

    @classmethod
    def of(cls, mesh: AbstractMesh, scalar: Array) -> "Shards":
        """From an array with one number for each member."""
        names = list(map(names_in, jax.typeof(scalar).sharding.spec))
        for name in mesh.auto_axes:
            for i, size in enumerate(scalar.shape):
                if not size % devices_along(mesh, [*names[i], name]):
                    names[i] += (name,)
                    break
        return cls(mesh, tuple(names))

    @property
    def devices(self) -> int:
        return devices_along(self.mesh, self.names)

    def run(self, function: Callable[[Any], Any], operands: Any, ins: Any, outs: Any) -> Any:
        """Call the function on each device, with the operands and results split as specified."""
        mesh = self.mesh

        def as_typed(x: Array, spec: PartitionSpec) -> Array:
            typed = (tuple(y for y in names_in(x) if y in mesh.explicit_axes) for x in spec)
            return jax.reshard(x, jax.NamedSharding(mesh, PartitionSpec(*typed)))

        operands = jax.tree.map(as_typed, operands, ins) if mesh.explicit_axes else operands
        axes = {*mesh.auto_axes, *mesh.explicit_axes}
        options = {"mesh": mesh, "axis_names": axes, "check_vma": False}
        return jax.shard_map(function, in_specs=(ins,), out_specs=outs, **options)(operands)
