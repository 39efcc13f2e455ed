"""The tangent and the adjoint of a step's stages. `docs/scheme.md` derives them.

A slope may be as large as a stiff Jacobian, so none is multiplied by it again: the roundoff would
grow with the square of the stiffness.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from .._core.model import Model, Time, Varied
from .._core.patches import Patches, pull_with_patches
from .._core.vector import Scalar, Vector, add, combine, mixed, scaled, sum_of, total, zeros_like
from .._linear.stage_matrix import Point, transposed
from .._linear.system import LinearSolver, StageSystem
from .._lowering.sequences import each_in_turn, in_turn
from .._lowering.values import shared
from .stages import Parts, Stages, extended_by, runs_of, stage_sum, weighted_sum
from .tableau import Block, Rows
from .times import Node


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
    system: StageSystem, stages: Stages, point: Point, rhs: list[Vector], transpose: bool = False
) -> list[Vector]:
    kept = None if stages.factors is None else stages.factors[system.key]
    return system.solve(point, kept, rhs, transpose)


class _Stage(NamedTuple):
    """What the derivatives read of one stage."""

    node: Node
    time: Time
    value: Vector
    slope: Vector
    """That of the first part."""
    rows: Rows
    """Its weights of the other blocks' slopes, or in the adjoint their weights of its own."""
    given: tuple[Vector | None, Vector | None]
    """Its offset and its source, or in the adjoint the seeds of its value and its slope."""


def _stages_of(
    stages: Stages, run: list[Block], given: Callable[[int], tuple], transpose: bool
) -> list[list[_Stage]]:
    """For each block of a run. What is `given` is zero, and not `None`, if another has it."""
    own = {i: given(i) for block in run for i in block.stages}
    for k in 0, 1:
        if len(run) > 1 and any(x[k] for x in own.values()):
            zero = zeros_like(stages.y)
            own = {i: (*x[:k], x[k] or zero, *x[k + 1 :]) for i, x in own.items()}
    known = list(zip(stages.nodes, stages.times, stages.values, stages.parts[0], strict=True))
    return [
        [
            _Stage(*known[i], rows, own[i])
            for i, rows in zip(block.stages, stages.schedule.rows(block, transpose), strict=True)
        ]
        for block in run
    ]


def _point(stages: Stages, own: list[_Stage]) -> Point:
    return Point([x.time for x in own], [x.value for x in own], stages.h)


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
    parts: Parts = [[] for _ in schedule.matrices]

    def stage_dot(at: _Stage, offset_dot: Vector | None) -> Vector:
        """`Δ_i = δ + h Σ a_ij Ḟ_j + ḣ Σ a_ij F_j + W_i`, given the first sum."""
        offset, source = at.given
        return shared(add(delta, scaled(stages.h, offset_dot), scaled(h_dot, offset), source))

    def slopes_dot(part: int, own: list[_Stage], values_dot: list[Vector]) -> list[Vector]:
        """`Ḟ_i = J_i Δ_i + (∂f/∂t)_i (ṫ + c_i ḣ) + (∂f/∂p)_i ṗ`."""

        def one(time: Time, value: Vector, time_dot: Time, value_dot: Vector) -> Vector:
            return shared(model.push_slope(part, time, value, (time_dot, value_dot, p_dot)))

        times_dot = jax.tree.map(lambda c: t_dot + c * h_dot, [x.node for x in own])
        return each_in_turn(one, *_point(stages, own)[:2], times_dot, values_dot)

    def implicit(
        block: Block, own: list[_Stage], offsets: list[Vector | None]
    ) -> tuple[list[Vector], list[Vector]]:
        """`Δ_i` and `Ḟ_i`, as corrections to the slopes that would cancel the `offsets`."""
        guess, rest = (mixed(matrix, offsets) for matrix in block.cancelling)
        start = list(map(stage_dot, own, rest))
        system, misses = StageSystem.of(model, solver, block.a), []
        for at, change, known in zip(own, slopes_dot(0, own, start), guess, strict=True):
            if model.is_dae:
                null_part = functools.partial(_null_part, model, at.slope)
                change += jax.jvp(null_part, (model.varied(p_dot),), (p_dot,))[1]
            change = system.coupling.weighed(stages.h, change)
            misses.append(change if known is None else change - model.differential(known))
        changes = solve_at(system, stages, _point(stages, own), misses)
        moves = (scaled(stages.h, x) for x in mixed(block.a or (), changes))
        return list(map(add, start, moves)), list(map(add, changes, guess))

    def push(block: Block, own: list[_Stage], earlier: list[Parts], _: None) -> tuple:
        offsets = [stage_sum(x.rows, extended_by(parts, earlier)) for x in own]
        if block.a is None:
            values = [stage_dot(own[0], offsets[0])]
            slopes = slopes_dot(0, own, values)
        else:
            values, slopes = implicit(block, own, offsets)
        return [slopes, *(slopes_dot(i, own, values) for i in range(1, len(parts)))], values, None

    blocks = schedule.blocks if every_stage else schedule.step_blocks
    for run in runs_of(blocks, stages.times, model, stages.y):
        each = _stages_of(stages, run, lambda i: (stages.offset(i), _entry(sources, i)), False)
        new, values, _ = in_turn(functools.partial(push, run[0]), each, None)
        parts, deltas = extended_by(parts, new), list(itertools.chain(deltas, *values))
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


class _Passed(NamedTuple):
    """What a stage passes on to the earlier ones. `None` is zero."""

    value: Vector | None
    """`Λ_i`."""
    solved: Vector | None
    """`hΛ_i`, for an implicit stage, as its solve gave it."""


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
    stop = blocks[-1].stages.stop
    later = [_Passed(x, None) for x in seeds.values[stop:]]

    def pull_part(part: int, own: list[_Stage], weights: list[Vector]) -> list[Pulled]:
        """`J_iᵀ w_i`, and the same for time and parameters."""

        def one(time: Time, value: Vector, w: Vector) -> Pulled:
            if tables:
                found = pull_with_patches(model, part, tables, time, value, varied, w)
            else:
                found = *model.pull_slope(part, time, value, varied, w), []
            return Pulled([found[1]], [found[0]], *found[2:])

        return each_in_turn(one, *_point(stages, own)[:2], weights)

    def pull(block: Block, own: list[_Stage], earlier: list, p_bar: Varied | None) -> tuple:
        after = [*itertools.chain(*reversed(earlier)), *later]
        after = [_Passed(None, None)] * (len(seeds.values) - len(after)) + after
        lambdas, terms = [x.given[0] for x in own], []

        def weight(part: int, at: _Stage) -> Vector:
            """`w_i = F̄_i + h Σ_j a_ji Λ_j`, over the later blocks."""
            passed, solved = (combine(at.rows[part], x) for x in zip(*after, strict=True))
            w = combine([1.0] * 3, [at.given[1], scaled(stages.h, passed), solved])
            return zeros_like(stages.y) if w is None else shared(w)

        def enter(part: int, weights: list[Vector]) -> None:
            terms.append(found := pull_part(part, own, weights))
            lambdas[:] = (shared(add(*x.values, y)) for x, y in zip(found, lambdas, strict=True))

        for part in range(1, len(stages.parts)):
            enter(part, [weight(part, x) for x in own])
        given, direct = [weight(0, x) for x in own], []
        if block.a is None:
            enter(0, given)
            passed = [_Passed(lambdas[0], None)]
        else:
            moves = (scaled(stages.h, x) for x in mixed(block.a, lambdas, transpose=True))
            system, rhs = StageSystem.of(model, solver, block.a), list(map(add, given, moves))
            found = solve_at(system, stages, _point(stages, own), rhs, transpose=True)
            weigh = functools.partial(system.coupling.weighed, stages.h)
            weigh, keep = (
                transposed(x, stages.y, model.is_dae) for x in (weigh, model.differential)
            )
            enter(0, weights := list(map(weigh, found)))
            for at, w in zip(own, weights, strict=True) if model.is_dae else ():
                direct += jax.vjp(functools.partial(_null_part, model, at.slope), varied)[1](w)
            guess, rest = block.cancelling
            unused = [w - keep(x) for w, x in zip(given, found, strict=True)]
            passed = list(map(_Passed, mixed(rest, lambdas, True), mixed(guess, unused, True)))
        times = [sum_of(*(x.times[0] for x in stage)) for stage in zip(*terms, strict=True)]
        terms = list(itertools.chain(*terms))
        p_bar = sum_of(*(x.parameters for x in terms), *direct, p_bar)
        return passed, Pulled(lambdas, times, {}, [y for x in terms for y in x.patches]), p_bar

    found: list[Pulled] = []
    p_bar: Any = None
    for run in runs_of(blocks[::-1], stages.times, model, stages.y):
        each = _stages_of(stages, run, lambda i: (seeds.values[i], seeds.slopes[i]), True)
        passed, pulled, p_bar = in_turn(functools.partial(pull, run[0]), each, p_bar)
        later, found = [*itertools.chain(*reversed(passed)), *later], [*reversed(pulled), *found]
    values, times, _, patches = (list(itertools.chain(*x)) for x in zip(*found, strict=True))
    return Pulled(values, times, p_bar, patches)


def through_offsets(stages: Stages, lambdas: list[Vector]) -> Scalar:
    """`Σ a_ij F_j·Λ_i`: the cotangent that `h` gets from the stages' places."""
    offsets = map(stages.offset, range(len(lambdas)))
    terms = [k.times(bar) for k, bar in zip(offsets, lambdas, strict=True) if k]
    return total(terms) if terms else jnp.zeros_like(stages.h)
