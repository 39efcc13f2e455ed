"""The state of the solver, which one step hands to the next."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.model import Modes
from .._core.vector import Count, Flag, Scalar, Vector
from .._methods.stages import Factors
from .._relaxation.correction import WarmStart
from .._results import Status
from .clock import Clock
from .operands import Counters, Inputs

INFLECTED_STATUS = -2
"""The status of a member that must start again. No result has it."""


class Inflections(NamedTuple):
    """The changes of sign of `∂r/∂γ` from one relaxed step to the next."""

    number: Count
    last_bend: Count

    def after(self, taken: Flag, bend: Scalar | None) -> "Inflections":
        assert bend is not None
        sign = jnp.where(taken & (bend != 0), jnp.sign(bend).astype(jnp.int32), self.last_bend)
        return Inflections(self.number + (sign * self.last_bend < 0), sign)


class Statistics(NamedTuple):
    """The counts that a solution reports."""

    steps: Count
    rejected: Count
    root_iterations: Count
    unrelaxed: Count
    gamma_min: Scalar
    gamma_max: Scalar
    inflections: Inflections | None
    attempts: Count | None
    """Counted only where the other numbers do not bound it."""


class State(NamedTuple):
    """The solution so far, and then the part that belongs to each feature of the plan."""

    y: Vector
    clock: Clock
    status: Count
    must_land: Flag
    """Whether the step just thrown away passed the next target."""
    statistics: Statistics
    slope: Vector | None
    """`f` at the state, if the last stage of each step is the first of the next."""
    factors: Factors | None
    """The linear solver's factors. They are in no result, so a back end may swap the solver."""
    warm_start: WarmStart | None
    control: Any
    saved: Count
    """The number of saves so far."""
    nodes: Count | None
    """The number of dense output's nodes so far."""
    piece: Count | None
    """The number of jumps passed."""
    modes: Modes | None
    switches: Any
    events: Any

    @property
    def running(self) -> Flag:
        return self.status == int(Status.running)

    @property
    def must_project(self) -> Flag:
        """Whether the member has stopped at an inflection."""
        return self.status == INFLECTED_STATUS

    def projecting(self, last: State) -> State:
        """This first state, with projection for the members that `last` has shown to need it."""
        assert self.warm_start is not None and last.warm_start is not None
        assert last.warm_start.projects is not None
        projects = last.must_project | last.warm_start.projects
        return self._replace(warm_start=self.warm_start._replace(projects=projects))

    @property
    def scalars(self) -> tuple:
        """The parts with one number for each member, which a loop may carry together."""
        own = self.clock, self.status, self.must_land, self.statistics, self.warm_start
        return *own, self.control, self.saved, self.nodes, self.piece

    @property
    def counters(self) -> Counters:
        log = None if self.events is None else self.events.log
        counts, inflections = self.statistics[:6], self.statistics.inflections
        number = None if inflections is None else inflections.number
        return Counters(self.status, self.saved, *counts, number, log, self.nodes)

    def fraction_done(self, inputs: Inputs) -> Float[Array, ""]:
        """The share of its interval that the slowest member has covered."""
        span = inputs.t1 - inputs.t0
        fraction = (self.clock.t - inputs.t0) / jnp.where(span == 0, 1, span)
        return jnp.where(self.status == 0, 1, jnp.nan_to_num(fraction)).min()
