"""Raising an error for a derivative that is not finite, and warning of one that is inaccurate."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp

from .._core.raising import check_derivative
from .._core.vector import Flag
from .._derivative_control.refinement import Miss
from .._stepping.operands import Direction, Outputs
from .._sweeps.orders import Request

_NO_JACOBIAN = (
    "relaxad.solve: a derivative is not finite. The Jacobian of `f`, or of another function, may "
    "not be finite along the solution, as that of a root, a norm or a power at zero, even in the "
    "unused branch of a `jnp.where`. Keep such an argument off zero. Or the derivative has "
    "overflowed: shorten the interval."
)


_NO_SOLVE = (
    "Or the linear solve of an implicit stage failed: take shorter steps, check any "
    "`jac_sparsity`, or pass a `preconditioner` or another `linear_solver`. Or roundoff has "
    "ruined the adjoint, as it does in a long rest at a fast equilibrium: end the solve sooner, or "
    "use float64."
)


def checked(request: Request, result: Outputs | Direction, miss: Miss | None) -> Any:
    """The derivative, which now raises or warns when it is computed, if it has to."""
    plan = request.plan

    def should_be_finite() -> Flag:
        # Some optimizers send a NaN through, and discard what comes back.
        varied = request.inputs.model.varied(request.wanted.parameters)
        return _is_finite((request.directions, request.cotangent, varied))

    hints = _NO_JACOBIAN, _NO_SOLVE * plan.method.implicit, plan.events.derivative_hint
    message = " ".join(filter(None, (*hints, plan.switches.derivative_hint)))
    audit = miss and (miss.is_gross, miss.t)
    return check_derivative(result, _is_lost(request, result), should_be_finite, message, audit)


def _is_lost(request: Request, result: Outputs | Direction) -> Flag:
    if isinstance(result, Outputs):
        # Only `save_fn` can spoil a save and not the state. The last entry is a spare.
        saved = result.saved if request.plan.saving.has_function else None
        kept = jax.tree.map(lambda x: jax.lax.slice_in_dim(x, 0, -1, axis=result.t.ndim), saved)
        return ~_is_finite(result.y) | _has_nan(kept)
    # The caller may not use all of these, and one that it drops may well be infinite.
    _, dt, y0, times = request.wanted
    own = [result.y0] * y0 + [result.dt] * dt + [result.t0, result.targets] * times
    return ~_is_finite(result.parameters) | _has_nan(own)


def _is_finite(tree: Any) -> Flag:
    each = (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
    return functools.reduce(operator.and_, each, jnp.array(True))


def _has_nan(tree: Any) -> Flag:
    each = (jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree))
    return functools.reduce(operator.or_, each, jnp.array(False))
