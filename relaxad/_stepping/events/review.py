"""What events make of a step that its verdict would keep.

If a condition has crossed zero, the step is thrown away and a search begins. The search ends with a
step to the event, which is kept, and the action follows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import roundoff
from ..._core.members import put
from ..._core.occasional import Moment
from ..._core.vector import Count, Flag, Scalar, Vector, masked, select, zeros_like
from ..._relaxation.correction import Known
from ..._results import Status, first_failure
from ..march import Advice, March
from ..plan import EventLog, Inputs, Limits, Plan
from ..row import Kind, has
from ..verdict import Candidate, Verdict
from .bracket import Bracket, Sample
from .conditions import EventFlags, PerEvent, Survey, acted
from .hunt import Hunt
from .lookout import Lookout


class Reviewed(NamedTuple):
    verdict: Verdict
    kind: Count
    y: Vector
    """After any action."""
    known: Known | None
    hunt: Hunt
    log: EventLog
    which: Count


class _Sighting(NamedTuple):
    h: Scalar
    values: PerEvent
    watched: EventFlags
    crossed: EventFlags
    is_trial: Flag
    arrives: Flag
    """Is it the last step of a search?"""


def review(
    plan: Plan,
    inputs: Inputs,
    limits: Limits,
    march: March,
    tried: Candidate,
    verdict: Verdict,
    end: Moment,
    values: PerEvent,
) -> Reviewed:
    hunt, log = march.hunt, march.counters.events
    assert hunt is not None and log is not None
    seen, which = _sight(plan, limits, march, tried, values), hunt.first_suspect
    is_first = which[..., None] == np.arange(len(plan.events), dtype=np.int32)
    searches = verdict.kept & ~seen.arrives & (seen.is_trial | seen.crossed.any(axis=-1))
    # A stretched step can cross where the step that lands at its time does not. That one is kept.
    fires = verdict.kept & seen.arrives & (is_first & seen.crossed).any(axis=-1)
    ends = fires & (is_first & np.array([event.ends for event in plan.events])).any(axis=-1)

    full_length = ~tried.stop.lands
    lookout = hunt.lookout.after_step(values, seen.h, seen.watched, full_length)
    y, known, due = end.y, tried.corrected.known, jnp.zeros_like(is_first)
    if not all(event.ends for event in plan.events):
        y, known, lookout, due = jax.lax.cond(
            (fires & ~ends).any(),
            lambda: select(
                fires & ~ends,
                _restart(plan, inputs, march, end, lookout, seen, fires, is_first),
                (y, known, lookout, due),
            ),
            lambda: (y, known, lookout, due),
        )

    too_soon = is_first & hunt.lookout.own & hunt.lookout.is_within_noise(seen.h[..., None])
    failure = first_failure(
        (too_soon.any(axis=-1), Status.events_pile_up),
        (log.number >= plan.max_events, Status.too_many_events),
        (~y.is_finite(), Status.nonfinite_action),
        (~lookout.is_finite, Status.nonfinite_condition),
        otherwise=Status.running,
    )
    fails = fires & (failure != int(Status.running))
    kept, fires = verdict.kept & ~searches & ~fails, fires & ~fails
    status = first_failure(
        (searches, Status.running),
        (fails, failure),
        (ends, Status.successful),
        otherwise=verdict.status,
    )
    unchanged = Advice(jnp.zeros_like(kept), march.advice.control, zeros_like(march.advice.setback))
    verdict = Verdict(kept, verdict.rejected, select(searches, unchanged, verdict.advice), status)

    moves, aside = kept & tried.stop.moves, kept & ~tried.stop.moves
    bracket = Bracket.at_once(masked(fires, due), hunt.bracket.far)
    bracket = select(aside, hunt.bracket, bracket)
    bracket = select(searches, _searched(hunt, seen, end), bracket)
    traits = Kind.FIRES | Kind.SAVES if plan.saves_events else Kind.FIRES
    entry = select(fires, (which, march.counters.saved), (jnp.full_like(which, -1),) * 2)
    return Reviewed(
        verdict,
        jnp.where(fires, tried.stop.kind | int(traits), tried.stop.kind),
        y,
        known,
        Hunt(select(moves, lookout, hunt.lookout), bracket),
        EventLog(log.number + fires, *put((log.indices, log.saves), log.number, entry)),
        which,
    )


def _sight(
    plan: Plan, limits: Limits, march: March, tried: Candidate, values: PerEvent
) -> _Sighting:
    assert march.hunt is not None and march.counters.events is not None
    (lookout, bracket), h = march.hunt, jax.lax.stop_gradient(abs(tried.duration))
    is_trial = has(tried.stop.kind, Kind.FREE)
    suspects, watched = masked(is_trial, bracket.suspects), lookout.watched(plan, values, h)
    if limits.script is not None:
        expected = march.counters.events.number < limits.script.number
        watched = masked(expected & tried.stop.moves, watched)
    watched |= suspects
    crossed = watched & (lookout.are_past(values, suspects) | masked(h == 0, suspects))
    return _Sighting(h, values, watched, crossed, is_trial, is_trial & bracket.closed)


def _searched(hunt: Hunt, seen: _Sighting, end: Moment) -> Bracket:
    lookout, zero = hunt.lookout, jnp.zeros_like(seen.h)
    start = Sample(zero, lookout.heights(lookout.values, zero))
    new = Sample(seen.h, lookout.heights(seen.values, seen.h))
    opened = Bracket.opened(start, new, seen.crossed, jax.lax.stop_gradient(end.t), end.y)
    return select(seen.is_trial, hunt.bracket.narrowed(new, seen.crossed), opened)


def _restart(
    plan: Plan,
    inputs: Inputs,
    march: March,
    end: Moment,
    lookout: Lookout,
    seen: _Sighting,
    fires: Flag,
    fired: EventFlags,
) -> tuple[Vector, Known | None, Lookout, EventFlags]:
    """Act, and look at the laws and the conditions afresh."""
    assert march.hunt is not None
    y = acted(inputs.model, fires, march.hunt.first_suspect, end)
    survey = Survey.at(plan, inputs, march.counters.jumps, Moment(end.t, y), seen.h)
    reach = lookout.peaks + abs(march.hunt.lookout.slopes) * seen.h[..., None]
    jump = roundoff.CONTINUOUS(y) * reach
    restarted = lookout.after_action(survey, fired, seen.crossed, seen.watched, jump)
    return y, plan.correction.known_at(inputs.model, y), *restarted
