"""The tangent and the adjoint of one step: those of its stages, its correction and its duration."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.model import Model, Varied
from .._core.vector import Scalar, Vector, add, sum_of
from .._methods.adjoint_error import AdjointError, pull_with_error
from .._methods.stage_derivatives import Seeds, pull_stages, push_stages, through_offsets
from .._methods.stages import Step
from .._relaxation.correction import Pushed
from .duration import duration_partials
from .plan import Plan, Saved, Wanted
from .row import Row


class Tangent(NamedTuple):
    new: Saved
    rho: Scalar
    stages: list[Vector]
    """`Δ_i`."""
    error: Vector | None


def tangent_step(
    plan: Plan,
    model: Model,
    step: Step,
    row: Row,
    delta: Vector,
    t_dot: Scalar,
    h_dot: Scalar,
    p_dot: Varied,
    sources: list[Vector] | None,
) -> Tangent:
    """Push the tangents of `y`, `t`, `h` and the parameters through a step."""
    changes = delta, t_dot, h_dot, p_dot
    dot = push_stages(model, plan.linear_solver, step.stages, *changes, sources, plan.audits)
    new = plan.correction.push(model, step, row.record, dot)
    per_rho, per_h = duration_partials(plan, row)
    new_t_dot = t_dot + (per_rho * new.rho + per_h * h_dot)
    return Tangent(Saved(new.y, new_t_dot, new.gamma), new.rho, dot.values, dot.error)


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
    sources: list[Vector] | None,
    earlier_error: Vector | None,
) -> Adjoint:
    """Pull the cotangents of `y⁺`, `t⁺` and `γ` back through a step."""
    stages, varied, (lam, tau, gamma_bar) = step.stages, model.varied(wanted.parameters), incoming
    per_rho, per_h = duration_partials(plan, row)
    rho_bar = (per_rho * tau).astype(lam.dtype)  # -xi_star
    bar = plan.correction.pull(model, step, row.record, Pushed(lam, gamma_bar, rho_bar), varied)
    pull = functools.partial(pull_stages, model, plan.linear_solver, stages, varied=varied)
    seeds = Seeds.of(stages, bar, sources)
    if plan.audits:
        pulled, error = pull_with_error(model, pull, stages, seeds, lam, earlier_error)
    else:
        pulled, error = pull(plan.schedule.step_blocks, seeds), None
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
