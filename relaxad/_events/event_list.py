"""The events of a solve: what fires at the end of a step, and what follows from that.

One step fires one event. Others that are *due* at that time follow on steps of length zero.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backends.constructs.control_flow import branch
from .._core.members import put, repeated, take
from .._core.model import Model
from .._core.vector import Count, Flag, Moment, Scalar, Vector, masked, select
from .._results import Status, first_failure
from .._stepping.candidate import Aim, Attempt, Candidate, DueSaves, Stop, Verdict
from .._stepping.linearized import Cotangents, Tangent
from .._stepping.operands import EventLog, Firing, Saved
from .._stepping.plan import Events, Problem, Replay
from .._stepping.row import Kind, Row, has
from .._stepping.state import State
from .bracket import MOST_TRIALS, TRIALS_PER_EVENT
from .conditions import EventFlags, acted, flags_of, traits
from .crossings import find_crossings
from .derivatives import pull_event, push_event, with_implicit_length
from .listed import firing_at, has_break_near
from .root_finder import RootFinder, finder_of
from .search import search, trial_aim

_NO_ROOT = (
    "Or an event has no derivative: its `condition` must be continuous and cross zero at a nonzero "
    "rate, and its `action` must be differentiable there."
)


class EventState(NamedTuple):
    """What the events carry from one attempt to the next."""

    log: EventLog | None
    """The events that have fired, or `None` if there are only switches."""
    spent: EventFlags | None
    """The final events that have fired, if others may tie with them."""
    finder: RootFinder | None
    """The search for zeros, or `None` if all events have listed times."""


@dataclass(frozen=True)
class EventList(Events):
    """The events and the watched switches of a solve that has any."""

    @property
    def derivative_hint(self) -> str:
        return _NO_ROOT if self.triggers else ""

    def firing_like(self, index: Any) -> Firing:
        return Firing(index, index if self.has_times else None)

    def _blank_log(self, like: Count, has_nodes: bool) -> EventLog | None:
        """The log before any event has fired."""
        zero = jnp.zeros_like(like)
        unused = repeated(zero - 1, self.most + 1, zero.ndim)
        return (
            EventLog(zero, unused, unused, unused if has_nodes else None) if self.triggers else None
        )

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
        events = EventState(self._blank_log(status, bool(plan.nodes.size)), spent, finder)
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

    def bound_saves(self, problem: Problem, state: State, kind: Count, due: DueSaves) -> DueSaves:
        expected, (log, _, finder) = problem.limits.expected_events, _own(state)
        if expected is None or log is None:
            return due
        before, takes_all = take(expected.saves, log.number), False
        most = jnp.where(has(kind, Kind.SAVES), 0, jnp.where(before < 0, due.most, before))
        if finder is not None:
            takes_all = (before >= 0) & has(kind, Kind.FREE) & finder.bracket.has_arrival
            if self.num_switches:
                takes_all &= finder.bracket.first < len(self.triggers)
        return DueSaves(most, due.at_end | (before >= 0), takes_all)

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

    def act(self, model: Model, fires: Flag, firing: Firing | None, at: Moment) -> Vector:
        assert firing is not None
        return acted(model, fires, firing, at)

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

    def expecting_nothing(self, like: Count) -> EventLog | None:
        log = self._blank_log(like, has_nodes=False)
        return log and log._replace(number=log.number + (self.most + 1))  # No solve fires so many.

    def expecting(self, number: Count, indices: Count, earlier: Count) -> EventLog:
        places = jnp.arange(indices.shape[-1], dtype=earlier.dtype)
        before = (earlier[..., None, :] <= places[:, None]).sum(axis=-1, dtype=earlier.dtype)
        final = [i for i, event in enumerate(self.triggers) if event.ends]
        ends = (indices[..., None] == np.array(final, np.int32)).any(axis=-1)
        before = jnp.where(ends & (places == number[..., None] - 1), earlier.shape[-1], before)
        return EventLog(number, indices, jnp.where(indices < 0, -1, before))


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
    armed = finder_of(state).tracker.armed(plan)
    usual = plan.events.shorten(state, plan.control.length(problem, state))
    h = jax.lax.stop_gradient(abs(state.clock.until(at.t)))
    afresh = functools.partial(finder.restarted, plan, inputs, piece, at, h, usual, fired, armed)
    return branch(due, lambda: select(due, afresh(), finder), finder)
