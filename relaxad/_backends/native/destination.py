"""What a program is being compiled for."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.mlir.dialects import sdy
from jax.sharding import AbstractMesh, AxisType

from .code import Unsupported
from .cpu.target import CPU
from .cuda.target import CUDA
from .target import Target

TARGETS: dict[str, Target] = {"cpu": CPU, "cuda": CUDA}


@dataclasses.dataclass(frozen=True)
class Destination:
    """The devices that a program is being compiled for."""

    obstacle: str | None
    """Why native code cannot run there, if it cannot."""
    platforms: tuple[str, ...] = ()
    mesh: AbstractMesh | None = None

    @classmethod
    def of(cls, context: Any) -> "Destination":
        """Read it from the context of a lowering rule."""
        module = context.module_context
        platforms = tuple(module.platforms)
        mesh = next((x for x in _meshes(context) if not x.empty), None)
        if module.lowering_parameters.for_export:
            obstacle = "an exported program may run where relaxad is not installed"
        elif len(platforms) > 1 or not TARGETS.keys() & platforms:
            obstacle = f"it has no code for {' and '.join(platforms)} devices"
        elif mesh is None and module.axis_context.num_devices > 1:
            obstacle = "the program has several devices, and `jax.set_mesh` has not been called"
        else:
            obstacle = None
        return cls(obstacle, platforms, mesh)

    @property
    def is_gpu(self) -> bool:
        return not {"cuda", "rocm"}.isdisjoint(self.platforms)

    @property
    def devices(self) -> int:
        """How many devices share the work. Within a `shard_map`, each has work of its own."""
        if self.mesh is None:
            return 1
        return self.mesh.size // math.prod(self.mesh.shape[x] for x in self.mesh.manual_axes)

    @property
    def is_one_cpu(self) -> bool:
        """Whether the whole program runs on a single CPU device of this process."""
        is_alone = self.mesh is None or self.mesh.size == 1
        return not self.obstacle and self.platforms == ("cpu",) and is_alone

    @property
    def target(self) -> Target:
        """The kind of processor. Raises `Unsupported` if native code cannot run there."""
        if self.obstacle:
            raise Unsupported(self.obstacle)
        return TARGETS[self.platforms[0]]


def _meshes(context: Any) -> Iterator[AbstractMesh]:
    """The current mesh, those of the operands, and those of `in_shardings`, which no type has."""
    yield jax.sharding.get_abstract_mesh()
    yield from (x.sharding.mesh for x in context.avals_in)
    main = context.module_context.symbol_table["main"].attributes
    for port in (x for name in ("arg_attrs", "res_attrs") if name in main for x in main[name]):
        if "sdy.sharding" in port:
            axes = sdy.MeshAttr(sdy.TensorShardingAttr(port["sdy.sharding"]).mesh_or_ref).axes
            sizes = {x.name: x.size for x in map(sdy.MeshAxisAttr, axes)}  # pyright: ignore[reportArgumentType]
            yield AbstractMesh(tuple(sizes.values()), tuple(sizes), (AxisType.Auto,) * len(sizes))


ONE_CPU = Destination(None, ("cpu",))
