"""The events of a solve: what fires at the end of a step, and what follows from that.

One step fires one event. Others that are *due* at that time follow on steps of length zero.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._backends.constructs.control_flow import branch
from ..._core.members import put, repeated, take
from ..._core.model import Model
from ..._core.vector import Count, Flag, Moment, Scalar, Vector, masked, select
from ..._results import Status, first_failure
from ..attempt import Attempt
from ..derivatives import Cotangents, Replay, Tangent
from ..operands import EventLog, Saved
from ..plan import Plan, Problem
from ..row import Kind, Row, has
from ..state import State
from ..stops import Aim, Stop
from ..verdict import Candidate, Verdict
from .base import Events
from .bracket import MOST_TRIALS, TRIALS_PER_EVENT
from .conditions import EventFlags, acted, flags_of, traits
from .crossings import find_crossings
from .derivatives import pull_event, push_event, with_implicit_length
from .root_finder import RootFinder
from .schedule import firing_at, has_break_near
from .search import search, trial_aim


class EventState(NamedTuple):
    log: EventLog | None
    """`None` if there are only switches."""
    spent: EventFlags | None
    """The final events that have fired, if others may tie with them."""
    finder: RootFinder | None
    """`None` if all events have listed times."""


@dataclass(frozen=True)
class EventList(Events):
    """One event or watched switch, or more."""

    def spare_attempts(self, switches: Any) -> Any:
        searches = self.most + (switches if self.num_switches else 0)
        return searches * TRIALS_PER_EVENT + MOST_TRIALS if self.has_conditions else 0

    def start(self, problem: Problem, state: State) -> State:
        plan, inputs, _ = problem
        status, spent, finder = state.status, None, None
        if self.has_conditions:
            finder = RootFinder.start(
                plan, inputs, state.piece, plan.control.length(problem, state)
            )
            nonfinite = state.running & ~finder.tracker.is_finite
            status = first_failure((nonfinite, Status.nonfinite_condition), otherwise=status)
        if traits(plan, "ends").any() and (len(self.triggers) > 1 or self.has_times):
            spent = repeated(jnp.zeros_like(status, bool), self.size, status.ndim)
        events = EventState(blank_log(plan, status) if self.triggers else None, spent, finder)
        return state._replace(status=status, events=events)

    def first_buffer(self, start: Saved) -> Moment | None:
        first = Moment(start.t, start.y) if self.triggers else None
        return repeated(first, self.most + 1, start.t.ndim)

    def shorten(self, state: State, h: Scalar) -> Scalar:
        finder = _own(state).finder
        if finder is None or finder.tracker.step_bound is None:
            return h
        longest = finder.tracker.step_bound.longest
        return jnp.clip(h, -longest, longest)

    def redirect(self, problem: Problem, state: State, aim: Aim) -> Aim:
        (plan, inputs, _), (_, spent, finder) = problem, _own(state)
        zero = jnp.zeros_like(state.clock.t)
        kind = jnp.full_like(zero, Kind.LAST | Kind.FREE, jnp.int32)
        kind = plan.saving.mark_event(kind, jnp.ones_like(zero, bool))
        own = Aim(state.clock.t, zero, kind, jnp.zeros_like(zero, bool))
        if spent is not None:  # Once all that ties with a final event has fired, the solve ends.
            slack = zero if finder is None else finder.bracket.slack
            more = has_break_near(plan, inputs, state.piece, state.clock, zero, slack)
            own = own._replace(lands=spent.any(axis=-1) & ~more)
        if finder is not None:
            own = select(finder.bracket.is_open, trial_aim(problem, state, aim), own)
            aim = aim._replace(lands=aim.lands | finder.bracket.is_open)
        return select(own.lands, own, aim)

    def with_higher_derivatives(self, problem: Problem, state: State, stop: Stop) -> Stop:
        if self.has_conditions and problem.plan.differentiable:
            return with_implicit_length(problem.plan, problem.inputs, state, stop)
        return stop

    def inspect(self, problem: Problem, state: State, tried: Candidate) -> Candidate:
        if not self.has_conditions:
            return tried
        seen, cause = find_crossings(problem, state, tried), tried.corrected.status
        nonfinite = (cause == int(Status.successful)) & ~jnp.isfinite(seen.values).all(axis=-1)
        cause = first_failure((nonfinite, Status.nonfinite_condition), otherwise=cause)
        return tried._replace(corrected=tried.corrected._replace(status=cause), crossings=seen)

    def fire(self, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
        (plan, inputs, limits), warm = problem, verdict.warm_start
        firing = firing_at(limits, state.piece, has(verdict.kind, Kind.CROSSES))
        verdict = verdict._replace(firing=firing)
        if self.has_conditions:
            verdict = search(problem, state, tried, verdict)
        if (log := _own(state).log) is None:
            return verdict
        is_full = log.number >= self.most
        verdict = verdict.failing(self._fires(verdict) & is_full, Status.too_many_events)

        assert verdict.firing is not None
        fires = self._fires(verdict)
        y = acted(inputs.model, fires, verdict.firing, tried.reached)
        if warm is not None and not traits(plan, "ends").all():  # The laws start afresh.
            afresh = functools.partial(plan.correction.warm_start, inputs.model, y, warm.projects)
            warm = branch(fires, lambda: select(fires, afresh(), verdict.warm_start), warm)
        verdict = verdict._replace(y=y, warm_start=warm)
        return verdict.failing(fires & ~y.is_finite(), Status.nonfinite_action)

    def _fires(self, verdict: Verdict) -> Flag:
        """Whether one of the user's events fires."""
        assert verdict.firing is not None
        is_event = not self.num_switches or verdict.firing.which < len(self.triggers)
        return verdict.fires & is_event

    def resume(self, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
        assert verdict.events is not None and verdict.firing is not None
        (plan, inputs, _), (log, spent, finder) = problem, verdict.events
        fired = masked(verdict.fires, flags_of(plan, verdict.firing.which))
        piece, final = plan.jumps.after(state.piece, verdict.crosses), fired & traits(plan, "ends")
        if finder is not None:
            if verdict.flipped is not None:
                fired = fired.at[..., len(self.triggers) :].set(verdict.flipped)
            leaps = verdict.kept & has(verdict.kind, Kind.CROSSES | Kind.SWITCHES)
            at, due = Moment(tried.end.t, verdict.y), verdict.fires | leaps
            finder = _restarted(problem, state, finder, piece, at, fired, due)
            nonfinite = verdict.kept & ~finder.tracker.is_finite
            verdict = verdict.failing(nonfinite, Status.nonfinite_condition)

        fires, ends = self._fires(verdict), verdict.kept & final.any(axis=-1)
        if self.num_switches:
            kind = jnp.where(
                verdict.fires & ~fires, verdict.kind | int(Kind.SWITCHES), verdict.kind
            )
            verdict = verdict._replace(kind=kind, events=EventState(log, spent, finder))
        if log is None:
            return verdict
        if spent is not None:  # The solve goes on while anything ties with a final event.
            spent, zero = spent | final, jnp.zeros_like(tried.end.t)
            slack = zero if finder is None else finder.bracket.slack
            ends &= ~has_break_near(plan, inputs, piece, tried.end, zero, slack)
            if finder is not None:
                finder = finder.without_spent(plan, spent, log.number + fires)
                ends &= ~finder.bracket.is_open

        assert verdict.firing is not None
        saved = state.saved + (0 if tried.saves is None else tried.saves)
        entry = verdict.firing.which, saved, state.nodes
        entry = jax.tree.map(lambda x: jnp.where(fires, x, -1), entry)
        log = EventLog(log.number + fires, *put(log[1:], log.number, entry))
        kind = jnp.where(fires, verdict.kind | int(Kind.FIRES), verdict.kind)
        return verdict._replace(
            status=first_failure((ends, Status.successful), otherwise=verdict.status),
            kind=plan.saving.mark_event(kind, fires),
            events=EventState(log, spent, finder),
        )

    def write(self, buffer: Moment | None, state: State, reached: Moment) -> Moment | None:
        log = _own(state).log
        return None if buffer is None or log is None else put(buffer, log.number, reached)

    def replay(self, model: Model, row: Row, y: Vector) -> Vector:
        assert row.event is not None and row.end is not None
        return acted(model, row.fires, row.event, Moment(row.end, y))

    def unless_chosen(self, kind: Count, change: Scalar) -> Scalar:
        return jnp.where(has(kind, Kind.FREE), 0, change)

    def push(self, problem: Problem, done: Attempt, dot: Tangent) -> Tangent:
        return push_event(problem, done, dot)

    def before(self, count: Count | None, row: Row) -> Count | None:
        return None if count is None else count - row.fires

    def pull(self, at: Replay, count: Count, bars: Moment | None, bar: Cotangents) -> Cotangents:
        before = bars and masked(at.row.fires, take(bars, count))
        return bar.with_end(*pull_event(at, bar.end, before))


def blank_log(plan: Plan, like: Count) -> EventLog:
    """The log before any event has fired."""
    zero = jnp.zeros_like(like)
    unused = repeated(zero - 1, plan.events.most + 1, zero.ndim)
    return EventLog(zero, unused, unused, unused if plan.nodes.size else None)


def _own(state: State) -> EventState:
    assert state.events is not None
    return state.events


def _restarted(
    problem: Problem,
    state: State,
    finder: RootFinder,
    piece: Count | None,
    at: Moment,
    fired: EventFlags,
    due: Flag,
) -> RootFinder:
    """Start the search afresh for the members that have passed an event, a jump or a switch."""
    plan, inputs, _ = problem
    if traits(plan, "ends").tolist() == [True] and not (plan.jumps.count or plan.switches.size):
        return finder
    armed = state.finder.tracker.armed(plan)
    usual = plan.events.shorten(state, plan.control.length(problem, state))
    h = jax.lax.stop_gradient(abs(state.clock.until(at.t)))
    afresh = functools.partial(finder.restarted, plan, inputs, piece, at, h, usual, fired, armed)
    return branch(due, lambda: select(due, afresh(), finder), finder)
