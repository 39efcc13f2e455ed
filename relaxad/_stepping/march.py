"""What one step hands to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.members import repeated
from .._core.vector import Count, Flag, Scalar, Vector
from .._relaxation.correction import Known
from .._results import Status, first_failure
from .._xla.packing import Packed, pack
from . import controller
from .clock import Clock
from .events.conditions import EventFlags
from .events.hunt import Hunt
from .plan import EventLog, Inputs, Limits, Plan


class Inflections(NamedTuple):
    """The changes of sign of `∂r/∂γ` from one relaxed step to the next."""

    number: Count
    last_bend: Count

    def after(self, taken: Flag, bend: Count | None) -> "Inflections":
        assert bend is not None
        bend = jnp.where(taken & (bend != 0), bend, self.last_bend)
        return Inflections(self.number + (bend * self.last_bend < 0), bend)


class Counters(NamedTuple):
    status: Count
    saved: Count
    steps: Count
    rejected: Count
    root_iterations: Count
    unrelaxed: Count
    gamma_min: Scalar
    gamma_max: Scalar
    inflections: Inflections | None
    jumps: Count | None
    attempts: Count | None
    """Counted only where the other counters do not bound them."""
    events: EventLog | None
    nodes: Count | None = None


class Advice(NamedTuple):
    """What the last verdict tells the choice of the next stop."""

    must_land: Flag
    """Did the step just thrown away pass the next target?"""
    control: controller.Controller | None
    cell: Count | None
    """The row of the grid that the clock is in."""


class March(NamedTuple):
    y: Vector
    slope: Vector | None
    """`f` there, if the last stage of each step is the first of the next."""
    hunt: Hunt | None
    spent: EventFlags | None
    """The final events that have fired, if others may tie with them."""
    clock: Clock
    counters: Counters
    advice: Advice
    known: Known | None

    @property
    def running(self) -> Flag:
        return self.counters.status == int(Status.running)

    def fraction_done(self, inputs: Inputs) -> Float[Array, ""]:
        """How far the slowest member has come."""
        span = inputs.targets[..., -1] - inputs.t0
        fraction = (self.clock.t - inputs.t0) / jnp.where(span == 0, 1, span)
        return jnp.where(self.counters.status == 0, 1, jnp.nan_to_num(fraction)).min()


class Carried(NamedTuple):
    """A `March` as a loop carries it."""

    y: Vector
    slope: Vector | None
    hunt: Hunt | None
    spent: EventFlags | None
    events: EventLog | None
    rest: Packed[tuple]

    @classmethod
    def of(cls, march: March) -> "Carried":
        scalars = march.clock, march.counters._replace(events=None), march.advice, march.known
        return cls(*march[:4], march.counters.events, pack(scalars))

    @property
    def march(self) -> March:
        clock, counters, advice, known = self.rest.unpack()
        counters = counters._replace(events=self.events)
        return March(self.y, self.slope, self.hunt, self.spent, clock, counters, advice, known)


def blank_log(plan: Plan, like: Count) -> EventLog:
    zero = jnp.zeros_like(like)
    unused = repeated(zero - 1, plan.max_events + 1, zero.ndim)
    return EventLog(zero, unused, unused, unused if plan.keeps_nodes else None)


def start(plan: Plan, inputs: Inputs, limits: Limits) -> March:
    zero, never = jnp.zeros_like(limits.status), jnp.zeros_like(limits.status, bool)
    one = jnp.ones_like(inputs.t0, inputs.y0.dtype)
    saved = zero + (plan.saves == "steps")
    inflections = Inflections(zero, zero) if plan.correction.may_inflect else None
    jumps = zero if plan.num_jumps else None
    attempts = zero if (plan.adaptive and plan.num_jumps) or plan.events else None
    control = controller.start(plan, inputs, limits) if plan.adaptive else None
    status, hunt, spent = limits.status, None, None
    if plan.has_conditions:
        hunt = Hunt.start(plan, inputs, jumps, inputs.dt if control is None else control.h)
        blind = (status == int(Status.running)) & ~hunt.lookout.is_finite
        status = first_failure((blind, Status.nonfinite_condition), otherwise=status)
    if any(event.ends for event in plan.events) and (len(plan.events) > 1 or plan.has_schedule):
        spent = repeated(never, len(plan.events), zero.ndim)
    counts, nodes = (saved, zero, zero, zero, zero), zero + 1 if plan.keeps_nodes else None
    log = blank_log(plan, zero) if plan.events else None
    counters = Counters(status, *counts, one, one, inflections, jumps, attempts, log, nodes)
    advice = Advice(never, control, limits.grid and limits.grid.first)
    slope = inputs.model.velocity(inputs.t0, inputs.y0) if plan.reuses_last_stage else None
    known = plan.correction.known_at(inputs.model, inputs.y0)
    return March(inputs.y0, slope, hunt, spent, Clock.at(inputs.t0), counters, advice, known)
