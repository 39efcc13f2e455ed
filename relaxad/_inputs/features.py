"""Choosing the object that stands for each feature in a plan."""

from collections.abc import Sequence
from typing import Any

import jax

from .._backends.constructs.loop import Loop
from .._core.model import Surfaces
from .._events.event_list import EventList
from .._output.saves.buffered import Buffered
from .._output.saves.each_step import EachStep
from .._output.saves.interpolated import Interpolated
from .._output.saves.step_ends import SideSteps
from .._stepping.control.adaptive import AdaptiveSteps
from .._stepping.control.controller import PIController
from .._stepping.jumps import Jumps
from .._stepping.plan import Events, Saving, StepControl
from .arguments import Arguments
from .events import Event, triggers
from .jumps import margin
from .numbers import Numbers
from .options import choice, flag

NAMED_SAVINGS = {"steps": EachStep}
"""The kinds of saving that `saveat` takes by name. Each has room for the start and every step."""


def step_control(given: Arguments, adaptive: bool, may_kink: bool) -> StepControl:
    audits = flag("control_derivatives", given.control_derivatives)
    if not adaptive:
        return StepControl()
    return AdaptiveSteps(PIController(), controls_derivatives=audits, may_kink=may_kink)


def check_saveat(saveat: Any) -> None:
    if isinstance(saveat, str):
        choice("saveat", saveat, *NAMED_SAVINGS)


def saving(given: Arguments, numbers: Numbers, adaptive: bool, capacity: int) -> Saving:
    has_function = given.save_fn is not None
    if isinstance(given.saveat, str):
        return NAMED_SAVINGS[given.saveat](capacity + 1, has_function)
    if numbers.saveat is None:
        return Saving()
    if not (size := len(numbers.saveat)):
        return Buffered(size, has_function)
    if adaptive:
        return Interpolated(size, has_function, is_tested=True)
    return SideSteps(size, has_function)


def jumps(given: Arguments, numbers: Numbers, listed: dict[int, Any]) -> Jumps:
    """The jumps of a plan. Each time of an `Event.at` counts as one."""
    count = numbers.num_listed + (0 if numbers.jump_ts is None else len(numbers.jump_ts))
    return Jumps(count, margin((given.jump_ts, listed)), may_coincide=bool(listed))


def events(given: Sequence[Event], most: int, watched: Surfaces | None) -> Events:
    if not (given or watched):
        return Events()
    return EventList(triggers(given), most, num_switches=watched.size if watched else 0)


def loop(given: Arguments) -> Loop:
    return Loop(
        backend=choice("backend", given.backend, "auto", "native", "xla"),
        progress=flag("progress", given.progress),
        zeroes_buffers=bool(jax.debug_nans.value or jax.debug_infs.value),
    )
