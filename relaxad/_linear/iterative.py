"""Iterative refinement: from a good inverse to a solution that is right in each entry.

Each equation's residual is compared with its own terms, so no unit matters (Oettli and Prager,
1964). All of this is for one member.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._backends.constructs.control_flow import update_if
from .._core import roundoff
from .._core.vector import Count, Flag, Scalar, Vector, with_uneven_signs, zeros_like
from .stage_matrix import Map

SLOWEST_REFINEMENT = 0.7
"""The share of the residual that a round of iterative refinement may leave."""
MARGIN = 16
"""How many times below its tolerance an entry must be to be left alone. The others' rounds disturb
it."""
SMALLEST_SHARE = 1e-30
"""The least entry, as a share of the largest, that is solved to its own accuracy. The tails of a
pulse go on for ever."""


class LinearSolution(NamedTuple):
    """The solution of a linear system, with its residual."""

    solution: Vector
    misses: Vector
    """The residual."""


class LinearEquations(NamedTuple):
    """A linear system, given by its product with a vector."""

    action: Map
    constraints: Vector | None
    """Which equations are a DAE's constraints, and so not in the units of their unknowns."""

    def ratios(
        self,
        sizes: Vector,
        found: LinearSolution,
        terms: Vector,
        accuracy: float,
        least: Scalar | float,
    ) -> Vector:
        """Each residual over its tolerance, given the `sizes` of the right side and the `terms`."""
        own = abs(found.solution)
        own = own if self.constraints is None else self.constraints.map(jnp.where, terms, own)
        noise, least = roundoff.PRODUCT_NOISE(own), accuracy * least + roundoff.smallest(own)
        allowed = accuracy * (sizes + own) + noise * terms
        return abs(found.misses).over(allowed.map(lambda x: x + least))


def unsolved(misses: Vector, ratios: Vector) -> Vector:
    """The residuals that are too large, and zero for the rest, whose roundoff would spread."""
    return misses.map(lambda x, ratio: jnp.where(ratio <= 1, 0, x), ratios)


class _Refinement(NamedTuple):
    found: LinearSolution
    left: Vector
    terms: Vector
    """The sizes of the terms of `action`, once they have been needed."""
    largest: Scalar
    excess: Scalar
    """The worst residual over its tolerance. This and the `largest` residual are the least so
    far."""
    gains: Flag
    number: Count


def refined(
    equations: LinearEquations,
    guess: Map,
    rhs: Vector,
    sizes: Vector,
    colours: tuple[Vector, int] | None,
) -> tuple[LinearSolution, Flag]:
    """Solve each entry to its own accuracy, given the `sizes` of `rhs`, and say if that worked.

    The colours of the columns and their number, if known, give the terms of each row exactly.
    """
    action, size, accuracy = equations.action, rhs.peak(), roundoff.ENTRY_SOLVED(rhs)

    def terms_of(solution: Vector, pattern: Count) -> Vector:
        if colours is None:
            return abs(action(with_uneven_signs(solution, pattern)))

        of_columns, count = colours

        def one_more(colour: Count, total: Vector) -> Vector:
            own = solution.map(lambda x, each: jnp.where(each == colour, x, 0), of_columns)
            return total + abs(action(own))

        return jax.lax.fori_loop(0, count, one_more, zeros_like(solution))

    def once(state: _Refinement) -> _Refinement:
        solution = state.found.solution + guess(state.left)
        found = LinearSolution(solution, rhs - action(solution))

        def judged(terms: Vector) -> tuple[Vector, Vector, Scalar]:
            ratios = equations.ratios(sizes, found, terms, accuracy, SMALLEST_SHARE * size)
            return terms, ratios, ratios.peak()

        def with_terms(given: tuple) -> tuple:
            terms, ratios, excess = judged(
                terms_of(solution, state.number).map(jnp.maximum, given[0])
            )
            return terms, ratios, jnp.where(terms.is_finite(), excess, jnp.nan)

        first = judged(state.terms)
        is_due = (first[2] > 1) & ((state.number == 0) | (colours is None))
        terms, ratios, excess = update_if(is_due, with_terms, first)
        left = unsolved(found.misses, MARGIN * ratios)
        largest = left.peak()
        gains = (excess < SLOWEST_REFINEMENT * state.excess) | (
            largest < SLOWEST_REFINEMENT * state.largest
        )
        least = jnp.minimum(largest, state.largest), jnp.minimum(excess, state.excess)
        return _Refinement(found, left, terms, *least, gains, state.number + 1)

    zero, unknown = zeros_like(rhs), jnp.where(size == 0, 0, jnp.inf)
    start = _Refinement(
        LinearSolution(zero, rhs), rhs, zero, size, unknown, jnp.array(True), jnp.int32(0)
    )
    end = jax.lax.while_loop(lambda state: (state.excess > 1) & state.gains, once, start)
    solved = end.excess <= 1
    if colours is None:  # Signs may cancel in a row, and the user's inverse may mix its entries.
        noise = roundoff.PRODUCT_NOISE(rhs) * end.terms.peak()
        solved |= end.largest <= roundoff.KRYLOV_TOLERANCE(rhs) * size + noise
    return end.found, solved
