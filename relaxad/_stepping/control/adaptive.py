"""Adaptive steps: the error test, and the bounds on what a controller proposes."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from ..._core import roundoff
from ..._core.members import take
from ..._core.vector import Count, Flag, Scalar, Vector, select
from ..._lowering.control_flow import branch
from ..._results import Status, first_failure
from ..clock import Clock
from ..operands import Grid, Inputs, Limits
from ..plan import Plan, Problem
from ..row import Row
from ..state import State
from ..verdict import Candidate, Verdict
from .controller import Controller
from .fixed import StepControl
from .norms import error_norm, error_weights, weights_of


class Bound(NamedTuple):
    """The longest step that a `Grid` allows. It keeps steps within those of an earlier solve."""

    longest: Scalar
    left: Scalar
    """The time that is left of the cell that the clock is in."""


class AdaptiveState(NamedTuple):
    h: Scalar
    """The length to try next."""
    memory: Any
    """The controller's."""
    cell: Count | None
    """The row of the grid that the clock is in, if the solve follows one."""


@dataclass(frozen=True)
class AdaptiveSteps(StepControl):
    """Steps whose error estimate meets the tolerances. Their lengths have no derivative."""

    controller: Controller

    is_adaptive: ClassVar[bool] = True

    def start(self, problem: Problem) -> AdaptiveState:
        h, grid = _first_length(*problem), problem.limits.grid
        return AdaptiveState(h, self.controller.start(h), grid and jnp.zeros_like(grid.size))

    def length(self, problem: Problem, state: State) -> Scalar:
        return state.control.h

    def propose(self, problem: Problem, state: State) -> tuple[Scalar, Bound | None]:
        (h, _, cell), limits, bound = state.control, problem.limits, None
        if limits.dtmax is not None:
            h = jnp.clip(h, -limits.dtmax, limits.dtmax)
        if limits.grid is not None:
            bound = _bound_at(limits.grid, cell, state.clock, problem.inputs.heading)
            h = jnp.clip(h, -bound.longest, bound.longest)
        return h, bound

    def inspect(self, problem: Problem, tried: Candidate) -> Candidate:
        error = abs(tried.step.error)
        added = problem.plan.correction.error(tried.step, tried.corrected, tried.duration)
        if added is not None:
            error += abs(added)
        norm = error_norm(jax.lax.stop_gradient(error), weights_of(problem.limits, tried))
        return tried._replace(error=norm.astype(tried.stop.h.dtype))

    def judge(self, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
        """A step that fails in any way is tried again shorter, unless no step could succeed."""
        assert tried.error is not None
        stop, cause, sound = tried.stop, tried.corrected.status, tried.is_sound
        error = jnp.where(sound & jnp.isfinite(tried.error), tried.error, jnp.inf)
        accepted = error <= 1
        kept, rejected = verdict.kept & accepted, stop.active & ~accepted

        # A step cut short by a jump or by the grid says little about the next.
        (h, memory, cell), is_own, bound = state.control, ~stop.lands, stop.proposal
        if bound is not None:
            is_own &= abs(stop.h) < bound.longest
            cell += kept & (abs(tried.duration) >= bound.left)
        measured, order = jax.lax.stop_gradient((stop.h, error)), problem.plan.schedule.error_order
        proposed = self.controller.update(memory, *measured, accepted, order)
        h, memory = select(rejected | (kept & is_own), proposed, (h, memory))

        vanished = _has_vanished(h, state.clock.t - problem.inputs.t0) & ~(kept & stop.lands)
        status = first_failure(
            (vanished & sound, Status.step_too_small),
            (vanished | (cause == int(Status.not_conserved)), cause),
            otherwise=Status.running,
        )
        return verdict._replace(
            kept=kept,
            rejected=rejected,
            must_land=verdict.must_land & accepted,
            status=status,
            control=AdaptiveState(h, memory, cell),
        )

    def push(self, dt_dot: Scalar) -> int:
        return 0

    def pull(self, row: Row, h_bar: Scalar, dt_bar: Scalar) -> Scalar:
        return dt_bar


def _first_length(plan: Plan, inputs: Inputs, limits: Limits) -> Scalar:
    """`dt`, or a guess from the sizes of `y`, `f` and the change of `f`.

    Source: Hairer, Nørsett and Wanner, Solving ODEs I (II.4).
    """
    inputs = jax.lax.stop_gradient(inputs)
    y, t, model, sign = inputs.y0, inputs.t0, inputs.model, inputs.heading
    window = plan.jumps.window(inputs, plan.jumps.start(limits.status))

    def slope(t: Scalar, y: Vector) -> Vector:
        """The rest is the residual of a DAE's constraints, in their own units."""
        return model.differential(model.velocity(window.clip(t), y))

    def norm(vector: Vector) -> Scalar:
        return error_norm(vector, error_weights(limits, abs(y))).astype(t.dtype)

    first = slope(t, y)
    size, speed = norm(y), norm(first)
    trial = jnp.where(jnp.minimum(size, speed) > 1e-5, 0.01 * size / speed, 1e-6)
    trial = jnp.where(trial > 0, trial, 1e-6)
    probe = jnp.minimum(trial, window.latest - window.earliest)
    turning = norm(slope(t + sign * probe, y + (sign * probe) * first) - first) / probe
    rate = jnp.maximum(jnp.fmax(speed, turning), 1e-15)
    h = jnp.fmin(100 * trial, (0.01 / rate) ** (1 / plan.schedule.error_order))
    h = jnp.where(h > 0, h, trial)
    return jnp.where(inputs.dt == 0, sign * h, inputs.dt)


def _has_vanished(h: Scalar, elapsed: Scalar) -> Flag:
    least = roundoff.VANISHED_STEP(h) * jnp.abs(elapsed)
    return jnp.abs(h) <= jnp.maximum(least, roundoff.underflow(h))


def _bound_at(grid: Grid, cell: Count, clock: Clock, sign: Scalar) -> Bound:
    """A step reaches into the next cell only if it is short enough for that one too."""
    grid, clock = jax.lax.stop_gradient((grid, clock))

    def read(row: Count) -> Bound:
        end, length, parts = jnp.unstack(take(grid.cells, row), axis=-1)
        parts = 1 + grid.share * (jnp.maximum(parts, grid.fewest_parts) - 1)
        longest = jnp.where((row < grid.size) & (length > 0), length / parts, jnp.inf)
        return Bound(longest, jnp.where(row < grid.size, sign * clock.until(end), jnp.inf))

    def bound() -> Bound:
        here, ahead = read(cell), read(cell + 1)
        return Bound(jnp.minimum(here.longest, jnp.maximum(here.left, ahead.longest)), here.left)

    free = jnp.full_like(sign, jnp.inf)
    return branch(cell < grid.size, bound, Bound(free, free))
