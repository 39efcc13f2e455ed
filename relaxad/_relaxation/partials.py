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
    stages: dict[int, Vector]
    """`∂r/∂Y_i / (γ h b_i)`."""
    residual: Callable[[Varied], Scalar]
    """`r` as a function of the entropy's parameters alone."""


def production(model: Model, stages: Stages) -> Scalar:
    """`e = h Σ b_i ∇η(Y_i)·F_i`."""
    terms = [
        b * model.gradient(stages.values[i]).map(jnp.multiply, stages.slope(i))
        for i, b in enumerate(stages.schedule.b)
        if b
    ]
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
    relaxed: Flag,
    delicate: Flag,
    conserved: bool,
    quadratic: bool,
) -> Partials:
    y, h, move = stages.y, stages.h, gamma * d
    weighted = [i for i, b in enumerate(stages.schedule.b) if b]
    new_gradient = model.gradient(y + move)

    def change_since(place: Vector, offset: Vector | None) -> Vector:
        """`∇η(y⁺) - ∇η(place)`, where `place = y + h offset`."""
        if quadratic:
            return model.gradient(add(move, scaled(-h, offset)))
        return new_gradient - model.gradient(place)

    if conserved:
        slopes, curvatures = dict.fromkeys(weighted, new_gradient), {}
        dr_dgamma = model.gradient(move).dot(d) / 2 if quadratic else new_gradient.dot(d)
    else:
        slopes = {i: change_since(stages.values[i], stages.offset(i)) for i in weighted}
        # An entropy such as |y|^1.5 has no Hessian at rest, where no step is relaxed.
        curvatures = {
            i: masked(relaxed, _hessian_product(model, stages.values[i], stages.slope(i))[1])
            for i in weighted
        }
        terms = [
            stages.schedule.b[i] * slopes[i].map(jnp.multiply, stages.slope(i)) for i in slopes
        ]
        dr_dgamma = h * add(*terms).sum()

    def residual(varied: Varied) -> Scalar:
        moved = model.at(varied)
        change = moved.entropy(y + move) - moved.entropy(y)
        return change if conserved else change - gamma * production(moved, stages)

    negated = {i: -1.0 * curvature for i, curvature in curvatures.items()}
    dr_dy = change_since(y, None)
    if not quadratic:
        dr_dy += _lost_digits(*jax.lax.stop_gradient((model, y, move, dr_dy)), delicate)
    return Partials(dr_dgamma, dr_dy, slopes, negated, residual)


def _hessian_product(model: Model, y: Vector, v: Vector) -> tuple[Vector, Vector]:
    """`∇η(y)` and `∇²η(y) v`."""
    gradient, pull_back = jax.vjp(model.gradient, y)
    return gradient, pull_back(v)[0]


def _lost_digits(model: Model, y: Vector, move: Vector, change: Vector, delicate: Flag) -> Vector:
    """What rounding took from `change = ∇η(y + move) - ∇η(y)`, where a Hessian product knows."""

    def recover() -> Vector:
        gradient, estimate = _hessian_product(model, y + 0.5 * move, move)
        noise = 2 * y.eps * abs(gradient)
        lost = (estimate - change).map(lambda x, most: jnp.where(abs(x) <= most, x, 0), noise)
        return masked(delicate, lost)

    return jax.lax.cond(delicate.any(), recover, lambda: zeros_like(change))
