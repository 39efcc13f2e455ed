"""A derivative of any order, as forward mode through one sweep.

It is symmetric in its directions, so this serves every mix of modes, and JAX never reverses a loop.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.members import any_per_value, for_each_member, mapped
from .._core.vector import Flag, select, zeros_like
from .._stepping.operands import Counters, Direction, EventLog, Inputs, Limits, Outputs, Wanted
from .._stepping.plan import Plan, Problem
from .adjoint import adjoint_sweep
from .audit import Audit
from .forward import blank_results, initial_outputs
from .singular_start import inside
from .sources import Sources
from .tangent import tangent_sweep
from .tape import Tape


class Request(NamedTuple):
    """The derivative along all `directions`. A `cotangent` asks for one more, in reverse mode."""

    plan: Plan
    wanted: Wanted
    solves: bool
    """Whether the solution is wanted too. Only a first tangent has it."""
    inputs: Inputs
    limits: Limits
    tape: Tape | None
    """Reverse mode needs at least how the solve ended."""
    directions: tuple[Direction, ...]
    cotangent: Outputs | None
    is_stale: Bool[Array, ""] | None = None
    """Whether the `limits` lead to other steps than those on the tape."""

    @property
    def order(self) -> int:
        return len(self.directions) + (self.cotangent is not None)

    @property
    def pulls_nodes(self) -> bool:
        """Whether it has cotangents of dense output's nodes, which cannot move to other steps."""
        return self.cotangent is not None and self.cotangent.nodes is not None

    @property
    def sweep_plan(self) -> Plan:
        """The plan of the innermost sweep, which JAX differentiates for each further order."""
        return self.plan.under_jvp() if self.order > 1 else self.plan


class SweepResult(NamedTuple):
    """What one derivative sweep returns."""

    derivative: Any
    """Tangents of the `Outputs`, or cotangents of the inputs as a `Direction`."""
    reports: list[Any]
    """The audit's report on each derivative that it rests on."""
    solved: Flag
    events: EventLog | None
    solution: tuple[Outputs, Counters] | None


def differentiate(request: Request, audit: Audit) -> SweepResult:
    """Run the tangent or the adjoint sweep, under forward mode for each further direction."""
    _, wanted, solves, inputs, limits, tape, directions, cotangent, is_stale = request
    plan, outer = request.sweep_plan, directions[1:] if cotangent is None else directions
    if directions:
        inputs = inputs._replace(model=inputs.model.for_forward_mode())
    if any(law.conserved for law in plan.correction.laws):
        varied = {*wanted.parameters, *(i for x in directions for i in x.parameters)}
        inputs = inputs._replace(model=inputs.model.with_nearby(varied))
    inputs, with_infinities = inside(inputs, directions, None if cotangent is None else wanted)

    def forward(inputs: Inputs) -> SweepResult:
        problem = Problem(plan, inputs, limits)
        found = tangent_sweep(problem, directions[0], audit, Sources(), keeps_values=solves)
        counters, solution = found.counters, (found.outputs, found.counters) if solves else None
        events = counters.events and counters.events.expected
        return SweepResult(found.tangents, found.reports, counters.status == 0, events, solution)

    def reverse(inputs: Inputs) -> SweepResult:
        assert cotangent is not None and tape is not None
        # A higher derivative needs the tangents of the steps, which the tape lacks.
        given = Problem(plan, inputs, limits), tape.ending if outer else tape, cotangent, wanted
        bar, _, reports, ending = adjoint_sweep(*given, audit, Sources(), is_stale)
        return SweepResult(
            bar, reports, ending.solved, ending.events and ending.events.expected, None
        )

    sweep = forward if cotangent is None else reverse
    found = functools.reduce(_along, outer, sweep)(inputs)
    return found._replace(derivative=with_infinities(found.derivative))


def differentiate_each(request: Request, depth: int, audit: Audit) -> SweepResult:
    """`differentiate`, for directions and cotangents with `depth` leading axes."""

    def one(directions: tuple[Direction, ...], cotangent: Outputs | None) -> SweepResult:
        return differentiate(request._replace(directions=directions, cotangent=cotangent), audit)

    axes: Any = 0, audit.axes(request.order), None, None, None
    for _ in range(depth):
        one = mapped(one, SweepResult(*axes))
    return one(request.directions, request.cotangent)


def blank_derivative(request: Request, fan: tuple[int, ...]) -> tuple[Any, Any]:
    """Arrays of the types of the derivative, and of the solution if that is asked for."""
    plan, wanted, solves, inputs, limits, *_ = request
    is_forward = request.cotangent is None
    found = initial_outputs(plan, inputs) if is_forward else inputs.point(wanted.parameters)
    solution = blank_results(Problem(plan, inputs, limits), None)[:2] if solves else None
    return fanned(zeros_like(found), fan), solution


def fanned(tree: Any, fan: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: jax.lax.broadcast(x, fan), tree)


def _along(
    function: Callable[[Inputs], SweepResult], direction: Direction
) -> Callable[[Inputs], SweepResult]:
    def derivative(inputs: Inputs) -> SweepResult:
        point = inputs.point(direction.parameters)
        found, along = jax.jvp(lambda point: function(inputs.at(point)), (point,), (direction,))
        return found._replace(derivative=along.derivative, reports=found.reports + along.reports)

    return derivative


def with_sharers(request: Request, flags: Flag) -> Flag:
    """Extend the flags to all members whose cotangents of a parameter are summed with theirs."""
    spans = [request.inputs.model.spans[i] for i in request.wanted.parameters]
    if request.cotangent is None or not spans:
        return flags
    span = tuple(map(all, zip(*spans, strict=True)))
    return flags | for_each_member(any_per_value(flags, span), span)


def merge_members(request: Request, flags: Flag, new: Any, old: Any, depth: int) -> Any:
    """The `new` derivative for the flagged members, and the `old` for the others.

    Both have `depth` leading axes.
    """

    def chosen(flags: Flag, new: Any, old: Any) -> Any:
        return select(jnp.expand_dims(flags, range(depth)), new, old)

    if not isinstance(new, Direction):
        return chosen(flags, new, old)
    spans, rest = request.inputs.model.spans, (x._replace(parameters={}) for x in (new, old))
    return chosen(flags, *rest)._replace(
        parameters={
            i: chosen(any_per_value(flags, spans[i]), x, old.parameters[i])
            for i, x in new.parameters.items()
        }
    )
