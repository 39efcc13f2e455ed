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
from .._core.model import Time
from .._core.vector import (
    Count,
    Flag,
    Scalar,
    Vector,
    add,
    combine,
    joined,
    masked,
    scaled,
    select,
    tangents_of,
    with_uneven_signs,
)
from .._linear.stage_matrix import Point, StageMatrix
from .._linear.system import CHEAP, Factorization, StageSystem
from .._lowering.control_flow import update_if
from .._lowering.members import anyone

MAX_ITERATIONS = 50
SLOW_CONTRACTION, SLOW_CONTRACTION_IF_DEAR = 0.05, 0.3
"""Old factors are kept while they shrink each update by this factor."""


class Equations(NamedTuple):
    times: list[Time]
    known: list[Vector]
    h: Scalar


class _Iterate(NamedTuple):
    slopes: list[Vector]
    residual: list[Vector] | None
    """The residual at the slopes, if the equations are linear. It then tells when to stop."""
    factorization: Factorization
    refactor: Flag
    careful: Flag
    """Whether a direct solver has been found wanting."""
    last_change: Scalar
    last_relative: Scalar
    pending: Flag
    converged: Flag
    updates: Count
    iteration: Int[Array, ""]


def stage_point(system: StageSystem, equations: Equations, slopes: list[Vector]) -> Point:
    (times, known, h), rows = equations, system.coupling.a
    values = [add(y, scaled(h, combine(a, slopes))) for y, a in zip(known, rows, strict=True)]
    return Point(times, values, h)


@jax.jit  # Stages with the same coefficients are traced once.
def solve_block(
    system: StageSystem,
    equations: Equations,
    guess: list[Vector],
    factorization: Factorization | None,
    active: Flag,
) -> tuple[list[Vector], Factorization, Flag]:
    """Iterate to roundoff. Returns the slopes, the factors to go on with, and who converged."""
    system, equations, guess, factorization = jax.lax.stop_gradient(
        (system, equations, guess, factorization)
    )
    inverse, quality, is_linear = system.inverse, system.quality, system.solver.is_linear
    slow = SLOW_CONTRACTION_IF_DEAR if inverse.price > CHEAP else SLOW_CONTRACTION

    def residual_at(slopes: list[Vector]) -> list[Vector]:
        return system.coupling.residual(stage_point(system, equations, slopes), slopes)

    def iterate(state: _Iterate) -> _Iterate:
        point, pending = stage_point(system, equations, state.slopes), state.pending
        residual = masked(pending, state.residual or residual_at(state.slopes))
        refactor, careful = state.refactor & pending, state.careful & pending
        factorization = system.renewed(state.factorization, point, refactor)
        update = system.newton_update(factorization, point, residual, careful)
        slopes = [old - step for old, step in zip(state.slopes, update, strict=True)]

        change, size, relative = _measure(point, equations, update)
        finite, floor = jnp.isfinite(change), roundoff.STAGE_MAY_STALL(size) * size
        small = change <= floor
        settled = pending & finite & _has_settled(system, small, relative, state.last_relative)
        is_fresh = refactor | is_linear | (not inverse.has_factors)
        is_best = careful if system.falls_back_on_krylov else is_fresh
        apply = pending & finite & (is_best | refactor | small | (change < state.last_change))
        slopes = select(apply, slopes, state.slopes)

        # A small update proves nothing if the inverse is wrong. The residual then decides.
        unverified = settled & ~careful & (quality == "direct")
        converged, new = settled & ~unverified, residual_at(slopes) if is_linear else None
        if new is not None:
            first = abs(point.h) * joined(residual).peak() * (state.updates == 0)
            least = roundoff.HARMLESS(size) * size + roundoff.KRYLOV_TOLERANCE(size) * first
            there, floor = stage_point(system, equations, slopes), jnp.where(settled, floor, least)
            converged |= _is_roundoff(system, there, new, floor, apply & ~converged)
        elif quality == "direct":
            converged |= _is_roundoff(system, point, residual, floor, unverified)

        noise = roundoff.STAGE_NOISE(size) * size
        is_slow = settled | ~finite | (change > jnp.maximum(slow * state.last_change, noise))
        if system.falls_back_on_krylov:  # New factors show their worth only in their second update.
            is_slow &= ~refactor | careful | settled | ~finite
            careful |= is_slow & ((factorization.fewest == 0) | is_linear)
        return _Iterate(
            slopes=slopes,
            residual=new,
            factorization=factorization,
            refactor=is_slow & (not is_linear),
            careful=careful,
            last_change=change,
            last_relative=jnp.where(apply, relative, jnp.inf),
            pending=pending & ~converged & (finite | ~is_best),
            converged=state.converged | converged,
            updates=state.updates + pending,
            iteration=state.iteration + 1,
        )

    factorization = factorization or system.blank(stage_point(system, equations, guess))
    never, unknown = jnp.zeros_like(active), jnp.full_like(equations.h, jnp.inf)
    flags = system.is_outdated(factorization, equations.h), never, unknown, unknown, active, ~active
    counts = jnp.zeros_like(factorization.fewest), jnp.int32(0)
    end = jax.lax.while_loop(
        lambda state: anyone(state.pending) & (state.iteration < MAX_ITERATIONS),
        iterate,
        _Iterate(guess, residual_at(guess) if is_linear else None, factorization, *flags, *counts),
    )
    return end.slopes, end.factorization.after(end.updates), end.converged


def _has_settled(system: StageSystem, small: Flag, relative: Scalar, last: Scalar) -> Flag:
    """Small components get their say first. A stall then admits the roundoff of `f` itself."""
    stalled = small & (relative >= 0.5 * last)
    if system.inverse.price:  # What one more update would show follows from the rate.
        relative *= jnp.where(small & (last < jnp.inf), relative / last, 1)
    return stalled | (relative <= roundoff.STAGE_SOLVED(relative))


def _is_roundoff(
    system: StageSystem, point: Point, residual: list[Vector], floor: Scalar, asked: Flag
) -> Flag:
    """Whether the residual moves the stages less than the `floor`, or than a stiff `f` rounds."""
    miss = abs(point.h) * joined(residual).peak()

    def with_noise(_: Flag) -> Flag:
        terms = StageMatrix(system.coupling, point).action()(
            with_uneven_signs(joined(point.values))
        )
        return miss < floor + roundoff.PRODUCT_NOISE(miss) * terms.peak()

    is_low = miss <= floor
    return asked & (is_low | update_if(anyone(asked & ~is_low), with_noise, is_low))


def _measure(
    point: Point, equations: Equations, update: list[Vector]
) -> tuple[Scalar, Scalar, Scalar]:
    """The largest change of a stage, the largest stage, and the largest relative change."""
    change = abs(point.h * joined(update))
    size = abs(joined(point.values)) + abs(joined(equations.known)) + change
    relative = change.map(lambda c, s: jnp.where(c == 0, 0, c / s), size)
    return change.peak(), size.peak(), relative.peak()


Solved: TypeAlias = tuple[list[Vector], list[Vector]]
"""`Y_i` and `F_i`."""


def with_implicit_derivative(
    system: StageSystem,
    equations: Equations,
    factorization: Factorization | None,
    base: list[Vector | None],
    solved: Solved,
) -> Solved:
    """Give solved stages the derivative that their equation implies.

    The `equations` are those for the slopes less `base`, so they hold no large term.
    """

    def residual(changes: list[Vector], given: tuple) -> list[Vector]:
        system, equations, base, _ = given
        point = stage_point(system, equations, changes)
        return system.coupling.residual(point, list(map(add, changes, base)))

    def solve(changes: list[Vector], given: tuple, rhs: Any) -> Any:
        system, equations, _, factorization = given
        return system.solve(
            stage_point(system, equations, changes), factorization, rhs, False, True
        )

    changes = [add(slope, scaled(-1, x)) for slope, x in zip(solved[1], base, strict=True)]
    changes = implicit_function(residual, solve, changes, (system, equations, base, factorization))
    again = stage_point(system, equations, changes).values, list(map(add, changes, base))
    values, slopes = (
        [x + tangents_of(y) for x, y in zip(*pair, strict=True)]
        for pair in zip(jax.lax.stop_gradient(solved), again, strict=True)
    )
    return values, slopes
