"""The adjoint of a step's stages, last one first."""

import functools
import itertools
from collections.abc import Sequence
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
    by_block,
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


class _BlockAdjoint(NamedTuple):
    """The adjoint of one block of a step's stages."""

    model: Model
    solver: LinearSolver | None
    stages: Stages
    varied: Varied
    tables: tuple[int, ...]

    def pull(
        self, block: Block, own: list[Stage], seeds: Seeds, after: list[_Passed]
    ) -> tuple[list[_Passed], Pulled]:
        """From the block's seeds, and what the later stages have passed on, to its cotangents."""
        lambdas: list[Any] = seeds.values
        terms, direct, solved = [], [], [None]
        # An implicit solve needs the share of the explicit parts, so those come first.
        for part in (*range(1, len(self.stages.parts)), 0):
            pairs = zip(own, seeds.slopes, strict=True)
            weights = [self._weight(at.rows[part], seed, after) for at, seed in pairs]
            if block.a and not part:
                weights, solved = self._solve(block, own, weights, lambdas)
                direct = self._pull_null_parts(own, weights)
            points = point_of(self.stages, own)[:2]
            terms.append(each_in_turn(functools.partial(self._pull_slope, part), *points, weights))
            lambdas = [shared(add(*x.values, y)) for x, y in zip(terms[-1], lambdas, strict=True)]
        values = mixed(block.cancelling[1], lambdas, transpose=True) if block.a else lambdas
        times = [sum_of(*(x.times[0] for x in stage)) for stage in zip(*terms, strict=True)]
        terms = list(itertools.chain(*terms))
        p_bar = sum_of(*(x.parameters for x in terms), *direct)
        patches = [patch for x in terms for patch in x.patches]
        return list(map(_Passed, values, solved)), Pulled(lambdas, times, p_bar, patches)

    def _weight(self, row: Sequence[Any], seed: Vector | None, after: list[_Passed]) -> Vector:
        """`w_i = F̄_i + h Σ_j a_ji Λ_j`, over the later blocks."""
        passed, solved = (combine(row, x) for x in zip(*after, strict=True))
        w = combine([1.0] * 3, [seed, scaled(self.stages.h, passed), solved])
        return zeros_like(self.stages.y) if w is None else shared(w)

    def _solve(
        self, block: Block, own: list[Stage], weights: list[Vector], lambdas: list[Any]
    ) -> tuple[list[Vector], list[Vector | None]]:
        """The weights with the block's own share, and each `hΛ_i` as the solve gives it."""
        model, stages = self.model, self.stages
        moves = (scaled(stages.h, x) for x in mixed(block.a or (), lambdas, transpose=True))
        system, rhs = StageSystem.of(model, self.solver, block.a), list(map(add, weights, moves))
        found = solve_at(system, stages, point_of(stages, own), rhs, transpose=True)
        weigh = functools.partial(system.coupling.weighed, stages.h)
        weigh, keep = (transposed(x, stages.y, model.is_dae) for x in (weigh, model.differential))
        unused = [w - keep(x) for w, x in zip(weights, found, strict=True)]
        return list(map(weigh, found)), mixed(block.cancelling[0], unused, transpose=True)

    def _pull_null_parts(self, own: list[Stage], weights: list[Vector]) -> list[Varied]:
        """The cotangents that the parameters get from moving a DAE's null space."""
        parts = (functools.partial(null_part_of, self.model, at.slope) for at in own)
        pairs = zip(parts, weights, strict=True) if self.model.is_dae else ()
        return [jax.vjp(part, self.varied)[1](w)[0] for part, w in pairs]

    def _pull_slope(self, part: int, time: Time, value: Vector, w: Vector) -> Pulled:
        """`J_iᵀ w_i`, and the same for time and parameters."""
        given, patches = (time, value, self.varied, w), []
        if self.tables:
            t_bar, y_bar, p_bar, patches = pull_with_patches(self.model, part, self.tables, *given)
        else:
            t_bar, y_bar, p_bar = self.model.pull_slope(part, *given)
        return Pulled([y_bar], [t_bar], p_bar, patches)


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
    adjoint = _BlockAdjoint(model, solver, stages, varied, tables)
    later = [_Passed(x, None) for x in seeds.values[blocks[-1].stages.stop :]]

    def pull(block: Block, item: tuple, earlier: list, p_bar: Varied | None) -> tuple:
        # The blocks that were pulled earlier in a run come after this one in the step.
        after = [*itertools.chain(*reversed(earlier)), *later]
        after = [_Passed(None, None)] * (len(seeds.values) - len(after)) + after
        passed, pulled = adjoint.pull(block, item[0], Seeds(*item[1:]), after)
        return passed, pulled._replace(parameters={}), sum_of(pulled.parameters, p_bar)

    found: list[Pulled] = []
    p_bar: Any = None
    for run in runs_of(blocks[::-1], stages.times, model, stages.y):
        own_seeds = (by_block(run, x.__getitem__, stages.y) for x in seeds)
        each = list(zip(stages_of(stages, run, True), *own_seeds, strict=True))
        passed, pulled, p_bar = in_turn(functools.partial(pull, run[0]), each, p_bar)
        later, found = [*itertools.chain(*reversed(passed)), *later], [*reversed(pulled), *found]
    values, times, _, patches = (list(itertools.chain(*x)) for x in zip(*found, strict=True))
    return Pulled(values, times, p_bar, patches)


def through_offsets(stages: Stages, lambdas: list[Vector]) -> Scalar:
    """`Σ a_ij F_j·Λ_i`: the cotangent that `h` gets from the stages' places."""
    offsets = map(stages.offset, range(len(lambdas)))
    terms = [k.times(bar) for k, bar in zip(offsets, lambdas, strict=True) if k]
    return total(terms) if terms else jnp.zeros_like(stages.h)
