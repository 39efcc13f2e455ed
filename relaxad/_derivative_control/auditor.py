"""The audit: what each derivative sweep enters in the accounts and in the log."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backends.constructs.control_flow import branch
from .._backends.constructs.members import highest_of_directions
from .._core import roundoff
from .._core.model import Span, Varied, within_step
from .._core.patches import joined_patches
from .._core.vector import (
    Count,
    Flag,
    Scalar,
    Vector,
    larger,
    masked,
    select,
    smaller,
    sum_of,
    with_value,
    zeros_like,
)
from .._methods.stage_derivatives import Pull, Pulled, Seeds
from .._methods.stage_tangents import push_stages
from .._methods.stages import Step
from .._methods.tableau import Block
from .._stepping.candidate import Attempt
from .._stepping.linearized import Cotangents, Tangent
from .._stepping.operands import Inputs, Wanted
from .._stepping.plan import Plan, Replay
from .._stepping.row import Row
from .._sweeps.audit import Audit
from .accounts import (
    Carried,
    DampedModes,
    Quantities,
    Summed,
    beyond,
    for_each_entry,
    largest,
    of_members,
    quantities,
    ratios,
)
from .budget import Budget
from .damping import MOST_LOST, lost_in
from .estimates import AdjointError, pull_with_error, tangent_error
from .grid import Log
from .tables import Excerpt


class Pass(NamedTuple):
    """The settings of one pass over the steps, for each member."""

    budget: Budget
    is_first: Flag
    """Whether it takes the solve's own steps."""
    judges: Flag
    """Whether errors are carried along to the results. If not, it finds each step's own."""
    state_error: Scalar
    """The state's mean error on the solve's own steps, in tolerances. It sets the limits of finer
    steps too."""
    per_cell: Count
    """The number of steps that share a cell of the log."""


class Report(NamedTuple):
    """What the audit of one order of derivative has found."""

    errors: Quantities
    sizes: Quantities
    worst: Scalar
    """The largest relative error of a step."""
    has_missed: Scalar
    cells: Array
    steps: Any = None
    state_error: Any = None
    time: Any = None


class _Linear(NamedTuple):
    """The accounts and the log of one order of derivative."""

    carried: Carried
    summed: Summed
    worst: Scalar
    has_missed: Scalar
    """One if the pass has missed its tolerance before its end. It then stops carrying errors, and
    so finds each step's own."""
    lost: DampedModes | None
    log: Log


class _Progress(NamedTuple):
    """The count, the state's error and the length of a step, or their sums over steps."""

    steps: Count
    state_error: Scalar
    time: Scalar


class AuditState(NamedTuple):
    """What the audit carries from step to step."""

    linear: _Linear
    progress: _Progress


class _Entry(NamedTuple):
    """The errors of one step. The first three belong to the state's tangent or adjoint."""

    error: Vector
    total: Vector
    """The step's own error, plus the earlier errors as it has carried them."""
    ends: tuple[Vector, Vector]
    other_errors: list[Vector]
    other_values: list[Vector]


class _Place(NamedTuple):
    """The step that is audited, which is the same for each order of derivative."""

    this_pass: Pass
    inputs: Inputs
    t: Scalar
    y: Vector
    slope: Vector
    row: Row
    counts: Flag
    """Whether the sweep needs the step."""
    before: _Progress
    own: _Progress


def _for_each_order(update: Callable[..., Any], fixed: Any, linear: Any) -> Any:
    """`update(fixed, linear)`, which treats the tangents of `linear` as it does the values.

    So forward mode through a sweep audits the higher derivative too.
    """
    wrapped = jax.custom_jvp(update)
    wrapped.defjvp(lambda given, tangents: (wrapped(*given), wrapped(given[0], tangents[1])))
    return wrapped(jax.lax.stop_gradient(fixed), linear)


@dataclass(frozen=True)
class ErrorAudit(Audit):
    """Estimates a derivative's errors while a sweep runs, and logs the steps that make them."""

    plan: Plan
    wanted: Wanted
    is_forward: bool
    this_pass: Pass
    cells: Array
    """The log's rows, still to be written."""

    needs_every_stage = True

    @property
    def _shifts_time(self) -> bool:
        """Whether the derivative moves the solution in time, and so holds the state's slope."""
        return self.wanted.times or self.plan.finds_ends

    @property
    def _has_state(self) -> bool:
        """Whether the state's own error is audited too. A higher derivative rests on it."""
        return self._shifts_time or self.plan.differentiable

    @property
    def _is_result(self) -> bool:
        """Whether the state's derivative at the end of the sweep is one of the results."""
        return self.is_forward or self.wanted.y0 or self.wanted.times

    def _audited(self, inputs: Inputs) -> list[int]:
        """The positions of the parameters whose cotangents are audited.

        Those of a dense solution are not: they have a kink at each node, and only their sum counts.
        Nor is that of a DAE's null space, which has a part that converges to nothing.
        """
        functions, varied = inputs.model.functions, self.wanted.parameters
        null_space = functions.algebraic.reads if functions.algebraic else ()
        return sorted(functions.reads_directly.intersection(varied).difference(null_space))

    def _vectors(self, inputs: Inputs, varied: Varied) -> list[Vector]:
        return [inputs.model.as_vector(i, varied[i]) for i in self._audited(inputs)]

    def _spans(self, inputs: Inputs) -> list[Span]:
        """The member axes of each audited parameter, and then of the state if that is audited."""
        own = [(True,) * inputs.model.depth] * self._has_state
        return [inputs.model.spans[i] for i in self._audited(inputs)] + own

    def start(self, inputs: Inputs, varied: Varied) -> AuditState:
        spans, others = self._spans(inputs), self._vectors(inputs, varied)
        others = zeros_like(others + [inputs.y0] * self._has_state)
        zero = jnp.zeros_like(self.this_pass.state_error)
        summed = Summed(others, *[zeros_like(of_members(others, spans, zero))] * 2)
        log = Log(self.cells, zeros_like(jnp.stack([inputs.t0] * 4, axis=-1)))
        carried = Carried.zeros(inputs.y0)
        lost = DampedModes(carried.size, carried.size, zero) if self.plan.method.implicit else None
        linear = _Linear(carried, summed, zero, zero, lost, log)
        return AuditState(linear, _Progress(jnp.zeros_like(zero, jnp.int32), zero, zero))

    def rewound(self, first: AuditState, last: AuditState) -> AuditState:
        return first._replace(linear=first.linear._replace(log=last.linear.log))

    def after_tangent(
        self, state: AuditState, inputs: Inputs, done: Attempt, dot: Tangent
    ) -> AuditState:
        plan, step, row = self.plan, done.step, done.row
        own = state.linear.carried
        error = tangent_error(inputs.model, plan.linear_solver, step.stages, dot.stages)

        def pushed() -> Vector:
            changes = own.excess, *zeros_like((row.h, row.h)), {}
            change = push_stages(inputs.model, plan.linear_solver, step.stages, *changes)
            return select(matters, own.excess + step.stages.h * change.slope, own.excess)

        # Explicit steps hardly damp a small excess. Leaving it mostly spares this second tangent.
        small = 0 if plan.method.implicit else self.this_pass.budget.global_limit * own.size
        is_large = quantities(own.excess) > small
        matters = self._carries(state, row) & (is_large.any(axis=0) | plan.differentiable)
        earlier = branch(_in_any_direction(matters), pushed, own.excess)
        entry = _Entry(error, earlier + error, (dot.stages.y, dot.corrected.y), [], [])
        state = self._after(state, inputs, step, row, row.moves, entry)
        if not plan.keeps_states:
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
        method = at.problem.inputs.model, self.plan.linear_solver
        earlier = masked(self._carries(state, at.row), state.linear.carried.excess)
        return pull_with_error(*method, pull, at.step.stages, blocks, seeds, bar.lam, earlier)

    def after_adjoint(
        self,
        state: AuditState,
        at: Replay,
        taped: Row,
        error: AdjointError,
        lams: tuple[Vector, Vector],
        p_bar: Varied,
    ) -> AuditState:
        (plan, inputs, _), wanted, step, row = at
        if plan.is_interrupted or ((plan.jumps.count or plan.switches.num_timed) and wanted.times):
            state = _as_result(state, row.restarts)
        errors, values = (self._vectors(inputs, x) for x in (p_bar | error.parameters, p_bar))
        # Of a table, the account sees only the entries that the step has read.
        spans, excess, excerpts = inputs.model.spans, list(state.linear.summed.excess), {}
        patches = joined_patches(error.patches, row.moves, spans)
        for k, i in enumerate(self._audited(inputs)):
            if i in patches:
                excerpts[k] = own = Excerpt.of(patches[i], spans[i], excess[k], p_bar[i])
                excess[k], errors[k], values[k] = own.excess, own.error, own.value
        entry = _Entry(error.lam, error.lam, lams, errors, values)
        state = self._after(_with_excess(state, excess), inputs, step, taped, row.moves, entry)
        each = enumerate(state.linear.summed.excess)
        state = _with_excess(state, [excerpts[k].whole(x) if k in excerpts else x for k, x in each])
        is_all = inputs.model.functions.reads_directly.issuperset(p_bar)
        return state if is_all else _as_result(state, row.live)

    def _carries(self, state: AuditState, row: Row) -> Flag:
        goes_on = self.plan.differentiable | (state.linear.has_missed == 0)
        return row.moves & self.this_pass.judges & goes_on

    def _after(
        self, state: AuditState, inputs: Inputs, step: Step, row: Row, counts: Flag, entry: _Entry
    ) -> AuditState:
        if self._has_state:
            # A slope is as accurate as the state is against its motion, whatever `atol` allows.
            noise = (roundoff.HARMLESS(step.end) / self.this_pass.budget.rtol) * abs(step.end)
            error = step.error if self._shifts_time else with_value(zeros_like(step.d), step.error)
            entry.other_errors.append(error)
            entry.other_values.append(with_value(abs(step.end - inputs.y0) + noise, step.end))
        own = masked(row.moves, (row.error, abs(row.h)))
        own = (jax.lax.stop_gradient(x).astype(step.d.dtype) for x in jax.tree.leaves(own))
        progress = state.progress, _Progress(row.moves.astype(jnp.int32), *own)
        point = within_step(step.stages.times[0]), step.stages.values[0], step.slope
        place = _Place(self.this_pass, inputs, *point, row, counts, *progress)
        static = replace(self, this_pass=None, cells=None)  # The rule must hold no tracer.
        linear = _for_each_order(static._entered, place, (state.linear, entry))
        return AuditState(linear, sum_of(*progress))

    def _entered(self, at: _Place, given: tuple[_Linear, _Entry]) -> _Linear:
        (old, entry), spans, counts = given, self._spans(at.inputs), at.counts
        budget, is_first, _, usual, per_cell = at.this_pass
        limit = budget.for_step(jnp.where(is_first, at.own.state_error, usual), at.before.steps)
        per_time, slope = 1 / (at.before.time + at.own.time), None if self.is_forward else at.slope
        carried, scale = old.carried.grown(entry.ends, slope, at.own.time, per_time)
        total, forgiven, earlier = entry.total, limit * scale, old.carried.excess
        if self.is_forward:  # Estimates may cancel, by chance or by symmetry, where errors do not.
            total = total.map(lambda x, own: jnp.copysign(abs(x - own) + abs(own), x), entry.error)
        for_sums = limit
        if self.plan.control.may_kink:  # Smooth steps must not forgive a kink's error bit by bit.
            is_kept = quantities(earlier) > forgiven
            own = smaller(forgiven, quantities(entry.error)) if self.is_forward else 0
            forgiven, for_sums = jnp.where(is_kept, own, forgiven), masked(~is_kept.any(0), limit)
        carried = carried._replace(excess=beyond(total, forgiven)).where(counts, old.carried)

        errors, is_open = entry.other_errors, None
        if self._has_state:  # The state's errors are not carried, so they must not cancel either.
            errors = [*errors[:-1], abs(errors[-1])]
        if old.lost is not None:  # Later steps may cancel the errors of a fast mode.
            peak = larger(old.lost.peak, _above_roundoff(carried.size, limit))
            old = old._replace(lost=old.lost._replace(peak=peak))
            was, now = (largest(ratios(quantities(x), peak)) for x in (earlier, carried.excess))
            is_open = larger(was, now) > limit
            if len(self.plan.method.matrices) > 1:  # A steady error may hide the explicit part's.
                is_open &= (now > 2 * was) | (was > 2 * now)
        summed = old.summed.after(errors, entry.other_values, spans, counts, for_sums, is_open)

        size = larger(carried.floor(per_time), scale)
        scales = _above_roundoff(jnp.concatenate([size, summed.peak]), limit)
        each = jnp.concatenate([quantities(entry.error), of_members(errors, spans, limit)])
        error = masked(counts, largest(ratios(each, scales)))
        new = old._replace(carried=carried, summed=summed, worst=larger(old.worst, error))
        if new.lost is None:
            misses = _in_any_direction(self._misses(at, new, size))
            new = new._replace(has_missed=jnp.where(misses, 1, old.has_missed))
        else:
            lost, error = self._lost(at, new.lost, earlier, total, error, limit)
            new = new._replace(lost=lost)
        logged = at.row, at.inputs.heading, highest_of_directions(error), at.before.steps, per_cell
        return new._replace(log=old.log.after(*logged))

    def _misses(self, at: _Place, now: _Linear, size: Quantities) -> Flag:
        """Whether explicit steps have missed the tolerance already. Later ones seldom damp that."""
        budget, carried, summed = at.this_pass.budget, now.carried, now.summed
        # A sum that is just leaving zero may only seem to, so it counts in the first pass alone.
        counts = at.this_pass.is_first & (now.worst < budget.loosest)
        misses = counts & (largest(summed.worst) > budget.global_limit * largest(summed.peak))
        if not self._is_result:
            return misses
        if self.is_forward:  # An entry that is far above its mean may outgrow its errors.
            most = 2 * carried.area / (at.before.time + at.own.time)
            is_large = (quantities(carried.excess) > budget.global_limit * most) & (
                carried.size < most
            )
            return misses | (counts & is_large.any(axis=0))
        return misses | (
            carried.excess.peak() > budget.global_limit * largest(larger(size, carried.size))
        )

    def _lost(
        self,
        at: _Place,
        old: DampedModes,
        earlier: Vector,
        total: Vector,
        error: Scalar,
        limit: Scalar,
    ) -> tuple[DampedModes, Scalar]:
        """Record what an implicit step has damped away, and return the error to blame it for."""
        inputs, row, peak = at.inputs, at.row, old.peak
        units = larger(peak, quantities(total))
        before, after = (largest(ratios(quantities(x), units)) for x in (earlier, total))
        is_due = at.counts & (after > larger(before, at.this_pass.budget.global_limit / MOST_LOST))
        left = inputs.t1 - row.t if self.is_forward else row.t + row.h - inputs.t0
        method = inputs.model, self.plan.linear_solver, not self.is_forward

        def damped() -> Quantities:
            like = for_each_entry(jnp.where(units > 0, units, 1), total)
            found = lost_in(*method, at.t, at.y, row.h, left, total, like)
            return quantities(masked(is_due, found))

        lost = branch(_in_any_direction(is_due), damped, jnp.zeros_like(peak))
        # If the mode is fast, the steps that follow no longer show it, but must be as short.
        length = at.own.time**self.plan.method.error_order
        is_lost = largest(ratios(lost, units)) > larger(limit, 2 * after)
        rate = jnp.where(is_lost, larger(old.rate, after / length), old.rate)
        return DampedModes(jnp.maximum(old.most, lost), peak, rate), larger(rate * length, error)

    def reports(self, inputs: Inputs, state: AuditState) -> list[Report]:
        def report(fixed: tuple[Scalar, Scalar], linear: _Linear) -> Report:
            (time, limit), (excess, worst, peak) = fixed, linear.summed
            own = linear.carried.as_result(jnp.full_like(time, is_result, bool))
            sizes = larger(own.floor(masked(time > 0, 1 / time)), own.result_sizes)
            if linear.lost:
                sizes += roundoff.MIXED_IN(limit) / limit * largest(sizes)
            worst, missed = jnp.maximum(worst, of_members(excess, spans, time)), linear.has_missed
            last = linear.lost or (2 * limit * missed[None], jnp.ones_like(missed[None]))
            errors = jnp.concatenate([own.result_errors, worst, last[0]])
            sizes = jnp.concatenate([sizes, peak, last[1]])
            return Report(errors, sizes, linear.worst, missed * may_stop, linear.log.cells)

        may_stop = not self.plan.differentiable  # The rule outlives the trace, and `self` must not.
        spans, fixed = (
            self._spans(inputs),
            (state.progress.time, self.this_pass.budget.global_limit),
        )
        (steps, state_error, time), is_result = state.progress, self._is_result
        own = _for_each_order(report, fixed, state.linear)
        per_step = jnp.maximum(steps, 1).astype(state_error.dtype)
        return [own._replace(steps=steps, state_error=state_error / per_step, time=time)]

    def axes(self, order: int) -> list[Any]:
        """The `out_axes` of the reports. The directions share their log."""
        axes: Any = 0, 0, 0, 0, None, None, None, None
        return [Report(*axes)] * 2 ** (order - 1)


def _above_roundoff(sizes: Quantities, limit: Scalar) -> Quantities:
    """Raise the sizes, so that no step is blamed for the roundoff of the largest quantity."""
    return sizes + roundoff.EPS(limit) / limit * largest(sizes)


def _in_any_direction(flags: Flag) -> Flag:
    """Whether any direction has the flag, so that a branch stays one under `jacfwd`."""
    return highest_of_directions(flags.astype(jnp.int32)) > 0


def _with_excess(state: AuditState, excess: list[Vector]) -> AuditState:
    summed = state.linear.summed._replace(excess=excess)
    return state._replace(linear=state.linear._replace(summed=summed))


def _as_result(state: AuditState, is_read: Flag) -> AuditState:
    carried = _for_each_order(lambda flag, x: x.as_result(flag), is_read, state.linear.carried)
    return state._replace(linear=state.linear._replace(carried=carried))
