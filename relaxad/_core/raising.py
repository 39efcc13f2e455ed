"""Turning a failed solve into an exception, and an unreliable one into a warning.

That happens at once or from inside a compiled program.

This holds the only host callback of a solve without `progress`, behind a condition. JAX's own
callback adds about 70 µs to each call of a program that was compiled ahead of time, and keeps any
program out of the persistent cache. So a short program with native code calls `call_host` instead.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from .._lowering.members import in_any_member
from .._native.ffi import call_host
from .._results import SolveError, Status, advice_on
from .vector import Count, Flag, Scalar, Tree, masked, only_first

_NO_MEMBER: Any = np.int32(-1)
# The text never varies, so Python shows it once however often a training loop runs into it.
_INFLECTED = (
    "relaxad.solve: the entropy is not convex along this solution (see `sol.num_inflections`). "
    "Where its curvature changes sign, γ is very sensitive, and gradients can be far less accurate "
    'than without relaxation. Pass `relaxation="projection"`, which has no such points.'
)


class _Ending(NamedTuple):
    status: Count
    t: Scalar
    num_steps: Count
    member: Count
    """The failed member's index in the outermost `vmap`, or -1."""


def raise_on_failure(
    outputs: Tree,
    status: Count,
    t: Scalar,
    num_steps: Count,
    inflections: Count | None = None,
    adaptive: bool = False,
) -> Tree:
    """Raise or warn now if the status is known, or else when `outputs` or a derivative is used."""
    ending = _Ending(status, t, num_steps, _NO_MEMBER)
    if isinstance(status, jax.core.Tracer):
        return _report_at_run_time(outputs, ending, inflections, adaptive)
    if int(status) != Status.successful:
        _raise(ending._replace(t=jax.lax.stop_gradient(t)), adaptive)
    if inflections is not None and inflections > 0:
        warnings.warn(_INFLECTED, stacklevel=4)
    return outputs


def _raise(ending: _Ending, adaptive: bool) -> None:
    member = f" for vmap member {int(ending.member)}" if ending.member >= 0 else ""
    raise SolveError(
        f"relaxad.solve stopped at t = {float(ending.t):.12g} after {int(ending.num_steps)} steps"
        f"{member}. {advice_on(int(ending.status), adaptive)} "
        "(With `throw=False`, the partial solution is returned and `sol.result` gives the cause.)"
    )


@custom_vmap
def _first_failed(ending: _Ending) -> _Ending:
    """Under `vmap`, one ending for all members, so that the host is called only on a failure."""
    return ending


@_first_failed.def_vmap
def _(size: int, batched: list[_Ending], ending: _Ending) -> tuple[_Ending, Any]:
    like = next(x for x in ending if x.ndim)
    ending = ending._replace(member=jnp.arange(size, dtype=jnp.int32))
    # Adding zeros broadcasts, and passes on the members' sharding.
    ending = jax.tree.map(lambda x: x + jnp.zeros_like(like, x.dtype), ending)
    chosen = masked(only_first(ending.status != 0), ending)
    found = _first_failed(jax.tree.map(lambda x: x.sum(dtype=x.dtype), chosen))
    return found, jax.tree.map(lambda _: False, found)


@functools.partial(jax.jit, static_argnums=3)
def _report_at_run_time(
    outputs: Any, ending: _Ending, inflections: Count | None, adaptive: bool
) -> Any:
    ending = _first_failed(jax.lax.stop_gradient(ending))
    due = ending.status != 0
    if inflections is not None:
        due |= in_any_member(inflections > 0)
    return _guarded(outputs, due, functools.partial(_report, adaptive), *ending)


def _report(adaptive: bool, *fields: Any) -> np.bool_:
    ending = _Ending(*fields)
    if ending.status != 0:
        _raise(ending, adaptive)
    warnings.warn(_INFLECTED, stacklevel=1)
    return np.False_


def raise_if(outputs: Tree, failed: Bool[Array, ""], message: str) -> Tree:
    return _guarded(outputs, failed, functools.partial(_raise_message, message), failed)


def _raise_message(message: str, _: np.bool_) -> None:
    raise SolveError(message)


def warn_of_derivative(outputs: Tree, missed: Flag, t: Scalar) -> Tree:
    """Warn if a derivative has `missed` its tolerance, naming the time `t` of the first member."""
    return _guarded(outputs, missed.any(), _warn_of_derivative, masked(only_first(missed), t).sum())


def _warn_of_derivative(t: Any) -> np.bool_:
    warnings.warn(
        f"relaxad.solve: a derivative misses its tolerance, most of all near t = {float(t):.3g}. "
        "Check that `f` is differentiable there, and list its jumps and kinks in `jump_ts`. Or "
        "raise `max_steps`, loosen `rtol`, or pass a `dtmax`. With `control_derivatives=False`, "
        "derivatives are not checked.",
        stacklevel=1,
    )
    return np.False_


def _guarded(outputs: Tree, failed: Bool[Array, ""], fail: Callable, *operands: Any) -> Tree:
    numbers = sum(map(jnp.size, jax.tree.leaves(outputs)))
    report = functools.partial(call_host, fail, *operands, numbers=numbers)
    raised = jax.lax.cond(failed, report, lambda: jnp.array(False))
    # Tangents and cotangents pass through this `where` too, so no transform can drop the check.
    return jax.tree.map(lambda x: jnp.where(raised, jnp.zeros_like(x), x), outputs)
