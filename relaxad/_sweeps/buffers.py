"""The three buffers of a solution, each of which belongs to one feature of the plan."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._backends.constructs.members import anyone
from .._core.members import take
from .._core.vector import Count, Flag, Moment, Scalar, Vector
from .._stepping.candidate import Attempt
from .._stepping.linearized import Tangent
from .._stepping.operands import Direction, Inputs, Outputs, Saved, entry_of, without_shifts
from .._stepping.plan import Plan, Problem
from .._stepping.row import Row


class Buffers(NamedTuple):
    """The buffers, or their tangents. Each is `None` if it is not kept."""

    saved: Saved | None = None
    events: Moment | None = None
    nodes: Saved | None = None

    @classmethod
    def start(cls, plan: Plan, inputs: Inputs) -> "Buffers":
        first = _first_entry(inputs)
        return cls(
            plan.saving.first_buffer(inputs.model, first),
            plan.events.first_buffer(first),
            plan.nodes.first_buffer(inputs.model, first),
        )

    @classmethod
    def push_start(cls, plan: Plan, inputs: Inputs, direction: Direction) -> "Buffers":
        """The tangent of `start`."""
        first = _first_entry(inputs)
        dot = Saved(direction.y0, direction.t0, jnp.zeros_like(first.gamma))
        return cls(
            plan.saving.push_first(inputs.model, first, dot, direction.parameters),
            plan.events.first_buffer(dot),
            plan.nodes.push_first(inputs.model, first, dot, direction.parameters),
        )

    def written(self, problem: Problem, done: Attempt) -> tuple["Buffers", Scalar | None]:
        """The buffers after an attempt, and the shifts that it was given, with its own."""
        plan, state = problem.plan, done.before
        saved, shifts = without_shifts(plan.saving.write(problem, done, state.saved, done.buffer))
        events = plan.events.write(self.events, state, done.reached)
        nodes = plan.nodes.write(problem, done, state.nodes, self.nodes)
        return Buffers(saved, events, nodes), shifts

    def pushed(
        self, values: "Buffers", problem: Problem, done: Attempt, dot: Tangent, direction: Direction
    ) -> tuple["Buffers", "Buffers"]:
        """`written` in the tangent sweep: these buffers of tangents, and those of `values`."""
        plan, state = problem.plan, done.before
        saved, nodes = (self.saved, values.saved), (self.nodes, values.nodes)
        saved = plan.saving.push(problem, done, state.saved, dot, direction, saved)
        nodes = plan.nodes.push(problem, done, state.nodes, dot, direction, nodes)
        return (
            Buffers(saved[0], plan.events.write(self.events, state, dot.reached), nodes[0]),
            Buffers(saved[1], plan.events.write(values.events, state, done.reached), nodes[1]),
        )


def _first_entry(inputs: Inputs) -> Saved:
    return Saved(inputs.y0, inputs.t0, jnp.ones_like(inputs.t0, inputs.y0.dtype))


class Counts(NamedTuple):
    """A place in each of the buffers, for the adjoint sweep."""

    saved: Count
    events: Count | None
    nodes: Count | None

    def before(self, plan: Plan, row: Row) -> "Counts":
        """The counts before a step, from those after it."""
        return Counts(
            plan.saving.before(self.saved, row),
            plan.events.before(self.events, row),
            plan.nodes.before(self.nodes, row),
        )

    def reaches(self, other: "Counts") -> Flag:
        """Whether this place is at or past the `other`, in any buffer."""
        return functools.reduce(
            operator.or_, jax.tree.leaves(jax.tree.map(operator.ge, self, other))
        )

    def last_used(self, cotangent: Outputs, order: Count | None) -> "Counts":
        """The last entries before these counts that have a cotangent, or -1.

        A cotangent of the final state counts as one of an entry past the saves.
        """
        at_end = (cotangent.y.max_norm() != 0) | (cotangent.t != 0)
        saved = jnp.where(at_end, self.saved + 1, _last_nonzero(cotangent.saved, self.saved, order))
        return Counts(
            saved,
            None if self.events is None else _last_nonzero(cotangent.events, self.events),
            None if self.nodes is None else _last_nonzero(cotangent.nodes, self.nodes),
        )


def _last_nonzero(buffer: Saved | Moment | None, count: Count, order: Count | None = None) -> Count:
    """The last of the first `count` entries that has a cotangent, or -1."""

    def is_unused(index: Count) -> Flag:
        entry = take(buffer, entry_of(order, index)) or ()
        sizes = (x.max_norm() if isinstance(x, Vector) else x for x in entry)
        return functools.reduce(operator.and_, (size == 0 for size in sizes), index >= 0)

    if buffer is None:
        return jnp.full_like(count, -1)
    return jax.lax.while_loop(lambda i: anyone(is_unused(i)), lambda i: i - is_unused(i), count - 1)
