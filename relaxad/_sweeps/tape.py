"""What the forward sweep keeps for the adjoint: a few scalars a step, and starting states.

Buffers here lead with the row, then the member axes, so that a row is contiguous.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.members import anyone, put, repeated, take
from .._core.vector import Count, Flag, Vector, zeros_like
from .._relaxation.correction import Record
from .._stepping.march import Counters
from .._stepping.plan import EventLog, Firing, Inputs, Limits, Plan, Sides
from .._stepping.row import Row
from .._stepping.stops import spare_attempts
from .._xla.allocation import uninitialized

STORAGE_LIMIT = 8 * 2**30
"""The most bytes that one solve's tape, or its saved steps, may take."""


class Tape(NamedTuple):
    scalars: Float[Array, "rows width *members"]
    states: Vector
    """The starting state of every `stride`-th row."""
    length: Count
    saved: Count
    stepped: Flag
    """Did the member take any step? Its `f` is then finite at the start."""
    solved: Flag
    events: EventLog | None
    nodes: Count | None


class Chunk(NamedTuple):
    """The rows of one `scan`."""

    scalars: Float[Array, "rows width *members"]
    states: Vector
    length: Int[Array, ""]


class Recorder(NamedTuple):
    """Only `chunk` enters the `scan`: XLA drops an unused tape from one loop, not from two."""

    scalars: Float[Array, "rows width *members"]
    states: Vector
    length: Int[Array, ""]
    chunk: Chunk


def num_rows(plan: Plan) -> int:
    """Room for every attempt. A row is kept if any member's step is, so it may hold void ones."""
    return plan.capacity + spare_attempts(plan)


def is_thinned(plan: Plan) -> bool:
    return plan.checkpoints is not None and plan.checkpoints < num_rows(plan)


def stride(plan: Plan) -> int:
    """Half the checkpoints are spread over the solve; the adjoint places the others."""
    if plan.checkpoints is None or not is_thinned(plan):
        return 1
    return max(math.ceil(num_rows(plan) / max(plan.checkpoints // 2, 1)), plan.longest_chunk)


def num_states(plan: Plan) -> int:
    """With room to spare, because every chunk is written whether it is kept or not."""
    if plan.checkpoints is None or not is_thinned(plan):
        return num_rows(plan) + plan.longest_chunk
    return plan.checkpoints + 1


def _optional(plan: Plan) -> tuple[Any, ...]:
    """A row's fields from `piece` on, with the dtype's kind in the place of each scalar."""
    sides = Sides(*[["f"] * plan.num_sides] * 3)  # pyright: ignore[reportArgumentType]
    firing = Firing("i", "i" if plan.has_schedule else None)  # pyright: ignore[reportArgumentType]
    used = plan.num_jumps, plan.records_ends, plan.events, plan.num_sides, plan.interpolates
    kinds = "i", "f", firing, sides, "i"
    return tuple(x if kept else None for x, kept in zip(kinds, used, strict=True))


def _width(plan: Plan) -> int:
    """`t`, `h`, `γ`, the flags, the optional fields, and whatever else the correction keeps."""
    return 4 + len(jax.tree.leaves(_optional(plan))) + plan.correction.extra_width


def num_bytes(plan: Plan, inputs: Inputs) -> int:
    state = sum(leaf.size * leaf.dtype.itemsize for leaf in inputs.y0.leaves)
    scalars = _width(plan) * inputs.t0.size * inputs.t0.dtype.itemsize
    return num_states(plan) * state + num_rows(plan) * scalars


def fits(plan: Plan, inputs: Inputs) -> bool:
    needed = num_bytes(plan, inputs)
    is_open = jax.export.is_symbolic_dim(needed)
    return plan.checkpoints is not None or is_open or needed <= STORAGE_LIMIT


def check_fits(plan: Plan, inputs: Inputs) -> None:
    if not fits(plan, inputs):
        raise ValueError(
            f"The gradient of this solve would keep {num_bytes(plan, inputs) / 2**30:.3g} GiB for "
            f"up to {plan.capacity} steps, past the limit of {STORAGE_LIMIT // 2**30} GiB. Pass "
            "`checkpoints=n` to keep only n states, or lower `max_steps`."
        )


def start(plan: Plan, inputs: Inputs, limits: Limits) -> Recorder:
    allocate = functools.partial(
        uninitialized,
        must_zero=plan.debug_nans or plan.differentiable,
        one_cpu=plan.one_cpu,
        key=limits.grid and limits.grid.share,
    )
    row = repeated(inputs.t0, _width(plan), axis=0)
    scalars = allocate(num_rows(plan) + plan.longest_chunk, row)
    states = allocate(num_states(plan), inputs.y0)
    buffers = repeated(zeros_like((row, inputs.y0)), plan.chunk_length, axis=0)
    return Recorder(scalars, states, jnp.int32(0), Chunk(*buffers, jnp.int32(0)))


def record(chunk: Chunk, y: Vector, row: Row) -> Chunk:
    """Write to the next free row, and keep it if any member's step is live."""
    gamma, relaxed, delicate, extra = row.record
    code = 4 * row.kind + 2 * relaxed + delicate
    sides = [jnp.unstack(x, axis=-1) for x in row.sides or ()]
    optional = row.piece, row.end, row.event, sides, row.saves
    own = jax.tree.leaves((row.t, row.h, gamma, code, optional))
    scalars = jnp.stack([x.astype(row.t.dtype) for x in own])
    if extra is not None:
        scalars = jnp.concatenate([scalars, jnp.moveaxis(extra, -1, 0).astype(scalars.dtype)])
    return Chunk(*put(chunk[:2], chunk.length, (scalars, y)), chunk.length + anyone(row.live))


def append(plan: Plan, recorder: Recorder, chunk: Chunk) -> Recorder:
    """Add a chunk to the tape. What lies past its length is overwritten by the next one."""

    def block(buffer: Array, rows: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(
            buffer, rows, recorder.length, 0, allow_negative_indices=False
        )

    if is_thinned(plan):
        slot = -(-recorder.length // stride(plan))
        states = put(
            recorder.states, slot, take(chunk.states, slot * stride(plan) - recorder.length)
        )
    else:
        states = recorder.states.map(block, chunk.states)
    scalars, length = block(recorder.scalars, chunk.scalars), recorder.length + chunk.length
    return Recorder(scalars, states, length, chunk._replace(length=jnp.int32(0)))


def finish(plan: Plan, recorder: Recorder, counters: Counters) -> Tape:
    length = jnp.zeros_like(counters.saved) + recorder.length
    saved_any = counters.saved > int(plan.saves == "steps")
    stepped = (counters.steps > 0) | (counters.status == 0) | saved_any
    ending = counters.saved, stepped, counters.status == 0, counters.events, counters.nodes
    return Tape(recorder.scalars, recorder.states, length, *ending)


def row_at(plan: Plan, tape: Tape, index: Int[Array, ""]) -> Row:
    """Rows outside the tape are void."""
    scalars, dtype = take(tape.scalars, jnp.maximum(index, 0)), tape.states.dtype
    own = _width(plan) - plan.correction.extra_width
    (t, h, gamma, code), optional, extra = scalars[:4], iter(scalars[4:own]), scalars[own:]
    piece, end, event, sides, saves = jax.tree.map(
        lambda kind: next(optional).astype(jnp.int32 if kind == "i" else t.dtype), _optional(plan)
    )
    sides = sides and Sides(*(jnp.stack(x, axis=-1) for x in sides))
    code = jnp.where((index >= 0) & (index < tape.length), code, 0).astype(jnp.int32)
    extra = jnp.moveaxis(extra, 0, -1).astype(dtype) if len(extra) else None
    record = Record(gamma.astype(dtype), code & 2 > 0, code & 1 > 0, extra)
    return Row(t, h, code >> 2, record, piece, end, event, sides, saves)
