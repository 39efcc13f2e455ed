"""Interpolation as a primitive, so that its times share one fit, and its derivative is audited."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._backends.constructs.members import in_any_member
from ..._binding.ensembles import EACH, in_inputs
from ..._binding.primitive import (
    Batched,
    NewAxis,
    Operation,
    is_batched,
    is_perturbed,
    tangent_of,
    unbatched,
    values_of,
    without_zeros,
    zero_tangents,
)
from ..._binding.rules import Solve, direction_of
from ..._binding.sweep import Load
from ..._binding.transformed import Transformed
from ..._core.members import gather, repeated
from ..._core.vector import Count, Flag, Scalar, Vector, add
from ..._methods.extension import extended
from ..._stepping.operands import Grid, Inputs, Limits, Wanted
from ..._stepping.plan import Saving
from ..._sweeps import singular_start
from ..saves.buffered import Buffered
from ..saves.interpolated import Interpolated
from .nodes import Ending, Evaluated, Nodes, Trajectory, within
from .steps import interpolate

Operands = tuple[Inputs, Limits, Nodes, Ending, Scalar]
Results = tuple[Evaluated, Ending]


@dataclasses.dataclass(frozen=True)
class Interpolate(Operation):
    """From a `Trajectory` and times to the states there, and how the solve has ended."""

    precision: np.dtype
    """The precision in which the times are compared with the interval."""
    has_tested_saves: bool
    """Whether the solve's steps also depend on save times that it no longer has."""
    time_order: int = 0
    """Which derivative in time is asked for."""
    varied: tuple[int, ...] | None = None
    """The parameters that JAX differentiates it in, if it does."""

    def run(self, operands: Operands) -> Results:
        trajectory, t = Trajectory(*operands[:4]), operands[4]
        queries, inside = trajectory.nodes.place(t, self.precision)
        inputs = trajectory.inputs
        if self.varied and self.plan.correction.conserves:
            inputs = inputs._replace(model=inputs.model.with_nearby(self.varied))
        if self.varied is not None:
            moved, _ = singular_start.inside(jax.lax.stop_gradient(inputs), (), Wanted(self.varied))
            inputs = inputs._replace(inset=moved.inset)
        y, sound = interpolate(self.plan, inputs, trajectory.nodes, queries, self.time_order)
        return Evaluated(y, inside, sound), trajectory.ending

    def name(self, operands: Operands) -> str:
        return "dense output"

    def load(self, operands: Operands) -> Load:
        places = (in_inputs(operands[0]), EACH, EACH, EACH, EACH), EACH
        return Load(operands[4].shape[-1], members=places)

    def blank(self, operands: Operands) -> Results:
        inputs, _, _, ending, t = operands
        y, never = repeated(inputs.y0, t.shape[-1], inputs.model.depth), jnp.zeros_like(t, bool)
        return Evaluated(y, never, never), ending

    def jvp(self, operands: Operands, tangents: Any) -> tuple[Results, Any]:
        dot, terms = Trajectory(*tangents[:4]), []
        if self.plan.adaptive and is_perturbed(dot.inputs):
            return self._by_solving(operands, tangents)
        if is_perturbed(dot):
            terms.append(self._from_nodes(operands, dot))
        if is_perturbed(tangents[4]):
            faster = dataclasses.replace(self, time_order=self.time_order + 1)
            terms.append(tangents[4] * faster(operands)[0].y)
        return _with_tangent(self(operands), add(*terms))

    def _from_nodes(self, operands: Operands, dot: Trajectory) -> Vector:
        inputs, limits, _, ending, still = zero_tangents(operands)
        tangents = inputs._replace(model=dot.inputs.model), limits, dot.nodes, ending, still
        work = Load(operands[4].size)
        inner = dataclasses.replace(self, varied=tuple(direction_of(dot.inputs).parameters))
        states = Transformed(self.plan, lambda run: lambda x: run(x)[0].y, inner, work)
        return states.tangent((operands[0], operands), tangents)

    def _by_solving(self, operands: Operands, tangents: Any) -> tuple[Results, Any]:
        """Take the JVP by a second solve, which can be refined. The first is dropped if unread."""
        plan, trajectory = self.plan, Trajectory(*operands[:4])
        # With events or tested saves, the nodes tell it which steps to take.
        nodes = trajectory.nodes if trajectory.nodes.log or self.has_tested_saves else None

        def states(inputs: Inputs, t: Scalar, order: int = self.time_order) -> Any:
            if not order:
                return _as_saves(self, inputs, trajectory.limits, nodes, t)
            lower = functools.partial(states, inputs, order=order - 1)
            _, rates, rest = jax.jvp(lower, (t,), (jnp.ones_like(t),), has_aux=True)
            return rates, rest

        point, change = (operands[0], operands[4]), without_zeros((tangents[0], tangents[4]))
        with plan.settings():
            (y, (inside, sound, ending)), (y_dot, _) = tangent_of(
                lambda x: states(*x), point, change
            )
        if nodes is None:
            return _with_tangent((Evaluated(y, inside, sound), ending), y_dot)
        is_lost = (trajectory.ending.status == 0) & (ending.status != 0)
        return _with_tangent(self(operands), jnp.where(is_lost, jnp.nan, 1) * y_dot)

    def batch(self, operands: Any, axis: NewAxis) -> Any:
        if is_batched(operands[:4]):
            results = self((axis.as_members(operands[0]), *axis.all_at(0, operands[1:])))
            return jax.tree.map(lambda x: Batched(x, 0), results)
        depth = operands[0].model.depth
        evaluated, ending = self((*values_of(operands[:4]), axis.folded(depth, operands[4])))
        length = axis.at(depth, operands[4]).shape[-1]
        return axis.unfolded(depth, length, evaluated), unbatched(ending)


def _with_tangent(results: Any, y_dot: Vector) -> tuple[Results, Any]:
    evaluated, ending = zero_tangents(results)
    return results, (evaluated._replace(y=y_dot), ending)


def _as_saves(
    operation: Interpolate, inputs: Inputs, limits: Limits, nodes: Nodes | None, t: Scalar
) -> tuple[Vector, tuple[Flag, Flag, Ending]]:
    """The states, from a solve that has `t` for its save times."""
    plan, precision = operation.plan, operation.precision
    given, count, events = t, t.shape[-1], None
    if nodes is None:
        t, _ = within(inputs.t0[..., None], inputs.t1[..., None], t, precision)
    else:
        t, events = nodes.place(t, precision)[0]
    order = _ascending(jax.lax.stop_gradient(inputs.heading[..., None] * t))
    spare = jnp.full_like(order.sum(-1, order.dtype, keepdims=True), count)  # With its sharding.
    limits = limits._replace(order=jnp.concatenate([order, spare], axis=-1))
    if nodes is not None and operation.has_tested_saves:
        limits = limits._replace(grid=_grid_of(nodes))
        # A solve that stays within those steps takes a few more.
        plan = dataclasses.replace(plan, capacity=2 * plan.capacity)
        limits = limits._replace(max_steps=jnp.full_like(limits.max_steps, plan.capacity))
    if nodes is not None and nodes.log is not None and events is not None:
        expected = plan.events.expecting(*nodes.log[:2], gather(events, order))
        limits = limits._replace(expected_events=expected)
    saving = Interpolated(count) if count else Buffered()
    plan = dataclasses.replace(plan, method=extended(plan.method), saving=saving, nodes=Saving())
    inputs = inputs._replace(targets=inputs.targets._replace(saves=gather(t, order)))
    outputs, counters, _ = Solve(plan)((inputs, limits))
    assert outputs.saved is not None
    y, _, gammas = jax.tree.map(
        lambda x: jax.lax.slice_in_dim(x, 0, count, axis=inputs.model.depth), outputs.saved
    )
    end = jax.lax.stop_gradient(outputs.t)
    inside = within(inputs.t0[..., None], end[..., None], given, precision)[1]
    return y, (
        inside,
        ~jnp.isnan(gammas),
        Ending(counters.status, end, counters.steps, counters.inflections),
    )


def _grid_of(nodes: Nodes) -> Grid:
    """The steps between the nodes."""
    times = jax.lax.stop_gradient(nodes.ends.t)
    ends, lengths = times[..., 1:], abs(jnp.diff(times))
    return Grid.of(jnp.stack([ends, lengths, jnp.ones_like(ends)], axis=-1), nodes.last)


def _ascending(keys: Scalar) -> Count:
    """The order that sorts the keys. It skips XLA's slow sort if they are sorted already."""
    unsorted = in_any_member((jnp.diff(keys) < 0).any())
    as_given = jnp.zeros_like(keys, jnp.int32) + jnp.arange(keys.shape[-1], dtype=jnp.int32)
    return jax.lax.cond(unsorted, lambda: jnp.argsort(keys).astype(jnp.int32), lambda: as_given)
