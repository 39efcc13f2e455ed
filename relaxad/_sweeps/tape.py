"""What the forward sweep keeps for the adjoint: a few scalars a step, and starting states.

Buffers here lead with the row, then the member axes, so that a row is contiguous.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.members import put, repeated, take
from .._core.vector import Count, Flag, Scalar, Vector
from .._lowering.members import anyone
from .._lowering.values import stacked
from .._relaxation.correction import Record
from .._stepping.operands import Counters, EventLog, Firing, Inputs, Sides
from .._stepping.plan import Plan, Problem
from .._stepping.row import Row
from .._stepping.stops import spare_attempts

STORAGE_LIMIT = 8 * 2**30
"""The most bytes that one solve's tape, or its saved steps, may take."""


class Tape(NamedTuple):
    scalars: Float[Array, "rows width *members"]
    states: Vector
    """The starting state of every `stride`-th row."""
    length: Count
    saved: Count
    stepped: Flag
    """Whether the member took any step. Its `f` is then finite at the start."""
    solved: Flag
    events: EventLog | None
    nodes: Count | None
    shifts: Scalar | None
    """One for each interpolated save, so that the adjoint need not search for it again."""


class Recording(NamedTuple):
    """A tape while it is written."""

    scalars: Float[Array, "rows width *members"]
    states: Vector
    length: Int[Array, ""]
    shifts: Scalar | None


def num_rows(plan: Plan) -> int:
    """Room for every attempt. A row is kept if any member's step is, so it may hold void ones."""
    return plan.capacity + spare_attempts(plan)


def is_thinned(plan: Plan) -> bool:
    return plan.checkpoints is not None and plan.checkpoints < num_rows(plan)


def stride(plan: Plan) -> int:
    """Half the checkpoints are spread over the solve; the adjoint places the others."""
    if plan.checkpoints is None or not is_thinned(plan):
        return 1
    return math.ceil(num_rows(plan) / max(plan.checkpoints // 2, 1))


def num_states(plan: Plan) -> int:
    """The states that a tape has room for. One is spare, because every attempt writes its own."""
    return min(num_rows(plan), plan.checkpoints or num_rows(plan)) + 1


def _optional(plan: Plan) -> tuple[Any, ...]:
    """A row's fields from `piece` on, with the dtype's kind in the place of each scalar."""
    sides = Sides(*[["f"] * plan.events.num_sides] * 3)  # pyright: ignore[reportArgumentType]
    firing = Firing("i", "i" if plan.events.has_times else None)  # pyright: ignore[reportArgumentType]
    used = (
        plan.jumps.count,
        plan.records_ends,
        plan.events.triggers,
        plan.events.num_sides,
        plan.saving.interpolates,
    )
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


def start(problem: Problem) -> Recording:
    plan, inputs, limits = problem
    key = None if limits.grid is None else limits.grid.share
    scalars = plan.loop.allocate(num_rows(plan) + 1, repeated(inputs.t0, _width(plan), axis=0), key)
    states, shifts = plan.loop.allocate(num_states(plan), inputs.y0, key), None
    if plan.saving.has_shifts(problem):
        zero = jnp.zeros_like(inputs.t0, inputs.y0.dtype)
        shifts = repeated(zero, plan.saving.size + 1, zero.ndim)
    return Recording(scalars, states, jnp.int32(0), shifts)


def record(plan: Plan, so_far: Recording, y: Vector, row: Row) -> Recording:
    """Write a step from `y` to the next free row, and keep that if any member's step is live."""
    gamma, relaxed, ill_conditioned, extra, projected, _ = row.record
    code = (
        8 * row.kind + 2 * relaxed + ill_conditioned + (0 if projected is None else 4 * projected)
    )
    sides = [jnp.unstack(x, axis=-1) for x in row.sides or ()]
    optional = row.piece, row.end, row.event, sides, row.saves
    own = jax.tree.leaves((row.t, row.h, gamma, code, optional))
    scalars = jnp.stack([x.astype(row.t.dtype) for x in own])
    if extra is not None:
        scalars = jnp.concatenate([scalars, jnp.moveaxis(extra, -1, 0).astype(scalars.dtype)])
    # On a thinned tape, a state that is not kept goes to the slot of the next one that is.
    slot = -(-so_far.length // stride(plan)) if is_thinned(plan) else so_far.length
    buffers = put(so_far.scalars, so_far.length, scalars), put(so_far.states, slot, y)
    return Recording(*buffers, so_far.length + anyone(row.live), so_far.shifts)


def finish(plan: Plan, recording: Recording, counters: Counters) -> Tape:
    length = jnp.zeros_like(counters.saved) + recording.length
    saved_any = counters.saved > int(plan.saving.saves_start)
    stepped = (counters.steps > 0) | (counters.status == 0) | saved_any
    ending = counters.saved, stepped, counters.status == 0, counters.events, counters.nodes
    return Tape(recording.scalars, recording.states, length, *ending, recording.shifts)


def row_at(plan: Plan, tape: Tape, index: Int[Array, ""]) -> Row:
    """Rows outside the tape are void."""
    scalars, dtype = take(tape.scalars, jnp.maximum(index, 0)), tape.states.dtype
    own = _width(plan) - plan.correction.extra_width
    (t, h, gamma, code), optional, extra = scalars[:4], iter(scalars[4:own]), scalars[own:]
    piece, end, event, sides, saves = jax.tree.map(
        lambda kind: next(optional).astype(jnp.int32 if kind == "i" else t.dtype), _optional(plan)
    )
    sides = None if sides is None else Sides(*(stacked(x, axis=-1) for x in sides))
    code = jnp.where((index >= 0) & (index < tape.length), code, 0).astype(jnp.int32)
    extra = jnp.moveaxis(extra, 0, -1).astype(dtype) if len(extra) else None
    projected = code & 4 > 0 if plan.correction.may_project else None
    record = Record(gamma.astype(dtype), code & 2 > 0, code & 1 > 0, extra, projected)
    return Row(t, h, code >> 3, record, piece, end, event, sides, saves)
