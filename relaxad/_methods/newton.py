"""Newton's method for the slopes of an implicit block, `F_i = f(t_i, known_i + h Σ a_ij F_j)`.

The slopes are the unknowns because evaluating a stiff `f` at a solved stage would magnify its
roundoff, and dividing a stage's increment by `h` would fail for a tiny step.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._core import roundoff
from .._core.implicit_function import implicit_function
from .._core.members import anyone
from .._core.model import Time
from .._core.vector import (
    Flag,
    Scalar,
    Vector,
    add,
    combine,
    masked,
    scaled,
    select,
    tangents_of,
    zeros_like,
)
from .linear import Point, StageSystem
from .linear_solvers import is_iterative

MAX_ITERATIONS = 50
SLOW_CONTRACTION = 0.05
"""An old factorization is kept while it shrinks each update by this factor."""


class Equations(NamedTuple):
    times: list[Time]
    known: list[Vector]
    h: Scalar


class _Iterate(NamedTuple):
    slopes: list[Vector]
    factors: Any
    refactor: Flag
    last_change: Scalar
    last_relative: Scalar
    pending: Flag
    converged: Flag
    iteration: Int[Array, ""]


def stage_point(system: StageSystem, equations: Equations, slopes: list[Vector]) -> Point:
    times, known, h = equations
    values = [add(y, scaled(h, combine(a, slopes))) for y, a in zip(known, system.a, strict=True)]
    return Point(times, values, h)


def _residual(system: StageSystem, point: Point, slopes: list[Vector]) -> list[Vector]:
    stages = zip(point.times, point.values, slopes, strict=True)
    return [slope - system.model.slope(0, t, y) for t, y, slope in stages]


@jax.jit  # Stages with the same coefficients are traced once.
def solve_block(
    system: StageSystem, equations: Equations, guess: list[Vector], factors: Any, active: Flag
) -> tuple[list[Vector], Any, Flag]:
    """Iterate to roundoff. Returns the slopes, a factorization to reuse, and who converged."""
    system, equations, guess = jax.lax.stop_gradient((system, equations, guess))
    direct = not is_iterative(system.solver)

    def iterate(state: _Iterate) -> _Iterate:
        point = stage_point(system, equations, state.slopes)
        residual = masked(state.pending, _residual(system, point, state.slopes))
        factors, refactor = state.factors, state.refactor & state.pending
        if direct:
            factors = jax.lax.cond(
                anyone(refactor),
                lambda: select(refactor, system.factorize(point), state.factors),
                lambda: state.factors,
            )
        update = system.newton_update(factors, point, residual)
        slopes = [old - step for old, step in zip(state.slopes, update, strict=True)]

        change, size, relative = _measure(point, equations, update)
        finite = jnp.isfinite(change)
        # Small components get their say first; `stalled` then admits the roundoff of f itself.
        small = change <= roundoff.STAGE_MAY_STALL(size) * size
        stalled = small & (relative >= 0.5 * state.last_relative)
        converged = finite & ((relative <= roundoff.STAGE_SOLVED(size)) | stalled)
        exact_jacobian = refactor | (not direct)
        apply = state.pending & finite & (exact_jacobian | small | (change < state.last_change))
        noise = roundoff.STAGE_NOISE(size) * size
        return _Iterate(
            slopes=select(apply, slopes, state.slopes),
            factors=factors,
            refactor=~(change <= jnp.maximum(SLOW_CONTRACTION * state.last_change, noise)),
            last_change=change,
            last_relative=jnp.where(apply, relative, jnp.inf),
            pending=state.pending & ~converged & (finite | ~exact_jacobian),
            converged=state.converged | (state.pending & converged),
            iteration=state.iteration + 1,
        )

    refactor = jnp.full_like(active, factors is None)
    if direct and factors is None:
        factors = zeros_like(
            jax.eval_shape(system.factorize, stage_point(system, equations, guess))
        )
    unknown = jnp.full_like(equations.h, jnp.inf)
    start = _Iterate(guess, factors, refactor, unknown, unknown, active, ~active, jnp.int32(0))
    end = jax.lax.while_loop(
        lambda state: anyone(state.pending) & (state.iteration < MAX_ITERATIONS), iterate, start
    )
    return end.slopes, end.factors, end.converged


def _measure(
    point: Point, equations: Equations, update: list[Vector]
) -> tuple[Scalar, Scalar, Scalar]:
    """The largest change of a stage, the largest stage, and the largest relative change."""
    measures = []
    for value, known, step in zip(point.values, equations.known, update, strict=True):
        change = abs(point.h * step)
        size = abs(value) + abs(known) + change
        relative = change.map(lambda c, s: jnp.where(c == 0, 0, c / s), size)
        largest = jnp.where(change.is_finite(), change.max_norm(), jnp.nan)
        measures.append(jnp.stack([largest, size.max_norm(), relative.max_norm()]))
    change, size, relative = jnp.stack(measures).max(axis=0)
    return change, size, relative


Solved: TypeAlias = tuple[list[Vector], list[Vector]]
"""`Y_i` and `F_i`."""


def with_implicit_derivative(
    system: StageSystem, equations: Equations, base: list[Vector | None], solved: Solved
) -> Solved:
    """Give solved stages the derivative that their equation implies.

    The `equations` are those for the slopes less `base`, so they hold no large term.
    """

    def residual(changes: list[Vector], given: tuple) -> list[Vector]:
        system, equations, base = given
        point = stage_point(system, equations, changes)
        return _residual(system, point, list(map(add, changes, base)))

    def solve(changes: list[Vector], given: tuple, rhs: Any) -> Any:
        return given[0].solve(stage_point(given[0], given[1], changes), rhs, False, True)

    changes = [add(slope, x and -1 * x) for slope, x in zip(solved[1], base, strict=True)]
    changes = implicit_function(residual, solve, changes, (system, equations, base))
    again = stage_point(system, equations, changes).values, list(map(add, changes, base))
    values, slopes = (
        [x + tangents_of(y) for x, y in zip(*pair, strict=True)]
        for pair in zip(jax.lax.stop_gradient(solved), again, strict=True)
    )
    return values, slopes
