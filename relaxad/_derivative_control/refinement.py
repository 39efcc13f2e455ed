"""Holding the derivative of an adaptive solve to its tolerance, in one loop over passes.

The first pass takes the solve's own steps, and *judges* the errors that reach the results. If those
are too large, the steps to blame are split, and the next pass judges again. Where a pass cannot
tell which steps those are, one between *locates* them, and measures roundoff.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._backends.constructs.control_flow import update_if
from .._backends.constructs.members import anyone
from .._core import roundoff
from .._core.members import for_each_member, repeated
from .._core.vector import Count, Flag, Scalar, masked, select
from .._results import Status
from .._stepping.operands import EventLog, Grid, Outputs
from .._stepping.plan import Problem
from .._sweeps.orders import (
    Request,
    SweepResult,
    blank_derivative,
    differentiate_each,
    merge_members,
    with_sharers,
)
from .._sweeps.tape import rows_to_reserve
from .accounts import Quantities, ratios
from .auditor import ErrorAudit, Pass, Report
from .budget import Budget
from .grid import parts_for, split

MOST_ROUNDS = 10
"""The most times that steps are split. Two rounds find a jump in the Jacobian, and each further one
gains a digit there."""
FINER_STEPS_FACTOR = 2
"""The most finer steps, as a multiple of `max_steps`. Their solve may attempt twice as many."""
ROUNDOFF_FACTOR = 100
"""An error within this factor of a quantity's roundoff is ignored, since no finer step removes
it."""


class Miss(NamedTuple):
    """How far a derivative is from its tolerance after the last pass."""

    misses: Flag
    """Whether the estimated error is beyond the budget."""
    is_gross: Flag
    """Whether it is beyond the promise too. Only that is reported."""
    t: Scalar
    """Where the step with the largest error starts."""


class _Member(NamedTuple):
    """How far the refinement of each member has come."""

    pending: Flag
    locates: Flag
    rounds: Count
    """How many times its steps have been split."""
    error: Scalar
    """The estimated relative error, beyond the steps' limits."""
    worst_time: Scalar
    is_stuck: Flag
    """Whether even the first finer steps failed, or had no room."""
    solved: Flag
    state_error: Scalar
    tightening: Scalar
    """The factor on the tolerances of its finer solves."""
    is_local: Flag
    """Whether the last round has added few steps. An error that remains is then due to a kink."""


class _State(NamedTuple):
    """What one pass hands to the next."""

    passes: Int[Array, ""]
    member: _Member
    derivative: Any
    solution: Any
    judged: list[tuple[Quantities, Quantities, Scalar]]
    """The errors and sizes of the last pass for each order, and a checksum of its steps."""
    grid: Grid
    steps: Count
    """An estimate of the steps that the next pass will take."""
    events: EventLog | None


def to_tolerance(request: Request, fan: tuple[int, ...]) -> tuple[Any, Any, Miss]:
    """The derivative, the solution if it is asked for, and what is left of the error."""
    (plan, _, _, inputs, limits, _, *linear, _), size = request, math.prod(fan)
    linear = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(fan) :]), linear)
    request = request._replace(directions=linear[0], cotangent=linear[1])
    budget = Budget.of(Problem(plan, inputs, limits))
    refines = plan.saving.has_times and not request.pulls_nodes
    if refines:
        roomier = dataclasses.replace(
            plan, capacity=2 * FINER_STEPS_FACTOR * plan.capacity, fills_capacity=False
        )
        request = request._replace(plan=roomier)
    one_pass = functools.partial(_one_pass, request, budget, refines)
    state = _start(request, budget, size)
    if refines:
        state = jax.lax.while_loop(lambda x: anyone(x.member.pending), one_pass, state)
    else:
        state = one_pass(state)
    member, derivative = state.member, state.derivative
    miss = Miss(_misses(member, budget), member.error > budget.promised, member.worst_time)
    if not plan.throw:
        is_lost = (miss.is_gross & member.is_stuck) | (member.error > 1)
        derivative = merge_members(request, is_lost, _nans(derivative), derivative, 1)
    derivative = jax.tree.map(lambda x: x.reshape((*fan, *x.shape[1:])), derivative)
    return derivative, state.solution, miss


def _misses(member: _Member, budget: Budget) -> Flag:
    return member.error > budget.for_result(member.state_error)


def _audit(request: Request, this_pass: Pass, cells: Array) -> ErrorAudit:
    is_forward = request.cotangent is None
    return ErrorAudit(request.sweep_plan, request.wanted, is_forward, this_pass, cells)


def _start(request: Request, budget: Budget, size: int) -> _State:
    plan, wanted, _, inputs, limits, *_ = request
    zero, count = jnp.zeros_like(budget.rtol), jnp.zeros_like(limits.status)
    never, rows = count > 0, rows_to_reserve(plan, inputs) + 1
    cells = plan.loop.allocate(rows, repeated(inputs.t0, 3, count.ndim), count, count.ndim)
    audit = _audit(request, Pass(budget, never, never, zero, count + 1), cells)
    like = audit.reports(inputs, audit.start(inputs, inputs.model.varied(wanted.parameters)))[0]
    sizes = jax.lax.broadcast(zero, (size, len(like.sizes)))
    member = _Member(~never, never, count, zero, 0 * inputs.t0, never, never, zero, zero + 1, never)
    return _State(
        jnp.int32(0),
        member,
        *blank_derivative(request, (size,)),
        [(sizes, sizes, zero)] * 2 ** (request.order - 1),
        limits.grid or Grid.of(cells, count),
        count,
        limits.expected_events or plan.events.expecting_nothing(count),
    )


def _one_pass(request: Request, budget: Budget, refines: bool, state: _State) -> _State:
    (plan, _, _, inputs, limits, tape, *_), old = request, state.member
    is_first, rows = state.passes == 0, state.grid.cells.shape[-2] - 1
    per_cell, is_finer = state.steps // rows + 1, old.pending & (old.rounds > 0)
    this_pass = Pass(budget, ~is_finer, ~old.locates, old.state_error, per_cell)
    depth = inputs.t0.ndim
    cells = plan.loop.allocate(rows + 1, repeated(inputs.t0, 4, depth), state.passes, depth)
    if refines:
        most = jnp.minimum(limits.max_steps, 2**28) * 2 * FINER_STEPS_FACTOR
        limits = limits._replace(
            max_steps=jnp.where(is_finer, most, limits.max_steps),
            status=jnp.where(old.pending, limits.status, int(Status.max_steps_reached)),
            rtol=old.tightening * limits.rtol,
            atol=old.tightening * limits.atol,
            grid=state.grid,
            expected_events=state.events,
        )
        tape = tape and tape._replace(length=jnp.where(is_finer, state.steps, tape.length))
    # Every other pass rounds in another way, so that two on the same steps measure roundoff.
    factor = 1 + state.passes % 2 * roundoff.SCRAMBLE(budget.rtol)
    linear = jax.tree.map(
        lambda x: factor.astype(x.dtype) * x, (request.directions, request.cotangent)
    )
    taken = request._replace(limits=limits, tape=tape, directions=linear[0], cotangent=linear[1])
    taken = taken._replace(is_stale=anyone(is_finer) if refines else None)
    found = differentiate_each(taken, 1, _audit(request, this_pass, cells))

    judges, reports, derivative = old.pending & ~old.locates, found.reports, found.derivative
    failed = with_sharers(request, judges & old.solved & ~_as_before(state.events, found))
    judged, solved = judges & ~failed, jnp.where(is_first, found.solved, old.solved)
    error = masked(solved, _highest(ratios(x.errors, x.sizes).max(axis=1) for x in reports))
    member = old._replace(
        error=jnp.where(judged, error, old.error),
        is_stuck=old.is_stuck | (failed & (old.rounds == 1)),
        solved=solved,
        state_error=jnp.where(is_first, reports[0].state_error, old.state_error),
    )
    member = member._replace(
        pending=old.pending & ~failed & with_sharers(request, _misses(member, budget))
    )
    if isinstance(derivative, Outputs) and derivative.nodes is not None:
        nodes = merge_members(
            request, error > budget.promised, _nans(derivative.nodes), derivative.nodes, 1
        )
        derivative = derivative._replace(nodes=select(is_first, nodes, state.derivative.nodes))
    new = state._replace(
        passes=state.passes + 1,
        member=member,
        derivative=merge_members(request, judged, derivative, state.derivative, 1),
        solution=select(is_first, found.solution, state.solution),
        judged=[(x.errors, x.sizes, x.state_error) for x in reports],
        events=select(is_first, found.events, state.events),
    )
    planned = functools.partial(_planned, request, this_pass, reports, state.judged)
    return update_if(anyone(member.pending), planned, new) if refines else new


def _planned(
    request: Request, this_pass: Pass, reports: list[Report], judged: list[Any], state: _State
) -> _State:
    """Decide what the members that have missed do next: stop, locate, or take finer steps."""
    (plan, _, _, inputs, limits, *_), old, budget = request, state.member, this_pass.budget
    seed, count, rows = _seed(request), reports[0].steps, state.grid.cells.shape[-2] - 1
    denoised = map(functools.partial(_without_noise, seed, plan.method.implicit), judged, reports)
    error = jnp.where(old.pending & old.locates & old.solved, _highest(denoised), old.error)
    old = old._replace(error=masked(jnp.isfinite(seed), error))  # Some optimizers send a NaN.
    misses = old.pending & _misses(old, budget)
    last = jnp.maximum(count - 1, 0) // this_pass.per_cell

    # No pass need locate the errors if the carried ones were small, or were dropped early.
    is_slight = (_highest(x.worst for x in reports) < budget.loosest) & this_pass.is_first
    is_clear = (is_slight | (_highest(x.has_missed for x in reports) > 0)) & (last < rows)
    locates = with_sharers(request, misses & ~old.locates & ~is_clear)
    splits = with_sharers(request, misses) & ~locates & (old.rounds < MOST_ROUNDS)
    limit = budget.for_step(old.state_error, 8 * count)
    order = jnp.where(old.is_local, 2, plan.method.error_order).astype(inputs.t0.dtype)
    ends = 0 * last, jnp.minimum(last, rows)
    logs = [x.cells for x in reports], ends if request.cotangent is None else (ends[1], ends[0])
    lengths = inputs.heading, reports[0].time.astype(order.dtype) / count.astype(order.dtype)
    found = split(*logs, state.grid.cells, splits, *lengths, limit.astype(order.dtype), order)

    # If no step's own error explains the miss, small ones have grown. All are then split.
    fewest = parts_for(
        masked(found.worst[0] < 1, jnp.maximum(error / budget.global_limit, 1) * misses), order
    )
    more = found.parts + (fewest - 2) * found.steps
    room = FINER_STEPS_FACTOR * limits.max_steps.astype(more.dtype) - found.steps
    share = jnp.clip(room / jnp.maximum(more, 1), 0, 1)
    is_full = with_sharers(request, misses & (room < jnp.minimum(more, found.steps / 4)))
    # A grossly wrong solve may be late or early, so the state's steps shrink as the grid's do.
    shrunk = old.tightening * (1 + share * more / found.steps) ** -plan.method.error_order
    shrunk = jnp.clip(shrunk, roundoff.TIGHTEST_FINER(seed) / budget.rtol, 1).astype(seed.dtype)
    member = old._replace(
        tightening=jnp.where(splits & ~is_slight & (found.steps > 0), shrunk, old.tightening),
        pending=locates | (splits & ~is_full),
        locates=locates,
        is_local=jnp.where(splits, (more < found.steps) & ~is_slight, old.is_local),
        rounds=old.rounds + splits,
        worst_time=jnp.where(splits, found.worst[1], old.worst_time),
        is_stuck=old.is_stuck | (splits & (old.rounds < 2) & (share < 1)),
    )
    steps = jnp.minimum(FINER_STEPS_FACTOR * (found.steps + share * more), 2**30).astype(jnp.int32)
    steps = jnp.where(splits, steps, jnp.maximum(count, state.steps))
    grid = Grid(found.cells, *select(splits, (found.size, share, fewest), state.grid[1:]))
    return state._replace(member=member, grid=grid, steps=steps)


def _highest(of_orders: Iterable[Array]) -> Scalar:
    """The largest among the orders and the directions."""
    return jnp.concatenate(list(of_orders)).max(axis=0, initial=0)


def _without_noise(seed: Scalar, is_stable: bool, judged: tuple, again: Report) -> Array:
    """The largest relative error, among the quantities whose error is not roundoff.

    Roundoff shows as a change of size when the same steps are taken `again`.
    """
    errors, sizes, checksum = judged
    change = abs(again.sizes - sizes) - 4 * roundoff.SCRAMBLE(sizes) * sizes
    noise = jnp.where(checksum == again.state_error, change, 0)
    scale = jnp.maximum(seed, sizes[:, :-1].max(axis=1, keepdims=True))  # The last flags a miss.
    is_small = is_stable | (noise <= roundoff.UNSTABLE_NOISE(noise) * scale)
    is_noise = is_small & (jnp.fmin(errors, sizes) < ROUNDOFF_FACTOR * noise)
    return jnp.where(is_noise, 0, ratios(errors, sizes)).max(axis=1)


def _seed(request: Request) -> Scalar:
    """The largest entry of each member's directions and cotangent."""
    model, found = request.inputs.model, jnp.zeros_like(request.inputs.t0, request.inputs.y0.dtype)
    given = [request.cotangent, *(x._replace(parameters={}) for x in request.directions)]
    arrays = [(x, (True,) * model.depth) for x in jax.tree.leaves(given)]
    arrays += [(x, model.spans[i]) for d in request.directions for i, x in d.parameters.items()]
    for x, span in arrays:
        own = abs(x).max((0, *range(1 + sum(span), x.ndim)), initial=0)
        found = jnp.maximum(found, for_each_member(own, span).astype(found.dtype))
    return found


def _as_before(events: EventLog | None, found: SweepResult) -> Flag:
    """Whether a finer solve has succeeded, and met the same events."""
    if events is None or found.events is None:
        return found.solved
    return found.solved & (found.events.indices == events.indices).all(axis=-1)


def _nans(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), tree)
