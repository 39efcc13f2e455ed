"""A derivative of any order, as forward mode through one sweep.

It is symmetric in its directions, so this serves every mix of modes, and JAX never reverses a loop.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._core.members import mapped
from .._core.vector import Flag
from .._stepping.march import Counters
from .._stepping.plan import Direction, EventLog, Inputs, Limits, Outputs, Plan, Wanted
from .._sweeps.adjoint import adjoint_sweep
from .._sweeps.audits import Auditor, Findings
from .._sweeps.forward import forward_sweep
from .._sweeps.tangent import tangent_sweep
from .._sweeps.tape import Tape


class Request(NamedTuple):
    """The derivative along all `directions`. A `cotangent` asks for one more, in reverse mode."""

    plan: Plan
    wanted: Wanted
    solves: bool
    """Is the solution wanted too? Only a first tangent has it."""
    inputs: Inputs
    limits: Limits
    tape: Tape | None
    """Reverse mode records its own, unless it is given one and needs no tangent of it."""
    directions: tuple[Direction, ...]
    cotangent: Outputs | None

    @property
    def order(self) -> int:
        return len(self.directions) + (self.cotangent is not None)

    @property
    def num_together(self) -> int:
        """The length of the first axis of the directions and the cotangent."""
        return len(jax.tree.leaves((self.directions, self.cotangent))[0])


class Found(NamedTuple):
    derivative: Any
    """Tangents of the `Outputs`, or cotangents of the inputs as a `Direction`."""
    findings: list[Findings]
    """One for each derivative that it rests on, if there was an auditor."""
    solved: Flag
    events: EventLog | None
    solution: tuple[Outputs, Counters] | None


def differentiate(request: Request, auditor: Auditor | None) -> Found:
    plan, wanted, solves, inputs, limits, tape, directions, cotangent = request
    outer = directions[1:] if cotangent is None else directions
    plan = plan.for_order(request.order)
    if directions:
        inputs = inputs._replace(model=inputs.model.for_forward_mode())

    def forward(inputs: Inputs) -> Found:
        result, solution, _, findings = tangent_sweep(
            plan, inputs, limits, directions[0], keeps_saves=solves, auditor=auditor
        )
        ending = solution[1].status == 0, solution[1].events, solution if solves else None
        return Found(result, [findings] if findings else [], *ending)

    def reverse(inputs: Inputs) -> Found:
        taped = tape if tape and not outer else forward_sweep(plan, inputs, limits, record=True)[2]
        assert cotangent is not None and taped is not None
        result, _, findings = adjoint_sweep(
            plan, inputs, taped, cotangent, wanted, order=limits.order, auditor=auditor
        )
        return Found(result, [findings] if findings else [], taped.solved, taped.events, None)

    return functools.reduce(_along, outer, forward if cotangent is None else reverse)(inputs)


def differentiate_each(request: Request, depth: int, auditor: Auditor | None = None) -> Found:
    """For directions and cotangents with `depth` leading axes. What depends on them gets those."""

    def one(directions: tuple[Direction, ...], cotangent: Outputs | None) -> Found:
        return differentiate(request._replace(directions=directions, cotangent=cotangent), auditor)

    each: Any = 0
    shared: Any = None
    findings = [Findings(each, each, shared)] * 2 ** (request.order - 1) if auditor else []
    for _ in range(depth):
        one = mapped(one, Found(each, findings, shared, shared, shared))
    return one(request.directions, request.cotangent)


def _along(function: Callable[[Inputs], Found], direction: Direction) -> Callable[[Inputs], Found]:
    def derivative(inputs: Inputs) -> Found:
        point = inputs.point(direction.parameters)
        found, along = jax.jvp(lambda point: function(inputs.at(point)), (point,), (direction,))
        # Only the grid's parts are found for each order.
        more = [
            new._replace(grid=old.grid._replace(cells=new.grid.cells))
            for old, new in zip(found.findings, along.findings, strict=True)
        ]
        return found._replace(derivative=along.derivative, findings=found.findings + more)

    return derivative
