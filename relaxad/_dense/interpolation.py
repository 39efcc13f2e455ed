"""The states at many times, at the cost of a few calls of `f` for each step that has any."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._backends.constructs.control_flow import branch
from .._backends.constructs.values import shared
from .._core.members import borrowed, gather, repeated
from .._core.model import Model, Modes
from .._core.vector import Flag, Moment, Scalar, Vector, add, masked, select, zeros_like
from .._methods.extension import extended
from .._methods.stages import evaluate_stages
from .._methods.times import Window
from .._relaxation.leaks import leaks_at
from .._relaxation.level import Level, level_of, onto_level
from .._stepping.operands import Inputs
from .._stepping.plan import Plan
from .._stepping.saving.interpolant import Interpolant, Knots, per_span
from .._stepping.switches.between import modes_between
from .nodes import Indices, Nodes, Queries
from .polynomial import Curve, Samples, fit, of_steps
from .system import System

TIMES_PER_STEP = 8
"""With this many times a step, each step is fitted once. With fewer, each time has its own fit."""
FEWEST_STEPS = 8


def serves(plan: Plan) -> bool:
    """Whether a polynomial serves. Fixed implicit steps and several laws take side steps."""
    return plan.adaptive or not (plan.schedule.implicit or plan.correction.has_several_laws)


class _Fitted(NamedTuple):
    """A fixed step's polynomial through more values of `f`."""

    curve: Curve
    law: tuple[Level, Curve] | None
    finite: Flag

    @classmethod
    def of(
        cls, plan: Plan, system: System, window: Window, ends: tuple[Moment, Moment], short: Flag
    ) -> "_Fitted":
        def slope(t: Scalar, y: Vector) -> Vector:
            return system.velocity(window.clip(t), y)

        # A local error of the method's global order keeps that.
        curve, samples = fit(slope, *ends, short, max(plan.schedule.order - 1, 3))
        finite, span = add(*curve.bends).is_finite(), curve.span
        if not system.model.functions.laws:
            return cls(curve, None, finite)

        def rates_of(samples: Samples) -> list[Scalar]:
            return [system.gradient(y).dot(x) for y, x in samples]

        rates, leaks = [] if plan.correction.conserves else rates_of(samples), None
        if system.model.nearby:
            places = [(window.clip(t), system.join(y)) for t, y in ends]
            leaks = jnp.logical_or(*(leaks_at(system.model, *x, span)[..., 0] for x in places))
            zeros = [jnp.zeros_like(span, ends[0].y.dtype)] * len(samples)
            rates = branch(leaks, lambda: masked(leaks, rates_of(samples)), zeros)
        level, change = level_of(system, (ends[0].y, ends[1].y), span, curve.bends[:2], rates[:2])
        mean, *slopes = (Vector((x,), (0,)) for x in (change, *rates))
        mean = per_span(span) * mean
        # A conserved law changes by roundoff, which a straight line follows well enough.
        slopes = slopes if leaks is None else [select(leaks, x, mean) for x in slopes]
        course = Curve.through(
            Moment(ends[0].t, zeros_like(mean)), span, mean, slopes or [mean] * 2
        )
        return cls(curve, (level, course), finite)

    def sampled(self, step: Indices | None, t: Scalar) -> "_Sampled":
        curve, law, finite = self
        finite, start = of_steps((finite, curve.start.t), step)
        t = jnp.where(finite, t, start)
        gained = None if law is None else (of_steps(law[0], step), law[1].at(step, t).leaves[0])
        return _Sampled(curve.at(step, t), gained, finite)


class _Sampled(NamedTuple):
    y: Vector
    law: tuple[Level, Scalar] | None
    """The law's level, and what the law should have gained since the start of the step."""
    finite: Flag

    def finished(
        self, plan: Plan, system: System, t: Scalar, projected: Flag
    ) -> tuple[Vector, Flag]:
        if self.law is None:
            return self.y, self.finite
        y, kept, _ = onto_level(system, self.y, *self.law, plan.correction.by_entry(projected))
        return y, self.finite & kept


class _Retaken(NamedTuple):
    """An adaptive step's continuous extension. No stage is stored, so the step is taken again."""

    curve: Interpolant
    finite: Flag
    modes: Modes | None

    @classmethod
    def of(
        cls, plan: Plan, model: Model, window: Window, ends: tuple[Moment, Moment], h: Scalar
    ) -> "_Retaken":
        plan = dataclasses.replace(plan, schedule=extended(plan.schedule))
        method, (t, y) = (plan.schedule, plan.schedule.blocks), ends[0]
        active = jnp.ones_like(t, bool)
        stages = evaluate_stages(*method, model, plan.linear_solver, t, y, h, window, active, True)
        curve = Interpolant.of(plan, model, Knots.of(stages, t, ends[1]))
        return cls(curve, stages.converged & add(*curve.state.bends).is_finite(), model.modes)

    def sampled(self, step: Indices | None, t: Scalar) -> "_Retaken":
        return of_steps(self, step)

    def finished(
        self, plan: Plan, system: System, t: Scalar, projected: Flag
    ) -> tuple[Vector, Flag]:
        t = jnp.where(self.finite, t, self.curve.start.t)
        y, kept, _ = self.curve.at(plan, system.model.holding(self.modes), t, projected)
        return y, self.finite & kept


def interpolate(
    plan: Plan, inputs: Inputs, nodes: Nodes, queries: Queries, order: int
) -> tuple[Vector, Flag]:
    """The states, or their derivatives of this `order` in time, and which of them are sound."""
    if order:
        inputs = inputs._replace(model=inputs.model.for_forward_mode())
        _, rates, sound = jax.jvp(
            lambda t: interpolate(plan, inputs, nodes, queries._replace(t=t), order - 1),
            (queries.t,),
            (jnp.ones_like(queries.t),),
            has_aux=True,
        )
        return rates, sound

    stepped, step = nodes.last > 0, nodes.step_of(inputs, queries)
    model = _only_where(stepped, inputs)
    system = System(model.with_axis(), None) if plan.adaptive else System.of(model, inputs.y0)
    sampled = shared(_sample(plan, inputs, system, nodes, step, queries.t))
    y, sound = sampled.finished(plan, system, queries.t, nodes.projected[..., None])
    start = gather(nodes.ends.y, 0 * nodes.last[..., None])
    return select(stepped, system.join(y), start), sound | ~stepped[..., None]


def _only_where(stepped: Flag, inputs: Inputs) -> Model:
    """A member that failed at its start may have no finite `f`. No derivative must see that."""
    model = inputs.with_stand_ins(stepped).model
    gated = {
        i: jnp.where(stepped.any(), x, jax.lax.stop_gradient(x))
        for i, x in enumerate(model.parameters)
        if jnp.issubdtype(x.dtype, jnp.inexact)
    }
    return model.at(gated)


def _sample(
    plan: Plan, inputs: Inputs, system: System, nodes: Nodes, step: Indices, t: Scalar
) -> _Sampled | _Retaken:
    """The polynomial of each `step` at its time."""
    times, latest = step.shape[-1], step.max(axis=-1, keepdims=True, initial=0)
    rows = min(plan.capacity, math.ceil(times / TIMES_PER_STEP))

    def one_by_one(system: System, nodes: Nodes, t: Scalar) -> _Sampled | _Retaken:
        return _fit(plan, inputs, system, nodes, step).sampled(None, t)

    def step_by_step(system: System, nodes: Nodes, t: Scalar) -> _Sampled | _Retaken:
        first = jnp.minimum(jnp.arange(rows, dtype=step.dtype), latest)
        return shared(_fit(plan, inputs, system, nodes, first)).sampled(step, t)

    if rows >= plan.capacity:
        return step_by_step(system, nodes, t)
    if rows < FEWEST_STEPS:
        return one_by_one(system, nodes, t)
    # Reverse mode would fill in the intermediate values of the branch that is not taken.
    lean = (lambda branch: branch) if system.model.functions.effects else jax.checkpoint
    return jax.lax.cond(
        (latest < rows).all(), lean(step_by_step), lean(one_by_one), system, nodes, t
    )


def _fit(
    plan: Plan, inputs: Inputs, system: System, nodes: Nodes, step: Indices
) -> _Fitted | _Retaken:
    t0 = jax.lax.stop_gradient(inputs.t0[..., None])

    def between(system: System, start: Moment, end: Moment) -> _Fitted | _Retaken:
        h, first, last = end.t - start.t, start.t, end.t
        if inputs.inset is not None:
            gap, shift = repeated(inputs.inset, step.shape[-1], inputs.t0.ndim)
            first += masked(start.t == t0, gap)
            start = Moment(start.t, start.y + masked(start.t == t0, system.split(shift)))
        if plan.adaptive and plan.timing.stretches:
            h /= nodes.stretch(inputs, step)
            last = jnp.where(abs(h) > abs(end.t - start.t), start.t + h, last)
        window = plan.jumps.window_between(t0, *jax.lax.stop_gradient((first, last)))
        if plan.switches.size:
            ends = (Moment(window.clip(t), system.join(y)) for t, y in (start, end))
            modes = modes_between(system.model, plan.switches.size, *ends)
            system = dataclasses.replace(system, model=system.model.holding(modes))
        if plan.adaptive:
            return _Retaken.of(plan, system.model, window, (start, end), h)
        return _Fitted.of(plan, system, window, (start, end), nodes.is_short(inputs, step))

    stepped, everywhere = nodes.last > 0, (True,) * nodes.last.ndim
    ends = tuple(Moment(t, system.split(y)) for t, y in nodes.around(step))
    stand_ins = jax.tree.map(lambda x: borrowed(stepped, x, everywhere), ends)
    ends = shared(select(stepped, ends, jax.lax.stop_gradient(stand_ins)))
    if plan.throw:
        return between(system, *ends)
    # The last step before a failure may have no finite fit, and zero times that is NaN.
    finite = between(*jax.lax.stop_gradient((system, *ends))).finite
    still = jax.lax.stop_gradient(ends[0])
    return between(system, *select(finite, ends, (still, still)))._replace(finite=finite)
