"""Where a step ends, and how its length depends on the times.

A step has its full length, or lands on a target, or goes where the search for an event sends it.
"""

from typing import Any

import jax.numpy as jnp

from .._core.vector import Count, Flag, Scalar, masked, sum_of
from .candidate import Aim, Candidate, Stop
from .linearized import TimeCotangents
from .operands import Direction
from .plan import Plan, Problem
from .row import Kind, Row, has, lands_on_switch
from .state import State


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


def overshoots(problem: Problem, state: State, tried: Candidate) -> Flag:
    """Whether `γ` has stretched a step up to a target that it did not aim at."""
    if not problem.plan.timing.stretches:
        return jnp.zeros_like(tried.stop.active)
    sign, distance = problem.inputs.heading, state.clock.until(tried.stop.next_target)
    return ~tried.stop.lands & (sign * tried.duration >= sign * distance)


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


def push_length(
    problem: Problem, state: State, stop: Stop, direction: Direction, t_dot: Scalar
) -> Scalar:
    """The tangent `ḣ` of a step's length. One that lands has `h = target - t`.

    The paper's `rho_star` is `t_dot / dt`, so the last step shrinks by `rho_star dt`.
    """
    (plan, inputs, _), targets, p_dot = problem, direction.targets, direction.parameters
    target_dot = plan.jumps.end_of(targets, state.piece)
    target_dot = plan.saving.push_target(targets, state.saved, stop.kind, target_dot)
    target_dot = plan.switches.push_target(inputs, state, stop.kind, p_dot, target_dot)
    h_dot = jnp.where(stop.lands, target_dot - t_dot, plan.control.push(direction.dt))
    return plan.events.unless_chosen(stop.kind, h_dot)


def pull_length(
    plan: Plan, row: Row, saved: Count, h_bar: Scalar, so_far: TimeCotangents, in_dt: bool
) -> TimeCotangents:
    """The transpose of `push_length`, added to `so_far`."""
    tau, dt_bar, targets_bar = so_far
    target_bar = jnp.where(row.lands, plan.events.unless_chosen(row.kind, h_bar), 0)
    own = masked(~lands_on_switch(row.kind), target_bar) if plan.switches.num_timed else target_bar
    targets_bar, own = plan.saving.pull_target(targets_bar, saved, row.kind, own)
    targets_bar = plan.jumps.pull_end(targets_bar, row.piece, own)
    if in_dt:
        dt_bar = plan.control.pull(row, h_bar, dt_bar)
    return TimeCotangents(tau - target_bar, dt_bar, targets_bar)
