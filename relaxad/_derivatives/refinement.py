"""Holding the derivative of an adaptive solve to its tolerance.

It is first taken on the solve's own steps. If its audit fails, the solve is redone on finer steps,
chosen with the derivative in the error test. The value is never touched.

Directions, cotangents and derivatives lead with one axis for those that are taken together.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._core import roundoff
from .._core.members import any_per_value, anyone
from .._core.vector import Flag, Scalar, select
from .._stepping.accuracy import relative_tolerance
from .._stepping.plan import Direction, Inputs, Limits, Watch
from .._sweeps.tape import Tape
from . import probes
from .doubts import differs, is_doubtful
from .orders import Found, Request, differentiate_each
from .step_times import saving_at_times

SHARES = (1 / 2, 1 / 150, 1 / 10_000)
"""The tolerances of each pass, over those given. Even the first is tighter, so that agreement with
the solve's own steps means something."""


class _Progress(NamedTuple):
    passes: Int[Array, ""]
    best: Found
    share: Scalar
    """That of the best pass. It is infinite for the solve's own steps."""
    pending: Flag
    failed: Flag


def to_tolerance(request: Request, tape: Tape | None) -> tuple[Any, Flag]:
    """The derivative, and the members for which no steps could be found. Theirs is NaN."""
    inputs, first = request.inputs, differentiate_each(request, 1, tape)
    tolerance = relative_tolerance(inputs, request.limits)
    script = jax.tree.map(lambda x: x.max(axis=0, initial=-1), first.events)

    def refine(state: _Progress) -> _Progress:
        passes, best, share, pending, failed = state
        # Members that are done repeat their best pass, for the sums in shared parameters.
        tried = jnp.where(pending, jnp.array(SHARES, share.dtype)[passes], share)
        new = _redo(request, _watching(request, best, tolerance, tried)._replace(script=script))
        solved, is_first = pending & new.solved.all(axis=0), passes == 0
        if script is not None and new.events is not None:
            solved &= (new.events.indices == script.indices).all(axis=(0, -1))
        changed = solved & differs(request, new, best)
        better = changed | (solved & ~is_first)
        return _Progress(
            passes + 1,
            new._replace(derivative=_by_member(inputs, better, new.derivative, best.derivative)),
            jnp.where(better, tried, share),
            changed & is_doubtful(request, new),
            failed | (pending & ~solved & is_first),
        )

    pending = first.solved.all(axis=0) & is_doubtful(request, first)
    unrefined, never = jnp.full_like(tolerance, jnp.inf), jnp.zeros_like(pending)
    end = jax.lax.while_loop(
        lambda state: anyone(state.pending) & (state.passes < len(SHARES)),
        refine,
        _Progress(jnp.int32(0), first, unrefined, pending, never),
    )
    nans = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), first.derivative)
    return _by_member(inputs, end.failed, nans, end.best.derivative), end.failed


def _watching(request: Request, best: Found, tolerance: Scalar, share: Scalar) -> Limits:
    inputs, limits = request.inputs, request.limits
    watched = [probes.of_direction(inputs, direction) for direction in request.directions]
    if request.cotangent is not None:
        watched.insert(0, probes.of_adjoint(request, best))
    tight = jnp.maximum(share * tolerance, roundoff.FINEST_TOLERANCE(inputs.y0))
    rtol, atol = (jnp.minimum(tight / tolerance, 1) * x for x in (limits.rtol, limits.atol))
    return limits._replace(rtol=rtol, atol=atol, watch=Watch(tuple(watched), tight))


def _redo(request: Request, limits: Limits) -> Found:
    if request.plan.saves != "steps" or limits.queries is not None:
        return differentiate_each(request._replace(limits=limits), 1)
    request, restore = saving_at_times(request)
    found = differentiate_each(request._replace(limits=limits), 1)
    if request.cotangent is None:
        return found
    return found._replace(derivative=restore(found.derivative))


def _by_member(inputs: Inputs, chosen: Flag, new: Any, old: Any) -> Any:
    """A shared parameter's cotangent is the new one if any of its members is chosen."""

    def choose(new: Any, old: Any) -> Any:
        if not isinstance(new, Direction):
            return select(chosen, new, old)
        parameters = {
            i: select(any_per_value(chosen, inputs.model.spans[i]), x, old.parameters[i])
            for i, x in new.parameters.items()
        }
        return Direction(*select(chosen, new[:-1], old[:-1]), parameters)

    return jax.vmap(choose)(new, old)
