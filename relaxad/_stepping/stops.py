"""Where a step ends, and how its length depends on the times.

A step has its full length, or lands on a target, or goes where the search for an event sends it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._core.members import put, take
from .._core.vector import Count, Flag, Scalar, masked, sum_of
from .operands import Direction, Targets
from .plan import Plan, Problem
from .row import Kind, Place, Row, has, lands_on_switch
from .state import State


class Aim(NamedTuple):
    """The time that the next step lands on, if it does land."""

    t: Scalar
    distance: Scalar
    kind: Count
    lands: Flag


class Stop(NamedTuple):
    """The step that is to be tried next."""

    h: Scalar
    """The length. It is zero for a member that takes no step."""
    kind: Count
    """What the step will be, if it is kept."""
    aim: Scalar
    """The time at which it ends, if it lands."""
    next_target: Scalar
    """The nearest time that no step may pass."""
    active: Flag
    proposal: Any
    """What the step control notes for its own verdict."""

    @property
    def lands(self) -> Flag:
        return has(self.kind, Kind.LANDS)

    @property
    def moves(self) -> Flag:
        return has(self.kind, Kind.MOVES)

    def place(self, state: State) -> Place:
        return Place(state.clock.t, self.h, state.piece)


def choose_stop(problem: Problem, state: State) -> Stop:
    plan, inputs, _ = problem
    full, proposal = plan.control.propose(problem, state)
    full = plan.events.shorten(state, full)
    target, landing = plan.jumps.next_target(inputs.targets, state.piece)
    target, landing = plan.switches.next_target(problem, state, target, landing)
    target, landing = plan.saving.next_target(problem, state, target, landing)

    sign, distance = inputs.heading, state.clock.until(target)
    reach = plan.switches.reach(problem, plan.constraints.reach(full, state.y), target, landing)
    lands = state.must_land | (sign * reach >= sign * distance)
    aim = plan.events.redirect(problem, state, Aim(target, distance, landing, lands))
    kind = jnp.where(aim.lands, aim.kind, int(Kind.REGULAR)).astype(jnp.int32)
    active = state.running & ~_is_exhausted(problem, state, kind)
    h = jnp.where(active, jnp.where(aim.lands, aim.distance, full), 0)
    stop = Stop(h, kind, aim.t, target, active, proposal)
    return plan.events.with_higher_derivatives(problem, state, stop)


def spare_attempts(plan: Plan, switches: Any) -> Any:
    """The attempts that `max_steps` does not count: side steps, overshoots and searches.

    They include those for so many `switches`.
    """
    landings = plan.saving.num_side_steps + plan.jumps.count + 1 + switches
    return (3 if plan.adaptive else 2) * landings + plan.events.spare_attempts(switches)


def _is_exhausted(problem: Problem, state: State, kind: Count) -> Flag:
    plan, most, so_far = problem.plan, problem.limits.max_steps, state.statistics
    allowed = sum_of(most, plan.switches.uncounted(state))
    exhausted = (so_far.steps + so_far.rejected >= allowed) & has(kind, Kind.MOVES)
    if so_far.attempts is None:
        return exhausted
    spare = spare_attempts(plan, plan.switches.spare_steps(most))
    return exhausted | (so_far.attempts >= most + spare)


def _target_index(
    plan: Plan, targets: Targets, kind: Count, piece: Count | None, saved: Count
) -> Count:
    """The place among the targets of the one that a step lands on."""
    return jnp.where(has(kind, Kind.MOVES), plan.jumps.index_of_end(targets, piece), saved)


def push_length(
    problem: Problem, state: State, stop: Stop, direction: Direction, t_dot: Scalar
) -> Scalar:
    """`ḣ`. A step that lands has `h = target - t`.

    The paper's `rho_star` is `t_dot / dt`, so the last step shrinks by `rho_star dt`.
    """
    (plan, inputs, _), targets, p_dot = problem, direction.targets, direction.parameters
    index = _target_index(plan, targets, stop.kind, state.piece, state.saved)
    target_dot = targets[..., 0] if targets.shape[-1] == 1 else take(targets, index)
    target_dot = plan.switches.push_target(inputs, state, stop.kind, p_dot, target_dot)
    h_dot = jnp.where(stop.lands, target_dot - t_dot, plan.control.push(direction.dt))
    return plan.events.unless_chosen(stop.kind, h_dot)


class TimeCotangents(NamedTuple):
    t: Scalar
    """`τ`, the cotangent of the clock. The paper's `xi_star` is `-dt τ`."""
    dt: Scalar
    targets: Targets


def pull_length(
    plan: Plan, row: Row, saved: Count, h_bar: Scalar, so_far: TimeCotangents, in_dt: bool
) -> TimeCotangents:
    """The transpose of `push_length`, added to `so_far`."""
    tau, dt_bar, targets_bar = so_far
    target_bar = jnp.where(row.lands, plan.events.unless_chosen(row.kind, h_bar), 0)
    own = masked(~lands_on_switch(row.kind), target_bar) if plan.switches.num_timed else target_bar
    if targets_bar.shape[-1] == 1:
        targets_bar += own[..., None]
    else:
        index = _target_index(plan, targets_bar, row.kind, row.piece, saved)
        targets_bar = put(targets_bar, index, take(targets_bar, index) + own)
    if in_dt:
        dt_bar = plan.control.pull(row, h_bar, dt_bar)
    return TimeCotangents(tau - target_bar, dt_bar, targets_bar)
