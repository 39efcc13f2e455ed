"""The plan of a solve: its method, and one object for each feature.

The base class of each feature follows it here. It lists what the sweeps ask, in the order of the
calls, and does nothing. So a feature that a solve does not use compiles no code.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from .._backends.constructs.loop import Loop
from .._core.model import Model, Modes, Varied
from .._core.patches import split_tables
from .._core.vector import Count, Flag, Moment, Scalar, Tree, Vector
from .._linear.system import LinearSolver
from .._methods.stages import Step
from .._methods.tableau import Method
from .._relaxation.correction import Correction, Plain
from .candidate import Aim, Attempt, Candidate, DueSaves, Stop, Verdict
from .clock import Timing
from .jumps import Jumps
from .linearized import Cotangents, Tangent
from .operands import (
    Direction,
    EventLog,
    Firing,
    Held,
    Inputs,
    Limits,
    SaveBuffer,
    Saved,
    Targets,
    Wanted,
)
from .row import Row
from .state import State


@dataclass(frozen=True)
class Plan:
    """Everything about a solve that is fixed when it is compiled."""

    method: Method
    linear_solver: LinearSolver | None
    correction: Correction
    timing: Timing
    control: StepControl
    saving: Saving
    nodes: Saving
    """Keeps the end of each step for dense output, whatever else is saved."""
    jumps: Jumps
    switches: Switches
    events: Events
    constraints: Constraints
    loop: Loop
    capacity: int
    """An upper bound of `max_steps`."""
    fills_capacity: bool
    """Whether the solve is known to take about that many steps, or to keep a state for each."""
    checkpoints: int | None
    throw: bool
    precision: str | None
    """The precision of matrix products, as `jax.default_matmul_precision` takes it."""
    differentiable: bool = False
    """Whether JAX will run forward mode through the sweep, for a higher derivative."""

    @property
    def adaptive(self) -> bool:
        return self.control.is_adaptive

    @property
    def finds_ends(self) -> bool:
        """Whether a condition decides where some steps end. Those times move with the solution."""
        return self.events.has_conditions

    @property
    def is_interrupted(self) -> bool:
        """Whether an event or a switch of the state may cut any step short."""
        return self.events.size > 0

    @property
    def has_ties(self) -> bool:
        """Whether events or switches may coincide, which leaves steps of no length."""
        return bool(self.events.triggers) or self.switches.are_located

    @property
    def counts_attempts(self) -> bool:
        """Whether the attempts need a count, because that of the steps does not bound them."""
        return bool((self.adaptive and self.jumps.count) or self.events.triggers)

    @property
    def keeps_states(self) -> bool:
        """Whether any state before the last is a result."""
        return bool(self.events.triggers or self.saving.size or self.nodes.size)

    @property
    def resets_state(self) -> bool:
        """Whether the state may leap at the end of a step. A save at that time comes after."""
        may_jump = self.jumps.count or self.switches.are_located
        return bool(self.events.triggers or (self.constraints.is_dae and may_jump))

    @property
    def records_ends(self) -> bool:
        """Whether the tape needs the time at which each step ends."""
        return self.resets_state or self.finds_ends or self.saving.needs_end_time

    @property
    def reuses_last_stage(self) -> bool:
        """First same as last. A correction, an action, a jump or a switch would come between."""
        is_smooth = not (self.events.triggers or self.jumps.count or self.switches.size)
        is_plain = is_smooth and isinstance(self.correction, Plain)
        return self.adaptive and is_plain and self.method.last_stage is not None

    def under_jvp(self) -> Plan:
        """The plan of a sweep that JAX differentiates in forward mode."""
        return replace(self, differentiable=True, loop=self.loop.under_jvp())

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """JAX's settings for tracing a sweep. Stricter ones apply only to the user's functions."""
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision(self.precision),
        ):
            yield


class Problem(NamedTuple):
    """A plan with its arrays: all that stays the same from one step to the next."""

    plan: Plan
    inputs: Inputs
    limits: Limits

    def holding(self, modes: Modes | None) -> Problem:
        """The problem as one step sees it."""
        return self._replace(inputs=self.inputs.holding(modes))


class Replay(NamedTuple):
    """A step of the tape whose stages the adjoint sweep has evaluated again."""

    problem: Problem
    wanted: Wanted
    step: Step
    row: Row

    @property
    def varied(self) -> Varied:
        """The parameters whose cotangents are wanted, but for tables that only the stages read."""
        model = self.problem.inputs.model
        return model.varied(split_tables(model, self.wanted.parameters)[1])

    @property
    def tables(self) -> tuple[int, ...]:
        """Those to which the stages give patches."""
        return split_tables(self.problem.inputs.model, self.wanted.parameters)[0]

    def reached(self) -> Moment:
        """Compute where the step ends, before any action."""
        plan, inputs, _ = self.problem
        assert self.row.end is not None
        return Moment(
            self.row.end, plan.correction.replay(inputs.model, self.step, self.row.record)
        )


@dataclass(frozen=True)
class StepControl:
    """What a step asks of the step control, and the answers for fixed steps.

    Those have length `dt` and no test, and one that fails ends the solve.
    """

    controls_derivatives: bool = field(default=False, kw_only=True)
    """Whether derivatives are held to a tolerance too."""
    may_kink: bool = field(default=False, kw_only=True)
    """Whether `f` may have kinks, at which their error estimates are far too low."""

    is_adaptive: ClassVar[bool] = False

    def start(self, problem: Problem) -> Any:
        """The first `State.control`: a pytree of one number for each member."""
        return None

    def length(self, problem: Problem, state: State) -> Scalar:
        """The length that it would like the next step to have."""
        return problem.inputs.dt

    def propose(self, problem: Problem, state: State) -> tuple[Scalar, Any]:
        """That length within its bounds, and the `Stop.proposal`."""
        return self.length(problem, state), None

    def inspect(self, problem: Problem, tried: Candidate) -> Candidate:
        """Add the error estimate."""
        return tried

    def judge(self, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
        """Apply the error test, and choose the next length."""
        return verdict

    def push(self, dt_dot: Scalar) -> Scalar | int:
        """The tangent of a full step's length."""
        return dt_dot

    def pull(self, row: Row, h_bar: Scalar, dt_bar: Scalar) -> Scalar:
        """Add a step's share to the cotangent of `dt`."""
        return dt_bar + jnp.where(row.full_length, h_bar, 0)


@dataclass(frozen=True)
class Saving:
    """What the sweeps ask of a kind of saving, and the answers if nothing is saved.

    The state of any saving is its *count*, the number of entries so far.
    """

    size: int = 0
    """The most entries."""
    has_function: bool = False
    """Whether it keeps `save_fn` of each state, and not the state."""

    has_times: ClassVar[bool] = True
    """Whether its times are given, as `Targets.saves`. If not, they follow the steps."""
    saves_start: ClassVar[bool] = False
    """Whether its first entry is the start."""
    interpolates: ClassVar[bool] = False
    """Whether it reads the stages of a step."""

    @property
    def num_side_steps(self) -> int:
        """The most steps that it adds, which do not move the solution."""
        return 0

    @property
    def needs_end_time(self) -> bool:
        """Whether its adjoint needs the time of a step's end, to the last bit."""
        return self.has_function or self.interpolates

    def has_shifts(self, problem: Problem) -> bool:
        """Whether the tape keeps how far each save was moved onto the law."""
        return False

    def start(self, zero: Count) -> Any:
        """The count at the start."""
        return zero + self.saves_start

    def after(self, count: Any, row: Row) -> Any:
        """The count after a step."""
        return count

    def before(self, count: Any, row: Row) -> Any:
        """The count before a step, from the one after it."""
        return count

    def kept(self, model: Model, due: Flag, result: Saved) -> Saved:
        """What it keeps of a result, for the members that are `due`."""
        return result

    def at_times(self) -> Saving:
        """The saving by which a finer solve gives the same entries, from their times."""
        return self

    def first_buffer(self, model: Model, start: Saved) -> Saved | None:
        """The buffer before the first step."""
        return None

    def push_first(self, model: Model, start: Saved, dot: Saved, p_dot: Varied) -> Saved | None:
        """The tangent of `first_buffer`."""
        return None

    def pull_first(self, inputs: Inputs, bars: Saved | None, bar: Direction) -> Direction:
        """Add the cotangent of a saved start to those of the inputs."""
        return bar

    def next_target(
        self, problem: Problem, state: State, target: Scalar, kind: Count
    ) -> tuple[Scalar, Count]:
        """The time to land on next and the kind of that step: those given, or its own if sooner."""
        return target, kind

    def push_target(self, dots: Targets, count: Count, kind: Count, otherwise: Scalar) -> Scalar:
        """The tangent of the target, for a step of a `kind` that lands on a save time."""
        return otherwise

    def pull_target(
        self, bars: Targets, count: Count, kind: Count, bar: Scalar
    ) -> tuple[Targets, Scalar]:
        """The transpose of `push_target`, added to `bars`, and the cotangent of `otherwise`."""
        return bars, bar

    def inspect(
        self, problem: Problem, state: State, tried: Candidate, buffer: SaveBuffer
    ) -> tuple[Candidate, SaveBuffer]:
        """Count and test the saves within a step, before it is judged. It may write them too."""
        return tried, buffer

    def mark_event(self, kind: Count, fires: Flag) -> Count:
        """The kind of a step that may end at an event."""
        return kind

    def write(self, problem: Problem, done: Attempt, count: Any, buffer: Tree) -> Tree:
        """Write the saves of an attempt. The `count` is that from before it."""
        return buffer

    def push(
        self,
        problem: Problem,
        done: Attempt,
        count: Any,
        dot: Tangent,
        direction: Direction,
        buffers: tuple[Saved | None, Saved | None],
    ) -> tuple[Saved | None, Saved | None]:
        """`write` in the tangent sweep: to the buffer of tangents, and to that of values if any."""
        return buffers

    def pull_result(self, at: Replay, count: Any, bars: Any, bar: Cotangents) -> Cotangents:
        """Add the cotangent of a save of the step's result, which comes after any action."""
        return bar

    def pull_within(
        self, at: Replay, count: Any, bars: Any, shifts: Scalar | None, bar: Cotangents
    ) -> Cotangents:
        """Add the cotangents of the saves within the step, which come before any action."""
        return bar


class Trigger(NamedTuple):
    """What is fixed about an event."""

    direction: int
    ends: bool
    """Whether it ends the solve. If not, it has an action."""
    eager: bool
    is_listed: bool
    """Whether it has times in place of a condition."""
    is_switch: bool = False


@dataclass(frozen=True)
class Events:
    """What the sweeps ask of the events, and the answers if there are none."""

    triggers: tuple[Trigger, ...] = ()
    most: int = 0
    """The number of firings that there is room to record."""
    num_switches: int = 0
    """The surfaces of the watched switches of `f`. Each is one more condition."""

    @property
    def size(self) -> int:
        return len(self.triggers) + self.num_switches

    @property
    def has_conditions(self) -> bool:
        return self.num_switches > 0 or not all(event.is_listed for event in self.triggers)

    @property
    def has_times(self) -> bool:
        return any(event.is_listed for event in self.triggers)

    @property
    def derivative_hint(self) -> str:
        """What to tell a user whose derivative is not finite."""
        return ""

    def firing_like(self, index: Any) -> Firing | None:
        """A `Firing` with `index` in each field that these events use."""
        return None

    def spare_attempts(self, switches: Any) -> Any:
        """The trials that do not count against `max_steps`, with those for so many `switches`."""
        return 0

    def start(self, problem: Problem, state: State) -> State:
        """Add their own part to the first state."""
        return state

    def first_buffer(self, start: Saved) -> Moment | None:
        """The buffer of the events' times and states, or of their tangents."""
        return None

    def shorten(self, state: State, h: Scalar) -> Scalar:
        """Bound the length of a full step, so that it can follow the conditions."""
        return h

    def redirect(self, problem: Problem, state: State, aim: Aim) -> Aim:
        """Choose where the step ends, during a search or after a final event."""
        return aim

    def with_higher_derivatives(self, problem: Problem, state: State, stop: Stop) -> Stop:
        """Give the length of a step to an event its tangent, if JAX differentiates the sweep."""
        return stop

    def bound_saves(self, problem: Problem, state: State, kind: Count, due: DueSaves) -> DueSaves:
        """Keep each save on its side of the events, in a solve that redoes another."""
        return due

    def inspect(self, problem: Problem, state: State, tried: Candidate) -> Candidate:
        """Evaluate the conditions at the end of a step."""
        return tried

    def fire(self, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
        """Throw the step away for a search, or fire an event at its end and apply the action."""
        return verdict

    def resume(self, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
        """Record what fired, find what is due next, and end the solve after a final event."""
        return verdict

    def write(self, buffer: Moment | None, state: State, reached: Moment) -> Moment | None:
        """Write where a step from this state ends, or the tangent of that."""
        return buffer

    def act(self, model: Model, fires: Flag, firing: Firing | None, at: Moment) -> Vector:
        """The state after the action of the event that fires."""
        return at.y

    def replay(self, model: Model, row: Row, y: Vector) -> Vector:
        """Apply the action of a step on the tape."""
        return y

    def unless_chosen(self, kind: Count, change: Scalar) -> Scalar:
        """Zero the tangent or cotangent of a length that a search has chosen."""
        return change

    def push(self, problem: Problem, done: Attempt, dot: Tangent) -> Tangent:
        """The tangent of an event's time and of its action."""
        return dot

    def before(self, count: Any, row: Row) -> Any:
        """The number of firings before a step, from the number after it."""
        return count

    def pull(self, at: Replay, count: Any, bars: Any, bar: Cotangents) -> Cotangents:
        """The transpose of `push`. It adds the cotangent of the event's own record."""
        return bar

    def expecting_nothing(self, like: Count) -> EventLog | None:
        """A value for `Limits.expected_events` that holds a solve to no events."""
        return None

    def expecting(self, number: Count, indices: Count, earlier: Count) -> EventLog | None:
        """The value that holds a solve to these events, so many `earlier` than each save."""
        return None


@dataclass(frozen=True)
class Switches:
    """What the sweeps ask of the switches in `f`, and the answers if no step stops at one.

    Any modes then stay as `Limits` gives them.
    """

    size: int = 0
    """The number of modes."""
    num_timed: int = 0
    """The first so many belong to timed switches."""

    are_located: ClassVar[bool] = False
    derivative_hint: ClassVar[str] = ""
    """What to tell a user whose derivative is not finite."""

    def spare_steps(self, max_steps: Any) -> Any:
        """The most steps that end at a switch."""
        return 0

    def timed_modes(self, inputs: Inputs) -> Modes | None:
        """The modes at `t0` that do not depend on the state. The others are live."""
        return None

    def start(self, problem: Problem, state: State) -> State:
        """Add the modes, and their own part, to the first state."""
        return state._replace(modes=problem.limits.modes)

    def uncounted(self, state: State) -> Count | None:
        """The steps so far that do not count against `max_steps`."""
        return None

    def next_target(
        self, problem: Problem, state: State, target: Scalar, kind: Count
    ) -> tuple[Scalar, Count]:
        """The time to land on next and the kind of that step: those given, or its own if sooner."""
        return target, kind

    def reach(self, problem: Problem, h: Scalar, target: Scalar, kind: Count) -> Scalar:
        """The distance from which a step of length `h` lands on the target."""
        return h

    def cross(self, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Verdict:
        """Change the modes after a step that ends at a switch or an event."""
        return verdict

    def release(self, problem: Problem, state: State, verdict: Verdict) -> Verdict:
        """Turn a failure into another try without holding the switches, if any are held."""
        return verdict

    def held(self, problem: Problem, state: State, verdict: Verdict) -> Held | None:
        """What the tape keeps."""
        return None if state.modes is None else Held(state.modes, None, None)

    def push_target(
        self, inputs: Inputs, state: State, kind: Count, p_dot: Varied, otherwise: Scalar
    ) -> Scalar:
        """The tangent of the target, for a step of a `kind` that lands on a timed switch."""
        return otherwise

    def pull_target(self, at: Replay, h_bar: Scalar, p_bar: Varied) -> Varied:
        """The transpose of `push_target`, added to `p_bar`."""
        return p_bar

    def push(self, problem: Problem, done: Attempt, dot: Tangent) -> Tangent:
        """Fail a tangent that would move a switch which the step has gone over."""
        return dot

    def pull(self, at: Replay, bar: Cotangents) -> Cotangents:
        """Fail the cotangents of all that would move such a switch."""
        return bar

    def between(self, model: Model, start: Moment, end: Moment) -> Modes | None:
        """The modes of a step that dense output knows only by its ends."""
        return None


@dataclass(frozen=True)
class Constraints:
    """What the sweeps ask of a system's constraints, and the answers for an ODE, which has none."""

    is_dae: ClassVar[bool] = False

    def start(self, problem: Problem) -> Problem:
        """The problem with a consistent `y0`, or with the one given and a failure."""
        return problem

    def push_start(self, given: Inputs, started: Problem, direction: Direction) -> Direction:
        """The tangent of `start`."""
        return direction

    def pull_start(self, given: Inputs, started: Problem, bar: Direction) -> Direction:
        """The adjoint of `start`."""
        return bar

    def reach(self, h: Scalar, y: Vector) -> Scalar:
        """The distance from which a step of length `h` lands on a target."""
        return h

    def inspect(self, problem: Problem, state: State, tried: Candidate) -> Candidate:
        """Fail a step that has jumped to another root of the constraints."""
        return tried

    def restore(
        self, problem: Problem, state: State, tried: Candidate, verdict: Verdict
    ) -> Verdict:
        """Make the new state consistent, if a jump, a switch or an action has come between."""
        return verdict

    def replay(self, plan: Plan, inputs: Inputs, row: Row, y: Vector) -> Vector:
        """`restore`, for a step on the tape."""
        return y

    def push(self, problem: Problem, done: Attempt, dot: Tangent) -> Tangent:
        """The tangent of `restore`."""
        return dot

    def pull(self, at: Replay, bar: Cotangents) -> Cotangents:
        """The adjoint of `restore`."""
        return bar
