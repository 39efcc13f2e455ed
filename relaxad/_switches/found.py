"""The switches of a solve: stopping at them, changing their modes, and letting go of them."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from .._backends.constructs.control_flow import branch
from .._core.masked_call import MaskedCall
from .._core.model import LIVE, Model, Modes, Surfaces, Varied, added
from .._core.vector import (
    Count,
    Flag,
    Moment,
    Scalar,
    masked,
    select,
    sum_of,
    with_tangent_of,
    zeros_like,
)
from .._events.bracket import TRIALS_PER_EVENT
from .._events.root_finder import finder_of
from .._results import Status, first_failure
from .._stepping.candidate import Attempt, Candidate, Verdict
from .._stepping.linearized import Cotangents, Tangent
from .._stepping.operands import Held, Inputs, Saved
from .._stepping.plan import Problem, Replay, Switches
from .._stepping.row import Kind, has, lands_on_switch
from .._stepping.state import State
from .between import all_live, modes_between, with_group_set
from .stepped_over import SteppedOver
from .timetable import Timetable, Upcoming, time_of
from .watching import Watched

MOST_STALLS = 2
"""How often in a row a switch may turn back at once. A bounce does so once, and a solution that
slides goes on."""
MOST_STEPS = 2**24
"""Cap on the `max_steps` that make room for switches, so that counts of attempts do not
overflow."""
MOST_WORK = 2**24
"""Cap on searches times surfaces, beyond one search for each step. A field whose cells all switch
would otherwise take quadratic time."""
_OF_EVENTS = Status.too_many_events, Status.events_pile_up, Status.nonfinite_action
"""The failures that no release would mend."""
_TO_RELEASE = Status.max_steps_reached
"""A failure that only leads to a release."""


_STEPPED_OVER = (
    "Or it would move a switch of `f` that the steps have gone over. They do so where the solution "
    "slides along the switch, as when friction sticks: smooth the switch, as with `tanh`, or let "
    "an event set a flag in the state that holds it there. They also do where switches come much "
    'faster than the steps, or do not fit into `dense=True` or `saveat="steps"`: raise '
    '`max_steps`. With `switches="ignore"`, a derivative leaves out how switches move.'
)


class SwitchState(NamedTuple):
    """What the switches carry from one attempt to the next."""

    upcoming: Upcoming | None
    located: Count
    """The steps so far that a solve without switches would not have taken."""
    trials: Count
    stalls: Count
    """How often in a row a watched switch has turned back at once."""


@dataclass(frozen=True, kw_only=True)
class FoundSwitches(Switches):
    """The switches of an `f` that has any. Steps end at them."""

    room: int
    """How many switches it stops at, beyond one for each of `max_steps`."""
    is_bounded: bool
    """Whether there cannot be more than `room`, as when times are compared with thresholds."""
    shares_steps: bool
    """Whether each step is kept in a buffer. `max_steps` then counts those to a switch too."""
    margin: float
    movable: tuple[int, ...]
    """As `margin`, a setting of the `Timetable`."""

    are_located: ClassVar[bool] = True
    derivative_hint: ClassVar[str] = _STEPPED_OVER

    def spare_steps(self, max_steps: Any) -> Any:
        least = min if isinstance(max_steps, int) else jnp.minimum
        return self.room + (0 if self.is_bounded else least(max_steps, MOST_STEPS))

    def _timetable(self, inputs: Inputs) -> Timetable:
        return Timetable(inputs, self.margin, self.movable)

    def timed_modes(self, inputs: Inputs) -> Modes | None:
        live = all_live(self.size, inputs.t0)
        return self._timetable(inputs).first(live)[0] if self.num_timed else None

    def start(self, problem: Problem, state: State) -> State:
        inputs, zero, upcoming = problem.inputs, jnp.zeros_like(state.status), None
        modes, group = all_live(self.size, inputs.t0), inputs.model.functions.watched
        if self.num_timed:
            modes, upcoming = self._timetable(inputs).first(modes)
        if group:
            modes = with_group_set(inputs.model, modes, group, Moment(inputs.t0, inputs.y0))
        return state._replace(modes=modes, switches=SwitchState(upcoming, zero, zero, zero))

    def uncounted(self, state: State) -> Count | None:
        return None if self.shares_steps else state.switches.located

    def next_target(
        self, problem: Problem, state: State, target: Scalar, kind: Count
    ) -> tuple[Scalar, Count]:
        """Aim at the next timed switch if it comes first.

        One that coincides with a jump gives that its derivative, and takes no step of its own.
        """
        (plan, inputs, _), upcoming, now = problem, state.switches.upcoming, state.clock.t
        if upcoming is None:
            return target, kind
        sign, exists = inputs.heading, upcoming.lead >= 0
        gap = sign * (target - upcoming.t)
        slack = self._timetable(inputs).slack(target)
        slack *= max(plan.jumps.margin / self.margin, 1) if plan.jumps.count else 1
        own = with_tangent_of(upcoming.t, jnp.where(sign * (upcoming.t - now) > 0, upcoming.t, now))
        found = select(exists & (gap > slack), (own, jnp.int32(Kind.TO_SWITCH)), (target, kind))
        if not plan.jumps.count or plan.jumps.may_coincide:
            return found
        joins = exists & (abs(gap) <= slack) & has(kind, Kind.CROSSES)
        return select(joins, (with_tangent_of(own, target), kind | int(Kind.SWITCHES)), found)

    def reach(self, problem: Problem, h: Scalar, target: Scalar, kind: Count) -> Scalar:
        """Stretch a fixed step that ends on a switch but for roundoff, to leave no sliver."""
        if problem.plan.adaptive or not self.num_timed:
            return h
        slack = jnp.minimum(self._timetable(problem.inputs).slack(target), abs(h) / 16)
        return h + masked(has(kind, Kind.SWITCHES), problem.inputs.heading * slack)

    def cross(self, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
        upcoming, located, trials, stalls = state.switches
        is_timed = verdict.kept & lands_on_switch(verdict.kind)
        is_extra, due, watched = is_timed & ~verdict.crosses, is_timed, None
        if problem.inputs.model.functions.watched:
            watched = Watched.after(problem, state, tried, verdict)
            is_extra, due = is_extra | watched.is_extra, due | verdict.fires
            trials += watched.is_trial
            goes_on = verdict.kept & tried.stop.moves & (tried.stop.h != 0)
            stalls = jnp.where(watched.stalls, stalls + 1, masked(~goes_on, stalls))
            slides = watched.stalls & (stalls > MOST_STALLS)
            verdict = verdict.failing(slides & watched.at_event, Status.events_pile_up)
            verdict = verdict.failing(slides & ~watched.at_event, _TO_RELEASE)
        own = SwitchState(upcoming, located + is_extra, trials, stalls)
        is_full = ~self._has_room(problem, state, tried, own) & (_modes(state)[..., 0] != LIVE)
        is_full &= is_extra | (False if watched is None else watched.is_trial)
        verdict = verdict.failing(is_full, _TO_RELEASE)

        old = state.modes, upcoming, None if watched is None else jnp.zeros_like(watched.flips)
        settle = functools.partial(self._settled, problem, state, tried, verdict, watched)
        due &= verdict.kept
        modes, upcoming, flipped = branch(due, lambda: select(due, settle(), old), old)
        own = own._replace(upcoming=upcoming, located=located + (is_extra & verdict.kept))
        return verdict._replace(modes=modes, switches=own, flipped=flipped)

    def _has_room(self, problem: Problem, state: State, tried: Candidate, own: SwitchState) -> Flag:
        """Whether the solve can stop at one more switch, and still reach its end."""
        (plan, inputs, limits), so_far = problem, state.statistics
        fits = own.located + own.trials // TRIALS_PER_EVENT <= self.spare_steps(limits.max_steps)
        if group := inputs.model.functions.watched:
            usual = so_far.steps - own.located
            fits &= own.trials // TRIALS_PER_EVENT <= usual + MOST_WORK // group.size
        if not self.shares_steps:
            return fits
        if plan.adaptive:
            return fits & (2 * own.located <= limits.max_steps)
        rest = jnp.ceil(tried.end.until(inputs.t1) / (inputs.dt * so_far.gamma_min))
        jumps = 0 if state.piece is None else plan.jumps.count - state.piece
        return fits & (so_far.steps + 1 + jumps + rest <= limits.max_steps)

    def _settled(
        self,
        problem: Problem,
        state: State,
        tried: Candidate,
        verdict: Verdict,
        watched: Watched | None,
    ) -> tuple[Modes, Upcoming | None, Any]:
        """The modes after a step, the next timed switch, and the watched ones that have changed."""
        (plan, inputs, _), modes, upcoming = problem, _modes(state), state.switches.upcoming
        if upcoming is not None:
            is_timed = lands_on_switch(verdict.kind)
            new = self._timetable(inputs).passed(tried.reached, modes, upcoming.flips)
            modes, upcoming = select(is_timed, new, (modes, upcoming))
        if watched is None:
            return modes, upcoming, None
        model, group = inputs.model.holding(modes), inputs.model.functions.watched
        assert group is not None
        # Past a jump here, a switch at that time would change unseen, and lose its derivative.
        at = Moment(plan.jumps.condition_time(inputs, state.piece, tried.end.t), verdict.y)
        new, changed = model.settled(group, at, watched.flips, watched.heights)
        is_held = modes[..., -1] != LIVE
        return select(is_held, new, modes), upcoming, masked(is_held, changed)

    def release(self, problem: Problem, state: State, verdict: Verdict) -> Verdict:
        modes, upcoming, status = _modes(state), state.switches.upcoming, verdict.status
        due = state.running & (status > 0) & (modes[..., 0] != LIVE)
        for cause in _OF_EVENTS:
            due &= status != int(cause)
        finder = verdict.events and verdict.events.finder
        old = verdict.modes, verdict.switches.upcoming, finder, verdict.control

        def released() -> Any:
            is_last = (modes[..., -1] == LIVE) | (self.num_timed == self.size)
            goes = (jnp.arange(self.size) >= self.num_timed) | is_last[..., None]
            none = upcoming and upcoming._replace(lead=jnp.where(is_last, -1, upcoming.lead))
            idle = finder and finder_of(state).without_switches(problem.plan)
            return select(due, (jnp.where(goes, LIVE, modes), none, idle, state.control), old)

        new, upcoming, finder, control = branch(due, released, old)
        return verdict._replace(
            kept=verdict.kept & ~due,
            status=first_failure((due, Status.running), otherwise=status),
            modes=new,
            switches=verdict.switches._replace(upcoming=upcoming),
            events=verdict.events and verdict.events._replace(finder=finder),
            control=control,
        )

    def held(self, problem: Problem, state: State, verdict: Verdict) -> Held:
        upcoming = state.switches.upcoming
        after = verdict.modes if problem.plan.constraints.is_dae else None
        return Held(_modes(state), upcoming and upcoming.lead, after)

    def _target(self, inputs: Inputs, kind: Count, lead: Count | None) -> MaskedCall:
        assert lead is not None
        time = functools.partial(time_of, heading=inputs.heading, lead=lead)
        return MaskedCall(time, inputs.model, lands_on_switch(kind))

    def push_target(
        self, inputs: Inputs, state: State, kind: Count, p_dot: Varied, otherwise: Scalar
    ) -> Scalar:
        if not self.num_timed:
            return otherwise
        call = self._target(inputs, kind, state.switches.upcoming.lead)
        at, otherwise = Moment(inputs.t0, inputs.y0), masked(~call.due, otherwise)
        p_dot = _read_by(p_dot, inputs.model.functions.timed)
        return call.push(at, zeros_like(at), p_dot, otherwise) if p_dot else otherwise

    def pull_target(self, at: Replay, h_bar: Scalar, p_bar: Varied) -> Varied:
        inputs, kind, held = at.problem.inputs, at.row.kind, at.row.held
        if not (varied := _read_by(at.varied, inputs.model.functions.timed)):
            return p_bar
        call = self._target(inputs, kind, held and held.lead)
        return added(p_bar, call.pull(Moment(inputs.t0, inputs.y0), h_bar, varied)[1])

    def push(self, problem: Problem, done: Attempt, dot: Tangent) -> Tangent:
        end = Moment(dot.corrected.t, dot.corrected.y)
        factor = SteppedOver(problem, done.step, done.row).push(end, dot.stages.parameters)
        stages = dot.stages._replace(y=factor * dot.stages.y)  # The saves within the step read it.
        return dot._replace(stages=stages, result=dot.result._replace(y=factor * dot.result.y))

    def pull(self, at: Replay, bar: Cotangents) -> Cotangents:
        functions, end = at.problem.inputs.model.functions, bar.end
        varied = _read_by(at.varied, functions.timed, functions.watched)
        factor, (tau, lam), p_bar = SteppedOver(at.problem, at.step, at.row).pull(bar.lam, varied)
        y = factor * end.y if at.problem.plan.differentiable else end.y
        return bar.with_end(sum_of(end._replace(y=y), Saved(lam, tau, 0 * end.gamma)), p_bar)

    def between(self, model: Model, start: Moment, end: Moment) -> Modes:
        return modes_between(model, self.size, start, end)


def _modes(state: State) -> Modes:
    assert state.modes is not None
    return state.modes


def _read_by(varied: Varied, *groups: Surfaces | None) -> Varied:
    """The entries of the parameters that move these switches."""
    return {i: x for i, x in varied.items() if any(y and i in y.heights.reads for y in groups)}
