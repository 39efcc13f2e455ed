"""What goes into a sweep and what comes out. Arrays lead with the member axes."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.model import Model, Varied
from .._core.occasional import Moment
from .._core.pace import Pace
from .._core.vector import Count, Scalar, Vector
from .._methods.linear import LinearSolver
from .._methods.tableau import Schedule
from .._relaxation.correction import Correction, Plain
from .._xla.sizes import CHUNK_LENGTH
from .._xla.switch import is_tuned

Saves: TypeAlias = Literal["nothing", "times", "steps"]
Targets: TypeAlias = Float[Array, "*members targets"]
"""The times that steps land on: the save times, the jumps, and `t1`. Each time of an `Event.at`
counts as a jump. Unused jumps equal `t1`."""


class Trigger(NamedTuple):
    """What is fixed about an event."""

    direction: int
    ends: bool
    """Does it end the solve? If not, it has an action."""
    eager: bool
    is_listed: bool
    """Does it have times in place of a condition?"""


@dataclass(frozen=True)
class Plan:
    """Everything about a solve that is fixed when it is compiled."""

    schedule: Schedule
    linear_solver: LinearSolver | None
    correction: Correction
    stretches_time: bool
    """RRK: does a regular step advance time by `γh`?"""
    time_follows_gamma: bool
    """Do the derivatives know that? An improper linearization does not."""
    adaptive: bool
    audits: bool
    """Are derivatives held to the tolerance too?"""
    saves: Saves
    num_saves: int
    num_jumps: int
    jump_margin: float
    """The share of a time by which stages keep off a jump."""
    capacity: int
    """An upper bound of `max_steps`, which sizes the tape."""
    checkpoints: int | None
    throw: bool
    progress: bool
    precision: str | None
    """That of matrix products, as `jax.default_matmul_precision` takes it."""
    backend: Literal["auto", "native", "xla"] = "auto"
    events: tuple[Trigger, ...] = ()
    max_events: int = 0
    num_sides: int = 0
    """The number of events, if `f` may switch at the zeros of their conditions."""
    has_save_fn: bool = False
    keeps_nodes: bool = False
    """Does it keep the end of each step for dense output, whatever else it saves?"""
    tests_saves: bool = False
    """Must interpolated saves pass an error test, which may then shorten the steps?"""
    is_dae: bool = False
    """May the mass matrix be singular?"""
    saves_events: bool = False
    """Does a step that ends at an event take the place of a save time?"""
    brief: bool = False
    """Is it one fixed step, within a step of another solve?"""
    time_order: int = 0
    """Which derivative in time dense output is asked for."""
    differentiable: bool = False
    """Will JAX run forward mode through the sweep, for a higher derivative?"""
    one_cpu: bool = False
    """Is the sweep being compiled to run here, on one CPU device?"""
    on_gpu: bool = False
    """Is it being compiled for a GPU, with functions that do not call the host?"""
    debug_nans: bool = False

    @property
    def num_save_times(self) -> int:
        return self.num_saves if self.saves == "times" else 0

    @property
    def interpolates(self) -> bool:
        """With fixed steps, each save time has a side step of its own."""
        return self.adaptive and self.num_save_times > 0

    @property
    def has_side_steps(self) -> bool:
        return not self.adaptive and self.num_save_times > 0

    @property
    def saves_ends(self) -> bool:
        """Is the result of some steps saved as it is?"""
        return self.saves == "steps" or self.has_side_steps or self.saves_events

    @property
    def restores(self) -> bool:
        """Is a DAE made consistent again, after a jump or an action?"""
        return self.is_dae and bool(self.num_jumps or self.events)

    @property
    def resets_state(self) -> bool:
        """May the state leap at the end of a step? A save at that time then comes after."""
        return bool(self.events) or self.restores

    @property
    def records_ends(self) -> bool:
        return self.resets_state or self.has_save_fn or self.interpolates

    @property
    def reuses_last_stage(self) -> bool:
        """First same as last. A correction, an action or a jump would come between the two."""
        is_plain = isinstance(self.correction, Plain) and not (self.events or self.num_jumps)
        return self.adaptive and is_plain and self.schedule.last_stage is not None

    @property
    def has_conditions(self) -> bool:
        return not all(event.is_listed for event in self.events)

    @property
    def has_schedule(self) -> bool:
        return any(event.is_listed for event in self.events)

    @property
    def chunk_length(self) -> int:
        return self.longest_chunk if is_tuned() else 1

    @property
    def longest_chunk(self) -> int:
        """The tape has room for it on either back end, as one may read what the other wrote."""
        return 1 if self.brief else CHUNK_LENGTH

    @property
    def avoids_tests(self) -> bool:
        """Elsewhere a test is cheap, or most steps need one anyway."""
        others = self.adaptive, self.schedule.implicit, self.events, self.progress, self.brief
        return self.on_gpu and not (any(others) or self.differentiable)

    def without_native_code(self) -> "Plan":
        solver = self.linear_solver
        return replace(self, linear_solver=solver and solver.without_native_code())

    def at(self, pace: Pace) -> "Plan":
        return replace(self, correction=replace(self.correction, pace=pace))

    def for_order(self, order: int) -> "Plan":
        """For the sweeps of a derivative."""
        return replace(self, differentiable=order > 1)

    def once_more_in_time(self) -> "Plan":
        return replace(self, time_order=self.time_order + 1)

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """For tracing a sweep. Stricter ones have had their say on the user's functions."""
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision(self.precision),
        ):
            yield


class Inputs(NamedTuple):
    """What a solve is differentiable in."""

    y0: Vector
    t0: Scalar
    dt: Scalar
    """Signed in the direction of the solve. Zero asks an adaptive solve to choose."""
    targets: Targets
    model: Model

    @property
    def heading(self) -> Scalar:
        """One for a solve forward in time, minus one for a solve backward."""
        return jnp.where(self.targets[..., -1] < self.t0, -1, jnp.ones_like(self.t0))

    def point(self, parameters: Iterable[int]) -> "Direction":
        """These inputs in the shape of their tangents, of which only some parameters have one."""
        return Direction(self.y0, self.t0, self.dt, self.targets, self.model.varied(parameters))

    def at(self, point: "Direction") -> "Inputs":
        return Inputs(point.y0, point.t0, point.dt, point.targets, self.model.at(point.parameters))


class Direction(NamedTuple):
    """A tangent or a cotangent of `Inputs`."""

    y0: Vector
    t0: Scalar
    dt: Scalar
    targets: Targets
    parameters: Varied


class Wanted(NamedTuple):
    """The cotangents that cost extra work, and are computed only if asked for."""

    parameters: tuple[int, ...] = ()
    dt: bool = False
    y0: bool = False
    times: bool = False
    """That of `t0` or a target. The last two are computed anyway, but audited only if wanted."""


class EventLog(NamedTuple):
    """Which events have fired. Buffers have a spare entry, and hold -1 where unused."""

    number: Count
    indices: Int[Array, "*members entries"]
    saves: Int[Array, "*members entries"]
    """How many saves came before each."""
    nodes: Int[Array, "*members entries"] | None = None
    """Likewise, if the plan keeps nodes."""


class Firing(NamedTuple):
    which: Count
    """The event's place in the list, or -1."""
    position: Count | None
    """The time's place in its `Event.at`, if the solve has any."""


class Sides(NamedTuple):
    """The side of each condition from which a step sees `f`, within a band around its zero."""

    signs: Float[Array, "*members events"]
    above: Float[Array, "*members events"]
    below: Float[Array, "*members events"]

    @classmethod
    def of(cls, signs: Array, widths: Array, holds: Array) -> "Sides":
        """A side that `holds` does so however far past the zero."""
        widths = jnp.where(signs == 0, 0, widths)
        return cls(signs, widths, jnp.where(holds & (signs != 0), jnp.inf, widths))


class Grid(NamedTuple):
    """A longest step that depends on time: the steps of an earlier solve, each split into parts."""

    cells: Float[Array, "rows 3 *members"]
    """The end of each step, its length, and its parts."""
    first: Count
    stop: Count
    """Each member has the rows from `first` up to this."""
    share: Scalar
    """How much of the splitting there is room for."""
    fewest_parts: Scalar


class Limits(NamedTuple):
    max_steps: Count
    rtol: Scalar | Vector
    atol: Scalar | Vector
    dtmax: Scalar | None
    status: Count
    """`running`, or what is wrong with the inputs."""
    grid: Grid | None = None
    script: EventLog | None = None
    """The events of the solve that this one redoes. Each save keeps its side of them."""
    order: Int[Array, "*members saves"] | None = None
    """The entry of the buffer that each save goes to, if not its own. The spare one comes last."""
    schedule: Firing | None = None
    """What fires at each jump, along a last axis."""
    sides: Sides | None = None
    """Those of the step that a brief solve lies in."""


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
    events: Moment | None
    """Each before its action."""
    nodes: Saved | None = None
