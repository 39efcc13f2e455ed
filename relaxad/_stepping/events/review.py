"""What events make of a step: whether it is kept, what fires at its end, and what follows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.members import anyone, put
from ..._core.occasional import Moment
from ..._core.vector import Count, Flag, Vector, masked, select
from ..._relaxation.correction import Known
from ..._results import Status, first_failure
from ..clock import Clock
from ..march import March
from ..plan import EventLog, Firing, Inputs, Limits, Plan
from ..restart import restored
from ..row import Kind, has
from ..verdict import Candidate, Verdict, judge
from .bracket import Bracket
from .conditions import EventFlags, acted, flags_of, traits
from .hunt import Hunt
from .schedule import firing_at, has_break_near
from .search import search


class Reviewed(NamedTuple):
    verdict: Verdict
    kind: Count
    y: Vector
    """After any action."""
    known: Known | None
    march: March
    """The step's own, with the new state of the events."""
    firing: Firing


def review(
    plan: Plan, inputs: Inputs, limits: Limits, march: March, tried: Candidate, clock: Clock
) -> Reviewed:
    """`clock` is the time at the end of the step."""
    log, kind, end = march.counters.events, tried.stop.kind, Moment(clock.t, tried.corrected.y)
    assert log is not None
    firing = firing_at(limits, march.counters.jumps, has(kind, Kind.CROSSES))
    if march.hunt is None:
        verdict, hunt, too_soon = judge(plan, inputs, march, tried), None, False
    else:
        verdict, hunt, which, too_soon = search(plan, inputs, limits, march, tried, end)
        firing = firing._replace(which=jnp.maximum(which, firing.which))
    fires = verdict.kept & (firing.which >= 0)
    fired = masked(fires, flags_of(plan, firing.which))
    ends = (fired & traits(plan, "ends")).any(axis=-1)
    after, known = _act(plan, inputs, fires, firing, end, tried.corrected.known)

    breaks = verdict.kept & has(kind, Kind.CROSSES)
    y = restored(plan, inputs, march.counters.jumps, breaks, breaks | fires, Moment(end.t, after))
    piece = None if march.counters.jumps is None else march.counters.jumps + breaks
    if hunt is not None:
        hunt = _restart(plan, inputs, march, piece, Moment(end.t, y), hunt, fired, breaks)
    spent = march.spent
    if spent is not None:
        spent |= fired & traits(plan, "ends")
        slack = jnp.zeros_like(end.t) if hunt is None else hunt.bracket.slack
        ends &= ~has_break_near(plan, inputs, piece, clock, 0 * slack, slack)
        if hunt is not None:
            hunt = _without_spent(plan, hunt, spent, log.number + fires)
            ends &= ~hunt.bracket.is_open

    failure = first_failure(
        (too_soon, Status.events_pile_up),
        (fires & (log.number >= plan.max_events), Status.too_many_events),
        (fires & ~after.is_finite(), Status.nonfinite_action),
        (plan.restores and verdict.kept & ~y.is_finite(), Status.inconsistent_state),
        (hunt is not None and ~hunt.lookout.is_finite & verdict.kept, Status.nonfinite_condition),
        otherwise=Status.running,
    )
    fails = failure != int(Status.running)
    fires &= ~fails
    status = first_failure((fails, failure), (ends, Status.successful), otherwise=verdict.status)
    marks = Kind.FIRES | Kind.SAVES if plan.saves_events else Kind.FIRES
    counters = march.counters
    saved = counters.saved + (0 if tried.saves is None else tried.saves)
    entry = jax.tree.map(lambda x: jnp.where(fires, x, -1), (firing.which, saved, counters.nodes))
    log = EventLog(log.number + fires, *put(log[1:], log.number, entry))
    return Reviewed(
        verdict._replace(kept=verdict.kept & ~fails, status=status),
        jnp.where(fires, kind | int(marks), kind),
        y,
        known,
        march._replace(hunt=hunt, spent=spent, counters=counters._replace(events=log)),
        firing,
    )


def _act(
    plan: Plan, inputs: Inputs, fires: Flag, firing: Firing, end: Moment, known: Known | None
) -> tuple[Vector, Known | None]:
    """The laws start afresh from the new state."""
    y = acted(inputs.model, fires, firing, end)
    if known is None or traits(plan, "ends").all():
        return y, known
    return y, jax.lax.cond(
        anyone(fires),
        lambda: select(fires, plan.correction.known_at(inputs.model, y), known),
        lambda: known,
    )


def _restart(
    plan: Plan,
    inputs: Inputs,
    march: March,
    piece: Count | None,
    at: Moment,
    hunt: Hunt,
    fired: EventFlags,
    breaks: Flag,
) -> Hunt:
    assert march.hunt is not None
    if len(plan.events) == 1 and plan.events[0].ends and not plan.num_jumps:
        return hunt
    due, armed = fired.any(axis=-1) | breaks, march.hunt.lookout.armed(plan)
    h = jax.lax.stop_gradient(abs(march.clock.until(at.t)))
    return jax.lax.cond(
        anyone(due),
        lambda: select(due, hunt.restarted(plan, inputs, piece, at, h, fired, armed), hunt),
        lambda: hunt,
    )


def _without_spent(plan: Plan, hunt: Hunt, spent: EventFlags, recorded: Count) -> Hunt:
    """A final event fires once. Another changes nothing, so it needs to only if there is room."""
    is_over, bracket = spent.any(axis=-1), hunt.bracket
    idle = spent | masked(recorded >= plan.max_events, traits(plan, "ends") | spent)
    due = bracket.due & ~idle
    rest = Bracket.closed_at(bracket.next, due, bracket.prompted & due, bracket.slack)
    return hunt._replace(bracket=select(is_over, rest, bracket))
