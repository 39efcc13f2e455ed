"""What goes into a sweep and what comes out. Arrays lead with the member axes."""

import enum
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import lineax as lx
from jaxtyping import Array, Float

from .._methods.tableau import Schedule
from .._model import Model, Varied
from .._relaxation.relax import Relaxer
from .._vector import Count, Flag, Scalar, Vector


@dataclass(frozen=True)
class Plan:
    """Everything about a solve that is fixed when it is compiled."""

    schedule: Schedule
    linear_solver: lx.AbstractLinearSolver | None
    relaxer: Relaxer | None
    stretches_time: bool
    """RRK: does a regular step advance time by `γh`?"""
    linearization: Literal["proper", "frozen_gamma", "frozen_last_step"]
    adaptive: bool
    saves: Literal["nothing", "times", "steps"]
    num_saves: int
    capacity: int
    """An upper bound of `max_steps`, which sizes the tape."""
    checkpoints: int | None
    throw: bool
    progress: bool
    differentiable: bool = False
    """Will JAX run forward mode through the sweep, for a higher derivative?"""
    one_cpu: bool = False
    """Is the sweep being compiled to run here, on one CPU device?"""
    debug_nans: bool = False

    @property
    def varies_gamma(self) -> bool:
        return self.relaxer is not None and self.linearization != "frozen_gamma"


class Inputs(NamedTuple):
    """What a solve is differentiable in."""

    y0: Vector
    t0: Scalar
    dt: Scalar
    """Signed in the direction of the solve. Zero asks an adaptive solve to choose."""
    targets: Float[Array, "*members saves_and_t1"]
    model: Model

    def point(self, parameters: Iterable[int]) -> "Direction":
        """These inputs in the shape of their tangents, of which only some parameters have one."""
        varied = {i: self.model.parameters[i] for i in parameters}
        return Direction(self.y0, self.t0, self.dt, self.targets, varied)

    def at(self, point: "Direction") -> "Inputs":
        return Inputs(point.y0, point.t0, point.dt, point.targets, self.model.at(point.parameters))


class Direction(NamedTuple):
    """A tangent or a cotangent of `Inputs`."""

    y0: Vector
    t0: Scalar
    dt: Scalar
    targets: Float[Array, "*members saves_and_t1"]
    parameters: Varied


class Wanted(NamedTuple):
    """The cotangents that cost extra work, and are computed only if asked for."""

    parameters: tuple[int, ...] = ()
    dt: bool = False


class Limits(NamedTuple):
    max_steps: Count
    rtol: Scalar
    atol: Scalar
    status: Count
    """`running`, or what is wrong with the inputs."""


class Saved(NamedTuple):
    """What a step leaves behind, or a buffer of those, or the tangent or cotangent of either."""

    y: Vector
    t: Scalar
    gamma: Scalar


class Outputs(NamedTuple):
    """What is differentiable in a solution."""

    y: Vector
    t: Scalar
    saved: Saved | None


class Counters(NamedTuple):
    status: Count
    saved: Count
    steps: Count
    rejected: Count
    root_iterations: Count
    unrelaxed: Count
    gamma_min: Scalar
    gamma_max: Scalar


class Kind(enum.IntEnum):
    """What became of a step."""

    void = 0
    """It was thrown away, or the member had finished."""
    regular = 1
    side = 2
    """An IDT step from the grid to a save time. The next step starts where this one did."""
    last = 3
    """The IDT step to `t1`."""


class Row(NamedTuple):
    """The scalars of one step. With its starting state, they determine it."""

    t: Scalar
    h: Scalar
    gamma: Scalar
    kind: Count
    relaxed: Flag
    delicate: Flag

    def is_a(self, *kinds: Kind) -> Flag:
        found = self.kind == int(kinds[0])
        return found | self.is_a(*kinds[1:]) if kinds[1:] else found

    @property
    def live(self) -> Flag:
        return ~self.is_a(Kind.void)

    @property
    def moves(self) -> Flag:
        return self.is_a(Kind.regular, Kind.last)

    @property
    def lands(self) -> Flag:
        return self.is_a(Kind.side, Kind.last)

    def is_saved(self, plan: Plan) -> Flag:
        return self.live if plan.saves == "steps" else self.is_a(Kind.side)
