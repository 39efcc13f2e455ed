"""The projection's equations `r_k = η_k(y⁺) - η_k(y) - e_k = 0`, linearized at their root."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._backends.constructs.control_flow import branch
from ..._backends.constructs.members import anyone
from ..._backends.constructs.values import shared
from ..._core.implicit_function import implicit_function
from ..._core.model import Model, Varied
from ..._core.vector import Tree, Vector, select, sum_of
from ..._methods.stages import Step
from ..quadrature import change_by_quadrature
from .basis import Spread
from .laws import (
    PerLaw,
    along_laws,
    combination,
    gradients_at,
    identity,
    values_at,
)
from .search import Multipliers


class Linearized(NamedTuple):
    """A projected step, with the gradients that its derivatives need."""

    step: Step
    multipliers: Multipliers
    spread: Spread
    directions: Vector
    """`W = S ∇η(z)`, weighted."""
    move: Vector
    new_gradients: Vector
    """`∇η(y⁺)`."""

    @classmethod
    def of(
        cls, model: Model, step: Step, multipliers: Multipliers, gradients: Vector
    ) -> "Linearized":
        """Linearize a step, given the laws' `gradients` at its plain end `z`."""
        spread = Spread.of(step)
        directions = shared(spread.times(multipliers.weights * gradients))
        move = step.d + combination(multipliers.values, directions)
        new_gradients = gradients_at(model, shared(step.stages.y + move))
        return cls(step, multipliers, spread, directions, move, new_gradients)

    def weighted(self, residuals: PerLaw) -> PerLaw:
        """Weigh the residuals. That of a law which is left out becomes zero, even from NaN."""
        weights = self.multipliers.weights
        return jnp.where(weights > 0, weights * residuals, 0)

    def times_beta(self, gradients: Vector) -> Vector:
        """`Σ β_k gradients[k]`."""
        return combination(self.multipliers.values, self.multipliers.weights * gradients)

    def solve(self, rhs: PerLaw, transpose: bool = False) -> PerLaw:
        """Solve with `M_kl = ∇η_k(y⁺)·W_l`, weighted, and the identity for laws held still."""
        weights = self.multipliers.weights
        rows, columns = weights * self.new_gradients, self.directions
        if len(weights) == 1:
            return rhs / (rows.dot(columns) + (weights == 0))
        rows, columns = (columns, rows) if transpose else (rows, columns)
        matrix = jax.lax.map(columns.dot, rows) + identity(weights) * (weights == 0)
        return _gauss_jordan(matrix, rhs)


def _gauss_jordan(matrix: Float[Array, "laws laws *members"], rhs: PerLaw) -> PerLaw:
    """Solve a small system without pivoting, since `M` is close to positive definite.

    With `jnp.linalg.solve`, a small system's gradient takes two to three times as long.
    """

    def eliminate(k: Array, system: tuple[Array, Array]) -> tuple[Array, Array]:
        column = system[0][:, k, None]

        def reduced(side: Array) -> Array:
            row = side[k] / column[k]
            return jnp.where(along_laws(range(len(side)), side) == k, row, side - column * row)

        # Kept apart, the right-hand side is plainly linear, and JAX can transpose it.
        return reduced(system[0]), reduced(system[1])

    return jax.lax.fori_loop(0, len(matrix), eliminate, (matrix, rhs[:, None]))[1][:, 0]


def _integrated(model: Model, y: Vector, move: Vector) -> PerLaw:
    return change_by_quadrature(lambda point: gradients_at(model, point), y, move)


class ParameterChange(NamedTuple):
    """A linear map from the parameters' tangents to the laws', and its transpose."""

    push: Callable[[Varied], PerLaw | float]
    pull: Callable[[PerLaw], Varied | None]


def parameter_change(model: Model, at: Linearized, varied: Varied) -> ParameterChange:
    """The derivative of `η(y⁺) - η(y)` in the parameters, at fixed states."""
    if not model.read_by_laws(varied):
        return ParameterChange(lambda _: 0.0, lambda _: None)
    y, move, ill_conditioned = at.step.stages.y, at.move, at.multipliers.by_quadrature
    new = shared(y + move)

    def from_values(varied: Varied) -> PerLaw:
        moved = model.at(varied)
        return jnp.where(ill_conditioned, 0, values_at(moved, new) - values_at(moved, y))

    def from_quadrature(varied: Varied) -> PerLaw:
        return jnp.where(ill_conditioned, _integrated(model.at(varied), y, move), 0)

    def both(derivative: Callable[[Callable], Tree]) -> Tree:
        usual = derivative(from_values)
        return branch(ill_conditioned, lambda: sum_of(usual, derivative(from_quadrature)), usual)

    return ParameterChange(
        lambda p_dot: both(lambda change: jax.jvp(change, (varied,), (p_dot,))[1]),
        lambda mu: both(lambda change: jax.vjp(change, varied)[1](mu)[0]),
    )


def implied_move(
    model: Model,
    step: Step,
    move: Vector,
    multipliers: Multipliers,
    gain: PerLaw,
) -> tuple[Vector, Multipliers]:
    """Give the move and the multipliers their derivatives, if the laws must change by `gain`."""

    def linearized(values: PerLaw, given: tuple) -> Linearized:
        model, step, multipliers, _ = given
        gradients = gradients_at(model, step.end)
        return Linearized.of(model, step, multipliers._replace(values=values), gradients)

    def residual(values: PerLaw, given: tuple) -> PerLaw:
        at = linearized(values, given)
        model, y, move = given[0], at.step.stages.y, at.move
        ill_conditioned = at.multipliers.by_quadrature
        change = values_at(model, y + move) - values_at(model, y)
        change = jax.lax.cond(
            anyone(ill_conditioned),
            lambda: jnp.where(ill_conditioned, _integrated(model, y, move), change),
            lambda: change,
        )
        return at.weighted(change - given[3])

    def solve(values: PerLaw, given: tuple, rhs: PerLaw) -> PerLaw:
        return linearized(values, given).solve(rhs)

    given = (model, step, multipliers, gain)
    at = linearized(implicit_function(residual, solve, multipliers.values, given), given)
    smooth = select((multipliers.weights > 0).any(axis=0), at.move, step.d)
    return move + (smooth - jax.lax.stop_gradient(smooth)), at.multipliers
