"""The equations of an implicit block in its slopes, and their matrix.

`Y_i = known_i + h Σ a_ij F_j`, and `F_i = g(t_i, Y_i)`. With a mass matrix, `g` is `M⁻¹f`. If that
is singular, `Z` projects onto its null space, `E = I - Z`, and the equations are `E F_i = g`. Their
part `Z g = 0` is divided by `h`, so that the matrix stays regular in a tiny step.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._backends.constructs.sequences import each_in_turn
from .._core.model import Model, Time
from .._core.vector import Scalar, Vector, add, combine, joined, with_uneven_signs, zeros_like

Matrix: TypeAlias = tuple[tuple[float, ...], ...]
Map: TypeAlias = Callable[[Vector], Vector]


class Point(NamedTuple):
    """Where the Jacobians `J_i` are taken."""

    times: list[Time]
    values: list[Vector]
    h: Scalar


class Coupling(eqx.Module):
    """The equations of an implicit block, apart from the point at which they are taken."""

    model: Model
    a: Matrix = eqx.field(static=True)
    holds: bool = eqx.field(static=True, default=False)
    """Whether `M y` is held, so that only the constraints of a DAE are solved."""

    def weighed(self, h: Scalar, g: Vector) -> Vector:
        """`W g = E g + Z g / h`.

        It projects twice, since `1 / h` magnifies the first roundoff.
        """
        if not self.model.is_dae:
            return g
        constraints = self.model.algebraic(g)
        return add(
            (1 / h) * self.model.algebraic(constraints), None if self.holds else g - constraints
        )

    def residual(self, point: Point, slopes: list[Vector]) -> list[Vector]:
        def one(t: Time, y: Vector, slope: Vector) -> Vector:
            return self.model.differential(slope) - self.weighed(point.h, self.model.slope(0, t, y))

        return each_in_turn(one, point.times, point.values, slopes)


class StageMatrix(NamedTuple):
    """A block's Newton matrix, `v ↦ E v_i - h W J_i Σ_j a_ij v_j`.

    Its vectors have the leaves of all stages.
    """

    coupling: Coupling
    point: Point

    @property
    def like(self) -> Vector:
        return joined(self.point.values)

    def of_stages(self, stages: slice) -> "StageMatrix":
        """The matrix of some stages alone."""
        (times, values, h), a = self.point, self.coupling.a
        coupling = dataclasses.replace(self.coupling, a=tuple(row[stages] for row in a[stages]))
        return StageMatrix(coupling, Point(times[stages], values[stages], h))

    def _jacobians(self, stages: slice) -> Callable[[list[Vector]], list[Vector]]:
        model, times = self.coupling.model.for_forward_mode(), self.point.times[stages]
        slopes = functools.partial(each_in_turn, functools.partial(model.slope, 0), times)
        return jax.linearize(slopes, self.point.values[stages])[1]

    def action(self) -> Map:
        """The product with the matrix."""
        coupling, h, jacobians = self.coupling, self.point.h, self._jacobians(slice(None))

        def apply(stages: Vector) -> Vector:
            v = split(stages, len(coupling.a))
            changes = jacobians([add(zeros_like(v[0]), combine(row, v)) for row in coupling.a])
            pairs = zip(map(coupling.model.differential, v), changes, strict=True)
            return joined([x - coupling.weighed(h, h * change) for x, change in pairs])

        return apply

    def sizes_of(self, function: Map, stages: Vector) -> Vector:
        """The size of each entry of a function of each stage."""
        return abs(joined(list(map(function, split(stages, len(self.coupling.a))))))

    def differential_sizes(self) -> Vector:
        """`|E Y_i|`: the size of each equation that is in the units of its unknown."""
        return self.sizes_of(self.coupling.model.differential, self.like)

    def constraints(self) -> Vector | None:
        """Which equations hold a part of a constraint. It is `None` for an ODE."""
        model, ones = self.coupling.model, with_uneven_signs(self.like.map(jnp.ones_like))
        return self.sizes_of(model.algebraic, ones).map(lambda x: x > 0) if model.is_dae else None

    def units(self, action: Map, transpose: bool = False) -> Callable[[], tuple[Vector, Vector]]:
        """A function that finds a unit for each unknown and each equation, from the state."""

        def positive(own: Vector, other: Vector) -> Vector:
            own = own.map(lambda x, y: jnp.where(x > 0, x, y), other)
            return own.map(lambda x: jnp.where(x > 0, x, 1))

        def find() -> tuple[Vector, Vector]:
            model, terms = self.coupling.model, abs(action(with_uneven_signs(abs(self.like))))
            unknowns = positive(abs(self.like), self.sizes_of(model.differential, terms))
            equations = positive(self.sizes_of(model.differential, unknowns), terms)
            reciprocals = equations.map(jnp.reciprocal), unknowns.map(jnp.reciprocal)
            return reciprocals if transpose else (unknowns, equations)

        return find

    def pencil(self) -> Callable[[Vector], tuple[Vector, Vector]]:
        """`E v` and `h W J v` at the last stage, times the mass matrix, so that they are sparse."""
        (coupling, (_, _, h)), jacobian = self, self._jacobians(slice(-1, None))
        model = coupling.model

        def apply(v: Vector) -> tuple[Vector, Vector]:
            change = coupling.weighed(h, h * jacobian([v])[0])
            return model.times_mass(model.differential(v)), model.times_mass(change)

        return apply

    def users_inverse(self) -> Map:
        """The user's inverse.

        Coupled stages take it one by one, at the mean size of `a`'s eigenvalues.
        """
        (model, a), (times, values, h) = (self.coupling.model, self.coupling.a), self.point
        shift = h * float(np.abs(np.linalg.eigvals(a)).mean())

        def one(t: Time, y: Vector, v: Vector) -> Vector:
            v = model.differential(v) + h * model.algebraic(v) if model.is_dae else v
            return model.precondition(t, y, shift, model.times_mass(v))

        return lambda stages: joined(each_in_turn(one, times, values, split(stages, len(a))))


def split(stages: Vector, count: int) -> list[Vector]:
    """Cut a vector into those of so many stages."""
    size = len(stages.leaves) // count
    starts = range(0, len(stages.leaves), size)
    return [Vector(stages.leaves[i : i + size], stages.ranks[:size]) for i in starts]


def transposed(action: Map, like: Vector, transpose: bool = True) -> Map:
    if not transpose:
        return action
    pull = jax.linear_transpose(action, like)
    return lambda v: pull(v)[0]


def ends_apart(a: Matrix) -> bool:
    """Whether a block has several stages, and no other depends on its last."""
    return len(a) > 1 and not any(row[-1] for row in a[:-1])
