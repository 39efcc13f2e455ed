"""What becomes of a step that has been taken and corrected."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.vector import Count, Flag, Scalar, Vector, larger
from .._methods.stages import Step
from .._relaxation.correction import Corrected
from .._results import Status, first_failure
from . import controller
from .march import Advice, March
from .plan import Inputs, Limits, Plan
from .row import Kind, has
from .stops import Stop


class Candidate(NamedTuple):
    stop: Stop
    step: Step
    corrected: Corrected
    duration: Scalar
    """How far it advances time."""
    error: Scalar | None = None
    """Over the tolerance."""
    saves: Count | None = None
    """How many save times it passes, if those are interpolated."""


class Verdict(NamedTuple):
    kept: Flag
    """Only this lets a state be saved or become the next one."""
    rejected: Flag
    """Was it thrown away for a shorter one?"""
    advice: Advice
    status: Count
    """That of the solve, after this step."""


def judge(plan: Plan, inputs: Inputs, march: March, tried: Candidate) -> Verdict:
    stop, cause = tried.stop, tried.corrected.status
    sound = stop.active & (cause == int(Status.successful))
    overshoots = passes_target(plan, inputs, march, tried)
    if plan.adaptive:
        verdict = _with_error_test(plan, inputs, march, tried, sound, overshoots)
    else:
        advice = march.advice._replace(must_land=sound & overshoots)
        failure = first_failure((~sound, cause), otherwise=Status.running)
        verdict = Verdict(sound & ~overshoots, jnp.zeros_like(sound), advice, failure)
    status = first_failure(
        (~march.running, march.counters.status),
        (~stop.active, Status.max_steps_reached),
        (verdict.kept & has(stop.kind, Kind.ENDS), Status.successful),
        otherwise=verdict.status,
    )
    return verdict._replace(status=status)


def passes_target(plan: Plan, inputs: Inputs, march: March, tried: Candidate) -> Flag:
    """Does the step reach a target that it did not aim at? The next one must land there."""
    sign, stop = inputs.heading, tried.stop
    if not plan.stretches_time:
        return jnp.zeros_like(stop.active)
    return ~stop.lands & (sign * tried.duration >= sign * march.clock.until(stop.next_target))


def _with_error_test(
    plan: Plan, inputs: Inputs, march: March, tried: Candidate, sound: Flag, overshoots: Flag
) -> Verdict:
    """A step that fails in any way is tried again shorter, unless no step could succeed."""
    stop, cause, error = tried.stop, tried.corrected.status, tried.error
    _, control, cell = march.advice
    assert control is not None and error is not None
    error = jnp.where(sound & jnp.isfinite(error), error, jnp.inf)
    accepted = error <= 1
    kept, rejected = accepted & ~overshoots, stop.active & ~accepted

    # A step cut short by a jump or by the grid says little about the next.
    is_own = ~stop.lands
    if stop.bound is not None and cell is not None:
        is_own &= abs(stop.h) < stop.bound.longest
        cell += kept & (abs(tried.duration) >= stop.bound.left)
    control = controller.update(plan, control, stop.h, error, accepted, rejected | (kept & is_own))

    vanished = controller.has_vanished(control.h, march.clock.t - inputs.t0) & ~(kept & stop.lands)
    status = first_failure(
        (vanished & sound, Status.step_too_small),
        (vanished | (cause == int(Status.not_conserved)), cause),
        otherwise=Status.running,
    )
    return Verdict(kept, rejected, Advice(accepted & overshoots, control, cell), status)


def weights_of(limits: Limits, tried: Candidate) -> Vector:
    size = abs(tried.step.stages.y).map(larger, abs(tried.corrected.y))
    return controller.error_weights(limits, jax.lax.stop_gradient(size))


def error_of(plan: Plan, limits: Limits, tried: Candidate) -> Scalar:
    error = abs(tried.step.error)
    added = plan.correction.error(tried.step, tried.corrected, tried.duration)
    if added is not None:
        error += abs(added)
    norm = controller.error_norm(jax.lax.stop_gradient(error), weights_of(limits, tried))
    return norm.astype(tried.stop.h.dtype)
