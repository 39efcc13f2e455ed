"""The user's conditions and actions, all at once. An axis for the events comes last."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core import roundoff
from ..._core.model import Model
from ..._core.occasional import Moment, Occasional
from ..._core.vector import Count, Flag, Scalar, Vector
from ..pieces import window_of
from ..plan import Inputs, Plan

PerEvent: TypeAlias = Float[Array, "*members events"]
EventFlags: TypeAlias = Bool[Array, "*members events"]


def values_at(model: Model, at: Moment) -> PerEvent:
    model, at = jax.lax.stop_gradient((model, at))
    each = range(len(model.functions.conditions))
    return jnp.stack([model.condition(*at, event=i) for i in each], axis=-1)


def each_condition(
    model: Model, fires: Flag, which: Count, function: Callable = Model.condition
) -> Iterator[Occasional]:
    for i in range(len(model.functions.conditions)):
        yield Occasional(functools.partial(function, event=i), model, fires & (which == i))


def each_action(model: Model, fires: Flag, which: Count) -> Iterator[Occasional]:
    calls = each_condition(model, fires, which, Model.action)
    return (call for call, own in zip(calls, model.functions.actions, strict=True) if own)


def fired_value(model: Model, fires: Flag, which: Count, at: Moment) -> Scalar:
    """The condition of each member's event, or zero."""
    value = jnp.zeros_like(at.t)
    for condition in each_condition(model, fires, which):
        value = condition.value(at, value)
    return value


def acted(model: Model, fires: Flag, which: Count, at: Moment) -> Vector:
    """The state after its event's action, if it has one."""
    y = at.y
    for action in each_action(model, fires, which):
        y = action.value(at, y)
    return y


def with_gradient(model: Model, t: Scalar, y: Vector, *, event: int) -> tuple[Scalar, Moment]:
    value, pull_back = jax.vjp(functools.partial(model.condition, event=event), t, y)
    return value, Moment(*pull_back(jnp.ones_like(value)))


class Survey(NamedTuple):
    """The conditions where a trajectory starts."""

    values: PerEvent
    slopes: PerEvent
    """Their rates in the direction of the solve. Zero where roundoff hides the sign."""
    noise: PerEvent

    @classmethod
    def at(cls, plan: Plan, inputs: Inputs, piece: Count | None, at: Moment, h: Scalar) -> "Survey":
        """`h` is the length of the steps nearby, which limits how well a time is known."""
        inputs, (t, y), h = jax.lax.stop_gradient((inputs, at, h))
        velocity = inputs.model.velocity(window_of(plan, inputs, piece).clip(t), y)

        def one(event: int) -> Survey:
            value, (per_time, gradient) = with_gradient(inputs.model, t, y, event=event)
            slope = inputs.heading * (per_time + gradient.dot(velocity))
            terms = abs(per_time) + abs(gradient).dot(abs(velocity))
            slope = jnp.where(abs(slope) > roundoff.NO_DEPARTURE(y) * terms, slope, 0)
            noise = roundoff.ON_SURFACE(y) * (abs(gradient).dot(abs(y)) + abs(slope * h))
            noise += roundoff.ON_SURFACE(t) * (abs(slope) + abs(per_time)) * abs(t)
            noise = jnp.where(jnp.isfinite(noise), noise, 0) + roundoff.underflow(y)
            return cls(value, slope, noise)

        return jax.tree.map(lambda *x: jnp.stack(x, axis=-1), *map(one, range(len(plan.events))))
