"""Times, tolerances and step counts: their checks, now or at run time, and their defaults."""

import math
import operator
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._core import roundoff
from .._core.vector import with_tangent_of
from .._jaxprs.tracing import is_traced
from .._results import Status, message_of

MOST_DERIVED_STEPS = 10**8
MOST_STEPS = 10**9
ADAPTIVE_STEPS = 16384


class Numbers(NamedTuple):
    """The times and the tolerances of a solve, as they were given."""

    t0: Any
    t1: Any
    dt: Any
    """The step size, or `None` to let an adaptive solve choose."""
    saveat: Any
    rtol: Any
    """A scalar, or a list with an array for each array of the state."""
    atol: Any
    dtmax: Any
    jump_ts: Any
    times: dict[int, Any] | None
    """The times of each `Event.at`, by its place in the list of events."""

    @property
    def num_listed(self) -> int:
        return sum(map(len, (self.times or {}).values()))


def real(name: str, value: Any, ndim: int | None = 0) -> Any:
    """`value` as an array: a NumPy one in full precision, unless it is traced."""
    wanted = {0: "a real scalar", 1: "a one-dimensional array of real times", None: "real"}[ndim]
    try:
        with jax.numpy_dtype_promotion("standard"):
            array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be {wanted}, not {value!r}.") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, jnp.floating)):
        raise ValueError(f"`{name}` must be {wanted}, not {value!r}.")
    if ndim not in (None, array.ndim):
        hint = "" if ndim else " To solve for several values, use `jax.vmap`."
        raise ValueError(f"`{name}` must be {wanted}, but it has shape {array.shape}.{hint}")
    return array if is_traced(array) else array.astype(float)


def violations(numbers: Numbers, xp: Any) -> list[tuple[Any, int]]:
    """Check each rule on the numbers that are given, with NumPy or JAX as `xp`."""
    t0, t1, dt, saveat, rtol, atol, dtmax, jump_ts, times = numbers
    found = [(~xp.isfinite(t), Status.invalid_interval) for t in (t0, t1) if t is not None]
    if dt is not None:
        found.append((~xp.isfinite(dt) | (dt == 0), Status.invalid_dt))
    if t0 is not None and t1 is not None:
        if dt is not None:
            found.append(((dt < 0) & (t1 > t0), Status.invalid_dt))
        if saveat is not None:
            pads = is_padding(saveat, t0, t1)
            gaps = xp.diff(xp.concatenate([t0[None], xp.where(pads, t1, saveat), t1[None]]))
            in_order = xp.all(xp.where(t1 < t0, -gaps, gaps) >= 0) & xp.all(pads[1:] >= pads[:-1])
            found.append((~in_order, Status.invalid_saveat))
    for tolerance, least in ((rtol, operator.ge), (atol, operator.gt)):
        for part in jax.tree.leaves(tolerance):
            found.append((~xp.all(xp.isfinite(part) & least(part, 0)), Status.invalid_tolerance))
    if dtmax is not None:
        found.append((~(dtmax > 0), Status.invalid_dtmax))
    if jump_ts is not None:
        found.append((xp.any(xp.isnan(jump_ts)), Status.invalid_jump_ts))
    found += [(xp.any(xp.isnan(x)), Status.invalid_event_times) for x in (times or {}).values()]
    return found


def is_padding(saveat: Any, t0: Any, t1: Any) -> Any:
    return (saveat == np.inf) | ((saveat == -np.inf) & (t1 < t0))


def narrowest(times: Any) -> np.dtype:
    """The precision of the coarsest of these times, as they were given."""
    typed = [x for x in jax.tree.leaves(times) if not getattr(x, "weak_type", False)]
    narrow = any(getattr(x, "dtype", None) == np.float32 for x in typed)
    return np.dtype(np.float32 if narrow else jnp.result_type(float))


def with_saves_inside(numbers: Numbers, precision: np.dtype, xp: Any) -> Numbers:
    """Move a save time that passes an end of the interval by roundoff onto that end."""
    t0, t1, _, saveat, *_ = numbers
    if t0 is None or t1 is None or saveat is None:
        return numbers
    slack = roundoff.SAME_TIME(np.zeros((), precision)) * xp.maximum(abs(t0), abs(t1))
    # A running sum of times rounds once for each. The slack stays below their spacing.
    count = max(len(saveat), 1)
    slack = xp.maximum(slack, xp.minimum(slack * math.sqrt(count), abs(t1 - t0) / (4 * count)))
    clipped = xp.clip(saveat, xp.minimum(t0, t1), xp.maximum(t0, t1))
    is_near = abs(clipped - saveat) <= slack
    clipped = clipped if xp is np else with_tangent_of(saveat, clipped)
    return numbers._replace(saveat=xp.where(is_near, clipped, saveat))


def check_known(numbers: Numbers, precision: np.dtype) -> None:
    """Refuse what is wrong with the numbers that are not traced."""
    given = Numbers(*(None if is_traced(value) else value for value in numbers))
    if numbers.atol is None and any((x == 0).any() for x in jax.tree.leaves(given.rtol)):
        raise ValueError("With an `rtol` of zero, pass `atol` too.")
    with np.errstate(all="ignore"):
        known = jax.tree.map(lambda value: value.astype(jnp.result_type(float)), given)
        known = with_saves_inside(known, precision, np)
        failed = [status for violated, status in violations(known, np) if violated]
    if failed:
        shown = {
            Status.invalid_interval: ("t0", "t1"),
            Status.invalid_dt: ("dt", "t0", "t1"),
            Status.invalid_saveat: ("t0", "t1", "saveat"),
            Status.invalid_tolerance: ("rtol", "atol"),
            Status.invalid_dtmax: ("dtmax",),
            Status.invalid_jump_ts: ("jump_ts",),
            Status.invalid_event_times: ("times",),
        }[failed[0]]
        with np.printoptions(floatmode="unique", threshold=8):
            values = [
                f"{k}={v}" for k, v in given._asdict().items() if k in shown and v is not None
            ]
        raise ValueError(f"{message_of(failed[0])} Got {', '.join(values)}.")
    if given.t0 is not None and given.t1 is not None:
        interval = given.t1 - given.t0
        if abs(float(known.t1) - float(known.t0) - interval) > 1e-3 * abs(interval):
            raise ValueError(
                f"float32 cannot resolve the interval from `t0`={given.t0} to `t1`={given.t1}. "
                'Start nearer to zero, or call `jax.config.update("jax_enable_x64", True)`.'
            )


def count(name: str, value: Any) -> int:
    whole = not is_traced(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not (whole and 1 <= value <= MOST_STEPS and value == int(value)):
        raise ValueError(
            f"`{name}` must be a whole number from 1 to {MOST_STEPS:,}, and not traced; got "
            f"{value!r}."
        )
    return int(value)


def derived_max_steps(numbers: Numbers, adaptive: bool, max_events: int) -> int:
    """The default of `max_steps`."""
    stops = max_events + (0 if numbers.jump_ts is None else len(numbers.jump_ts))
    name = "dtmax" if adaptive else "dt"
    longest: Any = getattr(numbers, name)
    longest = np.inf if longest is None else longest
    is_known = not is_traced((numbers.t0, numbers.t1, longest))
    if not (is_known or adaptive):
        raise ValueError(
            "`t0`, `t1` or `dt` is traced, so the number of steps is not known. Pass `max_steps`, "
            "an upper bound: unused steps cost nothing."
        )
    steps = abs(float(numbers.t1 - numbers.t0) / longest) if is_known else 0
    if steps > MOST_DERIVED_STEPS:
        remedy = "" if adaptive else " or adaptive steps"
        raise ValueError(
            f"`{name}`={longest} needs {steps:.3g} steps, past the limit of "
            f"{MOST_DERIVED_STEPS:,}. Use a larger `{name}`{remedy}, or pass `max_steps` if that "
            "is meant."
        )
    if adaptive:
        return max(ADAPTIVE_STEPS, 4 * (math.ceil(steps) + stops))
    # The slack is for RRK steps with γ < 1.
    return math.ceil(1.25 * steps) + stops + 16
