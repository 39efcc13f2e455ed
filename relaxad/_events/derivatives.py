"""The derivatives of an event, by the implicit function theorem.

Its step is differentiated at a fixed length. The end then slides along `∂(y⁺, t⁺, γ)/∂h` until the
condition is zero again, and the action follows. Without a root of its own, nothing slides.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._backends.constructs.control_flow import branch
from .._backends.constructs.members import anyone
from .._core import roundoff
from .._core.implicit_function import implicit_function
from .._core.model import Varied
from .._core.vector import (
    Count,
    Flag,
    Moment,
    Scalar,
    masked,
    select,
    sum_of,
    with_tangent_of,
    zeros_like,
)
from .._methods.stage_tangents import push_stages
from .._methods.stages import Step
from .._stepping.candidate import Attempt, Stop
from .._stepping.derivatives import tangent_step
from .._stepping.linearized import Tangent
from .._stepping.operands import Inputs, Saved
from .._stepping.plan import Plan, Problem, Replay
from .._stepping.row import Kind, Place, Row, has
from .._stepping.state import State
from .._stepping.step import take_step
from .conditions import each_action, each_condition, fired_value, with_gradient
from .root_finder import finder_of


class _Slide(NamedTuple):
    """How the end of a step to an event moves with its length."""

    along: Saved
    """The tangents of the step's results for `ḣ = 1`."""
    rate: Scalar
    """The condition's rate. It is NaN if the condition has jumped across zero."""

    @classmethod
    def of(cls, plan: Plan, inputs: Inputs, step: Step, row: Row, at: Moment) -> "_Slide":
        assert row.event is not None
        model, still, one = inputs.model, zeros_like(at), jnp.ones_like(at.t)
        pushed, unit = model.for_forward_mode(), (still.y, still.t, one, {})
        dot = push_stages(pushed, plan.linear_solver, step.stages, *unit)
        along = tangent_step(plan, pushed, step, row, dot, still.t).corrected
        own = still.t, still
        for call in each_condition(model, row.slides, row.event.which, with_gradient):
            own = call.value(at, own)
        value, (per_time, gradient) = own
        rate = per_time + gradient.dot(along.y)
        terms = abs(gradient).dot(abs(at.y)) + abs(rate) * (abs(at.t) + abs(at.t - inputs.t0))
        found = jnp.where(abs(value) <= roundoff.CONTINUOUS(at.y) * terms, rate, jnp.nan)
        if plan.events.num_switches:  # A height has no rate where it has decayed to an underflow.
            found = jnp.where(row.fires, found, jnp.where(rate == 0, jnp.inf, rate))
        return cls(along, found)


def push_event(problem: Problem, done: Attempt, tangent: Tangent) -> Tangent:
    """From the tangents of a step of fixed length to those before and after the action."""
    (plan, inputs, _), step, row, at = problem, done.step, done.row, done.reached
    dot, p_dot = tangent.result, tangent.stages.parameters
    model, fires, firing = inputs.model, row.fires, row.event
    assert firing is not None
    due = fires | row.slides if plan.events.num_switches else fires

    def slid() -> Saved:
        along, rate = _Slide.of(plan, inputs, step, row, at)
        miss = jnp.zeros_like(rate)
        for condition in each_condition(model, row.slides, firing.which):
            miss = condition.push(at, Moment(dot.t, dot.y), p_dot, miss)
        h_dot = -miss / rate
        gamma_dot = dot.gamma + h_dot.astype(dot.gamma.dtype) * along.gamma
        return select(row.slides, Saved(dot.y + h_dot * along.y, dot.t + h_dot, gamma_dot), dot)

    def push() -> tuple[Saved, Moment]:
        new = slid() if plan.events.has_conditions else dot
        before, y_dot = Moment(new.t, new.y), new.y
        for action in each_action(model, fires, firing):
            y_dot = action.push(at, before, p_dot, y_dot)
        return new._replace(y=y_dot), before

    result, reached = branch(due, push, (dot, Moment(dot.t, dot.y)))
    return tangent._replace(reached=reached, result=result)


def pull_event(replay: Replay, bar: Saved, before: Moment | None) -> tuple[Saved, Varied]:
    """The transpose of `push_event`, from the cotangents after the action and `before` it."""
    ((plan, inputs, _), _, step, row), varied = replay, replay.varied
    model, fires, firing = inputs.model, row.fires, row.event
    assert firing is not None
    due = fires | row.slides if plan.events.num_switches else fires

    def pull() -> tuple[Saved, Varied]:
        at = replay.reached()
        total, direct = (before or zeros_like(at), zeros_like(varied)), bar.y
        for action in each_action(model, fires, firing):
            total = sum_of(total, action.pull(at, bar.y, varied))
            direct = masked(~action.due, direct)
        total = sum_of(total[0], Moment(bar.t, direct)), total[1]
        if plan.events.has_conditions:
            (tau, lam), (along, rate) = total[0], _Slide.of(plan, inputs, step, row, at)
            mu = -(tau + lam.dot(along.y) + bar.gamma * along.gamma) / rate
            for condition in each_condition(model, row.slides, firing.which):
                total = sum_of(total, condition.pull(at, mu, varied))
        (tau, lam), p_bar = total
        return select(due, Saved(lam, tau, bar.gamma), bar), p_bar

    return jax.lax.cond(anyone(due), pull, lambda: (bar, zeros_like(varied)))


class _Given(NamedTuple):
    inputs: Inputs
    state: State
    aim: Scalar
    arrives: Flag
    which: Count


def with_implicit_length(plan: Plan, inputs: Inputs, state: State, stop: Stop) -> Stop:
    """Give a step to an event the length that its condition implies, for higher derivatives."""
    arrives = stop.active & has(stop.kind, Kind.AT_ROOT)

    def residual(h: Scalar, given: _Given) -> Scalar:
        inputs, state, aim, arrives, which = given
        model, place = inputs.model, Place(state.clock.t, h, state.piece)
        step = take_step(plan, inputs, place, state.y, arrives, every_stage=False)
        y = plan.correction.apply(model, step, state.warm_start, arrives, arrives, True).y
        return fired_value(model, arrives, which, Moment(with_tangent_of(place.t + h, aim), y))

    def solve(h: Scalar, given: _Given, rhs: Scalar) -> Scalar:
        rate = jax.jvp(lambda h: residual(h, given), (h,), (jnp.ones_like(h),))[1]
        return masked(given.arrives, rhs / rate)

    which = finder_of(state).bracket.first
    given = _Given(inputs, state._replace(events=None, factors=None), stop.aim, arrives, which)
    h = branch(arrives, lambda: implicit_function(residual, solve, stop.h, given), stop.h)
    implied = stop._replace(h=h, aim=with_tangent_of(state.clock.t + h, stop.aim))
    return select(arrives, implied, stop)
