"""Showing `checkify` the calls of the user's functions, which the primitive hides from it.

A second loop steps in secret, and calls the functions in the open. Nothing uses its results, so it
is dropped from any program that `checkify` has not rewritten. The solver's own arithmetic, with its
deliberate infinities, raises no false alarm.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.members import repeated
from .._core.model import Model, within_step
from .._core.occasional import Moment
from .._core.traced import Traced
from .._core.vector import Count, Scalar, Vector
from .._stepping.attempt import attempt
from .._stepping.events.conditions import acted
from .._stepping.march import March, start
from .._stepping.plan import Firing, Inputs, Limits, Plan, Saved
from .._stepping.restart import started
from .._stepping.row import Kind, has
from .._sweeps.saving import kept
from .._xla.branching import in_any_member
from .primitive import Batched, NewAxis, Operation, zero_tangents
from .rules import Solve


class _Calls(NamedTuple):
    """Where an attempt has called the user's functions."""

    stages: Moment
    reached: Moment
    saved: Moment
    kind: Count
    event: Firing | None


@dataclasses.dataclass(frozen=True)
class _Advance(Operation):
    """From `(inputs, limits, march)` to the next march and its calls. `None` starts one."""

    def run(self, operands: tuple[Inputs, Limits, March | None]) -> tuple[March, _Calls]:
        inputs, limits, march = operands
        if march is None:
            inputs, status = started(self.plan, inputs, limits.status)
            return self.blank((inputs, limits._replace(status=status), None))
        after, step, row, result, reached, *_ = attempt(self.plan, inputs, limits, march)
        places = map(Moment, map(within_step, step.stages.times), step.stages.values)
        stages = jax.tree.map(lambda *x: jnp.stack(x, inputs.model.depth), *places)
        return after, _Calls(stages, reached, Moment(result.t, result.y), row.kind, row.event)

    def blank(self, operands: tuple[Inputs, Limits, March | None]) -> tuple[March, _Calls]:
        (inputs, limits, march), plan = operands, self.plan
        count = len(plan.schedule.b) if plan.adaptive else plan.schedule.step_stages
        here, zero = Moment(inputs.t0, inputs.y0), jnp.zeros_like(limits.status)
        stages = repeated(here, count, inputs.model.depth)
        firing = Firing(zero, zero if plan.has_schedule else None)
        calls = _Calls(stages, here, here, zero, firing if plan.events else None)
        return march or start(plan, inputs, limits), calls

    def jvp(self, operands: Any, tangents: Any) -> tuple[Any, Any]:
        results = self(operands)
        return results, zero_tangents(results)

    def batch(self, operands: Any, axis: NewAxis) -> Any:
        results = self((axis.as_members(operands[0]), *axis.all_at(0, operands[1:])))
        return jax.tree.map(lambda x: Batched(x, 0), results)


def show_to_checkify(plan: Plan, inputs: Inputs, limits: Limits) -> None:
    model = inputs.model.map(Traced.muted)
    if model.functions.effects:
        # They would keep the loop alive, and so happen twice.
        if model.functions.has_checks:
            raise ValueError(
                "`checkify.check` cannot be used in `f` or `entropy` together with a callback that "
                "returns a value or stands in a nested function. Remove one of them, or use "
                "`equinox.error_if` for the check."
            )
        return
    inputs, checked = inputs._replace(model=model), model.map(Traced.with_checks)

    def advance(march: March) -> March:
        march, calls = _Advance(plan)((inputs, limits, march))
        jax.lax.map(lambda place: _call_parts(checked, *place), calls.stages)
        for law in range(len(model.functions.laws)):
            checked.law(law, march.y)
        for event in range(len(plan.events)):
            checked.condition(*calls.reached, event=event)
        if calls.event is not None:
            acted(checked, has(calls.kind, Kind.FIRES), calls.event, calls.reached)
        if plan.has_save_fn and not plan.interpolates:
            due = has(calls.kind, Kind.MOVES if plan.saves == "steps" else Kind.SAVES)
            kept(checked, due, Saved(calls.saved.y, calls.saved.t, calls.saved.t))
        return march

    # `checkify` refuses a loop whose condition differs between members.
    first, _ = _Advance(plan)((inputs, limits, None))
    jax.lax.while_loop(lambda march: in_any_member(march.running), advance, first)
    if plan.has_save_fn and plan.interpolates:
        _show_saves(plan, inputs, limits, checked)


def _show_saves(plan: Plan, inputs: Inputs, limits: Limits, checked: Model) -> None:
    """A step may pass any number of them, so they come from a solve that keeps the states."""
    plain = inputs._replace(model=inputs.model.without_save_fn())
    outputs, counters, _ = Solve(dataclasses.replace(plan, has_save_fn=False))((plain, limits))
    reached = jnp.arange(plan.num_saves + 1, dtype=counters.saved.dtype) < counters.saved
    jax.lax.map(lambda x: kept(checked, *x), (reached, outputs.saved))


def _call_parts(model: Model, t: Scalar, y: Vector) -> None:
    for part in range(len(model.functions.parts)):
        model.slope(part, t, y)
