"""Where a step ends, and how that depends on the times.

A step has its full length, or lands on a target, or on an event, whose own rules then move its end.
A new kind of target needs an entry in `Inputs.targets`, a `Kind`, and its place in `_aim`.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._core import roundoff
from .._core.members import put, take
from .._core.vector import Count, Flag, Scalar, select, with_tangent_of
from .events.bracket import MOST_TRIALS, TRIALS_PER_EVENT
from .events.conditions import flags_of
from .events.schedule import comes_first, has_break_near
from .grid import Bound, bound_at
from .march import Counters, March
from .pieces import end_of
from .plan import Direction, Inputs, Limits, Plan, Sides, Targets
from .row import Kind, Place, Row, has


class Stop(NamedTuple):
    h: Scalar
    """Zero for a member that takes no step."""
    kind: Count
    """What the step will be, if it is kept."""
    aim: Scalar
    """The time at which it ends, if it lands."""
    next_target: Scalar
    """The nearest time that no step may pass."""
    active: Flag
    sides: Sides | None
    bound: Bound | None
    """What the grid allows."""

    @property
    def lands(self) -> Flag:
        return has(self.kind, Kind.LANDS)

    @property
    def moves(self) -> Flag:
        return has(self.kind, Kind.MOVES)

    def place(self, march: March) -> Place:
        return Place(march.clock.t, self.h, march.counters.jumps, self.sides)


def choose_stop(plan: Plan, inputs: Inputs, limits: Limits, march: March) -> Stop:
    advice, hunt, sign = march.advice, march.hunt, inputs.heading
    full = inputs.dt if advice.control is None else advice.control.h
    bound = limits.grid and bound_at(limits.grid, advice.cell, march.clock, sign)
    for_events = hunt and hunt.lookout.pace and hunt.lookout.pace.longest
    for longest in (limits.dtmax, for_events, bound and bound.longest):
        full = full if longest is None else jnp.clip(full, -longest, longest)
    next_target, landing = _aim(plan, inputs, march)
    aim, distance = next_target, march.clock.until(next_target)
    # A DAE's step stretches to leave no sliver, in which the algebraic slopes would be noise.
    reach = full * (1 + roundoff.CLEAN(march.y)) if plan.is_dae else full
    lands = advice.must_land | (sign * reach >= sign * distance)
    if plan.events:
        own, chosen = _for_events(plan, inputs, limits, march, next_target, landing)
        aim, distance, landing = select(chosen, own, (aim, distance, landing))
        lands |= chosen if hunt is None else chosen | hunt.bracket.is_open
    kind = jnp.where(lands, landing, int(Kind.REGULAR)).astype(jnp.int32)
    active = march.running & ~_is_exhausted(plan, limits, march.counters, kind)
    h = jnp.where(active, jnp.where(lands, distance, full), 0)
    sides = limits.sides if hunt is None else hunt.sides(plan, march.y)
    return Stop(h, kind, aim, next_target, active, sides, bound)


def _aim(plan: Plan, inputs: Inputs, march: March) -> tuple[Scalar, Count]:
    """The next target, and the kind of the step that lands on it."""
    targets, counters = inputs.targets, march.counters
    end, kind = end_of(plan, targets, counters.jumps), jnp.int32(Kind.LAST)
    if plan.num_jumps:
        kind = jnp.where(end == targets[..., -1], kind, int(Kind.TO_JUMP))
    if not plan.has_side_steps:
        return end, kind
    save = take(targets, counters.saved)
    is_due = (counters.saved < plan.num_saves) & (inputs.heading * (end - save) >= 0)
    if plan.resets_state and plan.num_jumps:  # A save comes after whatever fires at its time.
        is_due &= (save != end) | (kind == int(Kind.LAST))
    return select(is_due, (save, jnp.int32(Kind.SIDE)), (end, kind))


def _for_events(
    plan: Plan, inputs: Inputs, limits: Limits, march: March, next_target: Scalar, landing: Count
) -> tuple[tuple[Scalar, Scalar, Count], Flag]:
    """The end, the length and the kind of a step that events choose, and whether they do."""
    clock, zero = march.clock, jnp.zeros_like(march.clock.t)
    closing = Kind.LAST | Kind.FREE | (Kind.SAVES if plan.saves_events else Kind.VOID)
    step = clock.t, zero, jnp.full_like(zero, closing, jnp.int32)
    chosen = jnp.zeros_like(zero, bool)
    if march.spent is not None:  # Once all that ties with a final event has fired, the solve ends.
        slack = zero if march.hunt is None else march.hunt.bracket.slack
        more = has_break_near(plan, inputs, march.counters.jumps, clock, zero, slack)
        chosen = march.spent.any(axis=-1) & ~more
    if march.hunt is None:
        return step, chosen
    bracket = march.hunt.bracket
    h = inputs.heading * bracket.next
    # A step of the target's distance ends on the target, and not a rounding beside it.
    end = jnp.where(h == clock.until(next_target), next_target, clock.after(h).t)
    at_root = bracket.has_arrival & ~(flags_of(plan, bracket.first) & bracket.prompted).any(-1)
    kind = jnp.where(at_root, int(Kind.SEARCHING | Kind.AT_ROOT), jnp.int32(Kind.SEARCHING))
    yields = has(landing, Kind.CROSSES) & comes_first(plan, inputs, limits, march, bracket)
    trial = with_tangent_of(clock.t, end), h, kind
    return select(bracket.is_open, trial, step), jnp.where(bracket.is_open, ~yields, chosen)


def spare_attempts(plan: Plan) -> int:
    """The attempts that `max_steps` does not count: side steps, overshoots and searches."""
    searches = plan.max_events * TRIALS_PER_EVENT + MOST_TRIALS if plan.has_conditions else 0
    landings = plan.has_side_steps * plan.num_save_times + plan.num_jumps + 1
    return (3 if plan.adaptive else 2) * landings + searches


def _is_exhausted(plan: Plan, limits: Limits, counters: Counters, kind: Count) -> Flag:
    exhausted = (counters.steps + counters.rejected >= limits.max_steps) & has(kind, Kind.MOVES)
    if counters.attempts is None:
        return exhausted
    return exhausted | (counters.attempts >= limits.max_steps + spare_attempts(plan))


def _target_index(plan: Plan, kind: Count, piece: Count | None, saved: Count) -> Count:
    """Where in the targets a step that lands has its own."""
    end = plan.num_save_times + (0 if piece is None else piece)
    return jnp.where(has(kind, Kind.MOVES), end, saved)


def push_length(
    plan: Plan, stop: Stop, counters: Counters, direction: Direction, t_dot: Scalar
) -> Scalar:
    """`ḣ`. A step that lands has `h = target - t`, and the controller's choices are constants."""
    dt_dot, targets = direction.dt, direction.targets
    index = _target_index(plan, stop.kind, counters.jumps, counters.saved)
    target = targets[..., 0] if targets.shape[-1] == 1 else take(targets, index)
    h_dot = jnp.where(stop.lands, target - t_dot, 0 if plan.adaptive else dt_dot)
    return jnp.where(has(stop.kind, Kind.FREE), 0, h_dot) if plan.events else h_dot


class TimeCotangents(NamedTuple):
    t: Scalar
    """`τ`. The paper's `xi_star` is `-dt τ`."""
    dt: Scalar
    targets: Targets


def pull_length(
    plan: Plan, row: Row, saved: Count, h_bar: Scalar, so_far: TimeCotangents, in_dt: bool
) -> TimeCotangents:
    """The transpose of `push_length`, added to `so_far`."""
    tau, dt_bar, targets_bar = so_far
    follows = row.lands & ~has(row.kind, Kind.FREE) if plan.events else row.lands
    target_bar = jnp.where(follows, h_bar, 0)
    if targets_bar.shape[-1] == 1:
        targets_bar += target_bar[..., None]
    else:
        index = _target_index(plan, row.kind, row.piece, saved)
        targets_bar = put(targets_bar, index, take(targets_bar, index) + target_bar)
    if in_dt and not plan.adaptive:
        dt_bar += jnp.where(row.full_length, h_bar, 0)
    return TimeCotangents(tau - target_bar, dt_bar, targets_bar)
