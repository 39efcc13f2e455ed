"""The tangent of a step's stages, first one first."""

import functools
import itertools

import jax

from .._backends.constructs.sequences import each_in_turn, in_turn
from .._backends.constructs.values import shared
from .._core.model import Model, Time, Varied
from .._core.vector import Scalar, Vector, add, mixed, scaled
from .._linear.system import LinearSolver, StageSystem
from .stage_derivatives import (
    Stage,
    StepTangents,
    by_block,
    entry_at,
    null_part_of,
    point_of,
    solve_at,
    stages_of,
)
from .stages import Parts, Stages, extended_by, runs_of, stage_sum, weighted_sum
from .tableau import Block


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
    method = stages.method
    deltas: list[Vector] = []
    parts: Parts = [[] for _ in method.matrices]

    def stage_dot(
        offset: Vector | None, source: Vector | None, offset_dot: Vector | None
    ) -> Vector:
        """`Δ_i = δ + h Σ a_ij Ḟ_j + ḣ Σ a_ij F_j + W_i`, given both sums."""
        return shared(add(delta, scaled(stages.h, offset_dot), scaled(h_dot, offset), source))

    def slopes_dot(part: int, own: list[Stage], values_dot: list[Vector]) -> list[Vector]:
        """`Ḟ_i = J_i Δ_i + (∂f/∂t)_i (ṫ + c_i ḣ) + (∂f/∂p)_i ṗ`."""

        def one(time: Time, value: Vector, time_dot: Time, value_dot: Vector) -> Vector:
            return shared(model.push_slope(part, time, value, (time_dot, value_dot, p_dot)))

        times_dot = jax.tree.map(lambda c: t_dot + c * h_dot, [x.node for x in own])
        return each_in_turn(one, *point_of(stages, own)[:2], times_dot, values_dot)

    def implicit(
        block: Block, own: list[Stage], given: list, offsets: list[Vector | None]
    ) -> tuple[list[Vector], list[Vector]]:
        """`Δ_i` and `Ḟ_i`, as corrections to the slopes that would cancel the `offsets`."""
        guess, rest = (mixed(matrix, offsets) for matrix in block.cancelling)
        start = list(map(stage_dot, *given, rest))
        system, misses = StageSystem.of(model, solver, block.a), []
        for at, change, known in zip(own, slopes_dot(0, own, start), guess, strict=True):
            if model.is_dae:
                null_part = functools.partial(null_part_of, model, at.slope)
                change += jax.jvp(null_part, (model.varied(p_dot),), (p_dot,))[1]
            change = system.coupling.weighed(stages.h, change)
            misses.append(change if known is None else change - model.differential(known))
        changes = solve_at(system, stages, point_of(stages, own), misses)
        moves = (scaled(stages.h, x) for x in mixed(block.a or (), changes))
        return list(map(add, start, moves)), list(map(add, changes, guess))

    def push(block: Block, item: tuple, earlier: list[Parts], _: None) -> tuple:
        own, *given = item
        offsets = [stage_sum(x.rows, extended_by(parts, earlier)) for x in own]
        if block.a is None:
            values = list(map(stage_dot, *given, offsets))
            slopes = slopes_dot(0, own, values)
        else:
            values, slopes = implicit(block, own, given, offsets)
        return [slopes, *(slopes_dot(i, own, values) for i in range(1, len(parts)))], values, None

    blocks = method.blocks if every_stage else method.step_blocks
    for run in runs_of(blocks, stages.times, model, stages.y):
        given = (
            by_block(run, x, stages.y) for x in (stages.offset, lambda i: entry_at(sources, i))
        )
        each = list(zip(stages_of(stages, run, False), *given, strict=True))
        new, values, _ = in_turn(functools.partial(push, run[0]), each, None)
        parts, deltas = extended_by(parts, new), list(itertools.chain(deltas, *values))
    slopes = [add(*terms) for terms in zip(*parts, strict=True)]
    error = None
    if every_stage and (weights := method.error_weights):
        error = stages.h * weighted_sum(weights, parts) + h_dot * stages.weighted(weights)
    slope = weighted_sum(method.b, parts)
    return StepTangents(delta, h_dot, p_dot, deltas, slopes, slope, error)
