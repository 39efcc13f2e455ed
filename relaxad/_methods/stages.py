"""The stages of one step: `Y_i = y + h Σ a_ij F_j` with `F_i = f(t + c_i h, Y_i)`."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._backends.constructs.sequences import in_turn, loops_over_solves, loops_over_stages, runs
from .._backends.constructs.values import shared
from .._core import roundoff
from .._core.model import Model, Time
from .._core.vector import Flag, Scalar, Vector, add, combine, mixed, scaled, zeros_like
from .._linear.stage_matrix import Matrix, Point, ends_apart
from .._linear.system import Factorization, LinearSolver, StageSystem
from .constraints import Constrained
from .convergence import Scales
from .newton import Equations, solve_block, stage_point, with_implicit_derivative
from .order import TOLERANCE
from .tableau import Block, Method, Rows
from .times import Node, Window, node_and_time

Factors: TypeAlias = dict[Matrix, Factorization]
"""The factorizations of a step, by the key of their blocks."""
Parts: TypeAlias = list[list[Vector]]
"""For each part of the right-hand side, its slopes `F_i` or their tangents."""


class _Turn(NamedTuple):
    """The numbers that differ between the blocks of a run. Lists run over a block's stages."""

    times: list[Time]
    rows: list[Rows]
    guesses: list[Rows]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stages:
    """A step's stages. Lists run over the stages evaluated."""

    method: Method = field(metadata={"static": True})
    y: Vector
    h: Scalar
    nodes: list[Node]
    times: list[Time]
    values: list[Vector]
    """`Y_i`."""
    parts: Parts
    converged: Flag
    factors: Factors | None = None
    """The factors as the step has left them."""

    def slope(self, i: int) -> Vector:
        """`F_i`."""
        return add(*(part[i] for part in self.parts))

    def offset(self, i: int) -> Vector | None:
        """`Σ_j a_ij F_j`, which is `(Y_i - y) / h` without the cancellation."""
        return stage_sum([a[i] for a in self.method.matrices], self.parts)

    def weighted(self, weights: Sequence[float]) -> Vector:
        """`Σ weights[i] F_i`."""
        return weighted_sum(weights, self.parts)

    def point(self, block: Block) -> Point:
        return Point(self.times[block.span], self.values[block.span], self.h)


class Step(NamedTuple):
    """A Runge-Kutta step before any correction."""

    stages: Stages
    slope: Vector
    """`Σ b_i F_i`, which is `d / h`."""
    d: Vector

    @classmethod
    def of(cls, stages: Stages) -> "Step":
        slope = shared(stages.weighted(stages.method.b))
        return cls(stages, slope, stages.h * slope)

    @property
    def end(self) -> Vector:
        """`z = y + d`."""
        return self.stages.y + self.d

    @property
    def error(self) -> Vector:
        """The embedded estimate."""
        assert self.stages.method.error_weights is not None
        return self.stages.h * self.stages.weighted(self.stages.method.error_weights)

    @property
    def places(self) -> tuple[list[Vector], list[Vector]]:
        """`Y_i` and `F_i` of the stages that `d` depends on."""
        count = self.stages.method.step_stages
        return self.stages.values[:count], list(map(self.stages.slope, range(count)))


def stage_sum(rows: Rows, parts: Parts) -> Vector | None:
    """`Σ_j a_ij F_j` over the slopes given so far."""
    sums = list(map(combine, rows, parts))
    return combine([1.0] * len(sums), sums)


def extended_by(parts: Parts, blocks: list[Parts]) -> Parts:
    """The slopes of each part, followed by those of more blocks."""
    return [list(itertools.chain(*own)) for own in zip(parts, *blocks, strict=True)]


def runs_of(
    blocks: Sequence[Block], times: list[Time], model: Model, y: Vector
) -> list[list[Block]]:
    """Group the blocks that differ only in their numbers, and so can share their code."""
    sizes = model.functions.parts[0].jaxpr, y.size, math.prod(y.leaves[0].shape[: model.depth])

    def loops(run: list[Block]) -> bool:
        return loops_over_solves(len(run)) if run[0].a else loops_over_stages(len(run), *sizes)

    return runs(blocks, lambda x: (x.a, jax.tree.structure(times[x.span])), loops)


def weighted_sum(weights: Sequence[float], parts: Parts) -> Vector:
    total = combine([1.0] * len(parts), [combine(weights, slopes) for slopes in parts])
    assert total is not None
    return total


def evaluate_stages(
    method: Method,
    blocks: tuple[Block, ...],
    model: Model,
    solver: LinearSolver | None,
    t: Scalar,
    y: Vector,
    h: Scalar,
    window: Window,
    active: Flag,
    differentiable: bool,
    first_slope: Vector | None = None,
    factors: Factors | None = None,
) -> Stages:
    """Evaluate `blocks`. Implicit stages are solved only for the `active` members."""
    if model.is_dae:  # A step of no length would leave the algebraic slopes undetermined.
        span = window.latest - window.earliest
        least = roundoff.VANISHED_STEP(y) * jnp.where(span > 0, span, 1)
        h += jax.lax.stop_gradient(jnp.where(h == 0, least, 0))
    placed = (node_and_time(method, i, t, h, window) for i in range(blocks[-1].stages.stop))
    nodes, times = map(list, zip(*placed, strict=True))
    h = h.astype(y.dtype)
    if model.is_dae:
        for i in (x.stages.start for x in blocks if x.a is None):
            times[i] = Constrained(times[i], solver)
    values: list[Vector] = [] if first_slope is None else [y]
    parts: Parts = [[] for _ in method.matrices] if first_slope is None else [[first_slope]]
    converged, factors = jnp.ones_like(active), dict(factors or {})
    scales: dict[int, Scales] = {}

    def with_other_parts(at: _Turn, values: list[Vector], slopes: list[Vector]) -> Parts:
        def others(part: int) -> list[Vector]:
            return [shared(model.slope(part, *x)) for x in zip(at.times, values, strict=True)]

        return [slopes, *map(others, range(1, len(parts)))]

    def explicit(at: _Turn, earlier: list[Parts], _: None) -> tuple[Parts, list[Vector], None]:
        offset = stage_sum(at.rows[0], extended_by(parts, earlier))
        value = y if offset is None else shared(y + h * offset)
        slope = shared(model.slope(0, at.times[0], value))
        return with_other_parts(at, [value], [slope]), [value], None

    def implicit(
        block: Block, at: _Turn, earlier: list[Parts], kept: tuple
    ) -> tuple[Parts, list[Vector], tuple]:
        system, so_far = StageSystem.of(model, solver, block.a), extended_by(parts, earlier)
        offsets = [stage_sum(rows, so_far) for rows in at.rows]
        equations = Equations(at.times, [add(y, scaled(h, x)) for x in offsets], h)
        guess = [stage_sum(rows, so_far) or zeros_like(y) for rows in at.guesses]
        slopes, own, scales, solved = solve_block(
            system, equations, guess, *kept[:2], active & kept[2]
        )
        values = stage_point(system, equations, slopes).values
        if differentiable:
            cancelling, rest = (mixed(matrix, offsets) for matrix in block.cancelling)
            from_start = equations._replace(known=[add(y, scaled(h, x)) for x in rest])
            values, slopes = with_implicit_derivative(
                system, from_start, own, cancelling, (values, slopes)
            )
        return with_other_parts(at, values, slopes), values, (own, scales, kept[2] & solved)

    for run in runs_of(blocks[len(values) :], times, model, y):
        block, size = run[0], len(run[0].stages)
        turns = [_Turn(times[x.span], method.rows(x), _guesses(method, x, solver)) for x in run]
        if block.a is None:
            slopes, new, _ = in_turn(explicit, turns, None)
        else:
            system = StageSystem.of(model, solver, block.a)
            old = factors.get(system.key) or system.blank(Point(turns[0].times, [y] * size, h))
            kept = old, scales.get(size) or Scales.blank([y] * size), converged
            slopes, new, kept = in_turn(functools.partial(implicit, block), turns, kept)
            factors[system.key], scales[size], converged = kept
        parts, values = extended_by(parts, slopes), list(itertools.chain(values, *new))
    if blocks[0].a is None:
        values[0] = y
    return Stages(method, y, h, nodes, times, values, parts, converged, factors or None)


def blank_factors(
    method: Method, model: Model, solver: LinearSolver | None, t: Scalar, y: Vector
) -> Factors | None:
    """Outdated factors for a sweep to start from, or `None` if factors do not outlast a step."""
    if solver is None or not solver.keeps_factors:
        return None
    systems = (StageSystem.of(model, solver, block.a) for block in method.blocks if block.a)
    h, each = t.astype(y.dtype), {system.key: system for system in systems}
    return {
        key: system.blank(Point([t] * len(system.coupling.a), [y] * len(system.coupling.a), h))
        for key, system in each.items()
    }


def damped_defect(
    model: Model, solver: LinearSolver | None, stages: Stages, slope: Vector, wanted: Vector
) -> Vector:
    """`(I - γhJ)⁻¹ (slope - wanted)`: the part of a defect that a stiff system does not damp.

    Source: Hairer and Wanner (IV.8).
    """
    blocks = [block for block in stages.method.blocks if block.a]
    if not blocks or stages.factors is None:
        return slope - wanted
    block = blocks[-1]
    if block.a and ends_apart(block.a):
        block = Block(block.stages[-1:], (block.a[-1][-1:],))
    system = StageSystem.of(model, solver, block.a)
    defect = model.differential(slope) - system.coupling.weighed(stages.h, wanted)
    rhs = [defect] * len(block.stages)
    return system.newton_update(stages.factors[system.key], stages.point(block), rhs, None)[-1]


def _guesses(method: Method, block: Block, solver: LinearSolver | None) -> list[Rows]:
    """Weights of the earlier slopes, for the slopes from which Newton's method starts.

    They give each stage the offset of the stage before, or one on a parabola through the nearest.
    That is a safe start even when stiff.
    """
    if block.a is None or solver is None:
        return []
    c, done, a = method.c, range(block.stages.start), np.array(method.matrices)
    distinct = {round(c[j], 6): j for j in done if abs(c[j]) > TOLERANCE}

    def predicted(i: int) -> np.ndarray:
        weights = np.zeros(len(c))
        used = sorted(distinct.values(), key=lambda j: abs(c[j] - c[i]))[:2]
        for j in used if solver.extrapolates else ():
            others = [0.0, *(c[k] for k in used if k != j)]
            weights[j] = math.prod((c[i] - x) / (c[j] - x) for x in others)
        weights[list(done[-1:])] += not solver.extrapolates
        return weights @ a

    gaps = [(predicted(i) - a[:, i]) * (np.arange(len(c)) < len(done)) for i in block.stages]
    return np.tensordot(np.linalg.pinv(np.array(block.a)), gaps, 1).tolist()
