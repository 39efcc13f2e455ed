"""The plan of a solve: its method, and one object for each feature."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import jax

from .._backends.constructs.loop import Loop
from .._core.model import Modes
from .._linear.system import LinearSolver
from .._methods.tableau import Schedule
from .._relaxation.correction import Correction, Plain
from .clock import Timing
from .jumps import Jumps
from .operands import Inputs, Limits

if TYPE_CHECKING:  # The features take a plan themselves.
    from .constraints import Constraints
    from .control.fixed import StepControl
    from .events.base import Events
    from .saving.base import Saving
    from .switches.base import Switches


@dataclass(frozen=True)
class Plan:
    """Everything about a solve that is fixed when it is compiled.

    The base class of each feature does nothing, and stands in a plan that does not use it.
    """

    schedule: Schedule
    linear_solver: LinearSolver | None
    correction: Correction
    timing: Timing
    control: StepControl
    saving: Saving
    nodes: Saving
    """Keeps the end of each step for dense output, whatever else is saved."""
    jumps: Jumps
    switches: Switches
    events: Events
    constraints: Constraints
    loop: Loop
    capacity: int
    """An upper bound of `max_steps`."""
    fills_capacity: bool
    """Whether the solve is known to take about that many steps, or to keep a state for each."""
    checkpoints: int | None
    throw: bool
    precision: str | None
    """The precision of matrix products, as `jax.default_matmul_precision` takes it."""
    differentiable: bool = False
    """Whether JAX will run forward mode through the sweep, for a higher derivative."""

    @property
    def adaptive(self) -> bool:
        return self.control.is_adaptive

    @property
    def resets_state(self) -> bool:
        """Whether the state may leap at the end of a step. A save at that time comes after."""
        may_jump = self.jumps.count or self.switches.are_located
        return bool(self.events.triggers or (self.constraints.is_dae and may_jump))

    @property
    def records_ends(self) -> bool:
        """Whether the tape needs the time at which each step ends."""
        return self.resets_state or self.events.has_conditions or self.saving.needs_end_time

    @property
    def reuses_last_stage(self) -> bool:
        """First same as last. A correction, an action, a jump or a switch would come between."""
        is_smooth = not (self.events.triggers or self.jumps.count or self.switches.size)
        is_plain = is_smooth and isinstance(self.correction, Plain)
        return self.adaptive and is_plain and self.schedule.last_stage is not None

    def under_jvp(self) -> Plan:
        """The plan of a sweep that JAX differentiates in forward mode."""
        return replace(self, differentiable=True, loop=self.loop.under_jvp())

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """JAX's settings for tracing a sweep. Stricter ones apply only to the user's functions."""
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision(self.precision),
        ):
            yield


class Problem(NamedTuple):
    """A plan with its arrays: all that stays the same from one step to the next."""

    plan: Plan
    inputs: Inputs
    limits: Limits

    def holding(self, modes: Modes | None) -> Problem:
        """The problem as one step sees it."""
        return self._replace(inputs=self.inputs.holding(modes))
