"""The interpolated saves of a step that has been kept: their values, tangents and adjoint."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._backends.constructs.control_flow import update_if
from ..._backends.constructs.members import anyone
from ..._core.members import only_from, take
from ..._core.model import Model, Varied, added
from ..._core.vector import Count, Flag, Moment, Scalar, Tree, Vector, masked, sum_of, zeros_like
from ..._relaxation.level import Landed
from ..._stepping.operands import Direction, Saved, Targets, entry_of
from ..._stepping.plan import Problem
from ..._stepping.row import Row
from ..interpolant import Interpolant, Knots
from .buffered import pull_save_time, save_time
from .error_test import put_save, time_within
from .save_fn import SaveFunction


class SavesWithin(NamedTuple):
    """The saves that one step passes."""

    problem: Problem
    row: Row
    first: Count
    """The number of saves before them."""
    knots: Knots

    @property
    def _model(self) -> Model:
        return self.problem.inputs.model

    @property
    def _function(self) -> SaveFunction:
        return SaveFunction(self.problem.plan.saving.has_function)

    @property
    def _any(self) -> Flag:
        assert self.row.saves is not None
        return self.row.saves > 0

    def _each(self, body: Callable[[Count, Flag, Scalar, Tree], Tree], state: Tree) -> Tree:
        """Apply `body(index, due, t, state)` to each save. A member that is through is not due."""
        row = self.row
        assert row.saves is not None and row.end is not None
        stop, end = self.first + row.saves, row.end

        def one(carry: tuple[Count, Tree]) -> tuple[Count, Tree]:
            index, due = carry[0], carry[0] < stop
            t = time_within(self.problem, index, due, row.t, end)
            return index + due, body(index, due, t, carry[1])

        return jax.lax.while_loop(lambda x: anyone(x[0] < stop), one, (self.first, state))[1]

    def _fit(self, knots: Knots, varied: Varied) -> tuple[Any, Any]:
        """The step's interpolant, split into its floats and its flags."""
        curve = Interpolant.of(
            self.problem.plan, self._model.at(varied), knots, self.row.record.leaks
        )
        return eqx.partition(curve, eqx.is_inexact_array)

    def _state(
        self, flags: Any, floats: Any, t: Scalar, varied: Varied, shift: Scalar | None = None
    ) -> Landed:
        curve, model = eqx.combine(floats, flags), self._model.at(varied)
        return curve.at(t).corrected(self.problem.plan, model, self.row.record.projected, shift)

    def _saved(self, t: Scalar, found: Landed) -> Saved:
        return Saved(found.y, t, jnp.where(found.kept, self.row.record.gamma, jnp.nan))

    def write(self, buffer: Tree) -> Tree:
        def go_through(buffer: Tree) -> Tree:
            floats, flags = self._fit(self.knots, {})

            def one(index: Count, due: Flag, t: Scalar, buffer: Tree) -> Tree:
                found = self._state(flags, floats, t, {})
                saved = self._function.value(self._model, due, self._saved(t, found))
                return put_save(self.problem, buffer, index, saved, found.shift)

            return self._each(one, buffer)

        return update_if(anyone(self._any), go_through, buffer)

    def push(
        self, dot: Knots, gamma_dot: Scalar, direction: Direction, buffers: Any
    ) -> tuple[Saved, Saved | None]:
        """Write to the buffer of tangents, and to that of values if there is one."""
        model, p_dot = self._model, direction.parameters
        varied = model.varied(p_dot)

        def go_through(buffers: Any) -> Any:
            point, change = (self.knots, varied), (dot, p_dot)
            floats, floats_dot, flags = jax.jvp(self._fit, point, change, has_aux=True)

            def one(index: Count, due: Flag, t: Scalar, buffers: Any) -> Any:
                t_dot = save_time(direction.targets, index)
                point, change = (floats, t, varied), (floats_dot, t_dot, p_dot)
                found, (y_dot, *_) = jax.jvp(lambda *x: self._state(flags, *x), point, change)
                saved = self._saved(t, found)
                saved_dot = self._function.push(
                    model, due, saved, Saved(y_dot, t_dot, gamma_dot), p_dot
                )
                own = buffers[1]
                if own is not None:
                    own = put_save(
                        self.problem, own, index, self._function.value(model, due, saved)
                    )
                return put_save(self.problem, buffers[0], index, saved_dot), own

            return self._each(one, buffers)

        return update_if(anyone(self._any), go_through, buffers)

    def pull(
        self,
        bars: Saved,
        shifts: Scalar | None,
        targets_bar: Targets,
        p_bar: Varied,
        wanted: Varied,
        in_time: bool,
    ) -> "SaveCotangents":
        """Add to the cotangents of the `wanted` parameters, and of the times if they matter."""
        model = self._model
        varied = model.varied(wanted if model.is_dae else model.read_by_laws(wanted))

        def plus(p_bar: Varied, members: Flag, terms: Varied) -> Varied:
            return added(p_bar, only_from(members, terms, model.spans))

        def go_through(so_far: SaveCotangents) -> SaveCotangents:
            floats, pull_fit, flags = jax.vjp(self._fit, self.knots, varied, has_aux=True)

            def state(shift: Scalar | None, floats: Any, t: Scalar, varied: Varied) -> Vector:
                floats, t = (floats, t) if in_time else _timeless(floats, t)
                return self._state(flags, floats, t, varied, shift).y

            def one(index: Count, due: Flag, t: Scalar, sums: tuple) -> tuple:
                floats_bar, gamma_bar, targets_bar, p_bar = sums
                entry = entry_of(self.problem.limits.order, index)
                bar, shift = masked(due, take((bars, shifts), entry))
                y, pull_state = jax.vjp(functools.partial(state, shift), floats, t, varied)
                bar, direct = self._function.pull(model, Moment(t, y), bar, wanted)
                p_bar = added(p_bar, direct)
                own, t_bar, direct = pull_state(bar.y)
                if in_time:
                    targets_bar = pull_save_time(targets_bar, index, masked(due, t_bar + bar.t))
                p_bar = plus(p_bar, due, direct)
                return sum_of(floats_bar, own), gamma_bar + bar.gamma, targets_bar, p_bar

            bar, gamma_bar, targets_bar, p_bar = self._each(one, (zeros_like(floats), *so_far[1:4]))
            knots_bar, direct = pull_fit(bar)
            knots_bar, weighted = masked(self._any, (knots_bar, floats.per_span * bar.state.slope))
            return SaveCotangents(
                knots_bar, gamma_bar, targets_bar, plus(p_bar, self._any, direct), weighted
            )

        knots, gamma = zeros_like((self.knots, self.row.record.gamma))
        nothing = SaveCotangents(knots, gamma, targets_bar, p_bar, knots.end.y)
        return update_if(anyone(self._any), go_through, nothing)


def _timeless(curve: Interpolant, t: Scalar) -> tuple[Interpolant, Scalar]:
    start, per_span, t = jax.lax.stop_gradient((curve.start.t, curve.per_span, t))
    return curve._replace(start=curve.start._replace(t=start), per_span=per_span), t


class SaveCotangents(NamedTuple):
    """What the saves within a step hand back to it."""

    knots: Knots
    gamma: Scalar
    targets: Targets
    parameters: Varied
    weighted: Vector
    """The sum of the states' cotangents, each times the share of the step that lies before it."""
