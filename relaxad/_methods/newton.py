"""Newton's method for the slopes of an implicit block, `F_i = f(t_i, known_i + h Σ a_ij F_j)`.

The slopes are the unknowns because evaluating a stiff `f` at a solved stage would magnify its
roundoff, and dividing a stage's increment by `h` would fail for a tiny step.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._backends.constructs.control_flow import update_if
from .._backends.constructs.members import anyone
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
    zeros_like,
)
from .._linear.stage_matrix import Point
from .._linear.system import CHEAP_FACTORS, Factorization, StageSystem
from .convergence import Scales, Update, judge

MAX_ITERATIONS = 50
SLOW_CONTRACTION, SLOW_CONTRACTION_IF_DEAR = 0.05, 0.3
"""The largest ratio of an update to the one before at which old factors are kept, if new ones are
cheap or dear."""


class Equations(NamedTuple):
    """The data of one block's equations: its times, what is known of its stages, and `h`."""

    times: list[Time]
    known: list[Vector]
    h: Scalar


class _Iterate(NamedTuple):
    slopes: list[Vector]
    residual: list[Vector] | None
    """The residual at the slopes, if the equations are linear. It then tells when to stop."""
    factorization: Factorization
    scales: Scales
    refactor: Flag
    careful: Flag
    """Whether a direct solver has failed, so that a Krylov method checks it."""
    change: Vector
    """How far the last update would move each entry of the stages."""
    applied: Flag
    pending: Flag
    converged: Flag
    updates: Count
    iteration: Int[Array, ""]


def stage_point(system: StageSystem, equations: Equations, slopes: list[Vector]) -> Point:
    """The stages that these slopes lead to."""
    (times, known, h), rows = equations, system.coupling.a
    values = [add(y, scaled(h, combine(a, slopes))) for y, a in zip(known, rows, strict=True)]
    return Point(times, values, h)


@jax.jit  # Stages with the same coefficients are traced once.
def solve_block(
    system: StageSystem,
    equations: Equations,
    guess: list[Vector],
    factorization: Factorization,
    scales: Scales,
    active: Flag,
) -> tuple[list[Vector], Factorization, Scales, Flag]:
    """Iterate to roundoff. Returns the slopes, what to go on with, and who converged."""
    system, equations, guess, factorization, scales = jax.lax.stop_gradient(
        (system, equations, guess, factorization, scales)
    )
    inverse, is_linear = system.inverse, system.solver.is_linear
    slow = SLOW_CONTRACTION_IF_DEAR if inverse.price > CHEAP_FACTORS else SLOW_CONTRACTION

    def residual_at(slopes: list[Vector]) -> list[Vector]:
        return system.coupling.residual(stage_point(system, equations, slopes), slopes)

    def iterate(state: _Iterate) -> _Iterate:
        point, pending = stage_point(system, equations, state.slopes), state.pending
        residual = masked(pending, state.residual or residual_at(state.slopes))
        refactor, careful = state.refactor & pending, state.careful & pending
        factorization = system.renewed(state.factorization, point, refactor)
        by_krylov = careful if system.falls_back_on_krylov else None
        update = system.newton_update(factorization, point, residual, by_krylov)
        slopes = [old - step for old, step in zip(state.slopes, update, strict=True)]
        change, new = abs(point.h * joined(update)), residual_at(slopes) if is_linear else None

        there = stage_point(system, equations, slopes) if is_linear else point
        history = state.change, state.applied, state.updates, state.careful
        proposed = Update(there, equations.known, change, residual, new, *history)
        verdict, scales, probed = judge(system, factorization, proposed, state.scales, pending)
        relative, last, settled, is_solved, _ = verdict
        finite, small = jnp.isfinite(relative), relative <= roundoff.STAGE_MAY_STALL(relative)
        is_fresh = refactor | is_linear | (not inverse.has_factors)
        is_best = careful if system.falls_back_on_krylov else is_fresh
        # An entry that the update swamps counts as one, however much it is swamped.
        shrinks = (relative < 0.5 * jnp.minimum(last, 1)) | (state.updates == 0)
        apply = pending & finite & (is_best | refactor | small | shrinks)
        converged = apply & is_solved

        is_slow = settled | ~finite
        is_slow |= relative > jnp.maximum(slow * last, roundoff.STAGE_NOISE(relative))
        if system.falls_back_on_krylov:  # New factors show their worth only in their second update.
            is_slow &= ~refactor | careful | settled | ~finite
            careful |= is_slow & ((factorization.fewest == 0) | is_linear)
        # Scales from a point far off the root could be much too large.
        is_off = probed & ~converged
        return _Iterate(
            slopes=select(apply, slopes, state.slopes),
            residual=select(apply, new, residual) if new and system.falls_back_on_krylov else new,
            factorization=factorization,
            scales=update_if(anyone(is_off), functools.partial(masked, ~is_off), scales),
            refactor=is_slow & (not is_linear),
            careful=careful,
            change=change,
            applied=apply,
            pending=pending & ~converged & (finite | ~is_best),
            converged=state.converged | converged,
            updates=state.updates + pending,
            iteration=state.iteration + 1,
        )

    never = jnp.zeros_like(active)
    first = _Iterate(
        slopes=guess,
        residual=residual_at(guess) if is_linear else None,
        factorization=factorization,
        scales=scales,
        refactor=system.is_outdated(factorization, equations.h),
        careful=never,
        change=zeros_like(joined(guess)),
        applied=never,
        pending=active,
        converged=~active,
        updates=jnp.zeros_like(factorization.fewest),
        iteration=jnp.int32(0),
    )
    end = jax.lax.while_loop(
        lambda state: anyone(state.pending) & (state.iteration < MAX_ITERATIONS), iterate, first
    )
    return end.slopes, end.factorization.after(end.updates), end.scales, end.converged


StageValues: TypeAlias = tuple[list[Vector], list[Vector]]
"""`Y_i` and `F_i`."""


def with_implicit_derivative(
    system: StageSystem,
    equations: Equations,
    factorization: Factorization | None,
    base: list[Vector | None],
    solved: StageValues,
) -> StageValues:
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
