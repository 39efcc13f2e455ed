"""Judging a step by the conditions: it gives way to a trial if it may have passed a zero.

| the step | then |
|---|---|
| ends past a zero | A search closes in on the first one. |
| fails | The same search looks for a zero before the failure. |
| may hide a dip | A shorter one is tried. |
| ends at a root that ties with an earlier event of the list | It is taken again, for that one. |
"""

import functools

import jax
import jax.numpy as jnp

from .._backends.constructs.control_flow import branch
from .._core import roundoff
from .._core.vector import Count, Flag, masked, select, with_tangent_of, zeros_like
from .._results import Status, first_failure
from .._stepping.candidate import Aim, Candidate, Verdict
from .._stepping.plan import Plan, Problem
from .._stepping.row import Kind, has
from .._stepping.state import State
from .bracket import Bracket, Trial
from .conditions import flags_of, traits
from .crossings import Crossings, detour, times_ahead
from .evaluation import Evaluation
from .listed import comes_first, firing_at
from .root_finder import RootFinder, finder_of
from .signs import SignTracker

AT_ONCE = 1 / 256
"""The share of a step within which a switch that rests on its surface counts as crossed already."""


def trial_aim(problem: Problem, state: State, given: Aim) -> Aim:
    """The step that an open bracket asks for, unless a listed time fires first."""
    clock, bracket = state.clock, finder_of(state).bracket
    h = problem.inputs.heading * bracket.next
    # A step of the target's distance ends on the target, and not a rounding beside it.
    end = jnp.where(h == given.distance, given.t, clock.after(h).t)
    rootless = bracket.induced
    if problem.plan.events.num_switches:  # One that starts on its surface crosses at no rate.
        is_soon = bracket.next <= AT_ONCE * abs(problem.plan.control.length(problem, state))
        rests = masked(is_soon, finder_of(state).tracker.is_within_noise(bracket.next[..., None]))
        rootless |= rests & traits(problem.plan, "is_switch")
    is_induced = (flags_of(problem.plan, bracket.first) & rootless).any(axis=-1)
    at_root = bracket.has_arrival & ~is_induced
    kind = jnp.where(at_root, int(Kind.SEARCHING | Kind.AT_ROOT), jnp.int32(Kind.SEARCHING))
    yields = has(given.kind, Kind.CROSSES) & comes_first(problem, state, bracket)
    return Aim(with_tangent_of(clock.t, end), h, kind, ~yields)


def search(problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
    """Amend the verdict by the table above, and name any event whose condition fires.

    After a step that is kept, the new bracket has the events that are due at its end.
    """
    plan, finder, stop, seen = problem.plan, finder_of(state), tried.stop, tried.crossings
    assert seen is not None and verdict.events is not None and verdict.firing is not None
    trial, thrown, failure = _next_trial(plan, finder, tried, verdict.kept, seen)

    tracker = finder.tracker.after_step(seen.values, seen.rates, seen.h, seen.watched, ~stop.lands)
    # A stretched step can cross where the step that lands at its time does not. That one is kept.
    which, crossed = finder.bracket.first, masked(seen.arrives, seen.crossed)
    fires = ~seen.at_jump & (flags_of(plan, which) & crossed).any(axis=-1)
    happens = verdict.kept & ~thrown & (fires | seen.at_jump)
    due, slack = masked(happens, crossed), masked(seen.arrives, finder.bracket.slack)
    now = alone = Bracket.closed_at(seen.h, due, due & finder.bracket.induced, slack)
    if plan.events.size > 1 or plan.jumps.count:
        tied = functools.partial(with_ties, problem, state, tracker, seen, alone)
        now = branch(happens, lambda: select(happens, tied(), alone), alone)
        again, is_early = _out_of_turn(problem, state, seen, now)
        trial, thrown = select(is_early, again, trial), thrown | is_early

    kept = verdict.kept & ~thrown
    aside = finder.bracket._replace(has_probed=now.has_probed)
    bracket = select(thrown, trial, select(kept & ~stop.moves, aside, now))
    after = RootFinder(select(kept & stop.moves, tracker, finder.tracker), bracket)
    listed, found = verdict.firing.which, jnp.where(kept & fires, which, -1)
    verdict = verdict._replace(
        kept=kept,
        rejected=verdict.rejected & ~thrown,
        must_land=verdict.must_land & ~thrown,
        status=first_failure((thrown, failure), otherwise=verdict.status),
        control=select(thrown, state.control, verdict.control),
        events=verdict.events._replace(finder=after),
        firing=verdict.firing._replace(which=jnp.maximum(found, listed)),
    )
    # An event that is back at zero within roundoff of its own action would fire without end.
    own = finder.tracker.own & finder.tracker.is_within_noise(seen.h[..., None]) & ~now.induced
    own &= ~traits(plan, "is_switch")
    too_soon = kept & fires & (flags_of(plan, which) & own).any(axis=-1)
    return verdict.failing(too_soon, Status.events_pile_up)


def _next_trial(
    plan: Plan, finder: RootFinder, tried: Candidate, passed: Flag, seen: Crossings
) -> tuple[Bracket, Flag, Count]:
    """The bracket, whether the step is thrown away for it, and the solve's status if so."""
    (tracker, bracket), stop, zero = finder, tried.stop, jnp.zeros_like(seen.h)
    cause, ahead = tried.corrected.status, times_ahead(tracker, seen)
    fails = stop.active & (cause != int(Status.successful)) & ~seen.arrives
    if tracker.step_bound is not None:  # Most failures only need a shorter step.
        aims = tracker.sides * (tracker.values + seen.h[..., None] * tracker.rates) < 0
        fails &= (seen.watched & aims).any(axis=-1) | (seen.narrows & bracket.ends_at_failure)
    cause, crossed = masked(fails, cause), masked(~fails, seen.crossed)

    first, further = (jnp.where(seen.watched, x, jnp.inf).min(axis=-1) for x in ahead)
    start = Trial(zero, tracker.heights(tracker.values, zero), first)
    lifted = tracker.lifted(plan, seen.values, seen.narrows[..., None] & bracket.candidates)
    new = Trial(seen.h, tracker.heights(lifted, seen.h), seen.h + further)
    opened = Bracket.opened(start, new, crossed, cause, seen.end)
    trial = select(seen.narrows, bracket.narrowed(new, crossed, cause), opened)
    thrown = fails | (passed & ~seen.arrives & (seen.narrows | crossed.any(axis=-1)))
    trial, failure = _short_of_failure(plan, tracker, seen, start, trial)
    length = seen.dip
    if length is None:
        length = detour(tracker, seen, ahead[0], has(stop.kind, Kind.FREE))
    may_dip = passed & ~seen.arrives & ~seen.narrows & (length < seen.h)
    shorter = Bracket.idle(crossed, zero)._replace(next=masked(may_dip, length), closed=may_dip)
    if seen.dip is None:
        return select(may_dip, shorter, trial), thrown | may_dip, failure
    # A fixed step that was put aside for nothing is taken after all.
    changes = crossed | (tracker.sides * seen.values < -tracker.margins)
    is_false = passed & bracket.has_probed & bracket.closed & ~changes.any(axis=-1)
    probes = may_dip | is_false
    return select(probes, shorter._replace(has_probed=probes), trial), thrown | probes, failure


def _short_of_failure(
    plan: Plan, tracker: SignTracker, seen: Crossings, start: Trial, trial: Bracket
) -> tuple[Bracket, Count]:
    """Step up to a failure that has no zero before it, since `f` may end at a zero."""
    (h, heights, _), is_over = trial.near, trial.ends_at_failure & trial.closed
    nearer = seen.watched & (heights <= start.heights / 2) & (h > 0)[..., None]
    reached = seen.watched & ~tracker.leaving & (nearer | (h == 0)[..., None])
    reached &= heights <= roundoff.ACCURATE(seen.end.y) * tracker.peaks
    goes_on = (nearer | reached).any(axis=-1)
    if plan.adaptive:
        goes_on |= (h > 0) & (trial.failure != int(Status.not_conserved))
    last = Bracket.closed_at(h, reached, zeros_like(reached), 0 * h)._replace(closed=is_over)
    failure = first_failure((is_over & ~goes_on, trial.failure), otherwise=Status.running)
    return select(is_over, last, trial), failure


def _out_of_turn(
    problem: Problem, state: State, seen: Crossings, now: Bracket
) -> tuple[Bracket, Flag]:
    """The same step again for the roots that are due `now`, and whether one must fire earlier."""
    roots, aimed = now.due & ~now.induced, finder_of(state).bracket
    again = Bracket.closed_at(seen.h, roots, zeros_like(roots), now.slack)
    listed = firing_at(problem.limits, state.piece, seen.at_jump).which
    is_early = again.first < jnp.where(seen.at_jump, listed, aimed.first)
    is_early |= ~seen.at_jump & comes_first(problem, state, again)
    return again, is_early & roots.any(axis=-1) & ~aimed.due.any(axis=-1)


def with_ties(
    problem: Problem, state: State, tracker: SignTracker, seen: Crossings, now: Bracket
) -> Bracket:
    """Add the events whose times differ from this one by roundoff, and those that a jump trips."""
    (plan, inputs, _), (t, y) = problem, seen.end
    piece = plan.jumps.after(state.piece, seen.at_jump)
    usual = plan.events.shorten(state, plan.control.length(problem, state))
    evaluation = Evaluation.at(plan, inputs, piece, seen.end, seen.h, usual)
    # Each step has rounded the state once more.
    noise = (
        evaluation.noise
        + (roundoff.EPS(y) / 2) * state.statistics.steps[..., None] * evaluation.sizes
    )
    most = roundoff.ACCURATE(y) * abs(t - jax.lax.stop_gradient(inputs.t0))
    most += roundoff.TIME_GRAIN(t) * abs(t)
    blur = masked(
        evaluation.slopes != 0, jnp.minimum(noise / abs(evaluation.slopes), most[..., None])
    )
    slack = jnp.maximum(now.slack, masked(now.due & ~now.induced, blur).max(axis=-1))

    armed = seen.expected & tracker.armed(plan) & ~now.due
    tied = armed & ~tracker.leaving & (tracker.sides * evaluation.slopes < 0)
    tied &= abs(evaluation.values) <= abs(evaluation.slopes) * (blur + slack[..., None])
    tripped = masked(
        seen.at_jump, armed & ~tied & tracker.are_past(evaluation.values, zeros_like(tied))
    )
    return Bracket.closed_at(seen.h, now.due | tied | tripped, now.induced | tripped, slack)
