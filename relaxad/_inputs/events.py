"""Events as users declare them, and the checks of what their functions return."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .numbers import count

MAX_EVENTS = 256


class Event(eqx.Module):
    """Something that happens where `condition(t, y, args)` changes sign.

    Args:
        condition: A continuous function that returns one real number.
        direction: 1 fires only where it rises through zero, and -1 only where it falls, in the
            order of the solve. 0 fires at both.
        action: `action(t, y, args)` gives the state to go on from. Without one, the solve ends.
    """

    condition: Callable[[Any, Any, Any], ArrayLike]
    direction: int = eqx.field(static=True, default=0)
    action: Callable[[Any, Any, Any], PyTree] | None = None

    def __check_init__(self) -> None:
        direction = self.direction
        is_number = isinstance(direction, int | float | np.integer) and type(direction) is not bool
        if not (is_number and direction in (-1, 0, 1)):
            raise ValueError(
                f"Unknown `direction` {direction!r}. Valid values are 1 (rising), -1 (falling) and "
                "0 (both)."
            )


def events_of(given: Any) -> tuple[Event, ...]:
    events = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for event in events:
        if not isinstance(event, Event):
            raise TypeError(
                f"`event` must be a `relaxad.Event` or a list of them, not {event!r}. Pass "
                "`relaxad.Event(condition)`, where `condition(t, y, args)` changes sign."
            )
    return tuple(events)


def most_events(given: Any, events: tuple[Event, ...]) -> int:
    if given is not None and not events:
        raise ValueError("`max_events` bounds the events, and there is no `event`. Remove it.")
    if given is not None:
        return count("max_events", given)
    return MAX_EVENTS if any(event.action is not None for event in events) else min(len(events), 1)


def as_condition(value: Any) -> Array:
    """In the clock's precision, as it may be a difference of times."""
    if not eqx.is_array_like(value):
        problem = f"a {type(value).__name__}. Return one number"
    elif np.shape(value) != ():
        problem = (
            f"an array of shape {np.shape(value)}. Pass one `Event` for each entry, or reduce "
            "them, as with `jnp.min`"
        )
    elif not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        problem = (
            f"a value of type {jnp.result_type(value)}. Return a real difference that changes "
            "sign, such as `y - 1.0` for `y > 1`"
        )
    else:
        return jnp.asarray(value, jnp.result_type(float))
    raise ValueError(f"An event's `condition` must return a real scalar, but it returns {problem}.")
