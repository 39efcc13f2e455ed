"""Turning a failed solve into an exception, and an unreliable one into a warning.

That happens at once or from inside a compiled program.

This holds the only host callback of a solve without `progress`, behind a condition. JAX's own
callback adds about 70 µs to each call of a program that was compiled ahead of time, and an older
JAX keeps such a program out of its persistent cache. So a short native one calls `call_host`.
"""

import functools
import operator
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from .._backends.constructs.members import in_any_member
from .._backends.native.callback import call_host
from .._results import SolveError, Status, advice_on
from .vector import Count, Flag, Scalar, Tree, masked, only_first

_NO_MEMBER: Any = np.int32(-1)
Cautions: TypeAlias = dict[str, Flag]
"""Warnings, and whether each is due. No text varies, so Python shows it once in a training loop."""


class _Ending(NamedTuple):
    """How a solve has ended, for the message of its failure."""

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
    cautions: Cautions | None = None,
    adaptive: bool = False,
) -> Tree:
    """Raise or warn now if the status is known, or else when `outputs` or a derivative is used."""
    ending, cautions = _Ending(status, t, num_steps, _NO_MEMBER), cautions or {}
    if isinstance(status, jax.core.Tracer):
        return _report_at_run_time(outputs, ending, cautions, adaptive)
    if int(status) != Status.successful or any(cautions.values()):
        ending = ending._replace(t=jax.lax.stop_gradient(t))
        _report(adaptive, tuple(cautions), *ending, *cautions.values(), stacklevel=5)
    return outputs


def _report(adaptive: bool, texts: tuple[str, ...], *fields: Any, stacklevel: int = 1) -> np.bool_:
    """Raise or warn on the host.

    The `fields` are those of an `_Ending`, and then whether each of the `texts` is due.
    """
    ending, flags = _Ending(*fields[:4]), fields[4:]
    due = [text for text, flag in zip(texts, flags, strict=True) if flag]
    if ending.status != 0:
        member = f" for vmap member {int(ending.member)}" if ending.member >= 0 else ""
        raise SolveError(
            f"relaxad.solve stopped at t = {float(ending.t):.12g} after {int(ending.num_steps)} "
            f"steps{member}. {' Also, '.join([advice_on(int(ending.status), adaptive), *due])} "
            "(With `throw=False`, the partial solution is returned and `sol.result` gives the "
            "cause.)"
        )
    for text in due:
        warnings.warn(f"relaxad.solve: {text}", stacklevel=stacklevel)
    return np.False_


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
def _report_at_run_time(outputs: Any, ending: _Ending, cautions: Cautions, adaptive: bool) -> Any:
    ending = _first_failed(jax.lax.stop_gradient(ending))
    flags = list(map(in_any_member, cautions.values()))
    due = functools.reduce(operator.or_, flags, ending.status != 0)
    report = functools.partial(_report, adaptive, tuple(cautions))
    return _guarded(outputs, due, report, lambda: [*ending, *flags])


def raise_if(outputs: Tree, failed: Bool[Array, ""], message: str) -> Tree:
    return _guarded(outputs, failed, functools.partial(_raise_if, message), lambda: [failed])


def _raise_if(message: str, failed: np.bool_) -> np.bool_:
    if failed:
        raise SolveError(message)
    return np.False_


def check_derivative(
    outputs: Tree,
    lost: Bool[Array, ""],
    should_be_finite: Callable[[], Bool[Array, ""]],
    message: str,
    audit: tuple[Flag, Scalar] | None,
) -> Tree:
    """Raise if a derivative has `lost` its finiteness, and else warn if its `audit` failed.

    That says which members missed their tolerance, and at what time most of all.
    """
    missed, t = audit or (jnp.array(False), jnp.zeros(()))

    def operands() -> list[Array]:
        return [lost & should_be_finite(), missed.any(), masked(only_first(missed), t).sum()]

    report = functools.partial(_report_derivative, message)
    return _guarded(outputs, lost | missed.any(), report, operands)


def _report_derivative(message: str, failed: np.bool_, missed: np.bool_, t: Any) -> np.bool_:
    _raise_if(message, failed)
    if missed:
        warnings.warn(
            "relaxad.solve: a derivative misses its tolerance, most of all near "
            f"t = {float(t):.3g}. Check that `f` is differentiable there, and list its jumps and "
            "kinks in `jump_ts`. Or raise `max_steps`, pass a `dtmax`, or loosen an `rtol` that "
            "roundoff rules out. With `control_derivatives=False`, derivatives are not checked.",
            stacklevel=1,
        )
    return np.False_


def _guarded(
    outputs: Tree, due: Bool[Array, ""], report: Callable, operands: Callable[[], list[Array]]
) -> Tree:
    """The outputs, which call `report(*operands())` on the host if that is `due`."""
    numbers = sum(map(jnp.size, jax.tree.leaves(outputs)))
    raised = jax.lax.cond(
        due, lambda: call_host(report, *operands(), numbers=numbers), lambda: jnp.array(False)
    )
    # Tangents and cotangents pass through this `where` too, so no transform can drop the check.
    return jax.tree.map(lambda x: jnp.where(raised, jnp.zeros_like(x), x), outputs)
