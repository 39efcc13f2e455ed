"""The sweeps, driven by sources in place of a tangent or a cotangent. One member only."""

import dataclasses

import jax.numpy as jnp

from .._vector import Count, Vector, masked, zeros_like
from .adjoint import adjoint_sweep
from .forward import forward_sweep, initial_outputs
from .loop import put, take
from .plan import Inputs, Limits, Plan, Wanted
from .sources import Internals, Sources
from .tangent import tangent_sweep


def solve_tangent_system(
    plan: Plan, inputs: Inputs, limits: Limits, sources: Sources, saved: Count
) -> Internals:
    plan, start = dataclasses.replace(plan, differentiable=True), take(sources.step, 0 * saved)
    direction = zeros_like(inputs.point([]))._replace(y0=start)
    _, found = tangent_sweep(plan, inputs, limits, direction, sources)
    assert found is not None
    return _finished(found, start, saved)


def solve_adjoint_system(
    plan: Plan, inputs: Inputs, limits: Limits, sources: Sources, saved: Count
) -> Internals:
    plan = dataclasses.replace(plan, differentiable=True)
    tape, cotangent = (
        forward_sweep(plan, inputs, limits, record=True)[2],
        initial_outputs(plan, inputs),
    )
    cotangent = zeros_like(cotangent)
    assert tape is not None and cotangent.saved is not None
    cotangent = cotangent._replace(saved=cotangent.saved._replace(y=sources.step))
    direction, found = adjoint_sweep(plan, inputs, tape, cotangent, Wanted(), sources)
    assert found is not None
    return _finished(found, direction.y0, saved)


def _finished(found: Internals, first: Vector, saved: Count) -> Internals:
    """Fill in entry zero, clear the entries past the last step, and pick out its `star`."""
    found = found._replace(step=put(found.step, 0 * saved, first))
    return masked(jnp.arange(len(found.scalar)) < saved, found)._replace(star=found.star[saved - 1])
