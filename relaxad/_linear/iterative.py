"""From a solver that may stop early or assume too much, to a solution that is right or NaN.

A good one needs only iterative refinement. The answers of any other are the search directions of a
truncated generalized conjugate residual method (Eisenstat, Elman and Schultz, 1983). Around GMRES,
this keeps what a restart would forget. All of this is for one member.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core import roundoff
from .._core.members import repeated
from .._core.vector import (
    Count,
    Flag,
    Scalar,
    Vector,
    masked,
    select,
    with_uneven_signs,
    zeros_like,
)
from .._lowering.control_flow import update_if
from .stage_matrix import Map

SLOWEST_REFINEMENT = 0.7
"""The share of the residual that a round of iterative refinement may leave."""
DIRECTIONS_KEPT = 8
SMALLEST_SHARE = 1e-14
"""Entries down to this share of the largest are solved to their own accuracy."""


class Effort(NamedTuple):
    patience: int
    """Within this many rounds, the residual must halve."""
    passes: int
    """The number of passes. Those after the first take up entries too small to show in a norm."""


FOR_NEWTON = Effort(patience=25, passes=1)
FOR_DERIVATIVES = Effort(patience=250, passes=5)
"""A derivative cannot shorten the step, and its right-hand side may be the rougher one."""


class _Refinement(NamedTuple):
    solution: Vector
    misses: Vector
    terms: Vector
    """The sizes of the terms of `action`, once they have been needed."""
    largest: Scalar
    excess: Scalar
    """The worst miss, over what it may be. This and the `largest` miss are the least so far."""
    gains: Flag
    is_first: Flag


def refined(
    action: Map, guess: Map, rhs: Vector, colours: tuple[Vector, int] | None
) -> tuple[Vector, Flag]:
    """The solution, and whether it is one.

    Given the colours of the columns and their number, each entry is solved to its own accuracy.
    """
    size = rhs.peak()

    def terms_of(solution: Vector) -> Vector:
        if colours is None:
            largest = action(with_uneven_signs(solution)).peak()
            return solution.map(lambda x: jnp.full_like(x, largest))

        of_columns, count = colours

        def one_more(colour: Count, total: Vector) -> Vector:
            own = solution.map(lambda x, each: jnp.where(each == colour, x, 0), of_columns)
            return total + abs(action(own))

        return jax.lax.fori_loop(0, count, one_more, zeros_like(solution))

    def excess_of(solution: Vector, misses: Vector, terms: Vector) -> Scalar:
        def ratio(miss: Scalar, given: Scalar, found: Scalar, term: Scalar) -> Scalar:
            own = roundoff.ENTRY_SOLVED(rhs) * (abs(given) + abs(found) + SMALLEST_SHARE * size)
            allowed = roundoff.KRYLOV_TOLERANCE(rhs) * size if colours is None else own
            return miss / (allowed + roundoff.PRODUCT_NOISE(rhs) * term + roundoff.smallest(rhs))

        return misses.map(ratio, rhs, solution, terms).peak()

    def once(state: _Refinement) -> _Refinement:
        solution = state.solution + guess(state.misses)
        misses = rhs - action(solution)
        largest, excess = misses.peak(), excess_of(solution, misses, state.terms)

        def with_terms(_: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
            terms = terms_of(solution)
            return terms, jnp.where(terms.is_finite(), excess_of(solution, misses, terms), jnp.nan)

        terms, excess = update_if(state.is_first & (excess > 1), with_terms, (state.terms, excess))
        gains = (excess < SLOWEST_REFINEMENT * state.excess) | (
            largest < SLOWEST_REFINEMENT * state.largest
        )
        least = jnp.minimum(largest, state.largest), jnp.minimum(excess, state.excess)
        return _Refinement(solution, misses, terms, *least, gains, jnp.array(False))

    zero, unknown = zeros_like(rhs), jnp.where(size == 0, 0, jnp.inf + size)
    start = _Refinement(zero, rhs, zero, size, unknown, jnp.array(True), jnp.array(True))
    end = jax.lax.while_loop(lambda state: (state.excess > 1) & state.gains, once, start)
    return end.solution, (end.excess <= 1) & (end.largest < size) | (unknown == 0)


class _Pass(NamedTuple):
    solution: Vector
    left: Vector
    target: Scalar
    failed: Flag
    number: Count


def krylov_solve(action: Map, guess: Map, rhs: Vector, effort: Effort) -> Vector:
    """Solve `action(x) = rhs`, given `guess`, which approximates the inverse."""
    tolerance, size = roundoff.KRYLOV_TOLERANCE(rhs), rhs.max_norm()
    rhs = _divided(rhs, size)

    def once(state: _Pass) -> _Pass:
        scale = _norm(state.left)
        target = jnp.maximum(state.target / scale, tolerance)
        change = _minimize(action, guess, _divided(state.left, scale), target, effort.patience)
        solution = state.solution + scale * change
        misses = rhs - action(solution)
        # With uneven signs, the terms of a row do not cancel, and show the size of its roundoff.
        noise = roundoff.PRODUCT_NOISE(rhs) * abs(action(with_uneven_signs(solution)))
        solved = misses.max_norm() <= roundoff.KRYLOV_MAY_STALL(rhs) + noise.max_norm()
        own = (abs(rhs) + abs(solution)).map(lambda x: x + SMALLEST_SHARE)
        allowed = roundoff.ENTRY_SOLVED(rhs) * own + noise
        left = misses.map(lambda x, most: jnp.where(abs(x) > most, x, 0), allowed)
        target = 1 / left.map(lambda x, most: jnp.where(x == 0, 0, 1 / most), allowed).max_norm()
        return _Pass(solution, left, target, ~solved, state.number + 1)

    end = jax.lax.while_loop(
        lambda state: ~state.failed & (state.left.max_norm() > 0) & (state.number < effort.passes),
        once,
        _Pass(zeros_like(rhs), rhs, jnp.zeros_like(size), ~rhs.is_finite(), jnp.int32(0)),
    )
    return jnp.where(end.failed, jnp.nan, size) * end.solution


class _Round(NamedTuple):
    solution: Vector
    residual: Vector
    directions: Vector
    images: Vector
    """What `action` makes of the `directions`. They are orthonormal."""
    number: Count
    halved_at: Count
    next_half: Scalar


def _minimize(action: Map, guess: Map, rhs: Vector, target: Scalar, patience: int) -> Vector:
    """Solve for a unit `rhs`. The residual is only updated, so roundoff cannot stall it."""

    def search(state: _Round) -> _Round:
        # A unit right-hand side makes the solver's absolute tolerance a relative one.
        unit = _divided(state.residual, state.residual.max_norm())
        direction = guess(unit)
        usable = direction.is_finite() & (direction.max_norm() > 0)
        direction = select(usable, _divided(direction, direction.max_norm()), unit)
        image = action(direction)
        overlaps, whole = state.images.dot(image), _norm(image)
        direction, image = (
            new - (overlaps * old).map(lambda x: x.sum(axis=0))
            for new, old in ((direction, state.directions), (image, state.images))
        )
        length = _norm(image)
        repeats = length <= roundoff.CLEAN(length) * whole
        direction, image = masked(~repeats, (_divided(direction, length), _divided(image, length)))
        step = image.dot(state.residual)
        residual, number = state.residual - step * image, state.number + 1
        directions, images = jax.tree.map(
            lambda old, new: old.at[state.number % DIRECTIONS_KEPT].set(new),
            (state.directions, state.images),
            (direction, image),
        )
        norm = _norm(residual)
        halved = select(norm <= state.next_half, (number, norm / 2), state[-2:])
        solution = state.solution + step * direction
        return _Round(solution, residual, directions, images, number, *halved)

    def goes_on(state: _Round) -> Flag:
        return (_norm(state.residual) > target) & (state.number - state.halved_at < patience)

    none, zero = repeated(zeros_like(rhs), DIRECTIONS_KEPT, axis=0), jnp.int32(0)
    start = _Round(zeros_like(rhs), rhs, none, none, zero, zero, jnp.full_like(target, 0.5))
    return jax.lax.while_loop(goes_on, search, start).solution


def _norm(vector: Vector) -> Scalar:
    largest = vector.max_norm()
    unit = _divided(vector, largest)
    return largest * jnp.sqrt(unit.dot(unit))


def _divided(vector: Vector, size: Scalar) -> Vector:
    return vector.map(lambda x: x / jnp.where(size == 0, 1, size))
