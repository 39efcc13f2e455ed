"""What the forward sweep keeps for the adjoint: a few scalars a step, and starting states.

Buffers here lead with the row, then the member axes, so that a row is contiguous. They have a spare
row, which also takes the steps that do not fit. `windows.py` then finds those again.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._backends.constructs.members import anyone
from .._core.members import put, repeated, take
from .._core.vector import Count, Flag, Scalar, Vector, select
from .._relaxation.correction import Record
from .._stepping.operands import Counters, EventLog, Held, Inputs
from .._stepping.plan import Plan, Problem
from .._stepping.row import Row
from .._stepping.stops import spare_attempts

STORAGE_LIMIT = 8 * 2**30
"""The most bytes of a buffer that the solve is going to fill."""
RESERVE, ZEROED_RESERVE = 2**30, 2**24
"""The most bytes for steps that may never be taken. Less, if filling them with zeros takes time."""
RESERVED_STEPS = {True: (2**14, 2**11), False: (2**18, 2**18)}
"""The most steps to reserve rows for: adaptive or not, alone and in an ensemble. A short ensemble
would spend its time on fresh pages. Fixed steps get more, as their adjoint then compiles no
solve."""
RESERVED_SWITCHES = 64
"""The switches that rows are reserved for, beyond one for each reserved step."""
FEWEST_ROWS = 8


class Tape(NamedTuple):
    """The record of a solve's steps. Without its buffers, it still says how the solve ended."""

    scalars: Float[Array, "rows width *members"] | None
    states: Vector | None
    """The starting state of every `stride`-th row."""
    length: Count
    """The number of rows, whether or not they fit."""
    saved: Count
    stepped: Flag
    """Whether the member took any step. Its `f` is then finite at the start."""
    solved: Flag
    events: EventLog | None
    nodes: Count | None
    first_length: Scalar | None
    """The length that an adaptive solve tried first."""
    shifts: Scalar | None
    """The shift of each interpolated save onto its law, so that the adjoint need not search for
    it."""

    @property
    def rows(self) -> int:
        """The rows that it has room for."""
        buffer: Any = self.scalars.own if isinstance(self.scalars, Either) else self.scalars
        return 0 if buffer is None else len(buffer) - 1

    @property
    def ending(self) -> "Tape":
        return self._replace(scalars=None, states=None, shifts=None)


class Either(NamedTuple):
    """One of two buffers, chosen at run time without a copy."""

    is_own: Bool[Array, ""]
    own: Any
    given: Any


def read(buffer: Any, row: Int[Array, ""]) -> Any:
    if not isinstance(buffer, Either):
        return take(buffer, row)
    is_own, own, given = buffer
    return select(is_own, take(own, is_own * row), take(given, ~is_own * row))


class Recording(NamedTuple):
    """A tape while it is written."""

    scalars: Float[Array, "rows width *members"] | None
    states: Vector | None
    length: Int[Array, ""]
    shifts: Scalar | None


def most_rows(plan: Plan) -> int:
    """The rows that hold every attempt. A row is kept if any member's step is."""
    return plan.capacity + spare_attempts(plan, plan.switches.spare_steps(plan.capacity))


def rows_that_fit(plan: Plan, inputs: Inputs) -> int:
    """The most rows that the memory allows."""
    state = 0 if plan.checkpoints else inputs.y0.size * inputs.y0.dtype.itemsize
    size = (state + _width(plan) * inputs.t0.dtype.itemsize) * inputs.t0.size * plan.loop.copies
    size = 1 if jax.export.is_symbolic_dim(size) else max(size, 1)
    if plan.fills_capacity and most_rows(plan) * size <= STORAGE_LIMIT:
        return most_rows(plan)
    reserve = ZEROED_RESERVE if plan.loop.zeroes_buffers else RESERVE
    return min(most_rows(plan), max(reserve // size, FEWEST_ROWS))


def rows_to_reserve(plan: Plan, inputs: Inputs) -> int:
    """The rows to make room for. Beyond these, a larger `max_steps` adds none."""
    steps = RESERVED_STEPS[plan.adaptive][bool(inputs.model.depth) or plan.loop.copies > 1]
    steps = plan.capacity if plan.fills_capacity else steps
    # On XLA, the trials of one member take rows while others move on.
    switches = plan.switches.spare_steps(plan.capacity)
    spare = spare_attempts(plan, min(switches, RESERVED_SWITCHES)) + min(
        switches, steps, plan.capacity
    )
    return min(steps + spare, rows_that_fit(plan, inputs))


def is_thinned(plan: Plan, rows: int) -> bool:
    return plan.checkpoints is not None and plan.checkpoints < rows


def stride(plan: Plan, rows: int) -> int:
    """The rows between two kept states. Half the checkpoints are left for the adjoint."""
    return math.ceil(rows / max((plan.checkpoints or 0) // 2, 1)) if is_thinned(plan, rows) else 1


def num_states(plan: Plan, rows: int) -> int:
    """The states that a tape has room for, with the spare one."""
    return min(rows, plan.checkpoints or rows) + 1


def _optional(plan: Plan) -> tuple[Any, ...]:
    """A row's fields from `piece` on, with the dtype's kind in the place of each scalar."""
    return (
        "i" if plan.jumps.count else None,
        "f" if plan.records_ends else None,
        plan.events.firing_like("i"),
        "i" if plan.switches.num_timed else None,
        "i" if plan.saving.interpolates else None,
        "f" if plan.control.controls_derivatives else None,
    )


def _array_widths(plan: Plan) -> tuple[int, int, int]:
    """The columns for the modes, for the modes after the step, and for the correction's arrays."""
    keeps_both = plan.constraints.is_dae and plan.switches.are_located
    return plan.switches.size, keeps_both * plan.switches.size, plan.correction.extra_width


def _width(plan: Plan) -> int:
    """The columns of a row: `t`, `h`, `γ`, the flags, the optional fields, and the arrays."""
    return 4 + len(jax.tree.leaves(_optional(plan))) + sum(_array_widths(plan))


def start(problem: Problem, rows: int, key: Array | None = None) -> Recording:
    """Allocate a tape. With no `rows`, it only counts them.

    A `key` keeps XLA from moving the allocation out of a loop.
    """
    plan, inputs, _ = problem
    if not rows:
        return Recording(None, None, jnp.int32(0), None)
    scalars = plan.loop.allocate(rows + 1, repeated(inputs.t0, _width(plan), axis=0), key)
    states, shifts = plan.loop.allocate(num_states(plan, rows), inputs.y0, key), None
    if plan.saving.has_shifts(problem):
        zero = jnp.zeros_like(inputs.t0, inputs.y0.dtype)
        shifts = repeated(zero, plan.saving.size + 1, zero.ndim)
    return Recording(scalars, states, jnp.int32(0), shifts)


def record(plan: Plan, so_far: Recording, y: Vector, row: Row) -> Recording:
    """Write a step from `y` to the next free row, and keep that if any member's step is live."""
    length = so_far.length + anyone(row.live)
    if so_far.scalars is None:
        return so_far._replace(length=length)
    gamma, relaxed, ill_conditioned, extra, projected, _ = row.record
    code = (
        8 * row.kind + 2 * relaxed + ill_conditioned + (0 if projected is None else 4 * projected)
    )
    modes, lead, after = row.held or (None, None, None)
    optional = row.piece, row.end, row.event, lead, row.saves, row.error
    own = jax.tree.leaves((row.t, row.h, gamma, code, optional))
    scalars = jnp.stack([x.astype(row.t.dtype) for x in own])
    arrays = [jnp.moveaxis(x, -1, 0) for x in jax.tree.leaves((modes, after, extra))]
    scalars = jnp.concatenate([scalars, *arrays], dtype=scalars.dtype) if arrays else scalars
    # On a thinned tape, a state that is not kept goes to the slot of the next one that is.
    apart = stride(plan, len(so_far.scalars) - 1)
    slot = -(-so_far.length // apart) if apart > 1 else so_far.length
    buffers = put(so_far.scalars, so_far.length, scalars), put(so_far.states, slot, y)
    return Recording(*buffers, length, so_far.shifts)


def finish(recording: Recording, counters: Counters, problem: Problem) -> Tape:
    length = jnp.zeros_like(counters.saved) + recording.length
    saved_any = counters.saved > int(problem.plan.saving.saves_start)
    stepped = (counters.steps > 0) | (counters.status == 0) | saved_any
    ending = counters.saved, stepped, counters.status == 0, counters.events, counters.nodes
    return Tape(*recording[:2], length, *ending, problem.limits.first_length, recording.shifts)


def row_at(plan: Plan, tape: Tape, index: Int[Array, ""], dtype: Any) -> Row:
    """Read a row, with its floats in the state's `dtype`. Rows past a member's end are void."""
    scalars = read(tape.scalars, index)
    own = start = _width(plan) - sum(_array_widths(plan))
    (t, h, gamma, code), optional = scalars[:4], iter(scalars[4:own])
    arrays = [
        scalars[start : (start := start + width)] if width else None
        for width in _array_widths(plan)
    ]
    modes, after, extra = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), arrays)
    piece, end, event, lead, saves, error = jax.tree.map(
        lambda kind: next(optional).astype(jnp.int32 if kind == "i" else t.dtype), _optional(plan)
    )
    held = None if modes is None else Held(modes, lead, after)
    code = jnp.where(index < tape.length, code, 0).astype(jnp.int32)
    extra = None if extra is None else extra.astype(dtype)
    projected = code & 4 > 0 if plan.correction.may_project else None
    record = Record(gamma.astype(dtype), code & 2 > 0, code & 1 > 0, extra, projected)
    return Row(t, h, code >> 3, record, piece, end, event, held, saves, error)
