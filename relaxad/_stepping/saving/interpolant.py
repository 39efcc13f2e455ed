"""The state within an adaptive step: its continuous extension, moved onto the laws.

A law is interpolated as one more entry of the state would be, so it stays constant if `f`
conserves it. JAX differentiates all of this.
"""

import dataclasses
import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._backends.constructs.control_flow import branch
from ..._core.model import Model
from ..._core.vector import (
    Flag,
    Moment,
    Scalar,
    Vector,
    add,
    combine,
    scaled,
    select,
    with_value,
    zeros_like,
)
from ..._methods.constraints import consistent
from ..._methods.stages import Stages, Step
from ..._methods.tableau import Schedule
from ..._relaxation.correction import Leaks
from ..._relaxation.level import Landed, Level, level_of, onto_level, shifted
from ..._relaxation.projection.laws import gradients_at, values_at
from ..._relaxation.projection.partials import implied_move
from ..._relaxation.projection.projector import Projector
from ..._relaxation.projection.search import find_projection
from ..plan import Plan


def per_span(span: Scalar, dropped: Flag | bool = False) -> Scalar:
    """`1 / span`, or zero for a step of no length and where it is `dropped`."""
    is_zero = (span == 0) | dropped
    return jnp.where(is_zero, 0, 1 / jnp.where(is_zero, 1, span))


class Knots(NamedTuple):
    """What an extension is made of, or the tangents or cotangents of that."""

    start: Moment
    end: Moment
    """After the correction, and before any action."""
    values: list[Vector]
    slopes: list[Vector]

    @classmethod
    def of(cls, stages: Stages, t: Scalar, end: Moment) -> "Knots":
        slopes = list(map(stages.slope, range(len(stages.values))))
        return cls(Moment(t, stages.y), end, stages.values, slopes)

    @property
    def span(self) -> Scalar:
        return self.end.t - self.start.t


class Polynomial(NamedTuple):
    slope: Vector
    """`Σ b_i F_i`."""
    bends: list[Vector]
    gap: Vector | None
    """What a correction has added to the step."""

    @classmethod
    def of(
        cls, schedule: Schedule, slopes: list[Vector], span: Scalar, change: Vector | None
    ) -> "Polynomial":
        """With no `slopes`, all of the `change` is a gap."""
        zero = zeros_like(change or slopes[0])
        rows = (schedule.b, *schedule.bends[: None if slopes else 1])
        slope, *bends = (combine(row, slopes) or zero for row in rows)
        return cls(slope, bends, None if change is None else change - span * slope)

    def mean(self, theta: Scalar) -> Vector:
        """The slope from the start to `θ`, without the gap."""
        x = 2 * theta - 1
        bend = functools.reduce(lambda higher, term: term + x * higher, reversed(self.bends))
        return self.slope + (1 - theta) * bend

    def rate(self, theta: Scalar) -> Vector:
        """The slope at `θ`, without the gap."""
        x, (*lower, bend), turn = 2 * theta - 1, self.bends, None
        for term in reversed(lower):
            turn, bend = add(bend, scaled(x, turn)), term + x * bend
        return add(self.slope - x * bend, scaled(2 * theta * (1 - theta), turn))

    def change(self, elapsed: Scalar, theta: Scalar) -> Vector:
        # The gap's share is flat at both ends. Over a tiny step, its slope would be noise.
        return add(elapsed * self.mean(theta), scaled(theta**2 * (3 - 2 * theta), self.gap))


_Known: TypeAlias = tuple[Flag | None, Scalar | None]
"""Whether the step was projected, and the save's shift if it has been found before."""


def _rates(plan: Plan, model: Model, knots: Knots, leaks: Leaks | None) -> list[Array]:
    """`∇η·f` at each stage, with the laws last. `Conserved` laws need it only where they leak."""

    def rates() -> list[Array]:
        places = zip(knots.values, knots.slopes, strict=True)
        return [jnp.moveaxis(gradients_at(model, y).dot(slope), 0, -1) for y, slope in places]

    if not plan.correction.conserves:
        return rates()
    if leaks is None:
        return []
    zeros = [jnp.zeros_like(leaks, knots.start.y.dtype)] * len(knots.values)
    return branch(leaks, lambda: [jnp.where(leaks, x, 0) for x in rates()], zeros)


class _OneLaw(NamedTuple):
    course: Polynomial
    level: Level

    @classmethod
    def of(
        cls, plan: Plan, model: Model, knots: Knots, slope: Vector, leaks: Leaks | None
    ) -> "_OneLaw":
        rates = [x[..., 0] for x in _rates(plan, model, knots, leaks)]
        outer = [plan.schedule.stage_nearest(c) for c in (0, 1)]
        turning = [knots.slopes[i] - slope for i in outer], [rates[i] for i in outer if rates]
        level, change = level_of(model, (knots.start.y, knots.end.y), knots.span, *turning)
        change, *rates = (Vector((x,), (0,)) for x in (change, *rates))
        return cls(Polynomial.of(plan.schedule, rates, knots.span, change), level)

    def onto(self, plan: Plan, model: Model, step: Step, gain: Vector, known: _Known) -> Landed:
        projected, shift = known
        given = model, step.end, self.level, gain.leaves[0], plan.correction.by_entry(projected)
        return onto_level(*given) if shift is None else shifted(*given, shift)


class _SeveralLaws(NamedTuple):
    course: Polynomial
    slopes: list[Vector]

    @classmethod
    def of(
        cls, plan: Plan, model: Model, knots: Knots, slope: Vector, leaks: Leaks | None
    ) -> "_SeveralLaws":
        change = jnp.moveaxis(
            values_at(model, knots.end.y) - values_at(model, knots.start.y), 0, -1
        )
        change, *rates = (Vector((x,), (1,)) for x in (change, *_rates(plan, model, knots, leaks)))
        return cls(Polynomial.of(plan.schedule, rates, knots.span, change), knots.slopes)

    def onto(self, plan: Plan, model: Model, step: Step, gain: Vector, known: _Known) -> Landed:
        assert isinstance(plan.correction, Projector)
        laws, wanted = plan.correction.laws, jnp.moveaxis(gain.leaves[0], -1, 0)
        step = step._replace(stages=dataclasses.replace(step.stages, parts=[self.slopes]))
        found = find_projection(laws, model, step, step.stages.converged, wanted)[0]
        move = implied_move(model, step, found.move, found.multipliers, wanted)[0]
        return Landed(step.stages.y + move, found.kept | found.close, None)


class Interpolant(NamedTuple):
    start: Moment
    end: Moment
    per_span: Scalar
    state: Polynomial
    laws: _OneLaw | _SeveralLaws | None

    @classmethod
    def of(
        cls, plan: Plan, model: Model, knots: Knots, leaks: Leaks | None = None
    ) -> "Interpolant":
        span, has_laws = knots.span, bool(model.functions.laws)
        change = knots.end.y - knots.start.y if has_laws else None
        state = Polynomial.of(plan.schedule, knots.slopes, span, change)
        kind = _SeveralLaws if plan.correction.has_several_laws else _OneLaw
        laws = kind.of(plan, model, knots, state.slope, leaks) if has_laws else None
        return cls(knots.start, knots.end, per_span(span), state, laws)

    def plainly(self, t: Scalar) -> tuple[Vector, Vector]:
        """The extension of the step before its correction, and its slope."""
        elapsed = t - self.start.t
        theta = elapsed * self.per_span
        return self.start.y + elapsed * self.state.mean(theta), self.state.rate(theta)

    def at(
        self,
        plan: Plan,
        model: Model,
        t: Scalar,
        projected: Flag | None,
        shift: Scalar | None = None,
    ) -> Landed:
        """The state on the laws, or on a DAE's constraints. A known `shift` spares the search."""
        elapsed, at_end = t - self.start.t, t == self.end.t
        theta, inside = elapsed * self.per_span, (elapsed != 0) & ~at_end
        move = self.state.change(elapsed, theta)
        y, kept = self.start.y + move, jnp.ones_like(inside)
        if self.laws is not None:  # As if a step had ended there.
            h = elapsed.astype(y.dtype)
            stages = Stages(plan.schedule, self.start.y, h, [], [], [], [], inside)
            gain = self.laws.course.change(elapsed, theta)
            step = Step(stages, self.state.mean(theta), move)
            y, kept, shift = self.laws.onto(plan, model, step, gain, (projected, shift))
            kept |= ~inside | plan.correction.may_skip
        if model.is_dae:
            start, end = jax.lax.stop_gradient((self.start.t, self.end.t))
            window = plan.jumps.window_between(start, start, end)
            y = consistent(model, plan.linear_solver, window.clip(t), y, kept)
            kept = y.is_finite()
        # At the end it is the step's own state, to the last bit.
        exact = select(at_end, jax.lax.stop_gradient(self.end.y), y)
        return Landed(with_value(exact, y), kept, shift)
