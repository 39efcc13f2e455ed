"""Recovering the states that a thinned tape did not keep.

The kept states form a stack. The adjoint replays from the top one, and leaves new checkpoints
on the way at binomial spacing (Griewank 1992). Replay uses the taped `h` and `γ`, so it solves
for no root and repeats no decision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._backends.constructs.members import longest
from .._core.members import put, take
from .._core.vector import Vector, select
from .._methods.stages import Factors
from .._stepping.operands import Inputs
from .._stepping.plan import Plan
from .._stepping.step import factors_after, first_factors, state_after, take_step
from . import tape as taping


class Stack(NamedTuple):
    """The states that are kept for the rows still to be reversed."""

    states: Vector
    rows: Int[Array, " slots"]
    """The row that each state starts."""
    top: Int[Array, ""]


def initial_stack(plan: Plan, tape: taping.Tape) -> Stack | None:
    """The checkpoints that the forward sweep has left, or `None` if it has kept every state."""
    if not taping.is_thinned(plan, tape.rows):
        return None
    assert tape.states is not None
    stride = taping.stride(plan, tape.rows)
    slots = jnp.arange(taping.num_states(plan, tape.rows), dtype=jnp.int32)
    top = jnp.maximum(longest(tape.length) - 1, 0) // stride
    return Stack(tape.states, jnp.minimum(slots, top) * stride, top)


def distance_to_next(gap: Int[Array, ""], free: Int[Array, ""]) -> Int[Array, ""]:
    """How far to replay before keeping a state, `gap` rows short of the one wanted.

    With `free` slots and `r` replays of each row, `C(free + r, r)` rows can be reversed.
    """
    slots, rows = free.astype(float), gap.astype(float) + 1

    def one_more(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        replays, reach = carry
        return replays + 1, reach * (slots + replays + 1) / (replays + 1)

    one = jnp.ones_like(slots)
    replays, reach = jax.lax.while_loop(
        lambda carry: (carry[1] < rows) & (free > 1), one_more, (one, slots + 1)
    )
    # The rows before it must take one replay fewer, and those after it one slot fewer.
    distance = jnp.minimum(reach * replays / (slots + replays), rows - slots)
    return jnp.where(free > 1, jnp.clip(jnp.round(distance).astype(jnp.int32), 1, gap), gap)


def state_at(
    plan: Plan, inputs: Inputs, tape: taping.Tape, stack: Stack | None, index: Int[Array, ""]
) -> tuple[Vector, Stack | None]:
    """The starting state of row `index`. Rows must be asked for in descending order."""
    if stack is None:
        return taping.read(tape.states, index), None

    def replay(i: Int[Array, ""], state: tuple[Vector, Factors | None]) -> tuple:
        (y, factors), row = state, taping.row_at(plan, tape, i, inputs.y0.dtype)
        own = inputs.holding(row.modes)
        step = take_step(plan, own, row.place, y, row.moves, False, factors=factors)
        y = select(row.moves, state_after(plan, own, step, row), y)
        return y, factors_after(step, factors)

    def push(stack: Stack) -> Stack:
        here, top = stack.rows[stack.top], stack.top + 1
        there = here + distance_to_next(index - here, len(stack.rows) - top)
        start = take(stack.states, stack.top), first_factors(plan, inputs)
        y, _ = jax.lax.fori_loop(here, there, replay, start)
        return Stack(put(stack.states, top, y), stack.rows.at[top].set(there), top)

    popped = stack._replace(top=stack.top - (stack.rows[stack.top] > index))
    found = jax.lax.while_loop(lambda stack: stack.rows[stack.top] < index, push, popped)
    return take(found.states, found.top), found
