"""The times at which a step's stages call `f`. They stay inside a window in which `f` is smooth."""

import math
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from .._core.model import Extrapolated, Time
from .._core.vector import Scalar, with_tangent_of
from .order import TOLERANCE
from .tableau import Method

Node: TypeAlias = float | Extrapolated
"""`c_i`, or the nodes of the samples that stand in for it."""


class Window(NamedTuple):
    """The times between which a step may call `f`."""

    earliest: Scalar
    latest: Scalar
    is_strict: bool
    """Whether `f` may jump at its edges. It then binds even a node that lies outside the step."""
    is_inset: bool = False
    """Whether a step may start just outside it."""

    def clip(self, t: Scalar) -> Scalar:
        """Move a time into the window. That is a move by roundoff, so its tangent stays."""
        return with_tangent_of(t, jnp.clip(t, self.earliest, self.latest))


def node_and_time(
    method: Method, i: int, t: Scalar, h: Scalar, window: Window
) -> tuple[Node, Time]:
    """The node and the time at which stage `i` calls `f`."""
    c = method.c[i]
    time = t + c * h if c else t
    if -TOLERANCE <= c <= 1 + TOLERANCE:
        return c, window.clip(time) if c or window.is_strict or window.is_inset else time
    if not window.is_strict:
        return c, time
    # Past a jump, the stage needs the `f` that would have been. Clipping would cost the order.
    past = (time < window.earliest) | (time > window.latest)
    inner, weights = _extrapolation(c, max(method.order, 2))
    nodes = tuple(jnp.where(past, node, c).astype(h.dtype) for node in inner)
    times = tuple(window.clip(t + node * h) for node in nodes)
    return Extrapolated(nodes, weights), Extrapolated(times, weights)


def _extrapolation(c: float, count: int) -> tuple[list[float], tuple[float, ...]]:
    """Nodes inside the step, from the end nearest to `c`, and their Lagrange weights at `c`."""
    end = float(c > 1)
    spacing = math.copysign(min(abs(c - end), 1 / (count - 1)), end - c)
    nodes = [end + k * spacing for k in range(count)]
    return nodes, tuple(math.prod((c - x) / (own - x) for x in nodes if x != own) for own in nodes)
