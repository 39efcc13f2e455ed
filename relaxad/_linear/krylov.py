"""A Krylov method around an approximate inverse, whose solution is right or NaN.

Its answers are the search directions of a truncated generalized conjugate residual method
(Eisenstat, Elman and Schultz, 1983). Around GMRES, this keeps what a restart would forget. All of
this is for one member.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from .._backends.constructs.control_flow import update_if
from .._backends.constructs.values import stacked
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
from .iterative import SMALLEST_SHARE, LinearEquations, LinearSolution, unsolved
from .stage_matrix import Map, split

DIRECTIONS_KEPT = 8
MOST_PASSES = 8
"""The most passes of one solve. Those after the first take up entries too small to show in a
norm."""
PATTERNS = 3
"""The patterns of uneven signs by which the size of a row's terms is measured. Any one may
cancel."""
STALLED_SHARE = 1e-14
"""The least entry, as a share of the largest, that must have half its digits even if the solve
stalls."""

Scaling: TypeAlias = Callable[[Map], Map]
"""From an inverse to the same in other units."""
Guide: TypeAlias = Callable[[Map, Scaling], Map]
"""From a map in other units to a rough inverse of it."""


class Effort(NamedTuple):
    """How hard a Krylov solve tries."""

    patience: int
    """The rounds within which the residual must halve."""
    accuracy: roundoff.Threshold
    """The accuracy of each entry, against its own size."""
    is_final: bool
    """Whether nothing checks the answer afterwards."""


FOR_NEWTON = Effort(patience=25, accuracy=roundoff.CLEAN, is_final=False)
FOR_DERIVATIVES = Effort(patience=250, accuracy=roundoff.ENTRY_SOLVED, is_final=True)
"""The effort for a derivative, which cannot shorten the step and may have a rougher right-hand
side."""


def krylov_solve(
    equations: LinearEquations,
    guide: Guide,
    rhs: Vector,
    units: Callable[[], tuple[Vector, Vector]],
    effort: Effort,
    stages: int,
    enough: Vector | None = None,
) -> LinearSolution:
    """Solve for this `rhs` of so many `stages`, at least until the misses are below `enough`.

    A norm suits entries in one unit, so that is tried first. If any entry is then unsolved, it
    starts again in the `units` of the unknowns and of the equations.
    """
    constraints = equations.constraints

    def stack(v: Vector) -> Vector:
        """One array for all stages takes less code than one for each."""
        leaves = (stacked(split(v, stages)) if stages > 1 else v).leaves
        return Vector(leaves, tuple(x.ndim for x in leaves))

    def unstack(v: Vector) -> Vector:
        each = zip(*map(jnp.unstack, v.leaves), strict=True) if stages > 1 else [v.leaves]
        return Vector(tuple(itertools.chain(*each)), rhs.ranks)

    def on_stack(function: Map) -> Map:
        return lambda v: stack(function(unstack(v)))

    def attempt(so_far: tuple) -> tuple:
        (best, _, number), ones = so_far, rhs.map(jnp.ones_like)
        columns, rows = update_if(number > 0, lambda _: units(), (ones, ones))

        @jax.jit  # So that it is traced once.
        def action(v: Vector) -> Vector:
            return equations.action(columns.times(v)).over(rows)

        def scaled(inverse: Map) -> Map:
            return lambda v: inverse(rows.times(v)).over(columns)

        own = LinearEquations(on_stack(action), constraints and stack(constraints))
        given = stack(rhs.over(rows)), stack((enough or zeros_like(rhs)).over(rows))
        found, is_whole = _in_passes(own, on_stack(guide(action, scaled)), *given, effort)
        found = LinearSolution(
            columns.times(unstack(found.solution)), rows.times(unstack(found.misses))
        )
        is_better = found.solution.is_finite() | (number == 0)
        return select(is_better, found, best), ~is_whole & rhs.is_finite(), number + 1

    start = LinearSolution(rhs, rhs), jnp.array(True), jnp.int32(0)
    return jax.lax.while_loop(lambda x: x[1] & (x[2] < 2), attempt, start)[0]


class _Pass(NamedTuple):
    found: LinearSolution
    left: Vector
    terms: Vector
    target: Scalar
    failed: Flag
    gains: Flag
    number: Count


def _in_passes(
    equations: LinearEquations, guess: Map, rhs: Vector, enough: Vector, effort: Effort
) -> tuple[LinearSolution, Flag]:
    """The solution, or NaN if it has stalled far off, and whether each entry is solved."""
    action, size, zero = equations.action, rhs.peak(), zeros_like(rhs)
    tolerance, loose = roundoff.KRYLOV_TOLERANCE(rhs), roundoff.KRYLOV_MAY_STALL(rhs)
    accuracy, rhs = effort.accuracy(rhs), _divided(rhs, size)
    sizes = abs(rhs) + (1 / accuracy) * _divided(enough, size)

    def once(state: _Pass) -> _Pass:
        scale = _norm(state.left)
        target = jnp.maximum(state.target / scale, tolerance)
        change = _minimize(action, guess, _divided(state.left, scale), target, effort.patience)
        solution = state.found.solution + scale * change

        def with_pattern(i: Count, so_far: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            """The last turn takes the solution as it is."""
            terms, image = so_far
            signed = with_uneven_signs(solution, PATTERNS * state.number + i)
            tried = select(i < PATTERNS, signed, solution)
            return abs(image).map(jnp.maximum, terms), action(tried)

        terms, image = jax.lax.fori_loop(0, PATTERNS + 1, with_pattern, (zero, zero))
        found = LinearSolution(solution, rhs - image)
        solved = found.misses.peak() <= loose + roundoff.PRODUCT_NOISE(rhs) * terms.peak()
        ratios = equations.ratios(sizes, found, terms, accuracy, SMALLEST_SHARE)
        left = unsolved(found.misses, ratios)
        # The least that any unsolved entry is allowed.
        target = 1 / left.map(lambda x, ratio: jnp.where(x == 0, 0, ratio / x), ratios).peak()
        gains = (_norm(left) < scale / 2) & (left.peak() > 0)
        return _Pass(found, left, terms, target, ~solved, gains, state.number + 1)

    end = jax.lax.while_loop(
        lambda state: ~state.failed & state.gains & (state.number < MOST_PASSES),
        once,
        _Pass(
            LinearSolution(zero, rhs), rhs, zero, 0 * size, ~rhs.is_finite(), size > 0, jnp.int32(0)
        ),
    )
    failed = end.failed
    if effort.is_final:
        failed |= equations.ratios(sizes, end.found, end.terms, loose, STALLED_SHARE).peak() > 1
    factor = jnp.where(failed, jnp.nan, size)
    return LinearSolution(*(factor * x for x in end.found)), ~failed & (end.left.peak() == 0)


class _Round(NamedTuple):
    solution: Vector
    residual: Vector
    directions: Vector
    images: Vector
    """The products of the matrix with the `directions`. They are orthonormal."""
    number: Count
    halved_at: Count
    next_half: Scalar


def _minimize(action: Map, guess: Map, rhs: Vector, target: Scalar, patience: int) -> Vector:
    """Solve for a unit `rhs`. The residual is only updated, so roundoff cannot stall it."""

    def search(state: _Round) -> _Round:
        # A unit right-hand side makes the solver's absolute tolerance a relative one.
        unit = _divided(state.residual, state.residual.peak())
        direction = guess(unit)
        usable = direction.is_finite() & (direction.peak() > 0)
        direction = select(usable, _divided(direction, direction.peak()), unit)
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
    largest = vector.peak()
    unit = _divided(vector, largest)
    return largest * jnp.sqrt(unit.dot(unit))


def _divided(vector: Vector, size: Scalar) -> Vector:
    return vector.map(lambda x: x / jnp.where(size == 0, 1, size))
