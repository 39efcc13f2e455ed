"""The linear system of an implicit block, and how long its factors are kept.

Newton's method and the tangent sweep solve it, and the adjoint sweep solves its transpose.
A member whose solve fails gets NaN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._backends.constructs.control_flow import update_if
from .._backends.constructs.members import anyone
from .._backends.constructs.sequences import one_by_one
from .._core import roundoff
from .._core.model import Model
from .._core.vector import Count, Flag, Scalar, Vector, align, joined, masked, select
from .inverses import Inverse, Quality
from .iterative import LinearEquations, LinearSolution, refined
from .krylov import FOR_DERIVATIVES, FOR_NEWTON, STALLED_SHARE, Guide, krylov_solve
from .stage_matrix import Coupling, Map, Matrix, Point, StageMatrix, split, transposed

CHEAP_FACTORS = 12
"""The price, in iterations, up to which a derivative factors anew. Old factors take about as many
to solve for it."""
MOST_DRIFT = 0.2
"""The share by which `h` may differ from that of the factors. Stiff errors shrink by as much."""


@dataclasses.dataclass(frozen=True)
class LinearSolver:
    """How the linear systems of a solve's implicit stages are solved."""

    inverse: Inverse
    for_constraints: Inverse
    """The inverse for a DAE's constraints alone, which the user's functions do not invert."""
    jacobian_reads: Literal["state", "time", "nothing"]
    """What the Jacobian depends on. Unless that is the state, `f` is linear in it, but for a
    source."""
    portable: tuple[Inverse, Inverse]
    """The inverses that replace the first two without native code, if no bands can."""
    extrapolates: bool
    """Whether Newton's method starts from a bolder guess, as an adaptive step can afford."""
    has_fft: bool
    """Whether the Jacobian holds an FFT, which rounds each entry as it does the largest."""

    def sizes(self, rhs: Vector) -> Vector:
        """The sizes with which the residual of a direct solve is compared."""
        if not self.has_fft:
            return abs(rhs)
        peaks = (
            Vector((x,), (rank,)).peak() for x, rank in zip(rhs.leaves, rhs.ranks, strict=True)
        )
        return rhs.map(lambda x, peak: jnp.zeros_like(x) + align(peak, x), Vector(tuple(peaks), ()))

    def without_native_code(self, can_reorder: bool) -> "LinearSolver":
        """The solver for XLA. It may use bands only if it `can_reorder` the unknowns."""
        pairs = zip((self.inverse, self.for_constraints), self.portable, strict=True)
        inverse, of_constraints = ((x.in_bands() if can_reorder else None) or y for x, y in pairs)
        return dataclasses.replace(self, inverse=inverse, for_constraints=of_constraints)

    @property
    def is_linear(self) -> bool:
        """Whether a stage takes one solve, with factors of its own matrix."""
        reads = self.jacobian_reads
        return reads == "nothing" or (reads == "time" and self.inverse.price <= CHEAP_FACTORS)

    @property
    def keeps_factors(self) -> bool:
        """Whether factors are kept from step to step."""
        is_constant = self.jacobian_reads == "nothing"
        return self.inverse.has_factors and (is_constant or self.inverse.price > 0)


class Factorization(NamedTuple):
    """Factors, and what tells when to renew them. Arrays lead with the member axes."""

    factors: Any
    h: Scalar
    fewest: Count
    """The iterations of the quickest solve with them."""
    wasted: Count
    """The iterations that all solves took beyond that."""

    def after(self, iterations: Count) -> "Factorization":
        fewest = jnp.where((self.fewest == 0) | (iterations < self.fewest), iterations, self.fewest)
        new = fewest, self.wasted + iterations - fewest
        return Factorization(self.factors, self.h, *select(iterations > 0, new, self[2:]))


class StageSystem(eqx.Module):
    """The linear system of one implicit block, with its solver."""

    coupling: Coupling
    solver: LinearSolver = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, solver: LinearSolver | None, a: Matrix | None) -> "StageSystem":
        assert solver is not None and a is not None
        return cls(Coupling(model, a), solver)

    @property
    def inverse(self) -> Inverse:
        return self.solver.for_constraints if self.coupling.holds else self.solver.inverse

    @property
    def key(self) -> Matrix:
        return self.inverse.key(self.coupling.a)

    @property
    def quality(self) -> Quality:
        return self.inverse.quality(self.coupling.a)

    @property
    def falls_back_on_krylov(self) -> bool:
        """Whether a direct solve that fails is handed to a Krylov method. The user's is not."""
        return self.quality == "direct" and self.inverse.has_factors

    def _each(self, function: Callable[..., Any], point: Point, *arguments: Any) -> Any:
        def single(model: Model, point: Point, *arguments: Any) -> Any:
            coupling = dataclasses.replace(self.coupling, model=model)
            return function(StageMatrix(coupling, point), *arguments)

        return self.coupling.model.each_member(single, point, *arguments)

    def factorize(self, point: Point) -> Factorization:
        zero = jnp.zeros_like(point.h, jnp.int32)
        factors = self._each(functools.partial(_factor, self.inverse), point)
        return Factorization(factors, point.h, zero, zero)

    def blank(self, point: Point) -> Factorization:
        """Factors that are outdated for any step."""
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(StageSystem.factorize, self, point))
        return zeros._replace(h=jnp.full_like(point.h, jnp.inf))

    def is_outdated(self, factorization: Factorization, h: Scalar) -> Flag:
        """Whether to factor anew.

        Dear factors are renewed once they have wasted half of what new ones cost, since a
        derivative's solves waste as much again.
        """
        if self.solver.is_linear or not self.inverse.price:
            return (h != factorization.h) | (
                self.solver.is_linear and self.solver.jacobian_reads == "time"
            )
        return ~(abs(h / factorization.h - 1) <= MOST_DRIFT) | (
            2 * factorization.wasted >= self.inverse.price
        )

    def renewed(self, factorization: Factorization, point: Point, outdated: Flag) -> Factorization:
        if not self.inverse.has_factors:
            return factorization
        return update_if(
            anyone(outdated),
            lambda old: select(outdated, self.factorize(point), old),
            factorization,
        )

    @jax.jit
    def newton_update(
        self,
        factorization: Factorization,
        point: Point,
        rhs: list[Vector],
        careful: Flag | None,
    ) -> list[Vector]:
        """Solve with the factors as they are. A `careful` member solves with the true Jacobians."""

        def plain(matrix: StageMatrix, factors: Any, rhs: Vector) -> Vector:
            return self.inverse.guess(matrix, factors, False)(rhs)

        def exact(matrix: StageMatrix, factors: Any, rhs: Vector) -> Vector:
            guide = functools.partial(self.inverse.guide, matrix, factors, False)
            equations = LinearEquations(action := matrix.action(), matrix.constraints())
            # A smaller residual cannot move a stage.
            enough = (roundoff.EPS(rhs) / abs(matrix.point.h)) * matrix.differential_sizes()
            how = matrix.units(action), FOR_NEWTON, len(self.coupling.a), enough
            return krylov_solve(equations, guide, rhs, *how)[0]

        def carefully(found: Vector) -> Vector:
            assert careful is not None
            return select(
                careful,
                self._each(exact, point, factorization.factors, masked(careful, given)),
                found,
            )

        given = joined(rhs)
        found = self._each(
            exact if self.quality == "rough" else plain, point, factorization.factors, given
        )
        if careful is not None:
            found = update_if(anyone(careful), carefully, found)
        return split(found, len(rhs))

    @jax.jit(static_argnums=(4, 5))
    def solve(
        self,
        point: Point,
        factorization: Factorization | None,
        rhs: list[Vector],
        transpose: bool,
        reversible: bool = False,
    ) -> list[Vector]:
        """Solve with the exact Jacobians, for a derivative, which JAX may reverse if so asked."""
        reuses = self.solver.jacobian_reads == "nothing" or self.inverse.price > CHEAP_FACTORS
        old = factorization.factors if factorization and reuses else None

        def single(matrix: StageMatrix, old: Any, rhs: Vector) -> Vector:
            still, old = jax.lax.stop_gradient((matrix, old))
            factors = _factor(self.inverse, still) if old is None else old

            def exactly(turned: bool, action: Map, rhs: Vector) -> Vector:
                given = still, factors, old is not None, turned, action
                return one_by_one(functools.partial(self._exactly, *given), rhs)

            solve, other = (functools.partial(exactly, x) for x in (transpose, not transpose))
            # Second derivatives then go through `solve` too, and not through its iterations.
            # `lineax.linear_solve` would add a callback to them.
            action = transposed(matrix.action(), rhs, transpose)
            return jax.lax.custom_linear_solve(action, rhs, solve, other if reversible else None)

        return split(self._each(single, point, old, joined(rhs)), len(rhs))

    def _exactly(
        self,
        matrix: StageMatrix,
        factors: Any,
        is_old: bool,
        turned: bool,
        action: Map,
        rhs: Vector,
    ) -> Vector:
        equations, sizes = LinearEquations(action, matrix.constraints()), self.solver.sizes(rhs)

        def by_krylov(guide: Guide, rhs: Vector) -> LinearSolution:
            units = matrix.units(transposed(action, rhs, turned), turned)
            return krylov_solve(equations, guide, rhs, units, FOR_DERIVATIVES, len(self.coupling.a))

        def with_fresh_factors(found: LinearSolution) -> LinearSolution:
            fresh = _factor(self.inverse, matrix) if is_old else factors
            guide = functools.partial(self.inverse.guide, matrix, fresh, turned)
            return by_krylov(guide, masked(~solved, rhs))

        if self.quality == "rough":
            found = by_krylov(functools.partial(self.inverse.guide, matrix, factors, turned), rhs)
        else:
            guess, colours = self.inverse.guess(matrix, factors, turned), self._colours(matrix)
            found, solved = refined(equations, guess, rhs, sizes, colours)
            if self.falls_back_on_krylov:
                found = update_if(~solved, with_fresh_factors, found)
            elif self.quality == "direct":
                found = found._replace(solution=jnp.where(solved, 1, jnp.nan) * found.solution)
        if not turned:
            return found.solution
        return jnp.where(_is_ruined(matrix, sizes, found), jnp.nan, 1) * found.solution

    def _colours(self, matrix: StageMatrix) -> tuple[Vector, int] | None:
        flat, unravel = ravel_pytree(matrix.point.values[0])
        colours = self.inverse.colours(flat.size)
        if colours is None:
            return None
        each = unravel(jnp.asarray(colours, flat.dtype))
        return joined([each] * len(self.coupling.a)), int(colours.max()) + 1


@functools.partial(jax.jit, static_argnums=0)  # Newton's method and the derivatives share it.
def _factor(inverse: Inverse, matrix: StageMatrix) -> Any:
    return inverse.factor(matrix)


def _is_ruined(matrix: StageMatrix, sizes: Vector, found: LinearSolution) -> Flag:
    """Whether roundoff has taken the digits of an adjoint that a gradient needs.

    Beside a fast equilibrium, the adjoint is nearly equal in the entries that trade, and a gradient
    is their difference times the rate. The residual is what that product lacks, and it reaches the
    gradient as it would the loss: times the state.
    """
    # A solve may leave the far tails of an adjoint unsolved, wherever the state lies.
    least = (max(STALLED_SHARE, roundoff.EPS(sizes)) * sizes.peak()) * sizes.map(jnp.ones_like)
    scale = (sizes + least).dot(abs(matrix.like)) + abs(found.solution).dot(
        matrix.differential_sizes()
    )
    shares = (1 / jnp.where(scale > 0, scale, jnp.inf)) * found.misses.times(abs(matrix.like))
    return jnp.sqrt(shares.dot(shares)) > roundoff.RUINED(scale)
