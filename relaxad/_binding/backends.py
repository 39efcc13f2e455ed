"""Choosing who compiles a sweep: our native back end, or XLA."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._native.arrays import MOST_UNROLLED
from .._native.code import Unsupported
from .._native.compiler import natively
from .._native.cost import cost_of
from .._stepping.plan import Inputs, Plan
from .._xla.switch import untuned

# Where XLA overtakes, as `python -m benchmarks --only backends` measures it.
MOST_MEMBERS = 16
MOST_STATES = 32
"""Members, directions and times at once."""
LARGEST_STATE = 64
LARGEST_SYSTEM = 24
"""Unknowns of an implicit stage."""


class Load(NamedTuple):
    """What a sweep works on in each step, besides the state."""

    states: int
    """For how many at once it calls the user's functions."""
    cotangent: int = 0
    """Entries of the largest parameter whose cotangent it sums."""


@dataclasses.dataclass(frozen=True)
class Destination:
    """What a program is being compiled for."""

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


def _is_small(plan: Plan, inputs: Inputs, load: Load) -> bool:
    """Is the native back end the faster? It is while it unrolls, and XLA's loops win beyond."""
    coupled = max((len(block.stages) for block in plan.schedule.blocks if block.a), default=0)
    largest = max(cost_of(x.jaxpr).largest for x in jax.tree.leaves(inputs.model.functions))
    return (
        inputs.t0.size <= MOST_MEMBERS
        and load.states <= MOST_STATES
        and inputs.y0.size <= LARGEST_STATE
        and coupled * inputs.y0.size <= LARGEST_SYSTEM
        and max(load.states * max(inputs.y0.size, largest), load.cotangent) <= MOST_UNROLLED
    )


def _calls_host(plan: Plan, inputs: Inputs) -> bool:
    return bool(plan.progress or inputs.model.functions.effects)


def tries_native(plan: Plan, inputs: Inputs, load: Load) -> bool:
    if plan.backend == "auto":
        return not _calls_host(plan, inputs) and _is_small(plan, inputs, load)
    return plan.backend == "native"


def run_on_backend(
    run: Callable[[Plan, Any], Any], plan: Plan, operands: Any, where: Destination, load: Load
) -> Any:
    """`run(plan, operands)`, whose first operand is the `Inputs`."""
    if tries_native(plan, operands[0], load):
        try:
            if where.obstacle or _calls_host(plan, operands[0]):
                raise Unsupported(where.obstacle or "it cannot show progress or make a callback")
            with untuned():
                return natively(lambda operands: run(plan, operands), operands)
        except Unsupported as reason:
            if plan.backend == "native":
                raise ValueError(
                    f'`backend="native"` cannot serve this solve, because {reason}. With '
                    '`backend="auto"`, the default, XLA runs it.'
                ) from None
    return _by_xla(run, plan, operands, where)


def _by_xla(run: Callable[[Plan, Any], Any], plan: Plan, operands: Any, where: Destination) -> Any:
    on_gpu = where.is_gpu and not operands[0].model.functions.effects
    return run(dataclasses.replace(plan, one_cpu=not where.obstacle, on_gpu=on_gpu), operands)
