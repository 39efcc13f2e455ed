"""What the tangent and the adjoint of a step's stages share. `docs/scheme.md` derives both.

A slope may be as large as a stiff Jacobian, so none is multiplied by it again: the roundoff would
grow with the square of the stiffness.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from .._core.model import Model, Time, Varied
from .._core.patches import Patches
from .._core.vector import Scalar, Vector, combine, zeros_like
from .._linear.stage_matrix import Point
from .._linear.system import StageSystem
from .stages import Stages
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
    """Computes the cotangent of `h` on demand. Most steps have a length that depends on nothing."""
    parameters: Varied | None
    values: Sequence[Vector | None] | None
    slopes: Sequence[Vector | None]

    def filled(self, stages: int, zero: Vector, varied: Varied) -> "StepCotangents":
        """The same with zeros in place of `None`, so that it can pass a branch."""
        values, slopes = ([entry_at(x, i) or zero for i in range(stages)] for x in self[3:])
        parameters = zeros_like(varied) if self.parameters is None else self.parameters
        return StepCotangents(self.y, self.h, parameters, values, slopes)


def entry_at(vectors: Sequence[Vector | None] | None, i: int) -> Vector | None:
    return vectors[i] if vectors and i < len(vectors) else None


def solve_at(
    system: StageSystem, stages: Stages, point: Point, rhs: list[Vector], transpose: bool = False
) -> list[Vector]:
    kept = None if stages.factors is None else stages.factors[system.key]
    return system.solve(point, kept, rhs, transpose)


class Stage(NamedTuple):
    """What the derivatives read of one stage."""

    node: Node
    time: Time
    value: Vector
    slope: Vector
    """The slope of the first part of `f`."""
    rows: Rows
    """Its weights of the other blocks' slopes, or in the adjoint their weights of its own."""


def stages_of(stages: Stages, run: list[Block], transpose: bool) -> list[list[Stage]]:
    """The stages of each block of a run."""
    known = list(zip(stages.nodes, stages.times, stages.values, stages.parts[0], strict=True))

    def of_block(block: Block) -> list[Stage]:
        pairs = zip(known[block.span], stages.method.rows(block, transpose), strict=True)
        return [Stage(*own, rows) for own, rows in pairs]

    return list(map(of_block, run))


def by_block(
    run: list[Block], vector_at: Callable[[int], Vector | None], like: Vector
) -> list[list[Vector | None]]:
    """A vector for each stage of each block. In a loop, all must have one if any does."""
    found = [list(map(vector_at, block.stages)) for block in run]
    if len(run) > 1 and any(map(any, found)):
        return [[x or zeros_like(like) for x in block] for block in found]
    return found


def point_of(stages: Stages, own: list[Stage]) -> Point:
    return Point([x.time for x in own], [x.value for x in own], stages.h)


def null_part_of(model: Model, slope: Vector, varied: Varied) -> Vector:
    """`Z F`, as a function of the parameters. A DAE's stage solves `F = g + Z F`."""
    return model.at(varied).algebraic(slope)


class Seeds(NamedTuple):
    """Cotangents of `Y_i` and `F_i`, with an entry for each stage evaluated. `None` is zero."""

    values: list[Vector | None]
    slopes: list[Vector | None]

    @classmethod
    def of(cls, stages: Stages, bar: StepCotangents, more: "Seeds | None") -> "Seeds":
        def summed(*lists: Sequence[Vector | None] | None) -> list[Vector | None]:
            each = range(len(stages.values))
            return [combine([1.0, 1.0], [entry_at(x, i) for x in lists]) for i in each]

        return cls(*map(summed, (bar.values, bar.slopes), more or (None, None)))


class Pulled(NamedTuple):
    """The cotangents that a step's stages give. Lists run over the stages pulled."""

    values: list[Vector]
    """`Λ_i`."""
    times: list[Time]
    """`(∂f/∂t)_i·w_i`."""
    parameters: Varied
    patches: Patches
    """The cotangents of the tables, which `parameters` lacks."""


Pull: TypeAlias = Callable[[tuple[Block, ...], Seeds], Pulled]
"""`pull_stages`, for a given step."""
