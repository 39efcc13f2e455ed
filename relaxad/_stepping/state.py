"""The state of the solver, which one step hands to the next."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.model import Modes
from .._core.vector import Count, Flag, Scalar, Vector, select
from .._methods.stages import Factors
from .._relaxation.correction import Corrected, WarmStart
from .._relaxation.gamma.relaxer import Relaxer
from .._results import Status
from .clock import Clock
from .operands import Counters, Inflections, Inputs
from .plan import Plan, Problem
from .row import Kind, Row, has

if TYPE_CHECKING:
    from .events.event_list import EventState
    from .events.root_finder import RootFinder

INFLECTED_STATUS = -2
"""The status of a member that must start again. No result has it."""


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

    @classmethod
    def start(cls, plan: Plan, zero: Count, one: Scalar) -> Statistics:
        inflections = Inflections(zero, zero) if plan.correction.may_inflect else None
        is_unbounded = (plan.adaptive and plan.jumps.count) or plan.events.triggers
        return cls(zero, zero, zero, zero, one, one, inflections, zero if is_unbounded else None)

    def after(self, plan: Plan, row: Row, corrected: Corrected, rejected: Flag) -> Statistics:
        taken, first = row.moves & (row.h != 0), self.steps == 0
        if plan.events.triggers or plan.switches.are_located:  # Ties leave steps of no length.
            taken |= has(row.kind, Kind.FIRES | Kind.SWITCHES) | (row.moves & ~first)
        gamma, extremes = jax.lax.stop_gradient(row.record.gamma), (self.gamma_min, self.gamma_max)
        if isinstance(plan.correction, Relaxer):
            wider = jnp.minimum(extremes[0], gamma), jnp.maximum(extremes[1], gamma)
            extremes = select(taken, select(first, (gamma, gamma), wider), extremes)
        return Statistics(
            self.steps + taken,
            self.rejected + rejected,
            self.root_iterations + corrected.iterations,
            self.unrelaxed + (row.live & corrected.skipped),
            *extremes,
            None if self.inflections is None else self.inflections.after(taken, corrected.bend),
            None if self.attempts is None else self.attempts + 1,
        )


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
    """The linear solver's. They are never in a result, so a lowering may swap the solver."""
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
    events: EventState | None

    @classmethod
    def start(cls, problem: Problem) -> State:
        """The state at `t0`, without factors."""
        plan, inputs, limits = problem
        zero, one = jnp.zeros_like(limits.status), jnp.ones_like(inputs.t0, inputs.y0.dtype)
        y, reuses = inputs.first_y, plan.reuses_last_stage
        state = cls(
            y=y,
            clock=Clock.at(inputs.t0),
            status=limits.status,
            must_land=jnp.zeros_like(zero, bool),
            statistics=Statistics.start(plan, zero, one),
            slope=inputs.model.velocity(inputs.first_time, y) if reuses else None,
            factors=None,
            warm_start=plan.correction.warm_start(inputs.model, inputs.y0, limits.projects),
            control=plan.control.start(problem),
            saved=plan.saving.start(zero),
            nodes=plan.nodes.start(zero),
            piece=plan.jumps.start(zero),
            modes=None,
            switches=None,
            events=None,
        )
        state = plan.switches.start(problem, state)
        return plan.events.start(problem.holding(state.modes), state)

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
    def finder(self) -> RootFinder:
        """The search for events, in a solve that has conditions."""
        assert self.events is not None and self.events.finder is not None
        return self.events.finder

    @property
    def scalars(self) -> tuple:
        """The parts with one number for each member."""
        own = self.clock, self.status, self.must_land, self.statistics, self.warm_start
        return *own, self.control, self.saved, self.nodes, self.piece

    @property
    def counters(self) -> Counters:
        log = None if self.events is None else self.events.log
        own = {"status": self.status, "saved": self.saved, "jumps": self.piece, "nodes": self.nodes}
        return Counters(events=log, **own, **self.statistics._asdict())

    def fraction_done(self, inputs: Inputs) -> Float[Array, ""]:
        """The share of its interval that the slowest member has covered."""
        span = inputs.targets[..., -1] - inputs.t0
        fraction = (self.clock.t - inputs.t0) / jnp.where(span == 0, 1, span)
        return jnp.where(self.status == 0, 1, jnp.nan_to_num(fraction)).min()
