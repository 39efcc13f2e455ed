"""The forward sweep: attempts until every member has finished, saving and recording each."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from .._core.members import anyone
from .._core.vector import zeros_like
from .._methods.stages import Factors
from .._stepping.attempt import attempt
from .._stepping.interpolant import Knots
from .._stepping.march import Carried, Counters, start
from .._stepping.plan import Inputs, Limits, Outputs, Plan
from .._stepping.restart import started
from .._stepping.step import factors_after, first_factors
from . import tape
from .interpolating import Saves
from .loop import Stalled, time_loop
from .saving import Buffers, first_entry, kept, saves_start


class _State(NamedTuple):
    carried: Carried
    buffers: Buffers
    factors: Factors | None
    recorder: tape.Recorder | None


def initial_buffers(plan: Plan, inputs: Inputs) -> Buffers:
    first = first_entry(inputs)
    return Buffers.filled(plan, kept(inputs.model, saves_start(plan, inputs), first), first)


def initial_outputs(plan: Plan, inputs: Inputs) -> Outputs:
    return Outputs(inputs.y0, inputs.t0, *initial_buffers(plan, inputs))


def blank_results(
    plan: Plan, inputs: Inputs, limits: Limits, record: bool
) -> tuple[Outputs, Counters, tape.Tape | None]:
    """Arrays of the types that `forward_sweep` returns."""
    counters = zeros_like(start(plan, inputs, limits).counters)
    recorded = tape.finish(plan, tape.start(plan, inputs, limits), counters) if record else None
    return initial_outputs(plan, inputs), counters, recorded


def forward_sweep(
    plan: Plan, inputs: Inputs, limits: Limits, record: bool
) -> tuple[Outputs, Counters, tape.Tape | None]:
    """Solve. With `record`, also keep what the adjoint sweep needs."""
    inputs, status = started(plan, inputs, limits.status)
    limits = limits._replace(status=status)

    def advance(plan: Plan, state: tuple[Carried, Buffers, Any, tape.Chunk | None]) -> tuple:
        march, buffers, factors, chunk = state[0].march, *state[1:]
        # States are written while they are tested. `save_fn` sees only those of a kept step.
        given = buffers.saved if plan.interpolates and not plan.has_save_fn else None
        after, step, row, result, reached, saved, stalled = attempt(
            plan, inputs, limits, march, given, factors
        )
        if plan.interpolates and plan.has_save_fn:
            knots = Knots.of(step.stages, row.t, reached)
            saves = Saves(plan, inputs, limits.order, row, march.counters.saved, knots)
            saved = saves.write(buffers.saved)
        keep = functools.partial(kept, inputs.model, row.is_saved(plan), result)
        buffers = buffers._replace(saved=saved or buffers.saved)
        buffers = buffers.written(plan, march.counters, row, keep, result, reached)
        chunk = chunk and tape.record(chunk, march.y, row)
        return (Carried.of(after), buffers, factors_after(step, factors), chunk), stalled

    def around_chunk(scan: Callable, state: _State) -> tuple[_State, Stalled]:
        *own, recorder = state
        (*own, chunk), stalled = scan((*own, recorder and recorder.chunk))
        return _State(*own, recorder=recorder and tape.append(plan, recorder, chunk)), stalled

    carried, buffers, _, recorder = time_loop(
        plan,
        "solve",
        plan.correction.paces,
        advance,
        _State(
            Carried.of(start(plan, inputs, limits)),
            initial_buffers(plan, inputs),
            first_factors(plan, inputs),
            tape.start(plan, inputs, limits) if record else None,
        ),
        unfinished=lambda state: anyone(state.carried.march.running),
        fraction_done=lambda state: state.carried.march.fraction_done(inputs),
        around_chunk=around_chunk,
    )
    march = carried.march
    recorded = recorder and tape.finish(plan, recorder, march.counters)
    return Outputs(march.y, march.clock.t, *buffers), march.counters, recorded
