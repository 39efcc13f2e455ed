"""Events as users declare them, and the checks of what their functions return."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._stepping.plan import Trigger
from .numbers import count, real
from .options import flag

MAX_EVENTS = 256


class ListedTimes(eqx.Module):
    """What an `Event.at` has for a condition."""

    times: Any


class Event(eqx.Module):
    """Something that happens where `condition(t, y, args)` changes sign. See also `Event.at`.

    Args:
        condition: A continuous function that returns one real number. `f` may switch at its zero.
        direction: 1 fires only where it rises through zero, and -1 only where it falls, in the
            order of the solve. 0 fires at both.
        action: `action(t, y, args)` gives the state to go on from. Without one, the solve ends.
        eager: Whether it also fires while its condition is already past zero in that direction:
            at `t0`, and after any action, its own included. At zero, the condition's rate decides.
            Such a firing has the time of its cause, and that time's derivative.

    A condition needs a gradient, even in a plain solve. It, `f` and the laws need be finite only up
    to the event. After an action, the laws and fixed steps start afresh. To tell several dips apart
    that lie close together, give each its own event. To see each of several final events that fire
    together, pass a `max_events` with room for them.

    A ball bounces ever faster, until the solve fails. To bring it to rest, keep a flag in the
    state, which the action sets and which switches `f` off:

        def fall(t, y, _):
            height, speed, resting = y
            return (1 - resting) * jnp.array([speed, -9.81, 0])

        def land(t, y, _):
            resting = -y[1] < 1e-3
            return [0, jnp.where(resting, 0, -0.8 * y[1]), resting]

        solve(fall, [1, 0, 0], t1=10, dt=0.1, event=Event(lambda t, y, _: y[0], -1, land))

    To stop at a steady state, pass a large `t1` and an eager event, such as
    `Event(lambda *x: abs(f(*x)) - 1e-8, -1, eager=True)`. The derivative of `y1` is then that of
    where the solve has stopped. For the equilibrium's own, apply `stop_gradient` to `y1` and take
    one Newton step. For higher derivatives, start `optimistix.root_find` there.
    """

    condition: Callable[[Any, Any, Any], ArrayLike] | ListedTimes
    direction: int = eqx.field(static=True, default=0)
    action: Callable[..., PyTree] | None = None
    eager: bool = eqx.field(static=True, default=False)

    @classmethod
    def at(
        cls,
        times: ArrayLike | Sequence[float],
        action: Callable[[Any, Any, Any, Any], PyTree] | None = None,
    ) -> "Event":
        """An event at each of the `times` from `t0` up to but not including `t1`.

        So chained solves fire it once. `f` may jump at each of these times, as at `jump_ts`.

        Args:
            times: In any order. Repeated ones fire in the order given, and `inf` pads. They may be
                traced, and are differentiable: at `t0`, as if moving into the interval. `f` must
                be finite before each action too, even at `t0`.
            action: `action(t, y, args, index)` gives the state to go on from. `index` is the
                time's position in `times`. Without one, the solve ends at the first time.
        """
        return cls(ListedTimes(times), action=action)

    def __check_init__(self) -> None:
        direction = self.direction
        is_number = isinstance(direction, int | float | np.integer) and type(direction) is not bool
        if not (is_number and direction in (-1, 0, 1)):
            raise ValueError(
                f"Unknown `direction` {direction!r}. Valid values are 1 (rising), -1 (falling) and "
                "0 (both)."
            )
        if flag("eager", self.eager) and not direction:
            raise ValueError(
                "An `eager` event needs a `direction`, to tell which side of zero is past it. Pass "
                "1 to fire while the condition is positive, or -1 while it is negative."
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


def triggers(events: Sequence[Event]) -> tuple[Trigger, ...]:
    return tuple(
        Trigger(
            int(x.direction), x.action is None, bool(x.eager), isinstance(x.condition, ListedTimes)
        )
        for x in events
    )


def listed_times(events: Sequence[Event]) -> dict[int, Any]:
    """The times of each `Event.at` as given, by its place in the list."""
    return {
        i: x.condition.times for i, x in enumerate(events) if isinstance(x.condition, ListedTimes)
    }


def without_times(events: Sequence[Event]) -> list[Event]:
    """The events for tracing. Their times are no parameters of the functions."""
    return [Event.at((), x.action) if isinstance(x.condition, ListedTimes) else x for x in events]


def read_times(given: Any) -> Any:
    """Read an event's times. One stands for a list of it, and none for a time that never comes."""
    is_scalar = not isinstance(given, list | tuple) and not np.ndim(given)
    times = real("times", [given] if is_scalar else given, 1)
    return times if len(times) else np.array([np.inf])


def most_events(given: Any, events: Sequence[Event], num_times: int) -> int:
    if given is not None and not events:
        raise ValueError("`max_events` bounds the events, and there is no `event`. Remove it.")
    if given is not None:
        return count("max_events", given)
    found = [x for x in triggers(events) if not x.is_listed]
    return num_times + (min(len(found), 1) if all(x.ends for x in found) else MAX_EVENTS)


def as_condition(value: Any) -> Array:
    """Check a condition, and give it the clock's precision: it may be a difference of times."""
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
