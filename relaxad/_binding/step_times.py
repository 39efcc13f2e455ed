"""The request for finer steps of a solve with `saveat="steps"`, whose steps become save times."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._core.members import vmapped
from .._core.vector import Scalar
from .._methods.extension import extended
from .._stepping.operands import Direction, Targets
from .._sweeps.forward import Solved
from .._sweeps.orders import Request


def saving_at_times(
    request: Request, solved: Solved, fan: tuple[int, ...]
) -> tuple[Request, Callable[[Any], Any]]:
    """The same request with save times, and the map from its derivative to the original's."""
    (plan, _, _, inputs, limits, tape, directions, *_), (outputs, counters, _) = request, solved
    assert outputs.saved is not None
    times, sign = outputs.saved.t[..., :-1], inputs.heading[..., None]

    # Steps have constant lengths, so a time moves with the start or the jump before it.
    anchors = ((sign * inputs.targets.ends)[..., None, :] <= (sign * times)[..., None]).sum(axis=-1)

    def change(t0: Scalar, targets: Targets) -> Targets:
        edges = jnp.concatenate([t0[..., None], targets.ends], axis=-1)
        return targets._replace(saves=jnp.take_along_axis(edges, anchors, axis=-1))

    def restore(bar: Any) -> Any:
        if not isinstance(bar, Direction):
            return bar
        transpose = jax.linear_transpose(change, inputs.t0, inputs.targets)
        t0_bar, targets_bar = vmapped(transpose, len(fan))(bar.targets)
        return bar._replace(t0=bar.t0 + t0_bar, targets=targets_bar)

    taken = jnp.arange(plan.saving.size, dtype=counters.saved.dtype) < counters.saved[..., None]
    targets = inputs.targets._replace(saves=jnp.where(taken, times, sign * jnp.inf))
    plan = dataclasses.replace(plan, method=extended(plan.method), saving=plan.saving.at_times())
    each_change = vmapped(change, len(fan))
    directions = tuple(x._replace(targets=each_change(x.t0, x.targets)) for x in directions)
    limits = limits._replace(expected_events=counters.events and counters.events.expected)
    request = request._replace(plan=plan, inputs=inputs._replace(targets=targets), limits=limits)
    return request._replace(tape=tape and tape.ending, directions=directions), restore
