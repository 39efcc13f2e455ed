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
from .._stepping import grid as grids
from .._stepping.audit import LEFT, Allowance, Closing
from .._stepping.march import Counters
from .._stepping.plan import Direction, EventLog, Grid, Outputs
from .._sweeps.audits import Auditor, Findings
from .orders import Found, Request, differentiate_each

MOST_ROUNDS = 10
AIM = 0.1
"""Once the steps are being refined, they aim at this share of the error that is allowed."""
NOISE_MARGIN, MOSTLY_NOISE = 10, 0.01
"""No finer step removes an error within this factor of a quantity's roundoff, or helps a quantity
with this share of roundoff."""
ATTEMPTS_PER_CELL = 1.5
"""A finer solve also throws steps away, and does not quite meet the ends of the cells."""


class Turn(NamedTuple):
    round: Int[Array, ""]
    """How many times the steps have been refined."""
    locates: Bool[Array, ""]


class Standing(NamedTuple):
    pending: Flag
    gave_up: Flag
    """Have finer steps failed? It then goes back to its own."""
    is_cramped: Flag
    """Was there no room for even the first finer steps that it asked for?"""
    is_moot: Flag
    """Is its direction or its cotangent not finite?"""
    miss: Scalar
    """The error over what is allowed."""
    worst_time: Scalar
    closings: list[Closing]
    """Those of the pass that judged."""

    @property
    def is_lost(self) -> Flag:
        """With no way to warn, such a derivative is NaN."""
        return (self.miss > 1) & (self.gave_up | self.is_cramped)


class Examined(NamedTuple):
    derivative: Any
    """The cotangents of parameters come only from the members that this pass has settled."""
    standing: Standing
    grid: Grid
    events: EventLog | None
    solution: tuple[Outputs, Counters] | None


def _auditor(request: Request, turn: Turn, rows: int) -> Auditor:
    plan = request.plan.for_order(request.order)
    allowance = Allowance.of(plan, request.inputs, request.limits, turn.round > 0)
    shifts_time = request.wanted.times or plan.has_conditions
    cells = grids.empty(plan, request.inputs.t0, rows, key=~turn.locates).cells
    return Auditor(plan, allowance, request.cotangent is None, shifts_time, ~turn.locates, cells)


def first_standing(request: Request) -> Standing:
    inputs, size = request.inputs, request.num_together
    varied = inputs.model.varied(() if request.cotangent is None else request.wanted.parameters)
    auditor = _auditor(request, Turn(jnp.int32(0), jnp.array(False)), 1)
    blank = jax.tree.map(lambda x: jax.lax.broadcast(x, (size,)), auditor.blank(inputs, varied))
    zero, never = jnp.zeros_like(inputs.t0), jnp.zeros_like(inputs.t0, bool)
    return Standing(~never, never, never, never, zero, zero, [blank] * 2 ** (request.order - 1))


def examine(request: Request, standing: Standing, turn: Turn, rows: int) -> Examined:
    auditor = _auditor(request, turn, rows)
    found = differentiate_each(request, 1, auditor)
    closings = [x.closing for x in found.findings]
    pairs = zip(standing.closings, closings, strict=True)
    judged = (jnp.where(turn.locates, _without_noise(*x), x[1].errors) for x in pairs)
    miss = functools.reduce(jnp.maximum, (x.max(axis=(0, 1), initial=0) for x in judged))
    miss = masked(~standing.is_moot, miss / auditor.allowance.left).astype(standing.miss.dtype)

    grid, has_room = _finer(request, found.findings, miss, turn, rows)
    is_own, solved = (turn.round == 0) | standing.gave_up, _as_before(request, found)
    is_last = standing.gave_up | (turn.round >= MOST_ROUNDS) | (turn.locates & ~has_room)
    goes_on = jnp.where(solved, (miss > jnp.where(turn.round > 0, AIM, 1)) & ~is_last, ~is_own)
    new = Standing(
        pending=standing.pending & _with_sharers(request, goes_on),
        gave_up=standing.gave_up | (~solved & ~is_own & turn.locates),
        is_cramped=standing.is_cramped | (turn.locates & (turn.round == 0) & (grid.share < 1)),
        is_moot=standing.is_moot,
        miss=masked(solved, miss),
        worst_time=_worst_time(found.findings),
        closings=closings,
    )
    settled = standing.pending & ~new.pending
    new = select(standing.pending, new._replace(closings=[]), standing._replace(closings=[]))
    derivative = found.derivative
    if isinstance(derivative, Direction):
        derivative = _from_members(request, derivative, settled, settled & new.is_lost)
    grid = grid._replace(stop=jnp.where(new.gave_up, grid.first, grid.stop))
    return Examined(derivative, new._replace(closings=closings), grid, *found[3:])


def nudged(request: Request, turn: Turn) -> Request:
    """For the pass that locates. It then rounds in another way, and so measures the roundoff."""

    def nudge(x: Array) -> Array:
        return jnp.where(turn.locates, x * (1 + roundoff.NUDGE(x)), x)

    directions, cotangent = jax.tree.map(nudge, (request.directions, request.cotangent))
    return request._replace(directions=directions, cotangent=cotangent)


def _without_noise(first: Closing, second: Closing) -> Array:
    """The errors of the `first`, but for quantities that the `second` does not reproduce."""
    noise = abs(second.peaks / first.peaks - 1)
    return jnp.where(
        (NOISE_MARGIN * noise > first.errors) | (noise > MOSTLY_NOISE), 0, first.errors
    )


def _as_before(request: Request, found: Found) -> Flag:
    """Has the solve succeeded, and met the events of any script?"""
    script = request.limits.script
    if script is None or found.events is None:
        return found.solved
    is_blank = script.number > request.plan.max_events
    return found.solved & (is_blank | (found.events.indices == script.indices).all(axis=-1))


def _finer(
    request: Request, findings: list[Findings], miss: Scalar, turn: Turn, rows: int
) -> tuple[Grid, Flag]:
    """The next grid, within `max_steps`, and whether that leaves room for a useful one."""
    grid = functools.reduce(grids.finest, (x.grid for x in findings))
    steps = (grid.stop - grid.first).astype(miss.dtype)
    more = sum(x.blame.more_steps.max(axis=0, initial=0) for x in findings)
    # If the steps' own errors cannot explain the miss, small ones have grown. All are then split.
    worst = functools.reduce(jnp.maximum, (x.blame.worst.max(0, initial=0) for x in findings))
    is_unexplained = (miss > AIM) & (
        (worst < 1) | ((turn.round > 1) & (LEFT * miss > worst * steps))
    )
    parts = grids.parts_for(masked(is_unexplained, LEFT * miss), request.plan.schedule.error_order)
    wanted = more + (parts - 1) * steps
    room = jnp.minimum(request.limits.max_steps, rows - 1) / ATTEMPTS_PER_CELL - steps
    share = jnp.clip(room / jnp.maximum(wanted, 1), 0, 1)
    grid = grid._replace(share=share, fewest_parts=1 + share * (parts - 1))
    return grid, room >= jnp.minimum(wanted, steps / 4)


def _worst_time(findings: list[Findings]) -> Scalar:
    errors, times = map(jnp.concatenate, zip(*(x.blame[:2] for x in findings), strict=True))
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
