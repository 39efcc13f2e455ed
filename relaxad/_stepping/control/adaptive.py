"""Adaptive steps: the error test, and the bounds on what a controller proposes."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from ..._backends.constructs.control_flow import branch
from ..._core import roundoff
from ..._core.members import take
from ..._core.vector import Count, Flag, Scalar, Vector, select, zeros_like
from ..._results import Status, first_failure
from ..candidate import Candidate, Verdict
from ..clock import Clock
from ..operands import Grid, Inputs, Limits
from ..plan import Problem, StepControl
from ..row import Row
from ..state import State
from .controller import Controller
from .norms import error_norm, error_weights, weights_of


class Bound(NamedTuple):
    """The longest step that a `Grid` allows. It keeps steps within those of an earlier solve."""

    longest: Scalar
    left: Scalar
    """The time that is left of the cell that the clock is in."""


class AdaptiveState(NamedTuple):
    """What adaptive steps carry from one attempt to the next."""

    h: Scalar
    """The length to try next."""
    memory: Any
    """The controller's memory."""
    cell: Count | None
    """The row of the grid that the clock is in, if the solve follows one."""


@dataclass(frozen=True)
class AdaptiveSteps(StepControl):
    """Steps whose error estimate meets the tolerances. Their lengths have no derivative."""

    controller: Controller

    is_adaptive: ClassVar[bool] = True

    def start(self, problem: Problem) -> AdaptiveState:
        (plan, inputs, limits), grid = problem, problem.limits.grid
        if (h := limits.first_length) is None:
            window = plan.jumps.window(inputs, plan.jumps.start(limits.status))
            h = _first_length(plan.method.error_order, inputs, Limits(*limits[:5]), window[:2])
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
        """Apply the error test. A step that fails is tried again shorter, if that may help."""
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
        measured, order = jax.lax.stop_gradient((stop.h, error)), problem.plan.method.error_order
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


@functools.partial(jax.jit, static_argnums=0)  # The sweeps and their types share one trace.
def _first_length(order: int, inputs: Inputs, limits: Limits, window: tuple) -> Scalar:
    """`dt`, or a guess from the sizes of `y`, `f` and the change of `f`.

    Source: Hairer, Nørsett and Wanner, Solving ODEs I (II.4).
    """
    inputs, (earliest, latest) = jax.lax.stop_gradient((inputs, window))
    y, t, model, sign = inputs.y0, inputs.t0, inputs.model, inputs.heading
    weights = error_weights(limits, abs(y))
    size = error_norm(y, weights).astype(t.dtype)

    def trial_for(speed: Scalar) -> Scalar:
        trial = jnp.where(jnp.minimum(size, speed) > 1e-5, 0.01 * size / speed, 1e-6)
        return jnp.where(trial > 0, trial, 1e-6)

    def euler_step(before: tuple[Vector, Scalar], _: None) -> tuple[tuple[Vector, Scalar], tuple]:
        """The change of the slope over a step. The first has no length, and starts from zero."""
        old, probe = before
        there = jnp.clip(t + sign * probe, earliest, latest), y + (sign * probe) * old
        # The rest is the residual of a DAE's constraints, in their own units.
        slope = model.differential(model.velocity(*there))
        change = error_norm(slope - old, weights).astype(t.dtype)
        return (slope, jnp.minimum(trial_for(change), latest - earliest)), (change, probe)

    (speed, change), (_, probe) = jax.lax.scan(euler_step, zeros_like((y, t)), length=2)[1]
    rate, trial = jnp.maximum(jnp.fmax(speed, change / probe), 1e-15), trial_for(speed)
    h = jnp.fmin(100 * trial, (0.01 / rate) ** (1 / order))
    return jnp.where(inputs.dt == 0, sign * jnp.where(h > 0, h, trial), inputs.dt)


def _has_vanished(h: Scalar, elapsed: Scalar) -> Flag:
    least = roundoff.VANISHED_STEP(h) * jnp.abs(elapsed)
    return jnp.abs(h) <= jnp.maximum(least, roundoff.underflow(h))


def _bound_at(grid: Grid, cell: Count, clock: Clock, sign: Scalar) -> Bound:
    """The longest step from here. It reaches into the next cell only if that allows it too."""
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
