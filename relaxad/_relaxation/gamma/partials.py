"""The partial derivatives of `r` at its root, which both derivative sweeps use.

With `y⁺ = y + γd` (Bencomo and Chan, section 2.2.1):

    ∂r/∂γ   = ∇η(y⁺)·d - e
    ∂r/∂y   = ∇η(y⁺) - ∇η(y)
    ∂r/∂F_i = γ h b_i (∇η(y⁺) - ∇η(Y_i))
    ∂r/∂Y_i = -γ h b_i ∇²η(Y_i) F_i          (F_i held fixed)

A conserved entropy has `e = 0`, which drops every term in `Y_i`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._backends.constructs.control_flow import branch
from ..._core import roundoff
from ..._core.implicit_function import implicit_function
from ..._core.model import Model, Varied
from ..._core.vector import (
    Flag,
    Scalar,
    Tree,
    Vector,
    add,
    masked,
    scaled,
    sum_of,
    total,
    zeros_like,
)
from ..._methods.stages import Stages, Step
from ..correction import Record
from ..leaks import Leak
from ..quadrature import change_by_quadrature


class Partials(NamedTuple):
    """The partial derivatives of `r`: in `γ`, in `y`, in the slopes, and in the rest."""

    gamma: Scalar
    y: Vector
    slopes: dict[int, Vector]
    """`∂r/∂F_i / (γ h b_i)`, for the stages with a weight."""
    push: Callable[[list[Vector], Varied], Scalar]
    """`Σ (∂r/∂Y_i)·Δ_i + (∂r/∂p)·ṗ`, where `p` are the entropy's parameters."""
    pull: Callable[[Scalar, Varied], tuple[list[Vector], Varied]]
    """`μ ∂r/∂Y_i`, and `μ ∂r/∂p` for the given parameters."""


def production(model: Model, stages: Stages, values: list[Vector]) -> Scalar:
    """`e = h Σ b_i ∇η(Y_i)·F_i`."""
    return _weighted_dots(stages, _stage_gradients(model, stages, values))


def _stage_gradients(model: Model, stages: Stages, values: list[Vector]) -> dict[int, Vector]:
    return {i: model.gradient(values[i]) for i, b in enumerate(stages.method.b) if b}


def _weighted_dots(stages: Stages, vectors: dict[int, Vector]) -> Scalar:
    """`h Σ b_i v_i·F_i`, in one reduction."""
    b = stages.method.b
    terms = [b[i] * v.times(stages.slope(i)) for i, v in vectors.items()]
    return stages.h * total(terms)


def divide(numerator: Scalar, dr_dgamma: Scalar, relaxed: Flag) -> Scalar:
    """The quotient for a relaxed step, and zero for any other."""
    denominator = jnp.where(relaxed, dr_dgamma, 1)
    # The derivative of a quotient squares the denominator, which could underflow.
    unit = 1 / jax.lax.stop_gradient(denominator)
    return jnp.where(relaxed, (numerator * unit) / (denominator * unit), 0)


def partials(
    model: Model, step: Step, record: Record, conserved: bool, quadratic: bool
) -> Partials:
    """Linearize `r` at the root of a step."""
    stages, d, gamma, ill_conditioned = step.stages, step.d, record.gamma, record.ill_conditioned
    y, h, move = stages.y, stages.h, gamma * d
    weighted = [i for i, b in enumerate(stages.method.b) if b]
    new_gradient = model.gradient(y + move)

    if conserved:
        slopes = dict.fromkeys(weighted, new_gradient)
        dr_dgamma = model.gradient(move).dot(d) / 2 if quadratic else new_gradient.dot(d)
    else:
        if quadratic:
            # A linear gradient's change is the gradient of the change, so nothing cancels.
            slopes = {i: model.gradient(add(move, scaled(-h, stages.offset(i)))) for i in weighted}
        else:
            gradients = _stage_gradients(model, stages, stages.values)
            slopes = {i: new_gradient - gradient for i, gradient in gradients.items()}
        dr_dgamma = _weighted_dots(stages, slopes)

    def residual(values: list[Vector], varied: Varied) -> Scalar:
        """`r`, less the change of entropy in an ill-conditioned step."""
        moved = model.at(varied)
        if quadratic:
            change = moved.gradient(y + 0.5 * move).dot(move)
        else:
            change = jnp.where(ill_conditioned, 0, moved.entropy(y + move) - moved.entropy(y))
        return change if conserved else change - gamma * production(moved, stages, values)

    def change_if_ill_conditioned(varied: Varied) -> Scalar:
        return jnp.where(
            ill_conditioned, change_by_quadrature(model.at(varied).gradient, y, move), 0
        )

    def plus_quadrature(term: Tree, varied: Varied, more: Callable[[], Tree]) -> Tree:
        if quadratic or not model.read_by_laws(varied):
            return term
        return branch(ill_conditioned, lambda: sum_of(term, more()), term)

    def push(deltas: list[Vector], p_dot: Varied) -> Scalar:
        varied = model.varied(p_dot)
        _, r_dot = jax.jvp(residual, (stages.values[: len(deltas)], varied), (deltas, p_dot))
        return plus_quadrature(
            r_dot, varied, lambda: jax.jvp(change_if_ill_conditioned, (varied,), (p_dot,))[1]
        )

    def pull(mu: Scalar, varied: Varied) -> tuple[list[Vector], Varied]:
        stage_bars, p_bar = jax.vjp(residual, stages.values, varied)[1](mu)
        return stage_bars, plus_quadrature(
            p_bar, varied, lambda: jax.vjp(change_if_ill_conditioned, varied)[1](mu)[0]
        )

    if quadratic:
        dr_dy = model.gradient(move)
    else:
        dr_dy = new_gradient - model.gradient(y)
        lost = functools.partial(_lost_digits, *jax.lax.stop_gradient((model, y, move, dr_dy)))
        dr_dy += branch(ill_conditioned, lambda: masked(ill_conditioned, lost()), zeros_like(dr_dy))
    return Partials(dr_dgamma, dr_dy, slopes, push, pull)


def _lost_digits(model: Model, y: Vector, move: Vector, change: Vector) -> Vector:
    """The digits that rounding took from `change = ∇η(y + move) - ∇η(y)`, by a Hessian product."""
    gradient, hessian_product = jax.vjp(model.gradient, y + 0.5 * move)
    (estimate,) = hessian_product(move)
    noise = roundoff.GRADIENT_NOISE(y) * abs(gradient)
    return (estimate - change).map(lambda x, most: jnp.where(abs(x) <= most, x, 0), noise)


def with_implicit_derivative(
    model: Model, step: Step, record: Record, conserved: bool, leak: Leak | None
) -> Scalar:
    """Give `γ` the derivative that `r(γ) = 0` implies."""

    def residual(gamma: Scalar, given: tuple) -> Scalar:
        model, y, d, e, _ = given
        return model.entropy(y + gamma * d) - model.entropy(y) - gamma * e

    def solve(gamma: Scalar, given: tuple, rhs: Scalar) -> Scalar:
        model, y, d, e, relaxed = given
        return divide(rhs, model.gradient(y + gamma * d).dot(d) - e, relaxed)

    stages = step.stages
    e = jnp.zeros_like(stages.h) if conserved else production(model, stages, stages.values)
    e = e if leak is None else stages.h * leak.rates()[0]
    given = (model, stages.y, step.d, e, record.relaxed)
    return implicit_function(residual, solve, record.gamma, given)
