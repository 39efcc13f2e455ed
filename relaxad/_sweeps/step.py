"""One step, `y⁺ = y + γd`, with its tangent and its adjoint.

RK, IDT, RRK, the last step and the frozen linearizations differ only in the values passed.
Symbols follow Bencomo and Chan: `rho` is the tangent of `γ` at fixed `h`, and `xi` its adjoint.
`docs/scheme.md` derives the rules.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._fusion import computed_once, stage_computed_once, total
from .._methods.linear import StageSystem
from .._methods.stages import Stages, evaluate_stages, stage_sum, weighted_sum
from .._model import Model, Varied
from .._relaxation.partials import Partials, divide, partials
from .._relaxation.relax import Relaxation, relax, unrelaxed, with_implicit_derivative
from .._results import Status, first_failure
from .._vector import Flag, Scalar, Vector, add, combine, masked, scaled, zeros_like
from .members import only_from
from .plan import Kind, Plan, Row, Saved, Wanted


class Step(NamedTuple):
    stages: Stages
    slope: Vector
    """`Σ b_i F_i`, which is `d / h`."""
    d: Vector


def step_direction(
    plan: Plan, model: Model, t: Scalar, y: Vector, h: Scalar, active: Flag, with_error: bool
) -> Step:
    blocks = plan.schedule.blocks if with_error else plan.schedule.step_blocks
    stages = evaluate_stages(
        plan.schedule, blocks, model, plan.linear_solver, t, y, h, active, plan.differentiable
    )
    slope = stage_computed_once(stages.weighted(plan.schedule.b))
    return Step(stages, slope, stages.h * slope)


def take_step(
    plan: Plan, model: Model, t: Scalar, y: Vector, h: Scalar, active: Flag, lands: Flag
) -> tuple[Step, Relaxation]:
    step = step_direction(plan, model, t, y, h, active, with_error=plan.adaptive)
    finite, converged = jnp.isfinite((y + step.d).sum()), step.stages.converged
    if plan.relaxer is None:
        relaxation = unrelaxed(step.stages.h)
    else:
        given = (plan.relaxer, model, step.stages, step.d)
        relaxation = relax(*given, active & finite & converged, lands)
        if plan.differentiable and plan.varies_gamma:
            relaxation = relaxation._replace(gamma=with_implicit_derivative(*given, relaxation))
    status = first_failure(
        (~converged, Status.stage_not_converged),
        (~finite, Status.nonfinite_state),
        otherwise=relaxation.status,
    )
    return step, relaxation._replace(status=status)


class _Linearized(NamedTuple):
    """How a step depends on `γ`. Its state moves by `γh`, and so may its time."""

    r: Partials | None
    relaxed: Flag
    """Does `γh` follow the root of `r`? If not, it is proportional to `h`."""
    time_follows_gamma: Flag
    time_per_h: Scalar


def _linearize(plan: Plan, model: Model, step: Step, row: Row) -> _Linearized:
    r, relaxed = None, row.relaxed & plan.varies_gamma
    if plan.relaxer is not None and plan.varies_gamma:
        flags = plan.relaxer.conserved, plan.relaxer.quadratic
        r = partials(model, step.stages, step.d, row.gamma, row.delicate, *flags)
    stretches = row.is_a(Kind.regular) & plan.stretches_time
    follows = stretches & relaxed & (plan.linearization == "proper")
    rate = row.gamma if plan.linearization == "proper" else jax.lax.stop_gradient(row.gamma)
    return _Linearized(r, relaxed, follows, jnp.where(follows, 0, jnp.where(stretches, rate, 1)))


def _entry(vectors: list[Vector] | None, i: int) -> Vector | None:
    return None if vectors is None else vectors[i]


class Tangent(NamedTuple):
    new: Saved
    rho: Scalar
    stages: list[Vector]
    """`Δ_i`."""


def tangent_step(
    plan: Plan,
    model: Model,
    step: Step,
    row: Row,
    delta: Vector,
    t_dot: Scalar,
    h_dot: Scalar,
    p_dot: Varied,
    sources: list[Vector] | None = None,
) -> Tangent:
    """Push the tangents of `y`, `t`, `h` and the parameters through a step."""
    stages, schedule, h, gamma = step.stages, plan.schedule, step.stages.h, row.gamma
    varied = {i: model.parameters[i] for i in p_dot}

    def push(part: int, i: int, stage_dot: Vector) -> Vector:
        """`Ḟ_i = J_i Δ_i + (∂f/∂t)_i (ṫ + c_i ḣ) + (∂f/∂p)_i ṗ`."""
        _, slope_dot = jax.jvp(
            lambda t, y, p: model.at(p).slope(part, t, y),
            (stages.times[i], stages.values[i], varied),
            (t_dot + schedule.c[i] * h_dot, stage_dot, p_dot),
        )
        return stage_computed_once(slope_dot)

    # Δ_i = δ + h Σ a_ij Ḟ_j + ḣ Σ a_ij F_j + W_i.  In the last step, ḣ = -rho_star dt.
    def stage_tangent(i: int) -> Vector:
        from_slopes = scaled(h, stage_sum(schedule, i, slope_dots))
        return add(delta, from_slopes, scaled(h_dot, stages.offset(i)), _entry(sources, i))

    deltas: list[Vector] = []
    slope_dots: list[list[Vector]] = [[] for _ in schedule.matrices]
    for block in schedule.step_blocks:
        new = stage_computed_once([stage_tangent(i) for i in block.stages])
        pushed = [push(0, i, known) for i, known in zip(block.stages, new, strict=True)]
        if block.a is None:
            slope_dots[0] += pushed
        else:
            assert plan.linear_solver is not None
            system = StageSystem(model, plan.linear_solver, block.a)
            slope_dots[0] += system.solve(stages.point(block), pushed)
            new = [stage_tangent(i) for i in block.stages]
        deltas += new
        for part in range(1, len(slope_dots)):
            slope_dots[part] += [push(part, i, deltas[i]) for i in block.stages]

    r, relaxed, time_follows_gamma, time_per_h = _linearize(plan, model, step, row)
    rho = jnp.zeros_like(gamma)
    if r is not None:
        # rho = ∇_y γ·δ + ∇_Y γ·Δ + ∇_p γ·ṗ, each gradient being -(∂r/∂·) / (∂r/∂γ).
        terms = [
            schedule.b[i] * dr.map(jnp.multiply, add(*(part[i] for part in slope_dots)))
            for i, dr in r.slopes.items()
        ]
        r_dot = total([r.y.map(jnp.multiply, delta), (gamma * h) * add(*terms)])
        r_dot += r.push(deltas, p_dot)
        rho = computed_once(-divide(r_dot, r.gamma, relaxed))

    # δ⁺ = δ + γ h Σ b_i Ḟ_i + rho d.  A relaxed γh has no other tangent: γ absorbs that of h.
    stretch_dot = jnp.where(relaxed, rho * h, gamma * h_dot)
    new_delta = (
        delta + (gamma * h) * weighted_sum(schedule.b, slope_dots) + stretch_dot * step.slope
    )
    new_t_dot = t_dot + jnp.where(time_follows_gamma, rho * row.h, time_per_h * h_dot)
    gamma_dot = (rho - divide(gamma * h_dot, row.h, relaxed)).astype(gamma.dtype)
    return Tangent(Saved(new_delta, new_t_dot, gamma_dot), rho, deltas)


class Adjoint(NamedTuple):
    lam: Vector
    tau: Scalar
    h_bar: Scalar
    p_bar: Varied
    xi: Scalar
    stages: list[Vector]
    """`Λ_i`."""


def adjoint_step(
    plan: Plan,
    model: Model,
    step: Step,
    row: Row,
    incoming: Saved,
    wanted: Wanted,
    sources: list[Vector] | None = None,
) -> Adjoint:
    """Pull the cotangents of `y⁺`, `t⁺` and `γ` back through a step."""
    stages, schedule, h, gamma = step.stages, plan.schedule, step.stages.h, row.gamma
    lam, tau, gamma_bar = incoming
    varied = {i: model.parameters[i] for i in wanted.parameters}
    r, relaxed, time_follows_gamma, time_per_h = _linearize(plan, model, step, row)

    along = step.slope.dot(lam)
    xi = h * along  # xi = d·λ
    xi_star = jnp.where(time_follows_gamma, -row.h * tau, 0).astype(xi.dtype)  # xi_star = -h τ
    h_bar = time_per_h * tau + jnp.where(relaxed, 0, gamma * along)
    h_bar -= divide(gamma * gamma_bar, row.h, relaxed)
    p_bars: list[Varied] = []
    mu, curved = jnp.zeros_like(xi), None
    if r is not None:
        # μ ∂r/∂· = (xi - xi_star) ∇γ
        mu = computed_once(-divide(xi - xi_star + gamma_bar, r.gamma, relaxed))
        # -μ γ h b_i ∇²η(Y_i) F_i, and μ ∂r/∂p. An entropy may lack a Hessian where it is at rest.
        curved, p_bar = r.pull(mu, varied)
        curved = None if plan.relaxer and plan.relaxer.conserved else masked(relaxed, curved)
        p_bars.append(only_from(relaxed, p_bar, model.spans))

    count = schedule.step_blocks[-1].stages.stop
    stage_bars: list[Vector | None] = [None] * count
    t_bars: list[Scalar] = [jnp.zeros_like(tau)] * count

    def slope_bar(part: int, i: int) -> Vector:
        """`w_i = h [γ b_i (λ + μ (∇η(y⁺) - ∇η(Y_i))) + Σ_j a_ji Λ_j]`, over the `Λ_j` so far."""
        w = combine([a[i] for a in schedule.matrices[part]], stage_bars)
        if schedule.b[i]:
            w = add((gamma * schedule.b[i]) * add(lam, r and mu * r.slopes[i]), w)
        return zeros_like(lam) if w is None else stage_computed_once(h * w)

    def pull(part: int, i: int, w: Vector) -> None:
        """`Λ_i += J_iᵀ w_i`, and the same for time and parameters."""
        _, pull_back = jax.vjp(
            lambda t, y, p: model.at(p).slope(part, t, y), stages.times[i], stages.values[i], varied
        )
        t_bar, y_bar, p_bar = pull_back(w)
        stage_bars[i] = stage_computed_once(add(y_bar, stage_bars[i]))
        t_bars[i] += t_bar
        p_bars.append(p_bar)

    for block in reversed(schedule.step_blocks):
        for i in block.stages:
            stage_bars[i] = combine([1.0, 1.0], [_entry(curved, i), _entry(sources, i)])
        for part in range(1, len(schedule.matrices)):
            for i in reversed(block.stages):
                pull(part, i, slope_bar(part, i))
        weights = [slope_bar(0, i) for i in block.stages]
        if block.a is not None:
            assert plan.linear_solver is not None
            system = StageSystem(model, plan.linear_solver, block.a)
            weights = system.solve(stages.point(block), weights, transpose=True)
        for i, w in zip(block.stages, weights, strict=True):
            pull(0, i, w)

    lambdas = [bar for bar in stage_bars if bar is not None]

    def through_stages() -> Scalar:
        offsets = map(stages.offset, range(count))
        terms = [k.map(jnp.multiply, bar) for k, bar in zip(offsets, lambdas, strict=True) if k]
        return total(terms) if terms else jnp.zeros_like(xi)

    # h̄ = Σ a_ji F_i·Λ_j + Σ c_i (∂f/∂t)_i·w_i.  In the last step, dt h̄ is xi_star.
    if wanted.dt:
        h_bar += through_stages()
    else:
        h_bar += jax.lax.cond(row.lands.any(), through_stages, lambda: jnp.zeros_like(xi))
    h_bar += sum(c * t_bar for c, t_bar in zip(schedule.c, t_bars, strict=False))
    return Adjoint(
        lam=add(lam, *lambdas, r and mu * r.y),
        tau=tau + sum(t_bars),
        h_bar=h_bar,
        p_bar=jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *p_bars),
        xi=xi,
        stages=lambdas,
    )
