"""The user's conditions and actions, all at once. An axis for the events comes last."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.masked_call import MaskedCall
from .._core.members import take
from .._core.model import Model
from .._core.vector import Count, Flag, Moment, Scalar, Vector
from .._stepping.operands import Firing
from .._stepping.plan import Plan, Trigger

PerEvent: TypeAlias = Float[Array, "*members events"]
EventFlags: TypeAlias = Bool[Array, "*members events"]

_SWITCH = Trigger(direction=-1, ends=False, eager=True, is_listed=False, is_switch=True)


def traits(plan: Plan, name: str) -> np.ndarray:
    """One field of each event's `Trigger`."""
    own = [getattr(event, name) for event in plan.events.triggers]
    return np.array(own + [getattr(_SWITCH, name)] * plan.events.num_switches)


def flags_of(plan: Plan, which: Count) -> EventFlags:
    return which[..., None] == np.arange(plan.events.size, dtype=np.int32)


def values_at(model: Model, at: Moment) -> PerEvent:
    model, at = jax.lax.stop_gradient((model, at))
    each, watched = range(len(model.functions.conditions)), model.functions.watched
    own = [jnp.stack([model.condition(*at, event=i) for i in each], axis=-1)] if each else []
    return jnp.concatenate(own + ([model.heights(watched, *at)] if watched else []), axis=-1)


def value_of(model: Model, t: Scalar, y: Vector, *, event: int | Count) -> Scalar:
    """The condition of an event, or for an array, each member's height of a watched switch."""
    if isinstance(event, int):
        return model.condition(t, y, event=event)
    assert model.functions.watched is not None
    return take(model.heights(model.functions.watched, t, y), event)


def each_condition(
    model: Model, due: Flag, which: Count, function: Callable = value_of
) -> Iterator[MaskedCall]:
    for i, own in enumerate(model.functions.conditions):
        if own is not None:
            yield MaskedCall(functools.partial(function, event=i), model, due & (which == i))
    if model.functions.watched:
        surface = which - len(model.functions.conditions)
        yield MaskedCall(functools.partial(function, event=surface), model, due & (surface >= 0))


def each_action(model: Model, fires: Flag, firing: Firing) -> Iterator[MaskedCall]:
    for i, own in enumerate(model.functions.actions):
        if own is not None:
            action = functools.partial(Model.action, event=i, index=firing.position)
            yield MaskedCall(action, model, fires & (firing.which == i))


def fired_value(model: Model, due: Flag, which: Count, at: Moment) -> Scalar:
    """The condition of each member's event, or zero."""
    value = jnp.zeros_like(at.t)
    for condition in each_condition(model, due, which):
        value = condition.value(at, value)
    return value


def acted(model: Model, fires: Flag, firing: Firing, at: Moment) -> Vector:
    """The state after its event's action, if it has one."""
    y = at.y
    for action in each_action(model, fires, firing):
        y = action.value(at, y)
    return y


def with_gradient(model: Model, t: Scalar, y: Vector, *, event: Any) -> tuple[Scalar, Moment]:
    value, pull_back = jax.vjp(functools.partial(value_of, model, event=event), t, y)
    return value, Moment(*pull_back(jnp.ones_like(value)))
