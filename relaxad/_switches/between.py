"""The modes at a point, and those of a step of which only the ends are known."""

import jax
import jax.numpy as jnp

from .._core import roundoff
from .._core.members import repeated
from .._core.model import LIVE, Model, Modes, Surfaces
from .._core.vector import Moment, Scalar


def all_live(size: int, t: Scalar) -> Modes:
    return repeated(jnp.full_like(t, LIVE), size, t.ndim)


def with_group_set(model: Model, modes: Modes, group: Surfaces, at: Moment) -> Modes:
    """The `modes`, with the live ones of this group set as in a direct call of `f`."""
    ones = repeated(jnp.ones_like(at.t), group.size, at.t.ndim)
    return model.holding(modes).settled(group, at, ones < 0, ones)[0]


def modes_at(model: Model, size: int, at: Moment) -> Modes:
    """The modes that a direct call of `f` has."""
    modes = all_live(size, at.t)
    for group in filter(None, (model.functions.timed, model.functions.watched)):
        modes = with_group_set(model, modes, group, at)
    return modes


def modes_between(model: Model, size: int, start: Moment, end: Moment) -> Modes:
    """The modes of a step that has been taken. A switch that it has gone over is live.

    Where a surface is crossed, `f` on either side of it points across, and so into the step.
    """
    model, start, end = jax.lax.stop_gradient((model, start, end))

    def moved(model: Model, at: Moment, h: Scalar) -> Modes:
        inside = Moment(at.t + h, at.y + h * model.differential(model.velocity(*at)))
        return modes_at(model, size, inside)

    h = end.t - start.t
    nudge = jnp.maximum(roundoff.CLEAN(start.y) * abs(h), roundoff.TIME_GRAIN(h) * abs(start.t))
    nudge = jnp.clip(h / 4, -nudge, nudge)
    first = moved(model, start, nudge)
    last = moved(model.holding(first), end, -nudge)
    return jnp.where(first == last, first, LIVE)
