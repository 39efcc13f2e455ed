"""What each derivative sweep enters in its audit, and the finer grid that it writes on the way."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core import roundoff
from .._core.members import anyone, highest_of_directions, only_from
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
from .._methods.adjoint_error import AdjointError, damped_adjoint
from .._methods.stage_derivatives import push_stages
from .._methods.stages import Step
from .._methods.tableau import Schedule
from .._stepping import audit as auditing
from .._stepping import grid as grids
from .._stepping.audit import Allowance, Audit, Closing, Entry, Occasion
from .._stepping.derivatives import Tangent
from .._stepping.plan import Grid, Inputs, Plan
from .._stepping.row import Row


class Blame(NamedTuple):
    """What the steps' own errors ask for."""

    worst: Scalar
    """In tolerances."""
    worst_time: Scalar
    more_steps: Scalar


class Findings(NamedTuple):
    closing: Closing
    blame: Blame
    grid: Grid


class Books(NamedTuple):
    audit: Audit
    blame: Blame
    sums: Varied
    """Of the errors of the parameters' cotangents, if the steps are implicit. The error that one
    step makes in a fast mode is taken back by the next."""
    cells: Array
    row: Count
    """The next free one."""
    last_length: Scalar
    elapsed: Scalar


@auditing.for_each_order
def _entered(
    fixed: tuple[Occasion, Scalar, Array],
    given: tuple[Audit, Blame, Entry],
    spans: Sequence[Span],
    schedule: Schedule,
) -> tuple[Audit, Blame, Scalar]:
    """Also returns into how many parts the step should be split."""
    (step, t, judges), (audit, blame, entry) = fixed, given
    audit = auditing.after_step(audit, entry, step, spans, schedule)
    error = masked(step.length > 0, audit.error).astype(t.dtype)

    def split() -> Scalar:
        smooth = grids.parts_for(error, schedule.error_order)
        is_kink = (audit.abrupt > 0) & (error > 1)
        return highest_of_directions(jnp.where(is_kink, grids.MOST_PARTS, smooth))

    parts = jax.lax.cond(judges, lambda: jnp.ones_like(t), split)
    worst = select(error > blame.worst, (error, t), blame[:2])
    return audit, Blame(*worst, blame.more_steps + (parts - 1)), parts


class Auditor(NamedTuple):
    plan: Plan
    allowance: Allowance
    is_forward: bool
    shifts_time: bool
    """Does the derivative move the solution in time? It then holds the state's slope."""
    carries: Bool[Array, ""]
    """If not, the adjoint finds each step's own error, and no sum of them."""
    cells: Array
    """Of the grid, still to be written. Made within `vmap`, JAX 0.10 would batch them."""

    @property
    def _has_state(self) -> bool:
        """Forward mode through the sweep rests on the tangents of the state."""
        return self.shifts_time or self.plan.differentiable

    @property
    def _distrusts_damping(self) -> bool:
        """A long implicit step damps an error even where the equation would not.

        An adjoint that is damped so has no size that is trusted, which shows the same.
        """
        return self.is_forward and self.plan.schedule.implicit

    def _spans(self, inputs: Inputs, varied: Varied) -> list[Span]:
        like_state = [(True,) * inputs.model.depth] * (self._has_state + self._distrusts_damping)
        return [inputs.model.spans[i] for i in _audited(inputs, varied)] + like_state

    def _opened(self, inputs: Inputs, varied: Varied) -> Audit:
        spans, others = self._spans(inputs, varied), _as_vectors(inputs, varied)
        others += [inputs.y0] * (len(spans) - len(others))
        return Audit.start(inputs.y0, others, spans, inputs.t0)

    def blank(self, inputs: Inputs, varied: Varied) -> Closing:
        audit = self._opened(inputs, varied)
        return Closing(*[jnp.concatenate([audit.carried.peak, audit.summed.peak])] * 2)

    def start(self, inputs: Inputs, varied: Varied, row: Count) -> Books:
        audit, zero = self._opened(inputs, varied), jnp.zeros_like(inputs.t0)
        sums = {
            i: jnp.zeros_like(varied[i])
            for i in _audited(inputs, varied)
            if self.plan.schedule.implicit
        }
        cells, row = self.cells, jnp.minimum(row, len(self.cells) - 1)
        return Books(audit, Blame(zero, zero, zero), sums, cells, row, audit.error, audit.error)

    def _after(
        self, books: Books, inputs: Inputs, step: Step, row: Row, entry: Entry, varied: Varied
    ) -> Books:
        if self._has_state:
            # A slope is as accurate as the state is against its motion, whatever `atol` allows.
            noise = (roundoff.HARMLESS(step.end) / self.allowance.tolerance) * abs(step.end)
            error = step.error if self.shifts_time else with_value(zeros_like(step.d), step.error)
            entry.other_errors.append(error)
            entry.other_values.append(with_value(abs(step.end - inputs.y0) + noise, step.end))
        if self._distrusts_damping:
            entry.other_errors.append(entry.error)
            entry.other_values.append(entry.before + entry.after)
        length = masked(row.live, abs(jax.lax.stop_gradient(row.h))).astype(step.d.dtype)
        slope, elapsed = None if self.is_forward else step.slope, books.elapsed + length
        occasion = Occasion(
            self.allowance, length, masked(~row.lands, books.last_length), elapsed, slope
        )
        static = self._spans(inputs, varied), self.plan.schedule
        audit, blame, parts = _entered(
            (occasion, row.t, self.carries), (*books[:2], entry), *static
        )
        cells = grids.written(books.cells, books.row, row.t, row.h, parts)
        # Each direction skips the steps that it does not need. The grid has those that any does.
        next_row = books.row + highest_of_directions(length > 0) * (1 if self.is_forward else -1)
        last_length = select(row.live, masked(~row.lands, length), books.last_length)
        return Books(audit, blame, books.sums, cells, next_row, last_length, elapsed)

    def after_tangent(
        self, books: Books, inputs: Inputs, step: Step, row: Row, found: Tangent
    ) -> Books:
        plan, own, error = self.plan, books.audit.carried, found.stages.error
        assert error is not None

        def pushed() -> Vector:
            changes = own.errors, *zeros_like((row.h, row.h)), {}
            dot = push_stages(inputs.model, plan.linear_solver, step.stages, *changes)
            return select(matters, own.errors + step.stages.h * dot.slope, own.errors)

        # An error within the slack is left as it is, which mostly spares this second tangent.
        matters = (
            auditing.quantities(jax.lax.stop_gradient(own.errors)) > self.allowance.slack * own.size
        ).any(axis=0)
        matters = highest_of_directions(row.live & matters) | plan.differentiable
        earlier = jax.lax.cond(anyone(matters), pushed, lambda: own.errors)
        entry = Entry(error, earlier + error, found.stages.y, found.new.y, [], [])
        return self._after(books, inputs, step, row, entry, {})

    def entering(self, books: Books, row: Row) -> Vector:
        """The error that the adjoint carries into a step."""
        return masked(row.live & self.carries, books.audit.carried.errors)

    def after_adjoint(
        self,
        books: Books,
        inputs: Inputs,
        step: Step,
        row: Row,
        error: AdjointError,
        lams: tuple[Vector, Vector],
        p_bar: Varied,
    ) -> Books:
        """`lams` are the `λ` that was pulled through the step, and the sum at its start."""
        model, own = inputs.model, error.lam
        if self.plan.schedule.implicit:
            sums = sum_of(
                books.sums,
                only_from(row.live, {i: error.parameters[i] for i in books.sums}, model.spans),
            )
            books = books._replace(sums=sums)
            own = jax.lax.cond(  # No step is to blame for what the next one removes.
                self.carries,
                lambda: error.lam,
                lambda: damped_adjoint(model, self.plan.linear_solver, step.stages, error.lam),
            )
        others = _as_vectors(inputs, error.parameters), _as_vectors(inputs, p_bar)
        books = self._after(books, inputs, step, row, Entry(own, error.lam, *lams, *others), p_bar)
        is_all = model.functions.reads_directly.issuperset(p_bar)
        return books if is_all else self.with_result(books, row.live)

    def with_result(self, books: Books, is_read: Flag) -> Books:
        return books._replace(audit=auditing.with_result(is_read, books.audit))

    def findings(self, books: Books, inputs: Inputs, first: Count, stop: Count) -> Findings:
        given, spans = (
            (books.audit, _as_vectors(inputs, books.sums)),
            self._spans(inputs, books.sums),
        )
        grid = grids.of_cells(books.cells, stop)._replace(first=first)
        return Findings(auditing.closing(books.elapsed, given, spans), books.blame, grid)


def _audited(inputs: Inputs, varied: Varied) -> list[int]:
    """The cotangents of a dense solution have a kink at each node. Only their sum counts.

    That of a DAE's null space has a part that would change the rank, and converges to nothing.
    """
    functions = inputs.model.functions
    null_space = functions.algebraic.reads if functions.algebraic else ()
    return sorted(functions.reads_directly.intersection(varied).difference(null_space))


def _as_vectors(inputs: Inputs, varied: Varied) -> list[Vector]:
    return [inputs.model.as_vector(i, varied[i]) for i in _audited(inputs, varied)]
