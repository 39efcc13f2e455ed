"""What a program is being compiled for."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Destination:
    obstacle: str | None
    """Why that is not one CPU device of this process."""
    is_gpu: bool = False

    @classmethod
    def of(cls, module: Any) -> "Destination":
        """From the `module_context` of a lowering rule."""
        if module.lowering_parameters.for_export:
            obstacle = "an exported program may run where relaxad is not installed"
        elif tuple(module.platforms) != ("cpu",):
            obstacle = f"the program is compiled for {' and '.join(module.platforms)}, not a CPU"
        elif getattr(module.axis_context, "num_devices", None) != 1:
            obstacle = "the program is spread over several devices"
        else:
            obstacle = None
        return cls(obstacle, not {"cuda", "rocm"}.isdisjoint(module.platforms))
