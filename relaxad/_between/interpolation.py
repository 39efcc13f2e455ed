"""The states at many times, at the cost of a few calls of `f` for each step that has any."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.members import borrowed, gather
from .._core.model import Model
from .._core.occasional import Moment
from .._core.vector import Flag, Scalar, Vector, add, select
from .._relaxation.correction import Correction
from .._relaxation.gamma.relaxer import Relaxer
from .._relaxation.projection.projector import Projector
from .._stepping.events.sides import guard, sides_between
from .._stepping.pieces import window_between
from .._stepping.plan import Inputs, Plan, Queries
from .._sweeps.stand_ins import with_healthy_stand_ins
from .._xla.barriers import computed_once
from .level import Level, fit_law, onto_level
from .nodes import Indices, Nodes
from .polynomial import Curve, fit, of_steps
from .system import System

TIMES_PER_STEP = 8
"""With this many, each step is fitted once. With fewer, each time has its own fit."""
FEWEST_STEPS = 8


def serves(plan: Plan) -> bool:
    """A stiff `f` would magnify the polynomial's errors, and several laws need a projection."""
    laws = plan.correction.laws if isinstance(plan.correction, Projector) else ()
    is_scalar = all(law.is_scalar for law in laws)
    return not plan.schedule.implicit and len(laws) <= 1 and is_scalar


def _is_conserved(correction: Correction) -> bool:
    if isinstance(correction, Projector):
        return correction.laws[0].conserved
    return isinstance(correction, Relaxer) and correction.search.conserved


def _degree(plan: Plan) -> int:
    """A local error of the method's global order keeps that. A tolerance needs one order more."""
    return max(plan.schedule.order - (not plan.adaptive), 3)


class _Fitted(NamedTuple):
    curve: Curve
    law: tuple[Level, Curve] | None
    finite: Flag


class _Sampled(NamedTuple):
    y: Vector
    law: tuple[Level, Scalar] | None
    """With what it should have gained since the start of the step."""
    finite: Flag

    @classmethod
    def of(cls, fitted: _Fitted, step: Indices | None, t: Scalar) -> "_Sampled":
        curve, law, finite = fitted
        finite, start = of_steps((finite, curve.start.t), step)
        t = jnp.where(finite, t, start)
        gained = law and (of_steps(law[0], step), law[1].at(step, t).leaves[0])
        return cls(curve.at(step, t), gained, finite)


def interpolate(plan: Plan, inputs: Inputs, nodes: Nodes, queries: Queries) -> tuple[Vector, Flag]:
    """The states, or their `plan.time_order`-th derivatives in time, and which are sound."""
    if plan.time_order:
        lower = dataclasses.replace(plan, time_order=plan.time_order - 1)
        inputs = inputs._replace(model=inputs.model.for_forward_mode())
        _, rates, sound = jax.jvp(
            lambda t: interpolate(lower, inputs, nodes, queries._replace(t=t)),
            (queries.t,),
            (jnp.ones_like(queries.t),),
            has_aux=True,
        )
        return rates, sound

    stepped, step = nodes.last > 0, nodes.step_of(inputs, queries)
    system = System.of(_only_where(stepped, inputs), inputs.y0)
    y, law, sound = computed_once(_sample(plan, inputs, system, nodes, step, queries.t))
    if law is not None:
        y, kept = onto_level(system, y, *law, isinstance(plan.correction, Projector))
        sound &= kept
    start = gather(nodes.ends.y, 0 * nodes.last[..., None])
    return select(stepped, system.join(y), start), sound | ~stepped[..., None]


def _only_where(stepped: Flag, inputs: Inputs) -> Model:
    """A member that failed at its start may have no finite `f`. No derivative must see that."""
    model = with_healthy_stand_ins(inputs, stepped).model
    gated = {
        i: jnp.where(stepped.any(), x, jax.lax.stop_gradient(x))
        for i, x in enumerate(model.parameters)
        if jnp.issubdtype(x.dtype, jnp.inexact)
    }
    return model.at(gated)


def _sample(
    plan: Plan, inputs: Inputs, system: System, nodes: Nodes, step: Indices, t: Scalar
) -> _Sampled:
    """The polynomial of each `step` at its time."""
    times, latest = step.shape[-1], step.max(axis=-1, keepdims=True, initial=0)
    rows = min(plan.capacity, math.ceil(times / TIMES_PER_STEP))

    def one_by_one(system: System, nodes: Nodes, t: Scalar) -> _Sampled:
        return _Sampled.of(_fit(plan, inputs, system, nodes, step), None, t)

    def shared(system: System, nodes: Nodes, t: Scalar) -> _Sampled:
        first = jnp.minimum(jnp.arange(rows, dtype=step.dtype), latest)
        return _Sampled.of(computed_once(_fit(plan, inputs, system, nodes, first)), step, t)

    if rows >= plan.capacity:
        return shared(system, nodes, t)
    if rows < FEWEST_STEPS:
        return one_by_one(system, nodes, t)
    # Reverse mode would fill in the intermediate values of the branch that is not taken.
    lean = (lambda branch: branch) if system.model.functions.effects else jax.checkpoint
    return jax.lax.cond((latest < rows).all(), lean(shared), lean(one_by_one), system, nodes, t)


def _fit(plan: Plan, inputs: Inputs, system: System, nodes: Nodes, step: Indices) -> _Fitted:
    t0, short = jax.lax.stop_gradient(inputs.t0[..., None]), nodes.is_short(inputs, step)

    def between(system: System, start: Moment, end: Moment) -> _Fitted:
        window = window_between(plan, t0, *jax.lax.stop_gradient((start.t, end.t)))
        ends = (Moment(t, system.join(y)) for t, y in (start, end))
        sides = sides_between(system.model, *ends) if plan.num_sides else None

        def slope(t: Scalar, y: Vector) -> Vector:
            return system.velocity(guard(sides, window, window.clip(t)), y)

        curve, samples = fit(slope, start, end, short, _degree(plan))
        finite = add(*curve.bends).is_finite()
        if not system.model.functions.laws:
            return _Fitted(curve, None, finite)
        return _Fitted(
            curve, fit_law(system, curve, samples, _is_conserved(plan.correction)), finite
        )

    stepped, everywhere = nodes.last > 0, (True,) * nodes.last.ndim
    ends = tuple(Moment(t, system.split(y)) for t, y in nodes.around(step))
    stand_ins = jax.tree.map(lambda x: borrowed(stepped, x, everywhere), ends)
    ends = computed_once(select(stepped, ends, jax.lax.stop_gradient(stand_ins)))
    if plan.throw:
        return between(system, *ends)
    # The last step before a failure may have no finite fit, and zero times that is NaN.
    finite = between(*jax.lax.stop_gradient((system, *ends))).finite
    still = jax.lax.stop_gradient(ends[0])
    return between(system, *select(finite, ends, (still, still)))._replace(finite=finite)
