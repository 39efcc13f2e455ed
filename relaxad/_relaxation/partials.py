"""The partial derivatives of `r` at its root, which both derivative sweeps use.

With `y⁺ = y + γd` (Bencomo and Chan, section 2.2.1):

    ∂r/∂γ   = ∇η(y⁺)·d - e
    ∂r/∂y   = ∇η(y⁺) - ∇η(y)
    ∂r/∂F_i = γ h b_i (∇η(y⁺) - ∇η(Y_i))
    ∂r/∂Y_i = -γ h b_i ∇²η(Y_i) F_i          (F_i held fixed)

A conserved entropy has `e = 0`, which drops every term in `Y_i`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._methods.stages import Stages
from .._model import Model, Varied
from .._vector import Flag, Scalar, Vector, add, masked, scaled, zeros_like


class Partials(NamedTuple):
    gamma: Scalar
    y: Vector
    slopes: dict[int, Vector]
    """`∂r/∂F_i / (γ h b_i)`, for the stages with a weight."""
    residual: Callable[[list[Vector], Varied], Scalar]
    """`r` as a function of the stages `Y_i` and the entropy's parameters, all else held fixed."""


def production(model: Model, stages: Stages, values: list[Vector]) -> Scalar:
    """`e = h Σ b_i ∇η(Y_i)·F_i`."""
    return _weighted_dots(stages, _stage_gradients(model, stages, values))


def _stage_gradients(model: Model, stages: Stages, values: list[Vector]) -> dict[int, Vector]:
    weighted = [i for i, b in enumerate(stages.schedule.b) if b]
    return dict(zip(weighted, model.gradients([values[i] for i in weighted]), strict=True))


def _weighted_dots(stages: Stages, vectors: dict[int, Vector]) -> Scalar:
    """`h Σ b_i v_i·F_i`, in one reduction."""
    b = stages.schedule.b
    terms = [b[i] * v.map(jnp.multiply, stages.slope(i)) for i, v in vectors.items()]
    return stages.h * add(*terms).sum()


def divide(numerator: Scalar, dr_dgamma: Scalar, relaxed: Flag) -> Scalar:
    """The quotient for a relaxed step, and zero for any other."""
    denominator = jnp.where(relaxed, dr_dgamma, 1)
    # The derivative of a quotient squares the denominator, which could underflow.
    unit = 1 / jax.lax.stop_gradient(denominator)
    return jnp.where(relaxed, (numerator * unit) / (denominator * unit), 0)


def partials(
    model: Model,
    stages: Stages,
    d: Vector,
    gamma: Scalar,
    delicate: Flag,
    conserved: bool,
    quadratic: bool,
) -> Partials:
    y, h, move = stages.y, stages.h, gamma * d
    weighted = [i for i, b in enumerate(stages.schedule.b) if b]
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
        moved = model.at(varied)
        change = moved.entropy(y + move) - moved.entropy(y)
        return change if conserved else change - gamma * production(moved, stages, values)

    if quadratic:
        dr_dy = model.gradient(move)
    else:
        dr_dy = new_gradient - model.gradient(y)
        dr_dy += _lost_digits(*jax.lax.stop_gradient((model, y, move, dr_dy)), delicate)
    return Partials(dr_dgamma, dr_dy, slopes, residual)


def _lost_digits(model: Model, y: Vector, move: Vector, change: Vector, delicate: Flag) -> Vector:
    """What rounding took from `change = ∇η(y + move) - ∇η(y)`, where a Hessian product knows."""

    def recover() -> Vector:
        gradient, hessian_product = jax.vjp(model.gradient, y + 0.5 * move)
        (estimate,) = hessian_product(move)
        noise = 2 * y.eps * abs(gradient)
        lost = (estimate - change).map(lambda x, most: jnp.where(abs(x) <= most, x, 0), noise)
        return masked(delicate, lost)

    return jax.lax.cond(delicate.any(), recover, lambda: zeros_like(change))
