"""The arrays that go into a sweep and come out of it. They lead with the member axes."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.members import borrowed, take
from .._core.model import Model, Modes, Span, Varied
from .._core.vector import Count, Flag, Moment, Scalar, Vector
from .._results import INFLECTED

Times: TypeAlias = Float[Array, "*members times"]


class Targets(NamedTuple):
    """The times that a solve must reach, or their tangents or cotangents."""

    saves: Times | None
    jumps: Times | None
    """Each time of an `Event.at` counts as one too. Unused ones equal `t1`."""
    t1: Scalar

    @property
    def ends(self) -> Times:
        """The end of each piece of the interval: the jumps, and then `t1`."""
        last = self.t1[..., None]
        return last if self.jumps is None else jnp.concatenate([self.jumps, last], axis=-1)


class Inputs(NamedTuple):
    """The arrays that a solve is differentiable in."""

    y0: Vector
    t0: Scalar
    dt: Scalar
    """Signed in the direction of the solve. Zero asks an adaptive solve to choose."""
    targets: Targets
    model: Model
    inset: Moment | None = None
    """How far inside the interval a derivative calls `f`, if that is singular at `t0`."""

    @property
    def t1(self) -> Scalar:
        return self.targets.t1

    @property
    def first_time(self) -> Scalar:
        """The time at which `f` is called in place of `t0`."""
        return self.t0 if self.inset is None else self.t0 + self.inset.t

    @property
    def first_y(self) -> Vector:
        """The state at which `f` is called in place of `y0`."""
        return self.y0 if self.inset is None else self.y0 + self.inset.y

    @property
    def heading(self) -> Scalar:
        """One for a solve forward in time, minus one for a solve backward."""
        return jnp.where(self.t1 < self.t0, -1, jnp.ones_like(self.t0))

    def point(self, parameters: Iterable[int]) -> "Direction":
        """These inputs in the shape of their tangents, of which only some parameters have one."""
        return Direction(self.y0, self.t0, self.dt, self.targets, self.model.varied(parameters))

    def at(self, point: "Direction") -> "Inputs":
        return Inputs(*point[:4], self.model.at(point.parameters), self.inset)

    def holding(self, modes: Modes | None) -> "Inputs":
        return self._replace(model=self.model.holding(modes))

    def with_stand_ins(self, healthy: Flag) -> "Inputs":
        """Give each member that is not `healthy` the inputs of one that is, if there is one.

        The cotangent of a shared parameter is summed over members inside one matrix product, where
        a zero weight does not remove a NaN.
        """
        everywhere = (True,) * healthy.ndim
        healthy |= ~healthy.any()

        def mend(value: Array, span: Span) -> Array:
            return borrowed(healthy, value, span) if eqx.is_inexact_array(value) else value

        model = self.model
        start = self.y0, self.t0, self.targets
        y0, t0, targets = jax.tree.map(lambda value: mend(value, everywhere), start)
        parameters = dict(enumerate(map(mend, model.parameters, model.spans)))
        return self._replace(y0=y0, t0=t0, targets=targets, model=model.at(parameters))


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
    """Whether `t0` or a target has one. Like `y0`'s, it is audited only if it is wanted."""


class EventLog(NamedTuple):
    """Which events have fired. Buffers have a spare entry, and hold -1 where unused."""

    number: Count
    indices: Int[Array, "*members entries"]
    saves: Int[Array, "*members entries"]
    """The number of saves before each event."""
    nodes: Int[Array, "*members entries"] | None = None
    """The number of dense output's nodes before each event, if there are any."""

    @property
    def expected(self) -> "EventLog":
        """The part that a solve must match if it redoes this one."""
        return self._replace(nodes=None)


class Firing(NamedTuple):
    """The event that fires at the end of a step."""

    which: Count
    """The event's place in the list, or -1. The surfaces of watched switches come last there."""
    position: Count | None
    """The time's place in its `Event.at`, if the solve has any."""


class Held(NamedTuple):
    """The modes of `f`'s switches in one step."""

    modes: Modes
    lead: Count | None
    """The surface of the next timed switch, if `f` has any."""
    after: Modes | None
    """The modes of the next step, in which a DAE's state is made consistent."""


class Grid(NamedTuple):
    """A longest step that depends on time: the steps of an earlier solve, each split into parts."""

    cells: Float[Array, "*members rows 3"]
    """The end of each step, its length, and its parts."""
    size: Count
    """The number of rows that each member uses."""
    share: Scalar
    """The share of the wanted splitting that `max_steps` has room for."""
    fewest_parts: Scalar

    @classmethod
    def of(cls, cells: Array, size: Count) -> "Grid":
        one = jnp.ones_like(size, cells.dtype)
        return cls(cells, size, one, one)


class Limits(NamedTuple):
    """The arrays that steer a solve, and that it is not differentiated in."""

    max_steps: Count
    rtol: Scalar | Vector
    atol: Scalar | Vector
    dtmax: Scalar | None
    status: Count
    """`running`, or what is wrong with the inputs."""
    grid: Grid | None = None
    expected_events: EventLog | None = None
    """The events of the solve that this one redoes. Each save keeps its side of them."""
    order: Int[Array, "*members saves"] | None = None
    """The entry of the buffer that each save goes to, if not its own. The spare one comes last."""
    listed: Firing | None = None
    """The `Event.at` that fires at each jump, along a last axis."""
    modes: Modes | None = None
    """For a solve of one step within a step of another solve: the modes of that step."""
    projects: Flag | None = None
    """The members that are known to need projection, if the solve may choose."""
    first_length: Scalar | None = None
    """The first step's length, in a solve that redoes an adaptive one."""


def entry_of(order: Count | None, index: Count) -> Count:
    """Where a save is in the buffer."""
    return index if order is None else take(order, index)


class Saved(NamedTuple):
    """A state with its time and `γ`, or a buffer of those, or a derivative of either."""

    y: Vector
    t: Scalar
    gamma: Scalar


class WithShifts(NamedTuple):
    """A buffer of saves while a tape is recorded, or an entry of it."""

    saved: Saved
    shift: Scalar | None
    """How far each interpolated state was moved onto its law."""


SaveBuffer: TypeAlias = Saved | WithShifts | None


def with_shifts(saved: Saved | None, shifts: Scalar | None) -> SaveBuffer:
    return saved if saved is None or shifts is None else WithShifts(saved, shifts)


def without_shifts(buffer: SaveBuffer) -> tuple[Saved | None, Scalar | None]:
    return buffer if isinstance(buffer, WithShifts) else (buffer, None)


class Outputs(NamedTuple):
    """The parts of a solution that are differentiable."""

    y: Vector
    t: Scalar
    saved: Saved | None
    events: Moment | None
    """The time and state of each event, before its action."""
    nodes: Saved | None


class Counters(NamedTuple):
    """The parts of a solution that are not differentiable."""

    status: Count
    saved: Count
    steps: Count
    rejected: Count
    root_iterations: Count
    unrelaxed: Count
    gamma_min: Scalar
    gamma_max: Scalar
    inflections: Count | None
    events: EventLog | None
    nodes: Count | None

    @property
    def is_unstretched(self) -> Flag:
        """Whether `γ` was one in every step, as it is in a member that was projected."""
        return (self.gamma_min == 1) & (self.gamma_max == 1)


def cautions_for(inflections: Count | None) -> dict[str, Flag]:
    """The warning that a count of inflections may call for."""
    return {} if inflections is None else {INFLECTED: inflections > 0}
