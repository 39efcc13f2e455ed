"""From what a sweep returns to the fields of a `Solution`. States are still lists of arrays."""

from typing import Any

import jax
import jax.numpy as jnp

from ._core.members import repeated
from ._core.model import Model
from ._core.vector import Count, Moment, Tree, select
from ._inputs.prepare import Prepared
from ._stepping.operands import Counters, Outputs, Saved


def ending(prepared: Prepared, outputs: Outputs, counters: Counters) -> dict[str, Any]:
    """The final state, the counters and the events."""
    layout, inflections, log = prepared.layout, counters.inflections, counters.events
    fields = {
        "y1": layout.unpack(outputs.y.leaves, as_given=True),
        "t1": outputs.t.astype(prepared.time_dtype),
        "num_steps": counters.steps,
        "num_rejected": counters.rejected,
        "num_root_iterations": counters.root_iterations,
        "num_unrelaxed": counters.unrelaxed,
        "gamma_min": counters.gamma_min,
        "gamma_max": counters.gamma_max,
        "num_inflections": jnp.zeros_like(counters.steps) if inflections is None else inflections,
    }
    if log is None or outputs.events is None:
        return fields
    t, y = _padded(outputs.events, log.number, Moment(outputs.t, outputs.y))
    return fields | {
        "num_events": log.number,
        "event_ts": t.astype(prepared.time_dtype),
        "event_ys": layout.unpack(y.leaves, as_given=True),
        "event_indices": log.indices[:-1],
    }


def saves(prepared: Prepared, model: Model, outputs: Outputs, counters: Counters) -> dict[str, Any]:
    """The saves that were reached, padded with the last good state and time."""
    plan, count = prepared.plan, counters.saved
    if outputs.saved is None:
        return {"ts": None, "ys": None, "gammas": None}
    last_gamma = jnp.where(count > 0, outputs.saved.gamma[jnp.maximum(count - 1, 0)], 1)
    last = Saved(outputs.y, outputs.t, last_gamma)
    if plan.saving.has_function:
        with plan.settings():
            last = plan.saving.kept(model.for_forward_mode(), count < plan.saving.size, last)
    y, t, gammas = _padded(outputs.saved, count, last)
    layout = prepared.saved_layout
    ys = layout.unpack(y.leaves) if layout else prepared.layout.unpack(y.leaves, as_given=True)
    return {"ts": t.astype(prepared.time_dtype), "ys": ys, "gammas": gammas}


def _padded(buffers: Tree, count: Count, padding: Tree) -> Tree:
    """The first `count` entries, and then `padding`. The spare entry is dropped."""
    trimmed = jax.tree.map(lambda buffer: buffer[:-1], buffers)
    length = len(jax.tree.leaves(trimmed)[0])
    filled = jnp.arange(length, dtype=count.dtype) < count
    return select(filled, trimmed, repeated(padding, length, axis=0))
