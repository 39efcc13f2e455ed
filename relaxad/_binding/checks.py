"""Showing `checkify` the calls of the user's functions, which the primitive hides from it.

A second loop steps in secret, and calls the functions in the open. Nothing uses its results, so it
is dropped from any program that `checkify` has not rewritten. The solver's own arithmetic, with its
deliberate infinities, raises no false alarm.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._backends.constructs.members import in_any_member
from .._backends.constructs.values import stacked
from .._core.members import repeated
from .._core.model import Model, within_step
from .._core.traced import Traced
from .._core.vector import Flag, Moment, Scalar, Vector
from .._stepping.attempt import attempt, initial_state
from .._stepping.operands import Firing, Inputs, Limits, Saved
from .._stepping.plan import Plan, Problem
from .._stepping.state import State
from .primitive import Batched, NewAxis, Operation
from .rules import Solve


class _Calls(NamedTuple):
    """Where an attempt has called the user's functions."""

    stages: Moment
    reached: Moment
    result: Saved
    is_saved: Flag
    fires: Flag
    event: Firing | None


@dataclasses.dataclass(frozen=True)
class _Advance(Operation):
    """From `(inputs, limits, state)` to the next state and its calls. `None` starts one."""

    def run(self, operands: tuple[Inputs, Limits, State | None]) -> tuple[State, _Calls]:
        inputs, limits, state = operands
        if state is None:
            _, inputs, limits = self.plan.constraints.start(Problem(self.plan, inputs, limits))
            return self.blank((inputs, limits, None))
        done = attempt(Problem(self.plan, inputs, limits).holding(state.modes), state)
        step, row = done.step, done.row
        places = map(Moment, map(within_step, step.stages.times), step.stages.values)
        stages = stacked(list(places), inputs.model.depth)
        calls = _Calls(stages, done.reached, done.result, done.has_saved, row.fires, row.event)
        return done.after, calls

    def name(self, operands: Any) -> str:
        return "step for `checkify`"

    def blank(self, operands: tuple[Inputs, Limits, State | None]) -> tuple[State, _Calls]:
        (inputs, limits, state), plan = operands, self.plan
        count = len(plan.method.b) if plan.adaptive else plan.method.step_stages
        here, zero = Moment(inputs.t0, inputs.y0), jnp.zeros_like(limits.status)
        stages = repeated(here, count, inputs.model.depth)
        result, never = Saved(inputs.y0, inputs.t0, zero.astype(inputs.y0.dtype)), zero != 0
        calls = _Calls(stages, here, result, never, never, plan.events.firing_like(zero))
        return state or initial_state(Problem(plan, inputs, limits)), calls

    def batch(self, operands: Any, axis: NewAxis) -> Any:
        results = self((axis.as_members(operands[0]), *axis.all_at(0, operands[1:])))
        return jax.tree.map(lambda x: Batched(x, 0), results)


def show_to_checkify(plan: Plan, inputs: Inputs, limits: Limits) -> None:
    model = inputs.model.map(Traced.muted)
    if model.functions.effects:
        # Callbacks would keep the second loop alive, and so happen twice.
        if model.functions.has_checks:
            raise ValueError(
                "`checkify.check` cannot be used in `f` or `entropy` together with a callback that "
                "returns a value or stands in a nested function. Remove one of them, or use "
                "`equinox.error_if` for the check."
            )
        return
    inputs, checked = inputs._replace(model=model), model.map(Traced.with_checks)

    if plan.correction.may_project:
        limits = limits._replace(projects=Solve(plan)((inputs, limits))[1].is_unstretched)

    def advance(state: State) -> State:
        state, calls = _Advance(plan)((inputs, limits, state))
        jax.lax.map(lambda place: _call_parts(checked, *place), calls.stages)
        for law in range(len(model.functions.laws)):
            checked.law(law, state.y)
        for event in range(len(model.functions.conditions)):
            checked.condition(*calls.reached, event=event)
        plan.events.act(checked, calls.fires, calls.event, calls.reached)
        if not plan.saving.interpolates:
            plan.saving.kept(checked, calls.is_saved, calls.result)
        return state

    # `checkify` refuses a loop whose condition differs between members.
    first, _ = _Advance(plan)((inputs, limits, None))
    jax.lax.while_loop(lambda state: in_any_member(state.running), advance, first)
    if plan.saving.has_function and plan.saving.interpolates:
        _show_saves(plan, inputs, limits, checked)


def _show_saves(plan: Plan, inputs: Inputs, limits: Limits, checked: Model) -> None:
    """Call `save_fn` in the open at each interpolated save, from a solve that keeps the states."""
    plain = inputs._replace(model=inputs.model.without_save_fn())
    saving = dataclasses.replace(plan.saving, has_function=False)
    outputs, counters, _ = Solve(dataclasses.replace(plan, saving=saving))((plain, limits))
    reached = jnp.arange(plan.saving.size + 1, dtype=counters.saved.dtype) < counters.saved
    jax.lax.map(lambda x: plan.saving.kept(checked, *x), (reached, outputs.saved))


def _call_parts(model: Model, t: Scalar, y: Vector) -> None:
    for part in range(len(model.functions.parts)):
        model.slope(part, t, y)
