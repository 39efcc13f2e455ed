"""The Runge-Kutta step of a plan, before any correction."""

import functools

from .._core.vector import Flag, Vector
from .._methods.stages import Step, evaluate_stages
from .events.sides import guard
from .pieces import window_of
from .plan import Inputs, Plan
from .row import Place


def take_step(
    plan: Plan, inputs: Inputs, place: Place, y: Vector, active: Flag, with_error: bool
) -> Step:
    schedule, solver, (t, h, piece, sides) = plan.schedule, plan.linear_solver, place
    blocks = schedule.blocks if with_error else schedule.step_blocks
    window = window_of(plan, inputs, piece)
    window = window._replace(guard=functools.partial(guard, sides, window))
    stages = evaluate_stages(
        schedule, blocks, inputs.model, solver, t, y, h, window, active, plan.differentiable
    )
    return Step.of(stages)
