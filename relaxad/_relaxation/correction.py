"""What the time step asks of a correction, and the correction that does nothing."""

import abc
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.members import repeated
from .._core.model import Model, Varied
from .._core.vector import Count, Flag, Scalar, Vector, combine
from .._methods.stage_derivatives import StepCotangents, StepTangents
from .._methods.stages import Step
from .projection.laws import Law

Leaks: TypeAlias = Bool[Array, "*members laws"]


class Record(NamedTuple):
    """What a correction decided. With the step, this determines the new state."""

    gamma: Scalar
    relaxed: Flag
    """Whether an equation was solved, so that the correction has a derivative."""
    ill_conditioned: Flag
    """Whether solving it took the careful way. Other differences across the step may then be noise
    too."""
    extra: Float[Array, "*members width"] | None = None
    projected: Flag | None = None
    """Whether the step was projected, if that differs between members."""
    leaks: Leaks | None = None
    """Which `Conserved` laws a change of the parameters would break. It is not on the tape."""


class WarmStart(NamedTuple):
    """What the search for `γ` knows of the current state, which saves work in the next step."""

    entropy: Scalar
    excess: Scalar
    """The roundoff by which the entropy exceeds what the law asks."""
    guess: Scalar
    """The guess for the next `γ`."""
    projects: Flag | None = None
    """Whether the member is projected in place of that search."""
    curvature: Scalar | None = None
    """The largest size of `∂r/∂γ` in the last few steps, if a member may be projected."""

    @classmethod
    def of(cls, entropy: Scalar) -> "WarmStart":
        return cls(entropy, jnp.zeros_like(entropy), jnp.ones_like(entropy))


class Corrected(NamedTuple):
    """A step's new state, and how the correction went."""

    y: Vector
    record: Record
    skipped: Flag
    """Whether the step was let through without keeping its laws."""
    iterations: Count
    status: Count
    bend: Scalar | None = None
    """`∂r/∂γ`, or zero if roundoff could have turned its sign."""
    warm: WarmStart | None = None
    is_flat: Flag | None = None
    """Whether `γ` is missing because the law's curvature vanishes, in a step that is accurate."""


class Pushed(NamedTuple):
    """The tangents of what a correction gives."""

    y: Vector
    gamma: Scalar
    rho: Scalar
    """The tangent of `γ` at fixed `h`."""


@dataclass(frozen=True)
class Correction(abc.ABC):
    """A map from a Runge-Kutta step to the new state, with its two derivative rules."""

    laws: tuple[Law, ...]

    @property
    def extra_width(self) -> int:
        """The length of `Record.extra`."""
        return 0

    @property
    def may_inflect(self) -> bool:
        """Whether it reports `Corrected.bend`."""
        return False

    @property
    def may_project(self) -> bool:
        """Whether a member that meets an inflection starts again, and is then projected."""
        return False

    @property
    def conserves(self) -> bool:
        """Whether it has laws, and all are declared `Conserved`."""
        return bool(self.laws) and all(law.conserved for law in self.laws)

    @property
    def has_several_laws(self) -> bool:
        return False

    @property
    def may_skip(self) -> bool:
        """Whether a state that cannot be corrected may go through."""
        return False

    def warm_start(self, model: Model, y0: Vector, projects: Flag | None) -> WarmStart | None:
        """The state of the search at `y0`. `projects` flags the members that gave up relaxing."""
        return None

    def by_entry(self, projected: Flag | None) -> Flag | bool:
        """Whether a state within a step is moved onto its law entry by entry, as by projection."""
        return False

    def tested_end(self, model: Model, step: Step, record: Record) -> Vector:
        """The state after a step on the tape at which to test for leaks. It takes no search."""
        return self.replay(model, step, record)

    def blank(self, like: Scalar) -> Record:
        """The record of a step that was left as it is."""
        never = jnp.zeros_like(like, bool)
        extra = repeated(jnp.zeros_like(like), self.extra_width, like.ndim)
        optional = extra if self.extra_width else None, never if self.may_project else None
        return Record(jnp.ones_like(like), never, never, *optional)

    @abc.abstractmethod
    def apply(
        self,
        model: Model,
        step: Step,
        warm: WarmStart | None,
        active: Flag,
        lands: Flag,
        differentiable: bool,
    ) -> Corrected:
        """Correct the `active` members. With `differentiable`, forward mode may run through it."""

    @abc.abstractmethod
    def replay(self, model: Model, step: Step, record: Record) -> Vector:
        """Compute the new state again from a `record`, with no search."""

    @abc.abstractmethod
    def error(self, step: Step, corrected: Corrected, elapsed: Scalar) -> Vector | None:
        """What the correction adds to the error estimate, if time advances by `elapsed`."""

    @abc.abstractmethod
    def push(self, model: Model, step: Step, record: Record, dot: StepTangents) -> Pushed:
        """The tangent rule."""

    @abc.abstractmethod
    def pull(
        self, model: Model, step: Step, record: Record, bar: Pushed, varied: Varied
    ) -> StepCotangents:
        """The transpose of `push`, for the `varied` parameters."""


@dataclass(frozen=True)
class Plain(Correction):
    """`y⁺ = y + d`."""

    def apply(
        self,
        model: Model,
        step: Step,
        warm: WarmStart | None,
        active: Flag,
        lands: Flag,
        differentiable: bool,
    ) -> Corrected:
        record, zero = self.blank(step.stages.h), jnp.zeros_like(active, jnp.int32)
        return Corrected(self.replay(model, step, record), record, record.relaxed, zero, zero)

    def replay(self, model: Model, step: Step, record: Record) -> Vector:
        return step.end

    def error(self, step: Step, corrected: Corrected, elapsed: Scalar) -> None:
        return None

    def push(self, model: Model, step: Step, record: Record, dot: StepTangents) -> Pushed:
        zero = jnp.zeros_like(record.gamma)
        return Pushed(dot.y + step.stages.h * dot.slope + dot.h * step.slope, zero, zero)

    def pull(
        self, model: Model, step: Step, record: Record, bar: Pushed, varied: Varied
    ) -> StepCotangents:
        slopes = [combine([b], [step.stages.h * bar.y]) for b in step.stages.method.b]
        return StepCotangents(bar.y, lambda: step.slope.dot(bar.y), None, None, slopes)
