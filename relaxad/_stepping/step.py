"""The Runge-Kutta step of a plan, and the state that a recorded one leads to."""

from .._core.vector import Flag, Vector
from .._methods.stages import Factors, Step, blank_factors, evaluate_stages
from .operands import Inputs
from .plan import Plan
from .row import Place, Row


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
    """Evaluate the stages. Without `every_stage`, those of the error estimate are left out."""
    blocks = plan.method.blocks if every_stage else plan.method.step_blocks
    system = plan.method, blocks, inputs.model, plan.linear_solver
    start = place.t, y, place.h, plan.jumps.window(inputs, place.piece)
    rest = active, plan.differentiable, first_slope, factors
    return Step.of(evaluate_stages(*system, *start, *rest))


def first_factors(plan: Plan, inputs: Inputs) -> Factors | None:
    return blank_factors(plan.method, inputs.model, plan.linear_solver, inputs.t0, inputs.y0)


def factors_after(step: Step, given: Factors | None) -> Factors | None:
    """The factors for the next step, if they outlast one."""
    return None if given is None else step.stages.factors


def state_after(plan: Plan, inputs: Inputs, step: Step, row: Row) -> Vector:
    """The state after a step on the tape, with no search and no decision."""
    y = plan.correction.replay(inputs.model, step, row.record)
    y = plan.events.replay(inputs.model, row, y)
    return plan.constraints.replay(plan, inputs, row, y)
