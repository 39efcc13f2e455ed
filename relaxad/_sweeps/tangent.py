"""The tangent sweep. It redoes the forward sweep alongside, so it keeps nothing per step."""

from typing import NamedTuple

import jax.numpy as jnp

from .._vector import Scalar, Vector, select, zeros_like
from . import forward
from .loop import put, take, target_at, time_loop
from .plan import Direction, Inputs, Limits, Outputs, Plan, Saved
from .sources import Internals, Sources, blank_internals
from .step import tangent_step


class _State(NamedTuple):
    carried: forward.Carried
    delta: Vector
    t_dot: Scalar
    saved: Saved | None
    internals: Internals | None


def tangent_sweep(
    plan: Plan,
    inputs: Inputs,
    limits: Limits,
    direction: Direction,
    sources: Sources | None = None,
) -> tuple[Outputs, Internals | None]:
    """The tangents of the outputs. With `sources`, solves `E'δ = w` and reports `Δ` and `rho`."""
    # The controller's choices are held constant.
    dt_dot = jnp.zeros_like(direction.dt) if plan.adaptive else direction.dt

    def advance(state: _State) -> _State:
        carried, delta, t_dot, saved, internals = state
        march = carried.march
        after, step, row, _ = forward.attempt(plan, inputs, limits, march)
        index = march.counters.saved
        # rho_star = Σ rho_k is t_dot / dt, so the last step shrinks by rho_star dt.
        h_dot = jnp.where(row.lands, target_at(plan, direction.targets, index) - t_dot, dt_dot)
        source = sources and take(sources, index)
        new, rho, deltas = tangent_step(
            plan,
            inputs.model,
            step,
            row,
            delta,
            t_dot,
            h_dot,
            direction.parameters,
            source and source.stages,
        )
        if source is not None:
            new = new._replace(y=new.y + source.step)
            rho_star = (t_dot / inputs.dt).astype(rho.dtype)
            internals = put(internals, index, Internals(new.y, deltas, rho, rho_star))
        delta, t_dot = select(row.moves, (new.y, new.t), (delta, t_dot))
        saved = saved and put(saved, index, new)
        return _State(forward.Carried.of(after), delta, t_dot, saved, internals)

    march = forward.start(plan, inputs, limits)
    first = Saved(direction.y0, direction.t0, zeros_like(march.counters.gamma_min))
    end = time_loop(
        plan,
        "tangent",
        advance,
        _State(
            forward.Carried.of(march),
            direction.y0,
            direction.t0,
            forward.save_buffers(plan, first),
            sources and blank_internals(sources, inputs),
        ),
        unfinished=lambda state: state.carried.march.running.any(),
        fraction_done=lambda state: forward.fraction_done(inputs, state.carried.march),
    )
    return Outputs(end.delta, end.t_dot, end.saved), end.internals
