"""What the conditions make of a step. It is thrown away for a trial if it may have passed a zero.

| the step | then |
|---|---|
| ends past a zero | A search closes in on the first one. |
| fails | The same search looks for a zero before the failure. |
| may hide a dip | A shorter one is tried, if the steps are adaptive. |
| ends at a root that ties with an earlier event of the list | It is taken again, for that one. |
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core import roundoff
from ..._core.members import anyone
from ..._core.occasional import Moment
from ..._core.vector import Count, Flag, masked, select, zeros_like
from ..._results import Status, first_failure
from ..march import March
from ..plan import Inputs, Limits, Plan
from ..row import Kind, has
from ..verdict import Candidate, Verdict, judge
from .bracket import Bracket, Sample
from .conditions import flags_of
from .dips import detour, times_ahead
from .hunt import Hunt
from .lookout import Lookout
from .schedule import comes_first, firing_at
from .sighting import Sighting, sight
from .ties import with_ties


class Found(NamedTuple):
    verdict: Verdict
    hunt: Hunt
    """After the step, if that is kept. Its bracket then has the events that are due."""
    which: Count
    """The event that fires by its condition, or -1."""
    too_soon: Flag
    """Is it back at zero within roundoff of its own action?"""


def search(
    plan: Plan, inputs: Inputs, limits: Limits, march: March, tried: Candidate, end: Moment
) -> Found:
    hunt, stop, seen = march.hunt, tried.stop, sight(plan, inputs, limits, march, tried, end)
    assert hunt is not None
    cause = tried.corrected.status
    blind = (cause == int(Status.successful)) & ~jnp.isfinite(seen.values).all(axis=-1)
    cause = first_failure((blind, Status.nonfinite_condition), otherwise=cause)
    tried = tried._replace(corrected=tried.corrected._replace(status=cause))
    verdict = judge(plan, inputs, march, tried)
    trial, thrown, failure = _next_trial(plan, hunt, tried, verdict.kept, seen)

    lookout = hunt.lookout.after_step(seen.values, seen.rates, seen.h, seen.watched, ~stop.lands)
    # A stretched step can cross where the step that lands at its time does not. That one is kept.
    which, crossed = hunt.bracket.first, masked(seen.arrives, seen.crossed)
    fires = ~seen.at_jump & (flags_of(plan, which) & crossed).any(axis=-1)
    happens = verdict.kept & ~thrown & (fires | seen.at_jump)
    due = masked(happens, crossed)
    slack = masked(seen.arrives, hunt.bracket.slack)
    now = Bracket.closed_at(seen.h, due, due & hunt.bracket.prompted, slack)
    if len(plan.events) > 1 or plan.num_jumps:
        alone = now
        now = jax.lax.cond(
            anyone(happens),
            lambda: select(happens, with_ties(plan, inputs, march, lookout, seen, alone), alone),
            lambda: alone,
        )
        again, is_early = _out_of_turn(plan, inputs, limits, march, seen, now)
        trial, thrown = select(is_early, again, trial), thrown | is_early

    kept = verdict.kept & ~thrown
    unchanged = march.advice._replace(must_land=jnp.zeros_like(kept))
    status = first_failure((thrown, failure), otherwise=verdict.status)
    advice = select(thrown, unchanged, verdict.advice)
    bracket = select(thrown, trial, select(kept & ~stop.moves, hunt.bracket, now))
    own = hunt.lookout.own & hunt.lookout.is_within_noise(seen.h[..., None]) & ~now.prompted
    return Found(
        Verdict(kept, verdict.rejected & ~thrown, advice, status),
        Hunt(select(kept & stop.moves, lookout, hunt.lookout), bracket),
        jnp.where(kept & fires, which, -1),
        kept & fires & (flags_of(plan, which) & own).any(axis=-1),
    )


def _next_trial(
    plan: Plan, hunt: Hunt, tried: Candidate, passed: Flag, seen: Sighting
) -> tuple[Bracket, Flag, Count]:
    """The bracket, whether the step is thrown away for it, and the solve's status if so."""
    (lookout, bracket), stop, zero = hunt, tried.stop, jnp.zeros_like(seen.h)
    cause, ahead = tried.corrected.status, times_ahead(lookout, seen)
    fails = stop.active & (cause != int(Status.successful)) & ~seen.arrives
    if lookout.pace is not None:  # Most failures only need a shorter step.
        aims = lookout.sides * (lookout.values + seen.h[..., None] * lookout.pace.rates) < 0
        fails &= (seen.watched & aims).any(axis=-1) | (seen.narrows & bracket.is_blind)
    cause, crossed = masked(fails, cause), masked(~fails, seen.crossed)

    first, further = (jnp.where(seen.watched, x, jnp.inf).min(axis=-1) for x in ahead)
    start = Sample(zero, lookout.heights(lookout.values, zero), first)
    new = Sample(seen.h, lookout.heights(seen.values, seen.h), seen.h + further)
    opened = Bracket.opened(start, new, crossed, cause, seen.end)
    trial = select(seen.narrows, bracket.narrowed(new, crossed, cause), opened)
    thrown = fails | (passed & ~seen.arrives & (seen.narrows | crossed.any(axis=-1)))
    trial, failure = _short_of_failure(plan, lookout, seen, start, trial)
    if lookout.pace is None:
        return trial, thrown, failure
    length = detour(lookout, seen, ahead[0], has(stop.kind, Kind.FREE))
    doubts = passed & ~seen.arrives & ~seen.narrows & (length < seen.h)
    shorter = Bracket.idle(crossed, zero)._replace(next=length, closed=doubts)
    return select(doubts, shorter, trial), thrown | doubts, failure


def _short_of_failure(
    plan: Plan, lookout: Lookout, seen: Sighting, start: Sample, trial: Bracket
) -> tuple[Bracket, Count]:
    """After a search that finds a failure and no zero. `f` may end at one, so go on toward it."""
    (h, heights, _), is_over = trial.near, trial.is_blind & trial.closed
    nearer = seen.watched & (heights <= start.heights / 2) & (h > 0)[..., None]
    reached = seen.watched & ~lookout.leaving & (nearer | (h == 0)[..., None])
    reached &= heights <= roundoff.ACCURATE(seen.end.y) * lookout.peaks
    goes_on = (nearer | reached).any(axis=-1)
    if plan.adaptive:
        goes_on |= (h > 0) & (trial.failure != int(Status.not_conserved))
    last = Bracket.closed_at(h, reached, zeros_like(reached), 0 * h)._replace(closed=is_over)
    failure = first_failure((is_over & ~goes_on, trial.failure), otherwise=Status.running)
    return select(is_over, last, trial), failure


def _out_of_turn(
    plan: Plan, inputs: Inputs, limits: Limits, march: March, seen: Sighting, now: Bracket
) -> tuple[Bracket, Flag]:
    """The same step for the roots that are due `now`, and whether the list's order needs it."""
    assert march.hunt is not None
    roots, aimed = now.due & ~now.prompted, march.hunt.bracket
    again = Bracket.closed_at(seen.h, roots, zeros_like(roots), now.slack)
    listed = firing_at(limits, march.counters.jumps, seen.at_jump).which
    is_early = again.first < jnp.where(seen.at_jump, listed, aimed.first)
    is_early |= ~seen.at_jump & comes_first(plan, inputs, limits, march, again)
    return again, is_early & roots.any(axis=-1) & ~aimed.due.any(axis=-1)
