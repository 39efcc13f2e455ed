"""Looking for changes of sign that the ends of a fixed step do not show.

The conditions are followed along a cubic through the step, in stretches that are halved until each
condition is nearly straight on them. So a step that holds no dip stays as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._backends.constructs.control_flow import branch
from .._backends.constructs.members import anyone
from .._core import roundoff
from .._core.vector import Flag, Moment, Scalar, Vector, select
from .._output.polynomial import Polynomial
from .conditions import PerEvent
from .signs import SignTracker

MOST_SAMPLES = 128
"""The most samples in one step. A near miss takes two for each halving, and pure noise would take
any number."""


class Reading(NamedTuple):
    """The conditions at a time since the start of the step."""

    s: Scalar
    values: PerEvent
    rates: PerEvent


class _Scan(NamedTuple):
    clear: Reading
    """The last reading up to which no condition has changed its sign."""
    length: Scalar
    found: Scalar
    pending: Flag
    samples: Int[Array, ""]


def _is_curved(tracker: SignTracker, a: Reading, b: Reading) -> Flag:
    """Whether the tangents stray from the chord by more than some condition is off zero."""
    length, change = (b.s - a.s)[..., None], b.values - a.values
    stray = abs(length * a.rates - change) + abs(length * b.rates - change)
    off = abs(a.values) + abs(b.values) + tracker.margins
    return ((tracker.sides != 0) & (stray > off)).any(axis=-1)


def first_dip(
    tracker: SignTracker,
    last: Reading,
    ends: tuple[Moment, Moment],
    slopes: tuple[Vector, Vector],
    measure: Callable[[Moment, Vector], tuple[PerEvent, PerEvent]],
    active: Flag,
) -> Scalar:
    """The length of a step that ends just past the first change of sign, or infinity.

    `measure` gives the conditions and their rates at a point with a slope.
    """
    (start, end), first = ends, Reading(0 * last.s, tracker.values, tracker.rates)
    active &= _is_curved(tracker, first, last) & (last.s > 0)
    never, span = jnp.full_like(last.s, jnp.inf), end.t - start.t

    def sample(s: Scalar) -> Reading:
        theta, cubic = s / last.s, Polynomial.through((1 / span) * (end.y - start.y), slopes)
        at = Moment(start.t + theta * span, start.y + cubic.change(theta * span, theta))
        return Reading(s, *measure(at, cubic.rate(theta)))

    def advance(scan: _Scan) -> _Scan:
        new = sample(jnp.minimum(scan.clear.s + scan.length, last.s))
        is_shortest = scan.length <= roundoff.CLEAN(start.y) * last.s
        passes = scan.pending & (is_shortest | ~_is_curved(tracker, scan.clear, new))
        is_past = (tracker.sides * new.values < -tracker.margins).any(axis=-1)
        return _Scan(
            select(passes, new, scan.clear),
            jnp.where(passes, 2, 0.5) * (new.s - scan.clear.s),
            jnp.where(passes & is_past, new.s, scan.found),
            scan.pending & ~(passes & (is_past | (new.s >= last.s))),
            scan.samples + 1,
        )

    def scanned() -> Scalar:
        scan = _Scan(first, last.s / 2, never, active, jnp.int32(0))
        goes_on = lambda x: anyone(x.pending) & (x.samples < MOST_SAMPLES)  # noqa: E731
        return jax.lax.while_loop(goes_on, advance, scan).found

    return branch(active, scanned, never)
