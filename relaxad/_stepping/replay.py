"""The state after a step on the tape, with no search and no decision."""

from .._core.model import Model
from .._core.occasional import Moment
from .._core.vector import Vector
from .._methods.stages import Step
from .events.conditions import acted
from .plan import Plan
from .row import Row


def state_after(plan: Plan, model: Model, step: Step, row: Row) -> Vector:
    y = plan.correction.replay(model, step, row.record)
    if row.event is None or row.end is None:
        return y
    return acted(model, row.fires, row.event, Moment(row.end, y))
