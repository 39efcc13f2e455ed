"""The sweeps, driven by sources in place of a tangent or a cotangent. One member only."""

import dataclasses

import jax.numpy as jnp

from .._core.members import put, take
from .._core.vector import Count, Scalar, Vector, masked, zeros_like
from .._stepping.march import Counters
from .._stepping.plan import Inputs, Limits, Plan, Wanted
from .adjoint import adjoint_sweep
from .forward import forward_sweep
from .sources import Internals, Sources
from .tangent import tangent_sweep

Solved = tuple[Internals, Counters, Scalar]
"""The system's solution, and the counters and final time of the solve under it."""


def solve_tangent_system(plan: Plan, inputs: Inputs, limits: Limits, sources: Sources) -> Solved:
    plan, start = dataclasses.replace(plan, differentiable=True), take(sources.step, jnp.int32(0))
    direction = zeros_like(inputs.point([]))._replace(y0=start)
    _, (end, counters), found, _ = tangent_sweep(plan, inputs, limits, direction, sources)
    assert found is not None
    return _finished(found, start, counters.saved), counters, end.t


def solve_adjoint_system(plan: Plan, inputs: Inputs, limits: Limits, sources: Sources) -> Solved:
    plan = dataclasses.replace(plan, differentiable=True)
    outputs, counters, tape = forward_sweep(plan, inputs, limits, record=True)
    cotangent = zeros_like(outputs)
    assert tape is not None and cotangent.saved is not None
    cotangent = cotangent._replace(saved=cotangent.saved._replace(y=sources.step))
    direction, found, _ = adjoint_sweep(plan, inputs, tape, cotangent, Wanted(), sources)
    assert found is not None
    return _finished(found, direction.y0, counters.saved), counters, outputs.t


def _finished(found: Internals, first: Vector, saved: Count) -> Internals:
    """Fill in entry zero, clear the entries past the last step, and pick out its `star`."""
    found = found._replace(step=put(found.step, 0 * saved, first))
    return masked(jnp.arange(len(found.scalar)) < saved, found)._replace(star=found.star[saved - 1])
