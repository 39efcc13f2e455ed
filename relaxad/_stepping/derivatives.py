"""The tangent and the adjoint of one step: those of its stages, its correction and its duration."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .._backends.constructs.control_flow import branch
from .._core.model import Model, added
from .._core.vector import Moment, Scalar, Vector, add, sum_of, zeros_like
from .._methods.stage_adjoint import pull_stages, through_offsets
from .._methods.stage_derivatives import Pull, Pulled, Seeds, StepTangents
from .._methods.stage_tangents import push_stages
from .._methods.stages import Step
from .._methods.tableau import Block
from .._relaxation.correction import Pushed
from .candidate import Stop
from .linearized import Adjoint, Changes, Cotangents, Tangent
from .operands import Saved
from .plan import Plan, Problem, Replay
from .row import Row
from .state import State
from .step import take_step


def take_with_tangents(
    problem: Problem,
    state: State,
    stop: Stop,
    changes: Changes,
    slope_dot: Vector | None,
    sources: list[Vector] | None,
) -> tuple[Step, StepTangents]:
    """Evaluate the stages and their tangents. `slope_dot` is the tangent of the state's slope."""
    plan, inputs, _ = problem
    model, place, every_stage = inputs.model, stop.place(state), plan.adaptive
    if not plan.method.is_plain or sources is not None:
        step = take_step(
            plan, inputs, place, state.y, stop.active, every_stage, None, state.factors
        )
        dot = push_stages(model, plan.linear_solver, step.stages, *changes, sources, every_stage)
        return step, dot

    # The recurrence of `push_stages`, but one call of `f` gives a slope and its tangent.
    def stages(at: Changes, first_slope: Vector | None) -> tuple[tuple, Step]:
        moved = inputs._replace(model=model.at(at.parameters))
        where = place._replace(t=at.t, h=at.h)
        step = take_step(plan, moved, where, at.y, stop.active, every_stage, first_slope)
        error = step.error if every_stage else None
        return (step.stages.values, step.stages.parts[0], step.slope, error), step

    point = Changes(state.y, place.t, place.h, model.varied(changes.parameters))
    _, dots, step = jax.jvp(stages, (point, state.slope), (changes, slope_dot), has_aux=True)
    return step, StepTangents(changes.y, changes.h, changes.parameters, *dots)


def tangent_step(
    plan: Plan, model: Model, step: Step, row: Row, dot: StepTangents, t_dot: Scalar
) -> Tangent:
    """From the tangents of a step's stages to those of its end."""
    used = dot.without_spare_stages(plan.method.step_stages)
    new = plan.correction.push(model, step, row.record, used)
    per_rho, per_h = plan.timing.partials(row)
    end = Saved(new.y, t_dot + (per_rho * new.rho + per_h * dot.h), new.gamma)
    return Tangent(t_dot, dot, new.rho, end, Moment(end.t, end.y), end)


def adjoint_step(
    at: Replay,
    bar: Cotangents,
    through_stages: Callable[[Pull, tuple[Block, ...], Seeds], tuple[Pulled, Any]],
) -> Adjoint:
    """Pull the cotangents of `y⁺`, `t⁺` and `γ` back through a step.

    `through_stages` applies the pull through the stages, and may estimate its error.
    """
    (plan, inputs, _), wanted, step, row = at
    model, stages, (lam, tau, gamma_bar) = inputs.model, step.stages, bar.end
    per_rho, per_h = plan.timing.partials(row)
    rho_bar = (per_rho * tau).astype(lam.dtype)  # -xi_star
    own = plan.correction.pull(model, step, row.record, Pushed(lam, gamma_bar, rho_bar), at.varied)

    varied = {i: x for i, x in at.varied.items() if i not in at.tables}
    pull = functools.partial(
        pull_stages, model, plan.linear_solver, stages, varied=varied, tables=at.tables
    )
    blocks = plan.method.tested_blocks if plan.saving.interpolates else plan.method.step_blocks
    extension, seeds = _through_extension(at, pull, Seeds.of(stages, own, bar.stages))
    (lambdas, t_bars, p_bar, patches), error = through_stages(pull, blocks, seeds)
    lambdas, t_bars = lambdas + extension.values, t_bars + extension.times
    p_bar = added(p_bar, extension.parameters)

    def from_state() -> Scalar:
        return own.h() + through_offsets(stages, lambdas)

    # h̄ = Σ a_ji F_i·Λ_j + Σ c_i (∂f/∂t)_i·w_i.  In the last step, dt h̄ is xi_star.
    h_bar = per_h * tau
    h_bar += from_state() if wanted.dt else branch(row.lands, from_state, zeros_like(stages.h))
    nodes, t_bars = jax.tree.leaves(stages.nodes), jax.tree.leaves(t_bars)
    h_bar += sum(c * t_bar for c, t_bar in zip(nodes, t_bars, strict=False))
    tau, lam = sum_of(Moment(tau + sum(t_bars), add(own.y, *lambdas)), bar.start)
    return Adjoint(
        lam, tau, h_bar, added(p_bar, own.parameters), patches + extension.patches, lambdas, error
    )


def _through_extension(at: Replay, pull: Pull, seeds: Seeds) -> tuple[Pulled, Seeds]:
    """Pull the stages that serve only the saves within a step, and seed the others with that.

    A step without saves skips them, and the audit never sees them.
    """
    blocks = at.problem.plan.method.extension_blocks
    if not blocks or at.row.saves is None:
        return Pulled([], [], {}, []), seeds
    pull_them = jax.jit(lambda: pull(blocks, seeds), inline=True)  # So that it is traced once.
    pulled = branch(at.row.saves > 0, pull_them, zeros_like(jax.eval_shape(pull_them)))
    return pulled, seeds._replace(values=[*seeds.values[: -len(pulled.values)], *pulled.values])
