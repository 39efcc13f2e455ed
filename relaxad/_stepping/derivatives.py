"""The tangent and the adjoint of one step: those of its stages, its correction and its duration."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.model import Model, Varied
from .._core.vector import Flag, Scalar, Vector, add, sum_of
from .._methods.adjoint_error import AdjointError, pull_with_error
from .._methods.stage_derivatives import (
    Seeds,
    StepTangents,
    pull_stages,
    push_stages,
    through_offsets,
)
from .._methods.stages import Factors, Step
from .._relaxation.correction import Pushed
from .duration import duration_partials
from .march import March
from .plan import Inputs, Plan, Saved, Wanted
from .row import Place, Row
from .step import take_step


class Tangent(NamedTuple):
    new: Saved
    rho: Scalar
    stages: StepTangents


class Changes(NamedTuple):
    """The tangents of what a step starts from."""

    y: Vector
    t: Scalar
    h: Scalar
    parameters: Varied


def take_with_tangents(
    plan: Plan,
    inputs: Inputs,
    march: March,
    place: Place,
    active: Flag,
    changes: Changes,
    slope_dot: Vector | None,
    sources: list[Vector] | None,
    factors: Factors | None,
) -> tuple[Step, StepTangents]:
    """`slope_dot` is the tangent of the march's slope."""
    model, every_stage = inputs.model, plan.adaptive
    if not plan.schedule.is_plain or sources is not None:
        step = take_step(plan, inputs, place, march.y, active, every_stage, factors=factors)
        dot = push_stages(model, plan.linear_solver, step.stages, *changes, sources, every_stage)
        return step, dot

    # The recurrence of `push_stages`, but one call of `f` gives a slope and its tangent.
    def stages(at: Changes, first_slope: Vector | None) -> tuple[tuple, Step]:
        moved = inputs._replace(model=model.at(at.parameters))
        where = place._replace(t=at.t, h=at.h)
        step = take_step(plan, moved, where, at.y, active, every_stage, first_slope)
        error = step.error if every_stage else None
        return (step.stages.values, step.stages.parts[0], step.slope, error), step

    point = Changes(march.y, place.t, place.h, model.varied(changes.parameters))
    _, dots, step = jax.jvp(stages, (point, march.slope), (changes, slope_dot), has_aux=True)
    return step, StepTangents(changes.y, changes.h, changes.parameters, *dots)


def tangent_step(
    plan: Plan, model: Model, step: Step, row: Row, dot: StepTangents, t_dot: Scalar
) -> Tangent:
    """From the tangents of a step's stages to those of its results."""
    used = dot.without_spare_stages(plan.schedule.step_stages)
    new = plan.correction.push(model, step, row.record, used)
    per_rho, per_h = duration_partials(plan, row)
    new_t_dot = t_dot + (per_rho * new.rho + per_h * dot.h)
    return Tangent(Saved(new.y, new_t_dot, new.gamma), new.rho, dot)


class Adjoint(NamedTuple):
    lam: Vector
    tau: Scalar
    h_bar: Scalar
    p_bar: Varied
    stages: list[Vector]
    """`Λ_i`."""
    error: AdjointError | None


def adjoint_step(
    plan: Plan,
    model: Model,
    step: Step,
    row: Row,
    incoming: Saved,
    wanted: Wanted,
    more: Seeds | None,
    audited: tuple[Vector, Vector] | None,
) -> Adjoint:
    """Pull the cotangents of `y⁺`, `t⁺` and `γ` back through a step, and `more` of its stages.

    An audit gives the `λ` whose error to find, and the error that this has so far.
    """
    stages, varied, (lam, tau, gamma_bar) = step.stages, model.varied(wanted.parameters), incoming
    per_rho, per_h = duration_partials(plan, row)
    rho_bar = (per_rho * tau).astype(lam.dtype)  # -xi_star
    bar = plan.correction.pull(model, step, row.record, Pushed(lam, gamma_bar, rho_bar), varied)
    pull = functools.partial(pull_stages, model, plan.linear_solver, stages, varied=varied)
    seeds = Seeds.of(stages, bar, more)
    blocks = plan.schedule.blocks if plan.interpolates else plan.schedule.step_blocks
    if audited is None:
        pulled, error = pull(blocks, seeds), None
    else:
        pulled, error = pull_with_error(model, pull, stages, blocks, seeds, *audited)
    lambdas, t_bars, p_bar = pulled

    def from_state() -> Scalar:
        return bar.h() + through_offsets(stages, lambdas)

    # h̄ = Σ a_ji F_i·Λ_j + Σ c_i (∂f/∂t)_i·w_i.  In the last step, dt h̄ is xi_star.
    h_bar = per_h * tau
    if wanted.dt:
        h_bar += from_state()
    else:
        h_bar += plan.correction.pace.if_any(row.lands, from_state, jnp.zeros_like(stages.h))
    nodes, t_bars = jax.tree.leaves(stages.nodes), jax.tree.leaves(t_bars)
    h_bar += sum(c * t_bar for c, t_bar in zip(nodes, t_bars, strict=False))
    p_bar = sum_of(p_bar, bar.parameters)
    return Adjoint(add(bar.y, *lambdas), tau + sum(t_bars), h_bar, p_bar, lambdas, error)
