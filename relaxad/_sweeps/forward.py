"""The forward sweep: which step to try next, and what becomes of it.

Regular steps, side steps to save times and the last step all pass through one `attempt`, so
the step is compiled once, and members of a `vmap` can each be at a different kind.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._fusion import Packed, computed_once, pack
from .._relaxation.relax import Relaxation
from .._results import Status, first_failure
from .._vector import Flag, Scalar, Vector, select, zeros_like
from . import controller, tape
from .clock import Clock
from .loop import heading, put, repeated, target_at, time_loop
from .plan import Counters, Inputs, Kind, Limits, Outputs, Plan, Row, Saved
from .step import Step, take_step


class March(NamedTuple):
    y: Vector
    clock: Clock
    counters: Counters
    must_land: Flag
    """Did the step just thrown away pass the next target?"""
    postponed: Flag
    """Did the side step from here fail its error test? The main step then decides."""
    control: controller.Controller | None

    @property
    def running(self) -> Flag:
        return self.counters.status == int(Status.running)


class Carried(NamedTuple):
    """A `March` as a loop carries it."""

    y: Vector
    rest: Packed[tuple]

    @classmethod
    def of(cls, march: March) -> "Carried":
        return cls(march.y, pack(march[1:]))

    @property
    def march(self) -> March:
        return March(self.y, *self.rest.unpack())


class Attempt(NamedTuple):
    march: March
    step: Step
    row: Row
    result: Saved


def start(plan: Plan, inputs: Inputs, limits: Limits) -> March:
    zero, never = jnp.zeros_like(limits.status), jnp.zeros_like(limits.status, bool)
    one = jnp.ones_like(inputs.t0, inputs.y0.dtype)
    saved = zero + (plan.saves == "steps")
    counters = Counters(limits.status, saved, zero, zero, zero, zero, one, one)
    control = controller.start(plan, inputs, limits) if plan.adaptive else None
    return March(inputs.y0, Clock.at(inputs.t0), counters, never, never, control)


def save_buffers(plan: Plan, first: Saved) -> Saved | None:
    """Buffers with one spare entry, because every attempt writes to the next free one."""
    if plan.saves == "nothing":
        return None
    return repeated(first, plan.num_saves + 1, axis=first.t.ndim)


def attempt(plan: Plan, inputs: Inputs, limits: Limits, march: March) -> Attempt:
    y, clock, counters, sign = march.y, march.clock, march.counters, heading(inputs)
    full = inputs.dt if march.control is None else march.control.h
    target = target_at(plan, inputs.targets, counters.saved)
    saving = (counters.saved < plan.num_saves) & (plan.saves == "times")
    aim = jnp.where(march.postponed, inputs.targets[..., -1], target)
    lands = march.must_land | (sign * full >= sign * clock.until(aim))
    side = lands & saving & ~march.postponed
    exhausted = (counters.steps + counters.rejected >= limits.max_steps) & ~side
    active = march.running & ~exhausted
    h = jnp.where(active, jnp.where(lands, clock.until(aim), full), 0)

    step, relaxation = take_step(plan, inputs.model, clock.t, y, h, active, lands)
    gamma = relaxation.gamma
    new_y = y + gamma * step.d
    stretches = ~lands & plan.stretches_time
    rate = gamma if plan.linearization == "proper" else jax.lax.stop_gradient(gamma)
    duration = jnp.where(stretches, rate * h, h)
    new_clock = select(lands, Clock.at(aim), clock.after(duration))

    good, status = active & (relaxation.status == 0), relaxation.status
    error = jnp.zeros_like(h)
    if plan.adaptive:
        error = _error(plan, limits, step, gamma, new_y, stretches)
        error = jnp.where(good & jnp.isfinite(error), error, jnp.inf)
        # A step that must land is about as long as one that has just passed the test.
        good &= (error <= 1) | march.must_land
    passes = (~lands | march.postponed) & (sign * duration >= sign * clock.until(target))
    live = good & ~passes
    kind = jnp.where(side, int(Kind.side), jnp.where(lands, int(Kind.last), int(Kind.regular)))
    kind = computed_once(jnp.where(live, kind, int(Kind.void)).astype(jnp.int32))
    row = Row(clock.t, h, gamma, kind, relaxation.relaxed, relaxation.delicate)

    failed = active & ~good
    control, postponed, rejected = march.control, march.postponed, jnp.zeros_like(failed)
    if control is not None:
        rejected = failed & (~side | march.must_land)
        postponed = saving & (postponed | (failed & side)) & ~good
        proposed = controller.update(plan, control, h, error, good)
        control = select(rejected | row.moves, proposed, control)
        vanished = controller.has_vanished(control.h, clock.t - inputs.t0) & ~row.lands
        failed = (active & vanished) | (failed & (status == int(Status.not_conserved)))
        status = first_failure((status == 0, Status.step_too_small), otherwise=status)
    status = first_failure(
        (~march.running, counters.status),
        (exhausted, Status.max_steps_reached),
        (failed, status),
        (row.is_a(Kind.last), Status.successful),
        otherwise=Status.running,
    )
    after = March(
        y=select(row.moves, new_y, y),
        clock=select(row.moves, new_clock, clock),
        counters=_count(plan, counters, row, relaxation, rejected)._replace(status=status),
        must_land=good & passes,
        postponed=postponed,
        control=control,
    )
    return Attempt(after, step, row, Saved(new_y, new_clock.t, gamma))


def _error(
    plan: Plan, limits: Limits, step: Step, gamma: Scalar, new_y: Vector, stretches: Flag
) -> Scalar:
    assert plan.schedule.error_weights is not None
    error = abs(step.stages.h * step.stages.weighted(plan.schedule.error_weights))
    if plan.relaxer is not None:
        # Where time does not stretch with the step, relaxation itself is an error.
        error += abs(jnp.where(stretches, 0, gamma - 1) * step.d)
    size = abs(step.stages.y).map(jnp.maximum, abs(new_y))
    return controller.error_norm(limits, *jax.lax.stop_gradient((error, size)))


def _count(
    plan: Plan, counters: Counters, row: Row, relaxation: Relaxation, rejected: Flag
) -> Counters:
    gamma, taken = jax.lax.stop_gradient(row.gamma), row.moves & (row.h != 0)
    first = counters.steps == 0
    lowest = jnp.where(first, gamma, jnp.minimum(counters.gamma_min, gamma))
    highest = jnp.where(first, gamma, jnp.maximum(counters.gamma_max, gamma))
    return counters._replace(
        saved=counters.saved + row.is_saved(plan),
        steps=counters.steps + taken,
        rejected=counters.rejected + rejected,
        root_iterations=counters.root_iterations + relaxation.iterations,
        unrelaxed=counters.unrelaxed + (row.live & relaxation.skipped),
        gamma_min=jnp.where(taken, lowest, counters.gamma_min),
        gamma_max=jnp.where(taken, highest, counters.gamma_max),
    )


def fraction_done(inputs: Inputs, march: March) -> Float[Array, ""]:
    """How far the slowest member has come."""
    span = inputs.targets[..., -1] - inputs.t0
    fraction = (march.clock.t - inputs.t0) / jnp.where(span == 0, 1, span)
    return jnp.where(march.counters.status == 0, 1, jnp.nan_to_num(fraction)).min()


class _State(NamedTuple):
    carried: Carried
    saved: Saved | None
    recorder: tape.Recorder | None


def initial_outputs(plan: Plan, inputs: Inputs) -> Outputs:
    first = Saved(inputs.y0, inputs.t0, jnp.ones_like(inputs.t0, inputs.y0.dtype))
    return Outputs(inputs.y0, inputs.t0, save_buffers(plan, first))


def blank_results(
    plan: Plan, inputs: Inputs, limits: Limits, record: bool
) -> tuple[Outputs, Counters, tape.Tape | None]:
    """Arrays of the types that `forward_sweep` returns."""
    counters = zeros_like(start(plan, inputs, limits).counters)
    recorded = tape.finish(plan, tape.start(plan, inputs), counters) if record else None
    return initial_outputs(plan, inputs), counters, recorded


def forward_sweep(
    plan: Plan, inputs: Inputs, limits: Limits, record: bool
) -> tuple[Outputs, Counters, tape.Tape | None]:
    """Solve. With `record`, also keep what the adjoint sweep needs."""

    def advance(state: tuple[Carried, Saved | None, tape.Chunk | None]) -> tuple:
        march, saved, chunk = state[0].march, *state[1:]
        tried = attempt(plan, inputs, limits, march)
        return (
            Carried.of(tried.march),
            saved and put(saved, march.counters.saved, tried.result),
            chunk and tape.record(chunk, march.y, tried.row),
        )

    def around_chunk(scan: Callable, state: _State) -> _State:
        carried, saved, recorder = state
        carried, saved, chunk = scan((carried, saved, recorder and recorder.chunk))
        return _State(carried, saved, recorder and tape.append(plan, recorder, chunk))

    carried, saved, recorder = time_loop(
        plan,
        "solve",
        advance,
        _State(
            Carried.of(start(plan, inputs, limits)),
            initial_outputs(plan, inputs).saved,
            tape.start(plan, inputs) if record else None,
        ),
        unfinished=lambda state: state.carried.march.running.any(),
        fraction_done=lambda state: fraction_done(inputs, state.carried.march),
        around_chunk=around_chunk,
    )
    march = carried.march
    recorded = recorder and tape.finish(plan, recorder, march.counters)
    return Outputs(march.y, march.clock.t, saved), march.counters, recorded
