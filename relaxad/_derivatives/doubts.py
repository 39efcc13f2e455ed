"""Whether a derivative is accurate enough: by its audits, and by comparison with a finer one.

Derivatives and audits lead with one axis for those that are taken together. Results are per member.
"""

import functools

import jax
import jax.numpy as jnp

from .._core.members import for_each_member
from .._core.vector import Count, Flag, Scalar, Vector, masked
from .._stepping.accuracy import norm_of_ratio, tolerated, with_floor
from .._stepping.audit import Audit, Audited
from .._stepping.plan import Inputs, Outputs
from .orders import Found, Request

BURST_SLACK = 100
"""How far a derivative may swell over its mean size, beyond the slack that every error has."""
AGREEMENT = 0.2
"""The share of the slack by which two results may differ. That is a true error, not an estimate."""


def is_doubtful(request: Request, found: Found) -> Flag:
    def worst(audit: Audit) -> Scalar:
        error, area = audit.burst
        burst = jnp.where(error == 0, 0, error / area).max(axis=0, initial=0) / BURST_SLACK
        return jnp.maximum(_relative(request.inputs, audit.errors, audit.sizes), burst)

    errors = functools.reduce(jnp.maximum, map(worst, found.audits))
    return ~(errors <= tolerated(request.inputs, request.limits))


def differs(request: Request, new: Found, old: Found) -> Flag:
    """A result that is small by cancellation or decay is judged by its size on the way."""
    audit, inputs = new.audits[-1], request.inputs
    if request.cotangent is None:
        found, before = (Audited(_states(x.derivative, x), {}) for x in (new, old))
        mean = audit.burst.area / (abs(inputs.targets[..., -1] - inputs.t0) * inputs.y0.size)
        floors = [mean * x.map(jnp.ones_like) for x in found.vectors]
        if request.plan.has_save_fn:  # Its values have units of their own.
            floors[-1] = 0.0 * floors[-1]
        sizes = Audited(tuple(abs(x) + y for x, y in zip(found.vectors, floors, strict=True)), {})
    else:
        count = int(request.wanted.start)
        found, before = (
            Audited((x.derivative.y0,)[:count], x.derivative.parameters) for x in (new, old)
        )
        sizes = audit.sizes._replace(vectors=audit.sizes.vectors[:count])
    change = _relative(inputs, jax.tree.map(jnp.subtract, found, before), sizes)
    return change > AGREEMENT * tolerated(inputs, request.limits)


def _states(tangents: Outputs, found: Found) -> tuple[Vector, ...]:
    """The end, then any events, then any saves."""

    def used(buffer: Vector, length: int, count: Count) -> Vector:
        kept = masked(jnp.arange(length, dtype=count.dtype) < count[..., None], buffer)
        return Vector(kept.leaves, tuple(rank + 1 for rank in kept.ranks))

    states = [tangents.y]
    if tangents.events is not None and found.events is not None:
        times = Vector((tangents.events.t,), (0,))
        length, count = tangents.events.t.shape[-1], found.events.number
        states += [used(x, length, count) for x in (tangents.events.y, times)]
    if tangents.saved is not None:
        states.append(used(tangents.saved.y, tangents.saved.t.shape[-1], found.saved))
    return tuple(states)


def _relative(inputs: Inputs, errors: Audited, sizes: Audited) -> Scalar:
    """The worst relative error that each member has a part in."""
    model, worst = inputs.model, jnp.zeros_like(inputs.t0)

    def measure(error: Vector, size: Vector) -> Scalar:
        return norm_of_ratio(error, with_floor(size)).max(axis=0, initial=0).astype(worst.dtype)

    for pair in zip(errors.vectors, sizes.vectors, strict=True):
        worst = jnp.maximum(worst, measure(*pair))
    for i in errors.parameters:
        pair = (model.as_vector(i, x.parameters[i]) for x in (errors, sizes))
        worst = jnp.maximum(worst, for_each_member(measure(*pair), model.spans[i]))
    return worst
