"""The Runge-Kutta step of a plan, before any correction."""

import functools

from .._core.vector import Flag, Vector
from .._methods.stages import Factors, Step, blank_factors, evaluate_stages
from .._methods.times import Window
from .events.sides import guard
from .pieces import window_of
from .plan import Inputs, Plan
from .row import Place


def window_at(plan: Plan, inputs: Inputs, place: Place) -> Window:
    window = window_of(plan, inputs, place.piece)
    return window._replace(guard=functools.partial(guard, place.sides, window))


def take_step(
    plan: Plan,
    inputs: Inputs,
    place: Place,
    y: Vector,
    active: Flag,
    every_stage: bool,
    first_slope: Vector | None = None,
    factors: Factors | None = None,
) -> Step:
    """Without `every_stage`, only those that the new state depends on."""
    schedule, window = plan.schedule, window_at(plan, inputs, place)
    method = schedule, schedule.blocks if every_stage else schedule.step_blocks
    rest = window, active, plan.differentiable, first_slope, factors
    return Step.of(
        evaluate_stages(*method, inputs.model, plan.linear_solver, place.t, y, place.h, *rest)
    )


def first_factors(plan: Plan, inputs: Inputs) -> Factors | None:
    return blank_factors(plan.schedule, inputs.model, plan.linear_solver, inputs.t0, inputs.y0)


def factors_after(step: Step, given: Factors | None) -> Factors | None:
    """For the next step, if this one was `given` any."""
    return given and step.stages.factors
