"""Jumps cut the interval into pieces. A step stays inside one, and so do its calls of `f`."""

import jax
import jax.numpy as jnp

from .._core import roundoff
from .._core.members import take
from .._core.vector import Count, Scalar
from .._methods.times import Window
from .plan import Inputs, Plan, Targets


def end_of(plan: Plan, targets: Targets, piece: Count | None) -> Scalar:
    """The next jump, or `t1`."""
    return targets[..., -1] if piece is None else take(targets, plan.num_save_times + piece)


def window_of(plan: Plan, inputs: Inputs, piece: Count | None) -> Window:
    t0, targets = jax.lax.stop_gradient((inputs.t0, inputs.targets))
    start = t0 if piece is None else jnp.where(piece > 0, end_of(plan, targets, piece - 1), t0)
    end = end_of(plan, targets, piece)
    if plan.has_schedule:  # Between two firings at one time, `f` is what it will be after them.
        end = jnp.where(end == start, targets[..., -1], end)
    return window_between(plan, t0, start, end)


def condition_time(plan: Plan, inputs: Inputs, piece: Count | None, t: Scalar) -> Scalar:
    """Conditions too are seen from the step's side of a jump. There is none at `t0` or `t1`."""
    if piece is None:
        return t
    at_an_end = (t == inputs.t0) | (t == inputs.targets[..., -1])
    return jnp.where(at_an_end, t, window_of(plan, inputs, piece).clip(t))


def window_between(plan: Plan, t0: Scalar, start: Scalar, end: Scalar) -> Window:
    earliest, latest = jnp.minimum(start, end), jnp.maximum(start, end)
    if not plan.num_jumps:
        return Window(earliest, latest, is_strict=False)

    def margin(edge: Scalar) -> Scalar:
        wanted = plan.jump_margin * jnp.maximum(abs(edge), abs(t0))
        return jnp.minimum(jnp.maximum(wanted, roundoff.SMALLEST_GAP), (latest - earliest) / 2)

    return Window(earliest + margin(earliest), latest - margin(latest), is_strict=True)
