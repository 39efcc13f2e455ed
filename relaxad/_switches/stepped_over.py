"""Failing a derivative that would move a switch which a step has gone over.

The derivative of such a step lacks the switch's movement, and nothing tells how large that is.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._backends.constructs.control_flow import branch
from .._backends.constructs.members import anyone
from .._backends.constructs.values import stacked
from .._core.masked_call import MaskedCall
from .._core.model import LIVE, Flips, Heights, Model, Varied, within_step
from .._core.vector import Flag, Moment, Scalar, Vector, masked, zeros_like
from .._methods.stages import Step
from .._stepping.plan import Problem
from .._stepping.row import Row
from .between import modes_at


def _heights(model: Model, t: Scalar, y: Vector) -> Heights:
    groups = filter(None, (model.functions.timed, model.functions.watched))
    return jnp.concatenate([model.heights(x, t, y) for x in groups], axis=-1)


@jax.custom_jvp
def _unless_moved(heights: Heights) -> Scalar:
    """One, with a tangent that is NaN if any height has one."""
    return jnp.ones_like(heights[..., 0])


@_unless_moved.defjvp
def _(values: tuple[Heights], tangents: tuple[Heights]) -> tuple[Scalar, Scalar]:
    one = _unless_moved(*values)
    return one, jnp.where((tangents[0] != 0).any(axis=-1), jnp.nan, 0 * one)


class SteppedOver(NamedTuple):
    """A step, which may have had live switches."""

    problem: Problem
    step: Step
    row: Row

    @property
    def _is_live(self) -> Flag:
        assert self.row.held is not None
        return self.row.live & (self.row.held.modes[..., -1] == LIVE)

    @property
    def _end(self) -> Moment:
        (plan, inputs, _), row = self.problem, self.row
        return Moment(plan.jumps.window(inputs, row.piece).clip(row.t + row.h), self.step.end)

    def _crossed(self) -> tuple[MaskedCall, Flips]:
        """The heights of the surfaces that its stages reach, and which those are."""
        (plan, inputs, _), stages, held = self.problem, self.step.stages, self.row.held
        assert held is not None
        start = Moment(plan.jumps.window(inputs, self.row.piece).clip(self.row.t), stages.y)
        direct = modes_at(inputs.model, plan.switches.size, start)
        model = inputs.model.holding(jnp.where(held.modes == LIVE, direct, LIVE))
        points = [*map(Moment, map(within_step, stages.times), stages.values), self._end]
        given, points = jax.lax.stop_gradient((model, stacked(points)))
        crossed = (jax.lax.map(lambda x: _heights(given, *x), points) <= 0).any(axis=0)
        crossed = masked(self._is_live, crossed)

        def heights(model: Model, t: Scalar, y: Vector) -> Heights:
            return jnp.where(crossed, _heights(model, t, y), 0)

        return MaskedCall(heights, model, self._is_live), crossed

    def push(self, dot: Moment, p_dot: Varied) -> Scalar:
        """A factor on the tangent: one, or NaN. The same holds for its own tangents."""
        one = jnp.ones_like(self.row.t)

        def factor() -> Scalar:
            call, crossed = self._crossed()
            zeros = jnp.zeros_like(crossed, one.dtype)
            moves = (call.push(self._end, dot, p_dot, zeros) != 0).any(axis=-1)
            return jnp.where(moves, jnp.nan, 1) * self._for_higher_orders(call, zeros)

        return branch(self._is_live, factor, one)

    def pull(self, lam: Vector, varied: Varied) -> tuple[Scalar, Moment, Varied]:
        """A factor on `λ` for higher orders, and what to add to the cotangents: zero, or NaN."""
        one = jnp.ones_like(self.row.t)

        def lost() -> tuple[Scalar, Moment, Varied]:
            call, crossed = self._crossed()
            zeros = jnp.zeros_like(crossed, one.dtype)
            bar = jnp.where(masked(lam.max_norm() != 0, crossed), jnp.nan, zeros)
            return self._for_higher_orders(call, zeros), *call.pull(self._end, bar, varied)

        nothing = functools.partial(zeros_like, (self._end, varied))
        return jax.lax.cond(anyone(self._is_live), lost, lambda: (one, *nothing()))

    def _for_higher_orders(self, call: MaskedCall, zeros: Heights) -> Scalar:
        if not self.problem.plan.differentiable:
            return jnp.ones_like(self.row.t)
        return _unless_moved(call.value(self._end, zeros))
