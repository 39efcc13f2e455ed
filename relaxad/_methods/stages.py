"""The stages of one step: `Y_i = y + h Σ a_ij F_j` with `F_i = f(t + c_i h, Y_i)`."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._core import roundoff
from .._core.model import Model, Time
from .._core.vector import Flag, Scalar, Vector, add, combine, mixed, scaled, zeros_like
from .._linear.stage_matrix import Matrix, Point
from .._linear.system import Factorization, LinearSolver, StageSystem
from .._lowering.values import shared
from .constraints import Constrained
from .convergence import Scales
from .newton import Equations, solve_block, stage_point, with_implicit_derivative
from .order import TOLERANCE
from .tableau import Block, Schedule
from .times import Node, Window, node_and_time

Factors: TypeAlias = dict[Matrix, Factorization]
"""The factorizations of a step, by the key of their blocks."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stages:
    """A step's stages. Lists run over the stages evaluated."""

    schedule: Schedule = field(metadata={"static": True})
    y: Vector
    h: Scalar
    nodes: list[Node]
    times: list[Time]
    values: list[Vector]
    """`Y_i`."""
    parts: list[list[Vector]]
    """`F_i`, for each part of the right-hand side."""
    converged: Flag
    factors: Factors | None = None
    """The factors as the step has left them."""

    def slope(self, i: int) -> Vector:
        """`F_i`."""
        return add(*(part[i] for part in self.parts))

    def offset(self, i: int) -> Vector | None:
        """`Σ_j a_ij F_j`, which is `(Y_i - y) / h` without the cancellation."""
        return stage_sum(self.schedule, i, self.parts)

    def weighted(self, weights: Sequence[float]) -> Vector:
        return weighted_sum(weights, self.parts)

    def point(self, block: Block) -> Point:
        span = slice(block.stages.start, block.stages.stop)
        return Point(self.times[span], self.values[span], self.h)


class Step(NamedTuple):
    """A Runge-Kutta step before any correction."""

    stages: Stages
    slope: Vector
    """`Σ b_i F_i`, which is `d / h`."""
    d: Vector

    @classmethod
    def of(cls, stages: Stages) -> "Step":
        slope = shared(stages.weighted(stages.schedule.b))
        return cls(stages, slope, stages.h * slope)

    @property
    def end(self) -> Vector:
        """`z = y + d`."""
        return self.stages.y + self.d

    @property
    def error(self) -> Vector:
        """The embedded estimate."""
        assert self.stages.schedule.error_weights is not None
        return self.stages.h * self.stages.weighted(self.stages.schedule.error_weights)

    @property
    def places(self) -> tuple[list[Vector], list[Vector]]:
        """`Y_i` and `F_i` of the stages that `d` depends on."""
        count = self.stages.schedule.step_stages
        return self.stages.values[:count], list(map(self.stages.slope, range(count)))


def stage_sum(schedule: Schedule, i: int, parts: list[list[Vector]]) -> Vector | None:
    """`Σ_j a_ij F_j` over the slopes given so far."""
    sums = [combine(a[i], slopes) for a, slopes in zip(schedule.matrices, parts, strict=True)]
    return combine([1.0] * len(sums), sums)


def weighted_sum(weights: Sequence[float], parts: list[list[Vector]]) -> Vector:
    total = combine([1.0] * len(parts), [combine(weights, slopes) for slopes in parts])
    assert total is not None
    return total


def evaluate_stages(
    schedule: Schedule,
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
    if model.is_dae:  # In no time, nothing determines the slopes of the algebraic part.
        span = window.latest - window.earliest
        least = roundoff.VANISHED_STEP(y) * jnp.where(span > 0, span, 1)
        h += jax.lax.stop_gradient(jnp.where(h == 0, least, 0))
    placed = (node_and_time(schedule, i, t, h, window) for i in range(blocks[-1].stages.stop))
    nodes, times = map(list, zip(*placed, strict=True))
    h = h.astype(y.dtype)
    values: list[Vector] = []
    parts: list[list[Vector]] = [[] for _ in schedule.matrices]
    converged, factors = jnp.ones_like(active), dict(factors or {})
    scales: dict[int, Scales] = {}
    for block in blocks:
        if block.a is None and model.is_dae:
            times[len(values)] = Constrained(times[len(values)], solver)
        block_times = [times[i] for i in block.stages]
        offsets = [stage_sum(schedule, i, parts) for i in block.stages]
        known = [add(y, scaled(h, offset)) for offset in offsets]
        if block.a is None:
            new_values = known if offsets[0] is None else shared(known)
            given = None if values else first_slope
            parts[0] += [given or shared(model.slope(0, block_times[0], new_values[0]))]
        else:
            system = StageSystem.of(model, solver, block.a)
            equations = Equations(block_times, known, h)
            targets = [
                _predicted(schedule, i, parts, system.solver.extrapolates) for i in block.stages
            ]
            guess = _slopes_towards(block, targets, offsets, y)
            kept = factors.get(system.key), scales.get(len(known)) or Scales.blank(known)
            slopes, factors[system.key], scales[len(known)], solved = solve_block(
                system, equations, guess, *kept, active & converged
            )
            converged &= solved
            new_values = stage_point(system, equations, slopes).values
            if differentiable:
                cancelling, rest = (mixed(matrix, offsets) for matrix in block.cancelling)
                from_start = equations._replace(known=[add(y, scaled(h, x)) for x in rest])
                new_values, slopes = with_implicit_derivative(
                    system, from_start, factors[system.key], cancelling, (new_values, slopes)
                )
            parts[0] += slopes
        for part in range(1, len(parts)):
            places = zip(block_times, new_values, strict=True)
            parts[part] += [shared(model.slope(part, *place)) for place in places]
        values += new_values
    return Stages(schedule, y, h, nodes, times, values, parts, converged, factors or None)


def blank_factors(
    schedule: Schedule, model: Model, solver: LinearSolver | None, t: Scalar, y: Vector
) -> Factors | None:
    """Outdated factors for a sweep to start from, or `None` if factors do not outlast a step."""
    if solver is None or not solver.keeps_factors:
        return None
    systems = (StageSystem.of(model, solver, block.a) for block in schedule.blocks if block.a)
    h, each = t.astype(y.dtype), {system.key: system for system in systems}
    return {
        key: system.blank(Point([t] * len(system.coupling.a), [y] * len(system.coupling.a), h))
        for key, system in each.items()
    }


def damped_defect(
    model: Model, solver: LinearSolver | None, stages: Stages, slope: Vector, wanted: Vector
) -> Vector:
    """`(I - γhJ)⁻¹ (slope - wanted)`: what a stiff system leaves of it.

    Source: Hairer and Wanner (IV.8).
    """
    blocks = [block for block in stages.schedule.blocks if block.a]
    if not blocks or stages.factors is None:
        return slope - wanted
    system = StageSystem.of(model, solver, blocks[-1].a)
    defect = model.differential(slope) - system.coupling.weighed(stages.h, wanted)
    rhs = [defect] * len(blocks[-1].stages)
    return system.newton_update(stages.factors[system.key], stages.point(blocks[-1]), rhs, None)[-1]


def has_nonfinite_jacobian(model: Model, solver: LinearSolver | None, stages: Stages) -> Flag:
    """Whether the Jacobian is not finite at an implicit stage where `f` itself is."""
    model, stages = jax.lax.stop_gradient((model.for_forward_mode(), stages))
    found, ones = jnp.zeros_like(stages.converged), stages.y.map(jnp.ones_like)
    implicit = [i for block in stages.schedule.blocks if block.a for i in block.stages]
    is_constant = solver is not None and solver.jacobian_reads == "nothing"
    for i in implicit[: 1 if is_constant else len(implicit)]:
        if i < len(stages.values):
            f = functools.partial(model.slope, 0, stages.times[i])
            slope, change = jax.jvp(f, (stages.values[i],), (ones,))
            found |= slope.is_finite() & ~change.is_finite()
    return found


def _predicted(
    schedule: Schedule, i: int, parts: list[list[Vector]], extrapolates: bool
) -> Vector | None:
    """A guess of a stage's offset: that of the stage before, or a parabola through the nearest."""
    c, done = schedule.c, range(len(parts[0]))
    if not extrapolates:
        return stage_sum(schedule, done[-1], parts) if done else None
    distinct = {round(c[j], 6): j for j in done if abs(c[j]) > TOLERANCE}
    used = sorted(distinct.values(), key=lambda j: abs(c[j] - c[i]))[:2]
    others = [[0.0, *(c[k] for k in used if k != j)] for j in used]
    weights = [
        math.prod((c[i] - x) / (c[j] - x) for x in own) for j, own in zip(used, others, strict=True)
    ]
    return combine(weights, [stage_sum(schedule, j, parts) for j in used])


def _slopes_towards(
    block: Block, targets: list[Vector | None], offsets: list[Vector | None], like: Vector
) -> list[Vector]:
    """Slopes that give the block's stages these offsets: a safe start even when stiff."""
    gaps = [combine([1.0, -1.0], pair) for pair in zip(targets, offsets, strict=True)]
    inverse = np.linalg.pinv(np.array(block.a)).tolist()
    return [add(zeros_like(like), combine(row, gaps)) for row in inverse]
