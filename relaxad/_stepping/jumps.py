"""The pieces into which jumps cut the interval. A step and its calls of `f` stay inside one."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core import roundoff
from .._core.members import put, take
from .._core.vector import Count, Flag, Scalar, masked
from .._methods.times import Window
from .operands import Inputs, Targets
from .row import Kind


@dataclass(frozen=True)
class Jumps:
    """The times at which `f` may jump.

    Their state is the *piece*: the number of jumps passed, or `None` if there are none.
    """

    count: int
    margin: float
    """The share of a time by which stages keep off a jump."""
    may_coincide: bool = False
    """Whether a piece may be empty, as between two times of `Event.at` that are equal."""

    def start(self, like: Array) -> Count | None:
        return jnp.zeros_like(like, jnp.int32) if self.count else None

    def after(self, piece: Count | None, crosses: Flag) -> Count | None:
        return None if piece is None else piece + crosses

    def end_of(self, targets: Targets, piece: Count | None) -> Scalar:
        """The end of a piece: the next jump, or `t1`. It serves their tangents too."""
        if piece is None or targets.jumps is None:
            return targets.t1
        return jnp.where(piece < self.count, take(targets.jumps, piece), targets.t1)

    def pull_end(self, bar: Targets, piece: Count | None, end_bar: Scalar) -> Targets:
        """The transpose of `end_of`, added to `bar`."""
        if piece is None or bar.jumps is None:
            return bar._replace(t1=bar.t1 + end_bar)
        is_jump = piece < self.count
        jumps = put(bar.jumps, piece, take(bar.jumps, piece) + masked(is_jump, end_bar))
        return bar._replace(jumps=jumps, t1=bar.t1 + masked(~is_jump, end_bar))

    def next_target(self, targets: Targets, piece: Count | None) -> tuple[Scalar, Count]:
        """The end of the current piece, and the kind of the step that lands on it."""
        end, kind = self.end_of(targets, piece), jnp.int32(Kind.LAST)
        if self.count:
            kind = jnp.where(end == targets.t1, kind, int(Kind.TO_JUMP))
        return end, kind

    def window(self, inputs: Inputs, piece: Count | None) -> Window:
        """The times at which a step in this piece may call `f`."""
        t0, targets = jax.lax.stop_gradient((inputs.t0, inputs.targets))
        start = jax.lax.stop_gradient(inputs.first_time)
        if piece is not None:
            start = jnp.where(piece > 0, self.end_of(targets, piece - 1), start)
        end = self.end_of(targets, piece)
        if self.may_coincide:  # Between two firings at one time, `f` is what it is after them.
            end = jnp.where(end == start, targets.t1, end)
        return self.window_between(t0, start, end)._replace(is_inset=inputs.inset is not None)

    def window_between(self, t0: Scalar, start: Scalar, end: Scalar) -> Window:
        earliest, latest = jnp.minimum(start, end), jnp.maximum(start, end)
        if not self.count:
            return Window(earliest, latest, is_strict=False)

        def margin(edge: Scalar) -> Scalar:
            wanted = self.margin * jnp.maximum(abs(edge), abs(t0))
            return jnp.minimum(jnp.maximum(wanted, roundoff.SMALLEST_GAP), (latest - earliest) / 2)

        return Window(earliest + margin(earliest), latest - margin(latest), is_strict=True)

    def condition_time(self, inputs: Inputs, piece: Count | None, t: Scalar) -> Scalar:
        """The time at which a condition is seen: on the step's side of a jump, if it is at one."""
        if piece is None:
            return t
        at_an_end = (t == inputs.t0) | (t == inputs.t1)
        return jnp.where(at_an_end, t, self.window(inputs, piece).clip(t))
