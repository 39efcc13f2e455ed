"""The tangent and the adjoint of a step's stages. `docs/scheme.md` derives them.

A slope may be as large as a stiff Jacobian, so none is multiplied by it again: the roundoff would
grow with the square of the stiffness.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from .._core.model import Model, Time, Varied
from .._core.patches import Patches, pull_with_patches
from .._core.vector import Scalar, Vector, add, combine, mixed, scaled, sum_of, total, zeros_like
from .._linear.stage_matrix import transposed
from .._linear.system import LinearSolver, StageSystem
from .._lowering.values import shared
from .stages import Stages, stage_sum, weighted_sum
from .tableau import Block


class StepTangents(NamedTuple):
    """The tangents of all that a correction reads."""

    y: Vector
    """`δ`."""
    h: Scalar
    parameters: Varied
    values: list[Vector]
    """`Δ_i`, for each stage evaluated."""
    slopes: list[Vector]
    """`Ḟ_i`."""
    slope: Vector
    """`Σ b_i Ḟ_i`."""
    error: Vector | None
    """The tangent of the error estimate, if asked for."""

    def without_spare_stages(self, count: int) -> "StepTangents":
        return self._replace(values=self.values[:count], slopes=self.slopes[:count])


class StepCotangents(NamedTuple):
    """The cotangents of the same. `None` stands for zero."""

    y: Vector
    h: Callable[[], Scalar]
    """Computed on demand, because most steps have a length that depends on nothing."""
    parameters: Varied | None
    values: Sequence[Vector | None] | None
    slopes: Sequence[Vector | None]

    def filled(self, stages: int, zero: Vector, varied: Varied) -> "StepCotangents":
        """The same with zeros in place of `None`, so that it can pass a branch."""
        values, slopes = ([_entry(x, i) or zero for i in range(stages)] for x in self[3:])
        parameters = zeros_like(varied) if self.parameters is None else self.parameters
        return StepCotangents(self.y, self.h, parameters, values, slopes)


def _entry(vectors: Sequence[Vector | None] | None, i: int) -> Vector | None:
    return vectors[i] if vectors and i < len(vectors) else None


def solve_at(
    system: StageSystem, stages: Stages, block: Block, rhs: list[Vector], transpose: bool = False
) -> list[Vector]:
    kept = None if stages.factors is None else stages.factors[system.key]
    return system.solve(stages.point(block), kept, rhs, transpose)


def _null_part(model: Model, slope: Vector, varied: Varied) -> Vector:
    """`Z F`. A DAE's stage solves `F = g + Z F`, and `Z` may move with the parameters."""
    return model.at(varied).algebraic(slope)


def push_stages(
    model: Model,
    solver: LinearSolver | None,
    stages: Stages,
    delta: Vector,
    t_dot: Scalar,
    h_dot: Scalar,
    p_dot: Varied,
    sources: list[Vector] | None = None,
    every_stage: bool = False,
) -> StepTangents:
    """Push the tangents of `y`, `t`, `h` and the parameters through the stages."""
    schedule = stages.schedule
    deltas: list[Vector] = []
    parts: list[list[Vector]] = [[] for _ in schedule.matrices]

    def stage_dot(i: int, offset_dot: Vector | None) -> Vector:
        """`Δ_i = δ + h Σ a_ij Ḟ_j + ḣ Σ a_ij F_j + W_i`, given the first sum."""
        moved = scaled(stages.h, offset_dot), scaled(h_dot, stages.offset(i))
        return shared(add(delta, *moved, _entry(sources, i)))

    def slope_dot(part: int, i: int, value_dot: Vector) -> Vector:
        """`Ḟ_i = J_i Δ_i + (∂f/∂t)_i (ṫ + c_i ḣ) + (∂f/∂p)_i ṗ`."""
        change = jax.tree.map(lambda c: t_dot + c * h_dot, stages.nodes[i]), value_dot, p_dot
        return shared(model.push_slope(part, stages.times[i], stages.values[i], change))

    def implicit(block: Block, offsets: list[Vector | None]) -> tuple[list[Vector], list[Vector]]:
        """`Δ_i` and `Ḟ_i`, as corrections to the slopes that would cancel the `offsets`."""
        guess, rest = (mixed(matrix, offsets) for matrix in block.cancelling)
        start = list(map(stage_dot, block.stages, rest))
        system, misses = StageSystem.of(model, solver, block.a), []
        for i, value_dot, own in zip(block.stages, start, guess, strict=True):
            change = slope_dot(0, i, value_dot)
            if model.is_dae:
                null_part = functools.partial(_null_part, model, stages.parts[0][i])
                change += jax.jvp(null_part, (model.varied(p_dot),), (p_dot,))[1]
            change = system.coupling.weighed(stages.h, change)
            misses.append(change if own is None else change - model.differential(own))
        changes = solve_at(system, stages, block, misses)
        moves = (scaled(stages.h, x) for x in mixed(block.a or (), changes))
        return list(map(add, start, moves)), list(map(add, changes, guess))

    for block in schedule.blocks if every_stage else schedule.step_blocks:
        offsets = [stage_sum(schedule, i, parts) for i in block.stages]
        if block.a is None:
            deltas.append(stage_dot(block.stages.start, offsets[0]))
            parts[0].append(slope_dot(0, block.stages.start, deltas[-1]))
        else:
            values, slopes = implicit(block, offsets)
            deltas, parts[0] = deltas + values, parts[0] + slopes
        for part in range(1, len(parts)):
            parts[part] += [slope_dot(part, i, deltas[i]) for i in block.stages]
    slopes = [add(*terms) for terms in zip(*parts, strict=True)]
    error = None
    if every_stage and (weights := schedule.error_weights):
        error = stages.h * weighted_sum(weights, parts) + h_dot * stages.weighted(weights)
    slope = weighted_sum(schedule.b, parts)
    return StepTangents(delta, h_dot, p_dot, deltas, slopes, slope, error)


class Seeds(NamedTuple):
    """Cotangents of `Y_i` and `F_i`, with an entry for each stage evaluated. `None` is zero."""

    values: list[Vector | None]
    slopes: list[Vector | None]

    @classmethod
    def of(cls, stages: Stages, bar: StepCotangents, more: "Seeds | None") -> "Seeds":
        def summed(*lists: Sequence[Vector | None] | None) -> list[Vector | None]:
            each = range(len(stages.values))
            return [combine([1.0, 1.0], [_entry(x, i) for x in lists]) for i in each]

        return cls(*map(summed, (bar.values, bar.slopes), more or (None, None)))


class Pulled(NamedTuple):
    """Lists run over the stages pulled."""

    values: list[Vector]
    """`Λ_i`."""
    times: list[Time]
    """`(∂f/∂t)_i·w_i`."""
    parameters: Varied
    patches: Patches
    """The cotangents of the tables, which `parameters` lacks."""


Pull: TypeAlias = Callable[[tuple[Block, ...], Seeds], Pulled]
"""`pull_stages`, for a given step."""


def pull_stages(
    model: Model,
    solver: LinearSolver | None,
    stages: Stages,
    blocks: tuple[Block, ...],
    seeds: Seeds,
    varied: Varied,
    tables: tuple[int, ...],
) -> Pulled:
    """Pull cotangents back through `blocks`, last one first. A later stage's seed is its `Λ_i`."""
    schedule, lambdas = stages.schedule, list(seeds.values)
    # An implicit stage passes on `hΛ_i` as its solve gave it, in `solved`, and not from `passed`.
    passed: list[Vector | None] = list(lambdas)
    solved: list[Vector | None] = [None] * len(lambdas)
    terms: dict[int, list[tuple[Time, Varied]]] = {i: [] for b in blocks for i in b.stages}
    patches: Patches = []

    def weight(part: int, i: int) -> Vector:
        """`w_i = F̄_i + h Σ_j a_ji Λ_j`, over the later blocks."""
        column = [a[i] for a in schedule.matrices[part]]
        later = scaled(stages.h, combine(column, passed)), combine(column, solved)
        w = combine([1.0] * 3, [seeds.slopes[i], *later])
        return zeros_like(stages.y) if w is None else shared(w)

    def pull(part: int, i: int, w: Vector) -> None:
        """`Λ_i += J_iᵀ w_i`, and the same for time and parameters."""
        given = stages.times[i], stages.values[i], varied, w
        if tables:
            t_bar, y_bar, p_bar, own = pull_with_patches(model, part, tables, *given)
            patches.extend(own)
        else:
            t_bar, y_bar, p_bar = model.pull_slope(part, *given)
        lambdas[i] = shared(add(y_bar, lambdas[i]))
        terms[i].append((t_bar, p_bar))

    def implicit(block: Block, own: slice) -> None:
        given = [weight(0, i) for i in block.stages]
        moves = (scaled(stages.h, x) for x in mixed(block.a or (), lambdas[own], transpose=True))
        system = StageSystem.of(model, solver, block.a)
        found = solve_at(system, stages, block, list(map(add, given, moves)), transpose=True)
        weigh = functools.partial(system.coupling.weighed, stages.h)
        weigh, keep = (transposed(x, stages.y, model.is_dae) for x in (weigh, model.differential))
        for i, w in zip(block.stages, map(weigh, found), strict=True):
            pull(0, i, w)
            if model.is_dae:
                null_part = functools.partial(_null_part, model, stages.parts[0][i])
                terms[i].append((zeros_like(terms[i][-1][0]), jax.vjp(null_part, varied)[1](w)[0]))
        guess, rest = block.cancelling
        unused = [w - keep(x) for w, x in zip(given, found, strict=True)]
        solved[own] = mixed(guess, unused, transpose=True)
        passed[own] = mixed(rest, lambdas[own], transpose=True)

    for block in reversed(blocks):
        own = slice(block.stages.start, block.stages.stop)
        passed[own] = [None] * len(block.stages)
        for part, i in itertools.product(range(1, len(schedule.matrices)), block.stages):
            pull(part, i, weight(part, i))
        if block.a is None:
            pull(0, own.start, weight(0, own.start))
            passed[own] = lambdas[own]
        else:
            implicit(block, own)
    t_bars, p_bars = zip(*(sum_of(*stage) for stage in terms.values()), strict=True)
    values = [value for i in terms if (value := lambdas[i]) is not None]
    return Pulled(values, list(t_bars), sum_of(*reversed(p_bars)), patches)


def through_offsets(stages: Stages, lambdas: list[Vector]) -> Scalar:
    """`Σ a_ij F_j·Λ_i`: the cotangent that `h` gets from the stages' places."""
    offsets = map(stages.offset, range(len(lambdas)))
    terms = [k.times(bar) for k, bar in zip(offsets, lambdas, strict=True) if k]
    return total(terms) if terms else jnp.zeros_like(stages.h)
