"""The audit: what each derivative sweep enters in the accounts, and the finer grid it writes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core import roundoff
from .._core.members import only_from
from .._core.model import Span, Varied
from .._core.vector import (
    Count,
    Flag,
    Scalar,
    Vector,
    masked,
    select,
    sum_of,
    with_value,
    zeros_like,
)
from .._lowering.control_flow import branch
from .._lowering.members import highest_of_directions
from .._methods.stage_derivatives import Pull, Pulled, Seeds, push_stages
from .._methods.stages import Step
from .._methods.tableau import Block, Schedule
from .._stepping.attempt import Attempt
from .._stepping.derivatives import Cotangents, Replay, Tangent
from .._stepping.operands import Grid, Inputs, Wanted
from .._stepping.plan import Plan
from .._stepping.row import Row
from .._sweeps.audit import Audit
from . import grid
from .accounts import (
    Accounts,
    Budget,
    Entry,
    GlobalErrors,
    StepInfo,
    after_step,
    for_each_order,
    global_errors,
    quantities,
    with_result,
)
from .adjoint_error import AdjointError, damped_adjoint, pull_with_error


class LocalErrors(NamedTuple):
    """What the steps' own errors ask for."""

    worst: Scalar
    """The largest error of a step, in tolerances."""
    worst_time: Scalar
    more_steps: Scalar


class Report(NamedTuple):
    global_errors: GlobalErrors
    local_errors: LocalErrors
    grid: Grid


class AuditState(NamedTuple):
    accounts: Accounts
    local_errors: LocalErrors
    sums: Varied
    """The sums of the errors of the parameters' cotangents, for implicit steps. The error that one
    step makes in a fast mode is taken back by the next."""
    cells: Array
    row: Count
    """The next free one."""
    last_length: Scalar
    elapsed: Scalar


@for_each_order
def _entered(
    fixed: tuple[StepInfo, Scalar, Array],
    given: tuple[Accounts, LocalErrors, Entry],
    spans: Sequence[Span],
    schedule: Schedule,
) -> tuple[Accounts, LocalErrors, Scalar]:
    """Enter a step's errors. Also returns into how many parts the step should be split."""
    (step, t, judges), (accounts, local_errors, entry) = fixed, given
    accounts = after_step(accounts, entry, step, spans, schedule)
    error = masked(step.length > 0, accounts.error).astype(t.dtype)

    def split() -> Scalar:
        smooth = grid.parts_for(error, schedule.error_order)
        is_kink = (accounts.abrupt > 0) & (error > 1)
        return highest_of_directions(jnp.where(is_kink, grid.MOST_PARTS, smooth))

    parts = jax.lax.cond(judges, lambda: jnp.ones_like(t), split)
    worst = select(error > local_errors.worst, (error, t), local_errors[:2])
    return accounts, LocalErrors(*worst, local_errors.more_steps + (parts - 1)), parts


@dataclass(frozen=True)
class ErrorAudit(Audit):
    """Estimates a derivative's errors while a sweep runs, and writes the grid that they ask for."""

    plan: Plan
    wanted: Wanted
    budget: Budget
    is_forward: bool
    carries: Bool[Array, ""]
    """Whether the adjoint carries its errors along. If not, it finds each step's own."""
    cells: Array
    """The grid's rows, still to be written. Made within `vmap`, JAX 0.10 would batch them."""

    needs_every_stage = True

    @property
    def _shifts_time(self) -> bool:
        """Whether the derivative moves the solution in time, and so holds the state's slope."""
        return self.wanted.times or self.plan.events.has_conditions

    @property
    def _has_state(self) -> bool:
        """Forward mode through the sweep rests on the tangents of the state."""
        return self._shifts_time or self.plan.differentiable

    @property
    def _distrusts_damping(self) -> bool:
        """A long implicit step damps an error even where the equation would not.

        An adjoint that is damped so has no size that is trusted, which shows the same.
        """
        return self.is_forward and self.plan.schedule.implicit

    def _spans(self, inputs: Inputs, varied: Varied) -> list[Span]:
        like_state = [(True,) * inputs.model.depth] * (self._has_state + self._distrusts_damping)
        return [inputs.model.spans[i] for i in _audited(inputs, varied)] + like_state

    def _opened(self, inputs: Inputs, varied: Varied) -> Accounts:
        spans, others = self._spans(inputs, varied), _as_vectors(inputs, varied)
        others += [inputs.y0] * (len(spans) - len(others))
        return Accounts.start(inputs.y0, others, spans, inputs.t0)

    def blank(self, inputs: Inputs, varied: Varied) -> GlobalErrors:
        accounts = self._opened(inputs, varied)
        return GlobalErrors(*[jnp.concatenate([accounts.carried.peak, accounts.summed.peak])] * 2)

    def start(self, inputs: Inputs, varied: Varied, rows: Count) -> AuditState:
        accounts, zero = self._opened(inputs, varied), jnp.zeros_like(inputs.t0)
        sums = {
            i: jnp.zeros_like(varied[i])
            for i in _audited(inputs, varied)
            if self.plan.schedule.implicit
        }
        cells, row = self.cells, jnp.minimum(rows, len(self.cells) - 1)
        return AuditState(
            accounts,
            LocalErrors(zero, zero, zero),
            sums,
            cells,
            row,
            accounts.error,
            accounts.error,
        )

    def rewound(self, first: AuditState, last: AuditState) -> AuditState:
        return first._replace(cells=last.cells)

    def _after(
        self, state: AuditState, inputs: Inputs, step: Step, row: Row, entry: Entry, varied: Varied
    ) -> AuditState:
        if self._has_state:
            # A slope is as accurate as the state is against its motion, whatever `atol` allows.
            noise = (roundoff.HARMLESS(step.end) / self.budget.tolerance) * abs(step.end)
            error = step.error if self._shifts_time else with_value(zeros_like(step.d), step.error)
            entry.other_errors.append(error)
            entry.other_values.append(with_value(abs(step.end - inputs.y0) + noise, step.end))
        if self._distrusts_damping:
            entry.other_errors.append(entry.error)
            entry.other_values.append(entry.before + entry.after)
        length = masked(row.live, abs(jax.lax.stop_gradient(row.h))).astype(step.d.dtype)
        slope, elapsed = None if self.is_forward else step.slope, state.elapsed + length
        info = StepInfo(self.budget, length, masked(~row.lands, state.last_length), elapsed, slope)
        static = self._spans(inputs, varied), self.plan.schedule
        accounts, local_errors, parts = _entered(
            (info, row.t, self.carries), (*state[:2], entry), *static
        )
        cells = grid.written(state.cells, state.row, row.t, row.h, parts)
        # Each direction skips the steps that it does not need. The grid has those that any does.
        next_row = state.row + highest_of_directions(length > 0) * (1 if self.is_forward else -1)
        last_length = select(row.live, masked(~row.lands, length), state.last_length)
        return AuditState(accounts, local_errors, state.sums, cells, next_row, last_length, elapsed)

    def after_tangent(
        self, state: AuditState, inputs: Inputs, done: Attempt, dot: Tangent
    ) -> AuditState:
        plan, step, row = self.plan, done.step, done.row
        own, error = state.accounts.carried, dot.stages.error
        assert error is not None

        def pushed() -> Vector:
            changes = own.errors, *zeros_like((row.h, row.h)), {}
            change = push_stages(inputs.model, plan.linear_solver, step.stages, *changes)
            return select(matters, own.errors + step.stages.h * change.slope, own.errors)

        # An error within the slack is left as it is, which mostly spares this second tangent.
        matters = (
            quantities(jax.lax.stop_gradient(own.errors)) > self.budget.slack * own.size
        ).any(axis=0)
        matters = highest_of_directions(row.live & matters) | plan.differentiable
        earlier = branch(matters, pushed, own.errors)
        entry = Entry(error, earlier + error, dot.stages.y, dot.corrected.y, [], [])
        state = self._after(state, inputs, step, row, entry, {})
        if not (plan.events.triggers or plan.saving.size or plan.nodes.size):
            return state
        is_saved = done.has_saved | (row.live & bool(plan.nodes.size))
        return _as_result(state, row.fires | is_saved)

    def pull_stages(
        self,
        state: AuditState,
        at: Replay,
        bar: Cotangents,
        pull: Pull,
        blocks: tuple[Block, ...],
        seeds: Seeds,
    ) -> tuple[Pulled, AdjointError]:
        model, earlier = at.problem.inputs.model, state.accounts.carried.errors
        earlier = masked(at.row.live & self.carries, earlier)
        return pull_with_error(model, pull, at.step.stages, blocks, seeds, bar.lam, earlier)

    def after_adjoint(
        self,
        state: AuditState,
        at: Replay,
        error: AdjointError,
        lams: tuple[Vector, Vector],
        p_bar: Varied,
    ) -> AuditState:
        (plan, inputs, _), wanted, step, row = at
        model, own = inputs.model, error.lam
        if plan.events.triggers or (plan.jumps.count and wanted.times):
            state = _as_result(state, row.fires | row.crosses)
        if self.plan.schedule.implicit:
            sums = sum_of(
                state.sums,
                only_from(row.live, {i: error.parameters[i] for i in state.sums}, model.spans),
            )
            state = state._replace(sums=sums)
            own = jax.lax.cond(  # No step is to blame for what the next one removes.
                self.carries,
                lambda: error.lam,
                lambda: damped_adjoint(model, self.plan.linear_solver, step.stages, error.lam),
            )
        others = _as_vectors(inputs, error.parameters), _as_vectors(inputs, p_bar)
        state = self._after(state, inputs, step, row, Entry(own, error.lam, *lams, *others), p_bar)
        is_all = model.functions.reads_directly.issuperset(p_bar)
        return state if is_all else _as_result(state, row.live)

    def reports(self, inputs: Inputs, first: AuditState, last: AuditState) -> list[Report]:
        is_read = self.is_forward or self.wanted.y0 or self.wanted.times
        last = _as_result(last, jnp.full_like(last.row, is_read, bool))
        begin, stop = (first.row, last.row) if self.is_forward else (last.row + 1, first.row + 1)
        given = last.accounts, _as_vectors(inputs, last.sums)
        errors = global_errors(last.elapsed, given, self._spans(inputs, last.sums))
        cells = grid.of_cells(last.cells, stop)._replace(first=begin)
        return [Report(errors, last.local_errors, cells)]

    def with_next_order(self, reports: list[Report], tangents: list[Report]) -> list[Report]:
        """Only the parts of the grid are found for each order."""
        return reports + [
            new._replace(grid=old.grid._replace(cells=new.grid.cells))
            for old, new in zip(reports, tangents, strict=True)
        ]

    def axes(self, order: int) -> list[Any]:
        """The directions share their grid."""
        axes: Any = 0, 0, None
        return [Report(*axes)] * 2 ** (order - 1)


def _as_result(state: AuditState, is_read: Flag) -> AuditState:
    """Count the errors that the state's derivative carries, where it enters a result."""
    return state._replace(accounts=with_result(is_read, state.accounts))


def _audited(inputs: Inputs, varied: Varied) -> list[int]:
    """The cotangents of a dense solution have a kink at each node. Only their sum counts.

    That of a DAE's null space has a part that would change the rank, and converges to nothing.
    """
    functions = inputs.model.functions
    null_space = functions.algebraic.reads if functions.algebraic else ()
    return sorted(functions.reads_directly.intersection(varied).difference(null_space))


def _as_vectors(inputs: Inputs, varied: Varied) -> list[Vector]:
    return [inputs.model.as_vector(i, varied[i]) for i in _audited(inputs, varied)]
