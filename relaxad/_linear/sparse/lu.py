"""A sparse `L D U` factorization with fixed pivots, and its solves, real or complex."""

import functools
import operator
from typing import Any, NamedTuple

from jaxtyping import Array, Inexact

from ..._backends.native.routines import Machine, routine
from .elimination import TOGETHER, Elimination


class SparseFactors(NamedTuple):
    """Sparse LU factors. The triangles have ones on their diagonals, and entries `in_waves`."""

    lower: Inexact[Array, " fill"]
    upper: Inexact[Array, " fill"]
    reciprocals: Inexact[Array, " size"]


def factor(plan: Elimination, values: Inexact[Array, " entries"]) -> SparseFactors:
    """Factor the matrix, whose values add up where a place repeats. This has no derivative."""
    count = len(plan.fill.pivots)
    return SparseFactors(*_factor(plan, (count, count, plan.size), values))


def solve(
    plan: Elimination, factors: SparseFactors, rhs: Inexact[Array, " size"], transpose: bool = False
) -> Inexact[Array, " size"]:
    lower, upper, reciprocals = factors
    triangles = (upper, lower) if transpose else (lower, upper)
    return _solve((plan, transpose), (plan.size,), *triangles, reciprocals, rhs)[0]


def _dot(first: list[Any], second: list[Any]) -> Any:
    return functools.reduce(operator.add, map(operator.mul, first, second))


@routine("relaxad_sparse_factor")
def _factor(machine: Machine, plan: Elimination, values: Any) -> list[Any]:
    """Factor in Crout's order: each pivot's row and column take all earlier pivots' updates."""
    size, count, each = plan.size, len(plan.fill.pivots), machine.each
    starts, pivots, others = map(machine.table, plan.fill)
    places, waves = machine.table(plan.places), machine.table(plan.in_waves)
    entries, column, row = map(machine.zeros, (2 * count + size, size, size))
    lower, upper, reciprocals = map(machine.zeros, (count, count, size))

    def update(i: Any, together: int, table: Any, groups: Any) -> None:
        @each(groups[i], groups[i + 1])
        def _(group: Any) -> None:
            links = [table[together * group + k] for k in range(together)]
            left, above = ([entries[side + link] for link in links] for side in (0, count))
            entries[2 * count + i] -= _dot(left, above)

            @each(1, starts[pivots[links[0]] + 1] - links[0])
            def _(step: Any) -> None:
                j = others[links[0] + step]
                column[j] -= _dot([entries[link + step] for link in links], above)
                row[j] -= _dot([entries[count + link + step] for link in links], left)

    @each(0, len(plan.places))
    def _(e: Any) -> None:
        entries[places[e]] += values[e]

    @each(0, size)
    def _(i: Any) -> None:
        @each(starts[i], starts[i + 1])
        def _(e: Any) -> None:
            column[others[e]], row[others[e]] = entries[e], entries[count + e]

        for together, (links, groups) in zip((TOGETHER, 1), plan.updates, strict=True):
            if len(links):
                update(i, together, machine.table(links), machine.table(groups))

        # A zero becomes one. That changes the matrix by rank one, which a Krylov step makes good.
        reciprocal = reciprocals[i] = 1 / machine.one_for_zero(entries[2 * count + i])

        @each(starts[i], starts[i + 1])
        def _(e: Any) -> None:
            entries[e], entries[count + e] = column[others[e]] * reciprocal, row[others[e]]

    @each(0, count)
    def _(e: Any) -> None:
        own = waves[e]
        lower[e], upper[e] = entries[own], entries[count + own] * reciprocals[pivots[own]]

    return [lower, upper, reciprocals]


@routine("relaxad_sparse_solve")
def _solve(
    machine: Machine, how: tuple[Elimination, bool], first: Any, second: Any, scales: Any, rhs: Any
) -> list[Any]:
    """Substitute in one flat loop for each triangle. Most rows are too short for their own."""
    (plan, transpose), each = how, machine.each
    pivots, others = (machine.table(x[plan.in_waves]) for x in plan.fill[1:])
    orders = [machine.table(x) for x in (plan.row_order, plan.column_order)]
    (given, wanted), count = orders[:: -1 if transpose else 1], len(plan.in_waves)
    x, result = machine.zeros(plan.size), machine.zeros(plan.size)

    @each(0, plan.size)
    def _(i: Any) -> None:
        x[i] = rhs[given[i]]

    @each(0, count)
    def _(e: Any) -> None:
        x[others[e]] -= first[e] * x[pivots[e]]

    @each(0, plan.size)
    def _(i: Any) -> None:
        x[i] *= scales[i]

    @each(0, count)
    def _(back: Any) -> None:
        e = count - 1 - back
        x[pivots[e]] -= second[e] * x[others[e]]

    @each(0, plan.size)
    def _(i: Any) -> None:
        result[wanted[i]] = x[i]

    return [result]
