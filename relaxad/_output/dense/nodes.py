"""The ends of a solve's steps, and which step a time falls in.

Times have an axis of their own, after the members'. It acts as one more member axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import roundoff
from ..._core.members import gather
from ..._core.vector import Count, Flag, Moment, Scalar, Vector, masked, select, with_tangent_of
from ..._stepping.operands import Inputs, Limits

Indices = Int[Array, "*members times"]


class Queries(NamedTuple):
    """The times at which a solution is evaluated."""

    t: Float[Array, "*members times"]
    events: Indices | None
    """How many events came before each."""


def within(start: Scalar, end: Scalar, t: Scalar, precision: np.dtype) -> tuple[Scalar, Flag]:
    """The times, and which lie in the interval. The start stands in for the others."""
    start, end = jax.lax.stop_gradient((start, end))
    earliest, latest = jnp.minimum(start, end), jnp.maximum(start, end)
    # An end that has been rounded to float32, as `sol.t1` may be, is still the end.
    rounded = t.astype(precision)
    inside = (earliest.astype(precision) <= rounded) & (rounded <= latest.astype(precision))
    clipped = jnp.where(inside, jnp.clip(t, earliest, latest), start)
    return with_tangent_of(masked(inside, t), clipped), inside


class FiredEvents(NamedTuple):
    """The events of a solve. The arrays hold -1 where they are unused."""

    number: Count
    indices: Int[Array, "*members entries"]
    nodes: Int[Array, "*members entries"]
    """The node at which each has fired."""
    before: Moment
    """The time and the state of each, before its action."""


class Nodes(NamedTuple):
    """The ends of a solve's steps."""

    ends: Moment
    """The start, and the end of each step, after any action. Later entries mean nothing."""
    gammas: Float[Array, "*members nodes"]
    last: Count
    log: FiredEvents | None
    projected: Flag
    """Whether the member was projected, if its solve could choose."""

    def time(self, index: Indices) -> Float[Array, "*members times"]:
        return gather(jax.lax.stop_gradient(self.ends.t), index)

    def place(self, t: Scalar, precision: np.dtype) -> tuple[Queries, Flag]:
        """The times as queries, and which of them lie in the interval."""
        last = self.last[..., None]
        t, inside = within(self.time(0 * last), self.time(last), t, precision)
        events = None if self.log is None else self._events_up_to(self.last_before(t))
        return Queries(t, events), inside

    def last_before(self, t: Scalar) -> Indices:
        """The last node that is not past `t`."""
        last = self.last[..., None]
        sign = jnp.where(self.time(last) < self.time(0 * last), -1, 1)
        t, length = sign * jax.lax.stop_gradient(t), self.ends.t.shape[-1]
        return _bisect(
            lambda i: sign * self.time(i) <= t, last + jnp.zeros_like(t, jnp.int32), length
        )

    def _node_of(self, number: Indices) -> Indices:
        """The node at which `number` events have fired. For none, it is the start."""
        assert self.log is not None
        return jnp.where(number > 0, gather(self.log.nodes, jnp.maximum(number - 1, 0)), 0)

    def _events_up_to(self, node: Indices) -> Indices:
        assert self.log is not None
        most, length = self.log.number[..., None] + 0 * node, self.log.nodes.shape[-1]
        return _bisect(lambda number: self._node_of(number) <= node, most, length)

    def step_of(self, inputs: Inputs, queries: Queries) -> Indices:
        """The step for each time. Step `k` leads from node `k` to the next, or a little beyond."""
        first, final = 0, jnp.maximum(self.last - 1, 0)[..., None]
        if self.log is not None and queries.events is not None:
            first, more = self._node_of(queries.events), queries.events < self.log.number[..., None]
            following = self._node_of(queries.events + more)
            final = jnp.where(more, following - 1, final)
        step = jnp.minimum(jnp.maximum(self.last_before(queries.t), first), final)
        # A sliver has no curvature to speak of, so the step before it serves, if `f` is the same.
        before, start, end = (self.time(jnp.maximum(step + i, 0)) for i in (-1, 0, 1))
        is_sliver = abs(end - start) <= roundoff.SLIVER(self.ends.y) * abs(start - before)
        at_jump = (start[..., None] == inputs.targets.ends[..., None, :-1]).any(axis=-1)
        return step - (is_sliver & (step > first) & ~at_jump)

    def is_short(self, inputs: Inputs, step: Indices) -> Flag:
        """Whether a step is so short beside the others that its change may be roundoff."""
        last = self.last[..., None]
        before, start, end = (self.time(jnp.clip(step + i, 0, last)) for i in (-1, 0, 1))
        mean = abs(self.time(last) - self.time(0 * last)) / jnp.maximum(last, 1)
        usual = jnp.maximum(jnp.maximum(abs(start - before), mean), abs(inputs.dt[..., None]))
        return abs(end - start) < roundoff.CLEAN(self.ends.y) * usual

    def around(self, step: Indices) -> tuple[Moment, Moment]:
        """Where these steps start, and where they end, before any action."""
        following = jnp.minimum(step + 1, self.last[..., None])
        start, end = gather(self.ends, step), gather(self.ends, following)
        if self.log is None:
            return start, end
        number, fires = self._event_at(following)
        return start, select(fires, gather(self.log.before, jnp.maximum(number - 1, 0)), end)

    def _event_at(self, node: Indices) -> tuple[Indices, Flag]:
        number = self._events_up_to(node)
        return number, (number > 0) & (self._node_of(number) == node)

    def stretch(self, inputs: Inputs, step: Indices) -> Scalar:
        """The `γ` by which RRK has stretched these steps. It is one for a step that lands."""
        following = jnp.minimum(step + 1, self.last[..., None])
        lands = (self.time(following)[..., None] == inputs.targets.ends[..., None, :]).any(axis=-1)
        if self.log is not None:
            lands |= self._event_at(following)[1]
        return jnp.where(lands, 1, gather(self.gammas, following))


def _bisect(holds: Callable[[Indices], Flag], most: Indices, length: int) -> Indices:
    """The last index up to `most` for which something `holds` that does for all before it."""

    def refine(index: Indices, stride: Array) -> tuple[Indices, None]:
        ahead = jnp.minimum(index + stride, most)
        return jnp.where(holds(ahead), ahead, index), None

    strides = 1 << jnp.arange(length.bit_length(), dtype=jnp.int32)
    return jax.lax.scan(refine, jnp.zeros_like(most), strides, reverse=True)[0]


class Ending(NamedTuple):
    """How a solve has ended."""

    status: Count
    t: Scalar
    steps: Count
    inflections: Count | None


class Trajectory(NamedTuple):
    """All that dense output reads of a solve."""

    inputs: Inputs
    limits: Limits
    nodes: Nodes
    ending: Ending


class Evaluated(NamedTuple):
    """States at given times. Arrays have an axis for those, after the members'."""

    y: Vector
    inside: Flag
    """Whether the time lies in the interval that was solved."""
    sound: Flag
    """Whether the state is finite and keeps the laws."""
