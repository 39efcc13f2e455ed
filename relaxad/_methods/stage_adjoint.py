"""The adjoint of a step's stages, last one first."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._backends.constructs.sequences import each_in_turn, in_turn
from .._backends.constructs.values import shared
from .._core.model import Model, Time, Varied
from .._core.patches import pull_with_patches
from .._core.vector import Scalar, Vector, add, combine, mixed, scaled, sum_of, total, zeros_like
from .._linear.stage_matrix import transposed
from .._linear.system import LinearSolver, StageSystem
from .stage_derivatives import (
    Pulled,
    Seeds,
    Stage,
    null_part_of,
    point_of,
    solve_at,
    stages_of,
)
from .stages import Stages, runs_of
from .tableau import Block


class _Passed(NamedTuple):
    """What a stage passes on to the earlier ones. `None` is zero."""

    value: Vector | None
    """`Λ_i`."""
    solved: Vector | None
    """`hΛ_i`, for an implicit stage, as its solve gave it."""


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

    def pull_part(part: int, own: list[Stage], weights: list[Vector]) -> list[Pulled]:
        """`J_iᵀ w_i`, and the same for time and parameters."""

        def one(time: Time, value: Vector, w: Vector) -> Pulled:
            given, patches = (time, value, varied, w), []
            if tables:
                t_bar, y_bar, p_bar, patches = pull_with_patches(model, part, tables, *given)
            else:
                t_bar, y_bar, p_bar = model.pull_slope(part, *given)
            return Pulled([y_bar], [t_bar], p_bar, patches)

        return each_in_turn(one, *point_of(stages, own)[:2], weights)

    def pull(block: Block, own: list[Stage], earlier: list, p_bar: Varied | None) -> tuple:
        """One block. The blocks pulled `earlier` in its run come after it in the step."""
        after = [*itertools.chain(*reversed(earlier)), *later]
        after = [_Passed(None, None)] * (len(seeds.values) - len(after)) + after
        lambdas: list[Any] = [x.given[0] for x in own]
        terms = []

        def weight(part: int, at: Stage) -> Vector:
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
            found = solve_at(system, stages, point_of(stages, own), rhs, transpose=True)
            weigh = functools.partial(system.coupling.weighed, stages.h)
            weigh, keep = (
                transposed(x, stages.y, model.is_dae) for x in (weigh, model.differential)
            )
            enter(0, weights := list(map(weigh, found)))
            for at, w in zip(own, weights, strict=True) if model.is_dae else ():
                direct += jax.vjp(functools.partial(null_part_of, model, at.slope), varied)[1](w)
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
        each = stages_of(stages, run, lambda i: (seeds.values[i], seeds.slopes[i]), True)
        passed, pulled, p_bar = in_turn(functools.partial(pull, run[0]), each, p_bar)
        later, found = [*itertools.chain(*reversed(passed)), *later], [*reversed(pulled), *found]
    values, times, _, patches = (list(itertools.chain(*x)) for x in zip(*found, strict=True))
    return Pulled(values, times, p_bar, patches)


def through_offsets(stages: Stages, lambdas: list[Vector]) -> Scalar:
    """`Σ a_ij F_j·Λ_i`: the cotangent that `h` gets from the stages' places."""
    offsets = map(stages.offset, range(len(lambdas)))
    terms = [k.times(bar) for k, bar in zip(offsets, lambdas, strict=True) if k]
    return total(terms) if terms else jnp.zeros_like(stages.h)
