"""The state after a step on the tape, with no search and no decision."""

from .._core.occasional import Moment
from .._core.vector import Vector
from .._methods.stages import Step
from .events.conditions import acted
from .plan import Inputs, Plan
from .restart import restored
from .row import Row


def state_after(plan: Plan, inputs: Inputs, step: Step, row: Row) -> Vector:
    y = plan.correction.replay(inputs.model, step, row.record)
    if not plan.resets_state or row.end is None:
        return y
    if row.event is not None:
        y = acted(inputs.model, row.fires, row.event, Moment(row.end, y))
    due = row.crosses | row.fires
    return restored(plan, inputs, row.piece, row.crosses, due, Moment(row.end, y))
