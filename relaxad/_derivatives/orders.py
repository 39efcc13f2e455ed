"""A derivative of any order, as forward mode through one sweep.

It is symmetric in its directions, so this serves every mix of modes, and JAX never reverses a loop.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.members import mapped
from .._core.vector import Count, Flag, sum_of
from .._stepping.audit import Audit
from .._stepping.march import Counters
from .._stepping.plan import Direction, EventLog, Inputs, Limits, Outputs, Plan, Wanted
from .._sweeps.adjoint import adjoint_sweep
from .._sweeps.forward import forward_sweep
from .._sweeps.tangent import tangent_sweep
from .._sweeps.tape import Tape
from . import dense


class Request(NamedTuple):
    """The derivative along all `directions`. A `cotangent` asks for one more, in reverse mode."""

    plan: Plan
    wanted: Wanted
    inputs: Inputs
    limits: Limits
    directions: tuple[Direction, ...]
    cotangent: Outputs | None


class Found(NamedTuple):
    derivative: Any
    """Tangents of the `Outputs`, or cotangents of the inputs as a `Direction`."""
    audits: list[Audit]
    """One for each derivative that it rests on, if the plan has them. The last is its own."""
    solved: Flag
    saved: Count
    events: EventLog | None


def differentiate(request: Request, tape: Tape | None = None) -> Found:
    """Reverse mode records a tape, unless it is given one and needs no tangent of it."""
    plan, wanted, inputs, limits, directions, cotangent = request
    outer = directions[1:] if cotangent is None else directions
    plan = dataclasses.replace(plan, differentiable=bool(outer))
    if directions:
        inputs = inputs._replace(model=inputs.model.for_forward_mode())

    queries = limits.queries

    def recorded(inputs: Inputs) -> Tape:
        if tape and not outer:
            return tape
        outputs, _, taped = forward_sweep(plan, inputs, limits, record=True)
        assert taped is not None
        return taped._replace(outputs=queries and outputs)

    def forward(inputs: Inputs) -> Found:
        result, (_, counters), _, audit = tangent_sweep(plan, inputs, limits, directions[0])
        if queries is not None:
            p_dot = directions[0].parameters
            result = dense.push(plan, inputs, queries, recorded(inputs), result, p_dot)
            counters = counters._replace(saved=jnp.full_like(counters.saved, queries.t.shape[-1]))
        ending = counters.status == 0, counters.saved, counters.events
        return Found(result, [audit] if audit else [], *ending)

    def reverse(inputs: Inputs) -> Found:
        assert cotangent is not None
        taped, bar, direct = recorded(inputs), cotangent, None
        if queries is not None:
            varied = inputs.model.varied(wanted.parameters)
            bar, direct = dense.pull(plan, inputs, queries, taped, bar, varied)
        audited = limits if plan.audits else None
        result, _, audit = adjoint_sweep(plan, inputs, taped, bar, wanted, limits=audited)
        result = result._replace(parameters=sum_of(result.parameters, direct))
        return Found(result, [audit] if audit else [], taped.solved, taped.saved, taped.events)

    return functools.reduce(_along, outer, forward if cotangent is None else reverse)(inputs)


def differentiate_each(request: Request, depth: int, tape: Tape | None = None) -> Found:
    """For directions and cotangents with `depth` leading axes, which all of the result gets."""

    def one(directions: tuple[Direction, ...], cotangent: Outputs | None) -> Found:
        return differentiate(request._replace(directions=directions, cotangent=cotangent), tape)

    for _ in range(depth):
        one = mapped(one)
    return one(request.directions, request.cotangent)


def solve_and_push(
    plan: Plan, inputs: Inputs, limits: Limits, direction: Direction, depth: int
) -> tuple[Outputs, tuple[Outputs, Counters]]:
    """A first tangent with `depth` leading axes, and the one solution, from one sweep."""
    inputs = inputs._replace(model=inputs.model.for_forward_mode())

    def one(direction: Direction) -> Any:
        return tangent_sweep(plan, inputs, limits, direction, keeps_saves=True)[:2]

    for _ in range(depth):
        one = mapped(one, out_axes=(0, None))
    return one(direction)


def _along(function: Callable[[Inputs], Found], direction: Direction) -> Callable[[Inputs], Found]:
    def derivative(inputs: Inputs) -> Found:
        point = inputs.point(direction.parameters)
        found, along = jax.jvp(lambda point: function(inputs.at(point)), (point,), (direction,))
        return found._replace(derivative=along.derivative, audits=found.audits + along.audits)

    return derivative
