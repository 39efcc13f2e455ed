"""Dense output by the interpolant, at a few calls of `f` for each step that has a time in it."""

import dataclasses
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from ..._backends.constructs.values import shared
from ..._core.members import borrowed, gather, repeated
from ..._core.model import Model, Modes
from ..._core.vector import Flag, Moment, Scalar, Vector, add, masked, select
from ..._methods.extension import extended
from ..._methods.stages import evaluate_stages
from ..._methods.times import Window
from ..._stepping.operands import Inputs
from ..._stepping.plan import Plan
from ..interpolant import Interpolant, Knots, Uncorrected
from .nodes import Indices, Nodes, Queries

TIMES_PER_STEP = 8
"""The times for each step from which on each step is fitted once. With fewer, each time has its own
fit."""
FEWEST_STEPS = 8


def serves(plan: Plan) -> bool:
    """Whether a polynomial serves. Fixed implicit steps and several laws take side steps."""
    return plan.adaptive or not (plan.method.implicit or plan.correction.has_several_laws)


_Sampled: TypeAlias = tuple[Uncorrected, Flag, Modes | None]


class _Fitted(NamedTuple):
    """A step's interpolant, made again from its two ends."""

    curve: Interpolant
    finite: Flag
    modes: Modes | None

    def at(self, t: Scalar) -> _Sampled:
        return self.curve.at(jnp.where(self.finite, t, self.curve.start.t)), self.finite, self.modes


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
    model = _only_where(stepped, inputs).with_axis()
    found, finite, modes = _sample(plan, inputs, model, nodes, step, queries.t)
    y, kept, _ = found.corrected(plan, model.holding(modes), nodes.projected[..., None])
    start = gather(nodes.ends.y, 0 * nodes.last[..., None])
    return select(stepped, y, start), (finite & kept) | ~stepped[..., None]


def _only_where(stepped: Flag, inputs: Inputs) -> Model:
    """The model with stand-ins for members that failed at the start, where `f` may be NaN."""
    model = inputs.with_stand_ins(stepped).model
    gated = {
        i: jnp.where(stepped.any(), x, jax.lax.stop_gradient(x))
        for i, x in enumerate(model.parameters)
        if jnp.issubdtype(x.dtype, jnp.inexact)
    }
    return model.at(gated)


def _sample(
    plan: Plan, inputs: Inputs, model: Model, nodes: Nodes, step: Indices, t: Scalar
) -> _Sampled:
    """The polynomial of each `step` at its time. With many times, each step is fitted once."""
    times, latest = step.shape[-1], step.max(axis=-1, keepdims=True, initial=0)
    rows = min(plan.capacity, math.ceil(times / TIMES_PER_STEP))

    def one_by_one(model: Model, nodes: Nodes, t: Scalar) -> _Sampled:
        return _fit(plan, inputs, model, nodes, step).at(t)

    def step_by_step(model: Model, nodes: Nodes, t: Scalar) -> _Sampled:
        first = jnp.minimum(jnp.arange(rows, dtype=step.dtype), latest)
        return gather(shared(_fit(plan, inputs, model, nodes, first)), step).at(t)

    if rows >= plan.capacity:
        return step_by_step(model, nodes, t)
    if rows < FEWEST_STEPS:
        return one_by_one(model, nodes, t)
    # Reverse mode would fill in the intermediate values of the branch that is not taken.
    lean = (lambda branch: branch) if model.functions.effects else jax.checkpoint
    return jax.lax.cond(
        (latest < rows).all(), lean(step_by_step), lean(one_by_one), model, nodes, t
    )


def _fit(plan: Plan, inputs: Inputs, model: Model, nodes: Nodes, step: Indices) -> _Fitted:
    t0 = jax.lax.stop_gradient(inputs.t0[..., None])

    def between(model: Model, start: Moment, end: Moment) -> _Fitted:
        h, first, last = end.t - start.t, start.t, end.t
        if inputs.inset is not None:
            gap, shift = repeated(inputs.inset, step.shape[-1], inputs.t0.ndim)
            first += masked(start.t == t0, gap)
            start = Moment(start.t, start.y + masked(start.t == t0, shift))
        if plan.adaptive and plan.timing.stretches:
            h /= nodes.stretch(inputs, step)
            last = jnp.where(abs(h) > abs(end.t - start.t), start.t + h, last)
        window = plan.jumps.window_between(t0, *jax.lax.stop_gradient((first, last)))
        inside = (Moment(window.clip(t), y) for t, y in (start, end))
        model, ends = model.holding(plan.switches.between(model, *inside)), (start, end)
        if plan.adaptive:
            curve, solved = _retaken(plan, model, window, ends, h)
        else:
            short = nodes.is_short(inputs, step)
            curve, solved = Interpolant.through(plan, model, window, ends, short), True
        return _Fitted(curve, solved & add(*curve.state.bends).is_finite(), model.modes)

    stepped, everywhere, ends = nodes.last > 0, (True,) * nodes.last.ndim, nodes.around(step)
    stand_ins = jax.tree.map(lambda x: borrowed(stepped, x, everywhere), ends)
    ends = shared(select(stepped, ends, jax.lax.stop_gradient(stand_ins)))
    if plan.throw:
        return between(model, *ends)
    # The last step before a failure may have no finite fit, and zero times that is NaN.
    finite = between(*jax.lax.stop_gradient((model, *ends))).finite
    still = jax.lax.stop_gradient(ends[0])
    return between(model, *select(finite, ends, (still, still)))._replace(finite=finite)


def _retaken(
    plan: Plan, model: Model, window: Window, ends: tuple[Moment, Moment], h: Scalar
) -> tuple[Interpolant, Flag]:
    """Take an adaptive step again for its stages, and say whether they have converged."""
    plan = dataclasses.replace(plan, method=extended(plan.method))
    given, (t, y) = (plan.method, plan.method.blocks, model, plan.linear_solver), ends[0]
    stages = evaluate_stages(*given, t, y, h, window, jnp.ones_like(t, bool), True)
    return Interpolant.of(plan, model, Knots.of(stages, t, ends[1])), stages.converged
