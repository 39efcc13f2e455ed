"""What a program is being compiled for."""

import dataclasses
from typing import Any

from .code import Unsupported
from .cpu.target import CPU
from .target import Target

TARGETS: dict[str, Target] = {"cpu": CPU}


@dataclasses.dataclass(frozen=True)
class Destination:
    obstacle: str | None
    """Why native code cannot run there, if it cannot."""
    platforms: tuple[str, ...] = ()

    @classmethod
    def of(cls, context: Any) -> "Destination":
        """From the context of a lowering rule."""
        module = context.module_context
        platforms = tuple(module.platforms)
        if module.lowering_parameters.for_export:
            obstacle = "an exported program may run where relaxad is not installed"
        elif len(platforms) > 1 or not TARGETS.keys() & platforms:
            obstacle = f"it has no code for {' and '.join(platforms)} devices"
        elif getattr(module.axis_context, "num_devices", None) != 1:
            obstacle = "the program is spread over several devices"
        else:
            obstacle = None
        return cls(obstacle, platforms)

    @property
    def is_gpu(self) -> bool:
        return not {"cuda", "rocm"}.isdisjoint(self.platforms)

    @property
    def is_one_cpu(self) -> bool:
        """Whether it is a single CPU device of this process."""
        return not self.obstacle and self.platforms == ("cpu",)

    @property
    def target(self) -> Target:
        """Raises `Unsupported` if there is none."""
        if self.obstacle:
            raise Unsupported(self.obstacle)
        return TARGETS[self.platforms[0]]


ONE_CPU = Destination(None, ("cpu",))
