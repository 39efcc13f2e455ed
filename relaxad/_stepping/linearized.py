"""The tangents and cotangents that the features of a step hand to each other."""

from typing import Any, NamedTuple

from .._core.model import Varied, added
from .._core.patches import Patches
from .._core.vector import Moment, Scalar, Vector
from .._methods.stage_derivatives import Seeds, StepTangents
from .operands import Saved, Targets


class Changes(NamedTuple):
    """The tangents of what a step starts from."""

    y: Vector
    t: Scalar
    h: Scalar
    parameters: Varied


class Tangent(NamedTuple):
    """The tangents of an `Attempt`. The features amend the last two."""

    t: Scalar
    """The tangent of the time at which the step starts."""
    stages: StepTangents
    rho: Scalar
    corrected: Saved
    """The tangents of the step's end, if no event moves it."""
    reached: Moment
    result: Saved


class Cotangents(NamedTuple):
    """The cotangents that the features collect on the way back from a step's result to its end."""

    end: Saved
    parameters: Varied
    targets: Targets
    """The cotangents of the targets. Like `parameters`, they include all later steps."""
    stages: Seeds | None = None
    start: Moment | None = None
    """The cotangent that goes straight to the step's start, without passing through its stages."""
    mean: Vector | None = None
    """The mean of `λ` over the step, if saves within it make that differ from `end.y`."""

    @property
    def lam(self) -> Vector:
        """The `λ` that the step carries back, on which its error depends."""
        return self.end.y if self.mean is None else self.mean

    def with_end(self, end: Saved, more_parameters: Varied | None = None) -> "Cotangents":
        return self._replace(end=end, parameters=added(self.parameters, more_parameters))


class Adjoint(NamedTuple):
    """The cotangents of what a step starts from."""

    lam: Vector
    tau: Scalar
    h_bar: Scalar
    p_bar: Varied
    patches: Patches
    stages: list[Vector]
    """`Λ_i`."""
    error: Any
    """The audit's estimate of their error."""


class TimeCotangents(NamedTuple):
    """The cotangents of the clock, of `dt` and of the targets."""

    t: Scalar
    """`τ`, the cotangent of the clock. The paper's `xi_star` is `-dt τ`."""
    dt: Scalar
    targets: Targets
