"""What a sweep keeps for the solution: events, and saved states or `save_fn` of them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.members import put, repeated
from .._core.model import Model, Varied
from .._core.occasional import Moment, Occasional
from .._core.vector import Flag, Vector, zeros_like
from .._stepping.march import Counters
from .._stepping.plan import Inputs, Plan, Saved
from .._stepping.row import Row


class Buffers(NamedTuple):
    """Each has one spare entry, because every attempt writes to the next free one."""

    saved: Saved | None
    events: Moment | None
    nodes: Saved | None

    @classmethod
    def filled(cls, plan: Plan, saved: Saved, start: Saved) -> "Buffers":
        axis, moment = start.t.ndim, Moment(start.t, start.y)
        return cls(
            None if plan.saves == "nothing" else repeated(saved, plan.num_saves + 1, axis),
            repeated(moment, plan.max_events + 1, axis) if plan.events else None,
            repeated(start, plan.capacity + 2, axis) if plan.keeps_nodes else None,
        )

    def written(
        self,
        plan: Plan,
        counters: Counters,
        row: Row,
        keep: Callable[[], Saved],
        result: Saved,
        reached: Moment,
    ) -> "Buffers":
        """With the end of a step, whose `counters` are those from before it."""
        saved = self.saved
        if plan.saves_ends:
            saved = put(saved, counters.saved + (0 if row.saves is None else row.saves), keep())
        return Buffers(
            saved,
            counters.events and put(self.events, counters.events.number, reached),
            None if counters.nodes is None else put(self.nodes, counters.nodes, result),
        )


def first_entry(inputs: Inputs) -> Saved:
    return Saved(inputs.y0, inputs.t0, jnp.ones_like(inputs.t0, inputs.y0.dtype))


def saves_start(plan: Plan, inputs: Inputs) -> Flag:
    return jnp.full_like(inputs.t0, plan.saves == "steps", bool)


def _blank(model: Model, like: Saved) -> Vector:
    """Without a call, which may have effects."""
    return zeros_like(jax.eval_shape(Model.saved, model, like.t, like.y))


def kept(model: Model, due: Flag, result: Saved) -> Saved:
    if model.functions.save is None:
        return result
    call = Occasional(Model.saved, model, due)
    return result._replace(y=call.value(Moment(result.t, result.y), _blank(model, result)))


def push_kept(model: Model, due: Flag, result: Saved, dot: Saved, p_dot: Varied) -> Saved:
    if model.functions.save is None:
        return dot
    call, at = Occasional(Model.saved, model, due), Moment(result.t, result.y)
    return dot._replace(y=call.push(at, Moment(dot.t, dot.y), p_dot, _blank(model, result)))


def pull_kept(
    model: Model, due: Flag, at: Moment, bar: Saved, varied: Varied
) -> tuple[Saved, Varied | None]:
    """`bar` must be zero for the members that are not `due`."""
    if model.functions.save is None:
        return bar, None
    (t_bar, y_bar), p_bar = Occasional(Model.saved, model, due).pull(at, bar.y, varied)
    return Saved(y_bar, bar.t + t_bar, bar.gamma), p_bar
