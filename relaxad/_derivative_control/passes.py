"""One pass of the refinement: an audited derivative, and what becomes of each member.

A pass *judges* the errors that reach the results. If they are too large, a second pass over the
same steps *locates* them. Directions, cotangents and derivatives lead with one axis for those that
are taken together.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core import roundoff
from .._core.members import any_per_value, for_each_member
from .._core.vector import Flag, Scalar, masked, select
from .._stepping.operands import Counters, Direction, EventLog, Grid, Outputs
from .._sweeps.orders import Found, Request, differentiate_each
from . import grid as grids
from .accounts import LEFT, Budget, GlobalErrors
from .auditor import ErrorAudit, Report

MOST_ROUNDS = 10
AIM = 0.1
"""Once the steps are being refined, they aim at this share of the error that is allowed."""
NOISE_MARGIN, MOSTLY_NOISE = 10, 0.01
"""No finer step removes an error within this factor of a quantity's roundoff, or helps a quantity
with this share of roundoff."""
ATTEMPTS_PER_CELL = 1.5
"""A finer solve also throws steps away, and does not quite meet the ends of the cells."""


class Pass(NamedTuple):
    round: Int[Array, ""]
    """How many times the steps have been refined."""
    locates: Bool[Array, ""]


class Progress(NamedTuple):
    pending: Flag
    gave_up: Flag
    """Whether finer steps have failed. The member then goes back to its own steps."""
    lacked_room: Flag
    """Whether there was no room for even the first finer steps that it asked for."""
    has_nonfinite_input: Flag
    """Whether its direction or its cotangent is not finite."""
    miss: Scalar
    """The error over what is allowed."""
    worst_time: Scalar
    global_errors: list[GlobalErrors]
    """The errors that the judging pass found."""

    @property
    def is_lost(self) -> Flag:
        """Whether the derivative is to be NaN, if there is no way to warn."""
        return (self.miss > 1) & (self.gave_up | self.lacked_room)


class PassResult(NamedTuple):
    derivative: Any
    """The cotangents of parameters come only from the members that this pass has settled."""
    progress: Progress
    grid: Grid
    events: EventLog | None
    solution: tuple[Outputs, Counters] | None


def _audit(request: Request, this_pass: Pass, rows: int) -> ErrorAudit:
    plan, carries = request.sweep_plan, ~this_pass.locates
    budget = Budget.of(plan, request.inputs, request.limits, this_pass.round > 0)
    cells = grids.empty(plan.loop, request.inputs.t0, rows, key=carries).cells
    return ErrorAudit(plan, request.wanted, budget, request.cotangent is None, carries, cells)


def first_progress(request: Request) -> Progress:
    inputs, size = request.inputs, request.num_together
    varied = inputs.model.varied(() if request.cotangent is None else request.wanted.parameters)
    audit = _audit(request, Pass(jnp.int32(0), jnp.array(False)), 1)
    blank = jax.tree.map(lambda x: jax.lax.broadcast(x, (size,)), audit.blank(inputs, varied))
    zero, never = jnp.zeros_like(inputs.t0), jnp.zeros_like(inputs.t0, bool)
    return Progress(~never, never, never, never, zero, zero, [blank] * 2 ** (request.order - 1))


def run_pass(request: Request, progress: Progress, this_pass: Pass, rows: int) -> PassResult:
    audit = _audit(request, this_pass, rows)
    found = differentiate_each(request, 1, audit)
    global_errors = [x.global_errors for x in found.reports]
    pairs = zip(progress.global_errors, global_errors, strict=True)
    judged = (jnp.where(this_pass.locates, _without_noise(*x), x[1].errors) for x in pairs)
    miss = functools.reduce(jnp.maximum, (x.max(axis=(0, 1), initial=0) for x in judged))
    miss = masked(~progress.has_nonfinite_input, miss / audit.budget.left).astype(
        progress.miss.dtype
    )

    grid, has_room = _finer(request, found.reports, miss, this_pass, rows)
    is_own, solved = (this_pass.round == 0) | progress.gave_up, _as_before(request, found)
    is_last = progress.gave_up | (this_pass.round >= MOST_ROUNDS) | (this_pass.locates & ~has_room)
    goes_on = jnp.where(solved, (miss > jnp.where(this_pass.round > 0, AIM, 1)) & ~is_last, ~is_own)
    new = Progress(
        pending=progress.pending & _with_sharers(request, goes_on),
        gave_up=progress.gave_up | (~solved & ~is_own & this_pass.locates),
        lacked_room=progress.lacked_room
        | (this_pass.locates & (this_pass.round == 0) & (grid.share < 1)),
        has_nonfinite_input=progress.has_nonfinite_input,
        miss=masked(solved, miss),
        worst_time=_worst_time(found.reports),
        global_errors=global_errors,
    )
    settled = progress.pending & ~new.pending
    new = select(
        progress.pending, new._replace(global_errors=[]), progress._replace(global_errors=[])
    )
    derivative = found.derivative
    if isinstance(derivative, Direction):
        derivative = _from_members(request, derivative, settled, settled & new.is_lost)
    grid = grid._replace(stop=jnp.where(new.gave_up, grid.first, grid.stop))
    return PassResult(derivative, new._replace(global_errors=global_errors), grid, *found[3:])


def perturbed(request: Request, this_pass: Pass) -> Request:
    """Perturb the pass that locates, so that it rounds in another way and measures roundoff."""

    def nudge(x: Array) -> Array:
        return jnp.where(this_pass.locates, x * (1 + roundoff.NUDGE(x)), x)

    directions, cotangent = jax.tree.map(nudge, (request.directions, request.cotangent))
    return request._replace(directions=directions, cotangent=cotangent)


def _without_noise(first: GlobalErrors, second: GlobalErrors) -> Array:
    """The errors of the `first`, but for quantities that the `second` does not reproduce."""
    noise = abs(second.peaks / first.peaks - 1)
    return jnp.where(
        (NOISE_MARGIN * noise > first.errors) | (noise > MOSTLY_NOISE), 0, first.errors
    )


def _as_before(request: Request, found: Found) -> Flag:
    """Whether the solve has succeeded, and met any events that were expected."""
    expected = request.limits.expected_events
    if expected is None or found.events is None:
        return found.solved
    is_blank = expected.number > request.plan.events.most
    return found.solved & (is_blank | (found.events.indices == expected.indices).all(axis=-1))


def _finer(
    request: Request, reports: list[Report], miss: Scalar, this_pass: Pass, rows: int
) -> tuple[Grid, Flag]:
    """The next grid, within `max_steps`, and whether that leaves room for a useful one."""
    grid = functools.reduce(grids.finest, (x.grid for x in reports))
    steps = (grid.stop - grid.first).astype(miss.dtype)
    more = sum(x.local_errors.more_steps.max(axis=0, initial=0) for x in reports)
    # If the steps' own errors cannot explain the miss, small ones have grown. All are then split.
    worst = functools.reduce(jnp.maximum, (x.local_errors.worst.max(0, initial=0) for x in reports))
    is_unexplained = (miss > AIM) & (
        (worst < 1) | ((this_pass.round > 1) & (LEFT * miss > worst * steps))
    )
    parts = grids.parts_for(masked(is_unexplained, LEFT * miss), request.plan.schedule.error_order)
    wanted = more + (parts - 1) * steps
    room = jnp.minimum(request.limits.max_steps, rows - 1) / ATTEMPTS_PER_CELL - steps
    share = jnp.clip(room / jnp.maximum(wanted, 1), 0, 1)
    grid = grid._replace(share=share, fewest_parts=1 + share * (parts - 1))
    return grid, room >= jnp.minimum(wanted, steps / 4)


def _worst_time(reports: list[Report]) -> Scalar:
    errors, times = map(jnp.concatenate, zip(*(x.local_errors[:2] for x in reports), strict=True))
    is_worst = errors == errors.max(axis=0, initial=0)
    return times.max(axis=0, where=is_worst, initial=-jnp.inf)


def _with_sharers(request: Request, flags: Flag) -> Flag:
    """Members whose cotangents of a parameter are summed in one product go on together."""
    spans = [request.inputs.model.spans[i] for i in request.wanted.parameters]
    if request.cotangent is None or not spans:
        return flags
    span = tuple(map(all, zip(*spans, strict=True)))
    return flags | for_each_member(any_per_value(flags, span), span)


def _from_members(request: Request, bar: Direction, settled: Flag, lost: Flag) -> Direction:
    def part(i: int, x: Array) -> Array:
        own, is_lost = (any_per_value(y, request.inputs.model.spans[i]) for y in (settled, lost))
        x = masked(own, x)
        return x if request.plan.throw else select(is_lost, jnp.full_like(x, jnp.nan), x)

    each = {i: jax.vmap(functools.partial(part, i))(x) for i, x in bar.parameters.items()}
    return bar._replace(parameters=each)
