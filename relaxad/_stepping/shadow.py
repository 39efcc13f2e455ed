"""Tangents that follow a solve only to join its error test.

They are those of plain Runge-Kutta. With `k` directions there are `2^k - 1` of them, one for each
subset, so a derivative of any order has its say.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from .._core import roundoff
from .._core.members import anyone, mapped
from .._core.model import Varied
from .._core.occasional import Moment
from .._core.vector import Count, Flag, Scalar, Tree, Vector, select, zeros_like
from .._methods.stage_derivatives import push_stages
from .._methods.stages import Step
from .accuracy import norm_of_ratio, with_floor
from .controller import times_tolerance
from .events.conditions import acted, fired_value
from .plan import Firing, Inputs, Limits, Plan, Probe
from .row import Kind, Place, has
from .step import take_step

FLOOR_IN_TIME = 1e-4
"""A tangent that has decayed to this share of its peak is held to a fixed accuracy."""
FLOOR_OF_ATOL = 1e-6
"""One that starts from zero has no size to go by, and is held to this share of `atol`."""

_Push: TypeAlias = Callable[[Inputs, Vector, Vector, Varied], list[Any]]
"""From a state and the tangents of it and of the parameters, to a result and its tangent."""


class Shadow(NamedTuple):
    """Arrays lead with an axis for the subsets of directions, and one for the probes."""

    tangents: Vector
    peaks: Vector

    @classmethod
    def along(cls, probes: Sequence[Probe]) -> "Shadow":
        firsts = {2**i: probe.y0 for i, probe in enumerate(probes)}
        zero = zeros_like(probes[0].y0)
        tangents = _stacked([firsts.get(subset, zero) for subset in range(1, 2 ** len(probes))])
        return cls(tangents, abs(tangents))


def kept(moves: Flag, new: Shadow, old: Shadow | None) -> Shadow:
    return jax.vmap(jax.vmap(lambda new, old: select(moves, new, old)))(new, old)


def _stacked(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _swapped(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), tree)


def follow(
    plan: Plan,
    inputs: Inputs,
    limits: Limits,
    shadow: Shadow,
    place: Place,
    step: Step,
    active: Flag,
) -> tuple[Shadow, Scalar]:
    """The shadow after the step, and its error over the tolerance."""
    inputs, place, step = jax.lax.stop_gradient((inputs, place, step))
    inputs = inputs._replace(model=inputs.model.for_forward_mode(roughly=True))
    assert limits.watch is not None
    probes, tolerance = limits.watch
    y = step.stages.y

    def stages_at(inputs: Inputs, y: Vector) -> Step:
        if len(probes) == 1:
            return step
        smooth = dataclasses.replace(plan, differentiable=True)
        return take_step(smooth, inputs, place, y, active, with_error=True)

    def push(
        inputs: Inputs, y: Vector, delta: Vector, p_dot: Varied
    ) -> list[tuple[Vector, Vector]]:
        step, still = stages_at(inputs, y), jnp.zeros_like(inputs.t0)
        dot = push_stages(inputs.model, plan.linear_solver, step.stages, delta, still, still, p_dot)
        assert dot.error is not None
        return [(step.end, step.error), (delta + step.stages.h * dot.slope, dot.error)]

    new, errors = _for_each_subset(push, inputs, y, probes, shadow)
    sizes = abs(new).map(jnp.maximum, abs(shadow.tangents))
    peaks = shadow.peaks.map(jnp.maximum, sizes)

    def error_of(error: Vector, size: Vector, peak: Vector) -> Scalar:
        ones = y.map(jnp.ones_like)
        noise = (roundoff.TANGENT_NOISE(y) * (y.max_norm() + size.max_norm())) * ones
        floor = FLOOR_OF_ATOL * times_tolerance(limits.atol, ones) + noise
        return norm_of_ratio(error, tolerance * with_floor(size + FLOOR_IN_TIME * peak) + floor)

    error = jax.vmap(jax.vmap(error_of))(errors, sizes, peaks).max(axis=(0, 1))
    # No step is short enough for a tangent that starts with a jump of its slope.
    heeded = (tolerance < jnp.inf) & (abs(place.h) > roundoff.TIME_GRAIN(place.t) * abs(place.t))
    return Shadow(new, peaks), select(heeded, error, zeros_like(error)).astype(place.h.dtype)


def across_event(
    inputs: Inputs, limits: Limits, shadow: Shadow, at: Moment, kind: Count, firing: Firing
) -> Shadow:
    """An action may start a tangent off, and so may a shift of its time."""
    inputs, (t, y) = jax.lax.stop_gradient((inputs, at))
    inputs = inputs._replace(model=inputs.model.for_forward_mode(roughly=True))
    assert limits.watch is not None
    probes, fires = limits.watch.probes, has(kind, Kind.FIRES)
    slides = fires & has(kind, Kind.AT_ROOT)

    def across() -> Shadow:
        model = inputs.model
        before = model.velocity(t, y)
        after = model.velocity(t, acted(model, fires, firing, Moment(t, y)))
        condition = functools.partial(fired_value, model, slides, firing.which)
        along = Moment(jnp.ones_like(t), before)
        value, rate = jax.jvp(condition, (Moment(t, y),), (along,))

        def push(inputs: Inputs, y: Vector, delta: Vector, p_dot: Varied) -> list[Vector]:
            def jump(y: Vector, varied: Varied) -> Vector:
                moved = inputs.model.at(varied)
                miss = value - fired_value(moved, slides, firing.which, Moment(t, y))
                delay = miss / jnp.where(slides, rate, 1)
                return (
                    acted(moved, fires, firing, Moment(t + delay, y + delay * before))
                    - delay * after
                )

            return list(jax.jvp(jump, (y, inputs.model.varied(p_dot)), (delta, p_dot)))

        new = _for_each_subset(push, inputs, y, probes, shadow)
        return kept(fires, Shadow(new, shadow.peaks.map(jnp.maximum, abs(new))), shadow)

    return jax.lax.cond(anyone(fires), across, lambda: shadow)


def _for_each_subset(
    push: _Push, inputs: Inputs, y: Vector, probes: Sequence[Probe], shadow: Shadow
) -> Any:
    """What `push` makes of each tangent, laid out as in the shadow."""

    def advance(probes: Sequence[Probe], tangents: Vector) -> Any:
        rows = [tangents.map(lambda x, i=i: x[i]) for i in range(2 ** len(probes) - 1)]
        _, *found = _to_any_order(push, inputs, [y, *rows], probes)
        return _stacked(found)

    return _swapped(mapped(advance)(probes, _swapped(shadow.tangents)))


def _to_any_order(
    push: _Push, inputs: Inputs, values: list[Vector], probes: Sequence[Probe]
) -> list[Any]:
    p_dot, half = probes[-1].parameters, len(values) // 2
    if len(probes) == 1:
        return push(inputs, values[0], values[1], p_dot)

    def lower(varied: Varied, values: list[Vector]) -> list[Any]:
        moved = inputs._replace(model=inputs.model.at(varied))
        return _to_any_order(push, moved, values, probes[:-1])

    without, along = jax.jvp(
        lower, (inputs.model.varied(p_dot), values[:half]), (p_dot, values[half:])
    )
    return without + along
