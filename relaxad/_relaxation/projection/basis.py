"""The projection's metric, and the laws' gradients, recombined to be orthogonal in it.

Each combination can then be corrected on its own. This is Gram-Schmidt with pivoting: a Gram matrix
would square small angles and lose them, and a library's QR would gather a sharded state.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._backends.constructs.control_flow import iterate
from ..._core import roundoff
from ..._core.vector import Vector, add
from ..._methods.stages import Step
from .laws import LawFlags, PerLaw, along_laws, combination, identity, sum_over_laws

LEAST_ANGLE = 0.01
"""The least angle between a law's gradient and the others' at which it counts as distinct. The
exact derivative of its correction errs by the local error over that angle."""


class Spread(NamedTuple):
    """The projection's metric `S = diag(Σ_i (F_i - d/h)²)`: each entry's own spread of slopes.

    `S` itself is never formed: for a state in SI units, it would leave the range of float32.
    """

    deviations: list[Vector]
    """`F_i - d/h`."""

    @classmethod
    def of(cls, step: Step) -> "Spread":
        return cls([slope - step.slope for slope in step.places[1]])

    @property
    def size(self) -> Vector:
        """About `√S`."""
        return add(*map(abs, self.deviations))

    def times(self, vector: Vector) -> Vector:
        return add(*(x.times(x.times(vector)) for x in self.deviations))


class Basis(NamedTuple):
    """Orthogonal combinations of the laws.

    Combination `k` is law `k`, less its parts along the laws that were chosen before it.
    """

    mix: Float[Array, "laws laws *members"]
    gradients: Vector
    """The gradients of the combinations."""
    directions: Vector
    """The metric times the gradients. Each is orthogonal to every other combination's gradient."""
    squares: PerLaw
    """`gradients·directions`."""
    distinct: LawFlags
    """Which laws are independent. Their combinations hold no other laws."""

    def combine(self, residuals: PerLaw) -> PerLaw:
        """From the laws' residuals to those of the combinations."""
        return sum_over_laws(jnp.swapaxes(self.mix, 0, 1) * residuals[:, None])

    def distances(self, gaps: PerLaw) -> PerLaw:
        """The length of the correction for each gap, as a time at the metric's slopes."""
        return jnp.abs(gaps) * jnp.sqrt(reciprocal(self.directions.size * self.squares))

    def bound(self, errors: PerLaw) -> PerLaw:
        """How far errors of this size in the laws can move each combination."""
        return self._replace(mix=jnp.abs(self.mix)).combine(errors)

    def split(self, coefficients: PerLaw) -> PerLaw:
        """The transpose of `combine`."""
        return sum_over_laws(self.mix * coefficients[:, None])


def reciprocal(x: Array) -> Array:
    """`1 / x` for a size, and zero for one that is zero or has underflowed."""
    present = x > roundoff.underflow(x)
    return jnp.where(present, 1 / jnp.where(present, x, 1), 0)


def orthogonalize(gradients: Vector, directions: Vector, squares: PerLaw) -> Basis:
    """Make the gradients orthogonal in the metric. A law with a zero in `squares` is left alone."""
    present = squares > 0
    if len(squares) == 1:
        return Basis(identity(squares), gradients, directions, squares, present)
    position, per_square = along_laws(range(len(squares)), squares), reciprocal(squares)

    def eliminate(state: tuple[Basis, LawFlags]) -> tuple[Basis, LawFlags]:
        (mix, gradients, directions, squares, distinct), waiting = state
        squared_angles = jnp.where(waiting, squares * per_square, 0)
        widest = squared_angles.max(axis=0)
        # The first of the wider ones, so that roundoff does not decide between equals.
        eligible = waiting & (squared_angles >= widest / 3)
        chosen = position == jnp.where(eligible, position, len(squares)).min(axis=0)
        distinct |= chosen & (widest >= LEAST_ANGLE**2)
        waiting &= ~chosen

        pick = chosen.astype(squares.dtype)
        gradient, direction = (
            combination(pick, x).map(lambda leaf: leaf[None]) for x in (gradients, directions)
        )
        overlap = gradients.dot(direction) * reciprocal(sum_over_laws(pick * squares))
        overlap = jnp.where(waiting, overlap, 0)
        mix -= overlap[:, None] * sum_over_laws(pick[:, None] * mix)
        gradients, directions = gradients - overlap * gradient, directions - overlap * direction
        squares = jnp.where(waiting, jnp.abs(gradients.dot(directions)), squares)
        waiting &= squares * per_square > roundoff.PARALLEL(squares) ** 2
        return Basis(mix, gradients, directions, squares, distinct), waiting

    start = Basis(identity(squares), gradients, directions, squares, jnp.zeros_like(present))
    return iterate(lambda state: state[1], eliminate, (start, present))[0]
