"""The state within a step: the value of its polynomial, moved onto the laws.

A law is interpolated as one more entry of the state would be, so it stays constant if `f`
conserves it. JAX differentiates all of this.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backends.constructs.control_flow import branch
from .._core.model import Model
from .._core.vector import (
    Flag,
    Moment,
    Scalar,
    Vector,
    masked,
    select,
    with_value,
)
from .._methods.constraints import consistent
from .._methods.stages import Stages, Step
from .._methods.times import Window
from .._relaxation.correction import Leaks
from .._relaxation.leaks import leaks_at
from .._relaxation.level import Landed, Level, level_of, onto_level, shifted
from .._relaxation.projection.laws import gradients_at, values_at
from .._relaxation.projection.partials import implied_move
from .._relaxation.projection.projector import Projector
from .._relaxation.projection.search import find_projection
from .._stepping.plan import Plan
from .polynomial import Polynomial, Samples, fit, per_span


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
    """How one scalar law changes along a step, and the way onto its level."""

    course: Polynomial
    level: Level

    @classmethod
    def of(
        cls, plan: Plan, model: Model, knots: Knots, slope: Vector, leaks: Leaks | None
    ) -> "_OneLaw":
        rates = [x[..., 0] for x in _rates(plan, model, knots, leaks)]
        outer = [plan.method.stage_nearest(c) for c in (0, 1)]
        turning = [knots.slopes[i] - slope for i in outer], [rates[i] for i in outer if rates]
        level, change = level_of(model, (knots.start.y, knots.end.y), knots.span, *turning)
        change, *rates = (Vector((x,), (0,)) for x in (change, *rates))
        return cls(Polynomial.of(plan.method, rates, knots.span, change), level)

    @classmethod
    def through(
        cls,
        plan: Plan,
        model: Model,
        window: Window,
        ends: tuple[Moment, Moment],
        mean: Vector,
        samples: Samples,
    ) -> "_OneLaw":
        """The law along a polynomial that is fitted through `samples`, with this `mean` slope."""

        def each_rate() -> list[Scalar]:
            return [model.gradient(y).dot(slope) for y, slope in samples]

        (start, end), leaks = ends, None
        span, rates = end.t - start.t, [] if plan.correction.conserves else each_rate()
        if model.nearby:
            at_ends = (leaks_at(model, window.clip(t), y, span)[..., 0] for t, y in ends)
            leaks, zero = jnp.logical_or(*at_ends), jnp.zeros_like(span, start.y.dtype)
            rates = branch(leaks, lambda: masked(leaks, each_rate()), [zero] * len(samples))
        turning = [slope - mean for _, slope in samples[:2]], rates[:2]
        level, change = level_of(model, (start.y, end.y), span, *turning)
        gain, *slopes = (Vector((x,), (0,)) for x in (change, *rates))
        gain = per_span(span) * gain
        # A conserved law changes by roundoff, which a straight line follows well enough.
        slopes = slopes if leaks is None else [select(leaks, x, gain) for x in slopes]
        return cls(Polynomial.through(gain, slopes or [gain] * 2), level)

    def onto(self, plan: Plan, model: Model, at: "Uncorrected", known: _Known) -> Landed:
        assert at.gain is not None
        projected, shift = known
        given = model, at.y, self.level, at.gain.leaves[0], plan.correction.by_entry(projected)
        return onto_level(*given) if shift is None else shifted(*given, shift)


class _SeveralLaws(NamedTuple):
    """How several laws change along a step, and the slopes that a projection needs."""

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
        return cls(Polynomial.of(plan.method, rates, knots.span, change), knots.slopes)

    def onto(self, plan: Plan, model: Model, at: "Uncorrected", known: _Known) -> Landed:
        assert isinstance(plan.correction, Projector) and at.gain is not None
        laws, wanted = plan.correction.laws, jnp.moveaxis(at.gain.leaves[0], -1, 0)
        (t, y), inside = at.start, (at.t != at.start.t) & (at.t != at.end)
        # It is projected as if a step had ended there.
        h = (at.t - t).astype(y.dtype)
        step = Step(Stages(plan.method, y, h, [], [], [], [self.slopes], inside), at.mean, at.move)
        found = find_projection(laws, model, step, inside, wanted)[0]
        move = implied_move(model, step, found.move, found.multipliers, wanted)[0]
        return Landed(y + move, found.kept | found.close, None)


class Uncorrected(NamedTuple):
    """A state on a step's polynomial, with all that it takes to move it onto the laws."""

    t: Scalar
    y: Vector
    start: Moment
    mean: Vector
    """The slope from the step's start."""
    move: Vector
    gain: Vector | None
    """What the laws should have gained since then."""
    end: Scalar
    laws: _OneLaw | _SeveralLaws | None

    def corrected(
        self, plan: Plan, model: Model, projected: Flag | None, shift: Scalar | None = None
    ) -> Landed:
        """The state on the laws, or on a DAE's constraints. A known `shift` spares the search."""
        y, kept, at_end = self.y, jnp.ones_like(self.t, bool), self.t == self.end
        if self.laws is not None:
            y, kept, shift = self.laws.onto(plan, model, self, (projected, shift))
            kept |= (self.t == self.start.t) | at_end | plan.correction.may_skip
        if model.is_dae:
            start, end = jax.lax.stop_gradient((self.start.t, self.end))
            window = plan.jumps.window_between(start, start, end)
            y = consistent(model, plan.linear_solver, window.clip(self.t), y, kept)
            kept = y.is_finite()
        if y is not self.y:
            y = with_value(select(at_end, jax.lax.stop_gradient(self.y), y), y)
        return Landed(y, kept, shift)


class Interpolant(NamedTuple):
    """The states within one step: a polynomial, and how to move its values onto the laws."""

    start: Moment
    end: Moment
    per_span: Scalar
    state: Polynomial
    laws: _OneLaw | _SeveralLaws | None

    @classmethod
    def of(
        cls, plan: Plan, model: Model, knots: Knots, leaks: Leaks | None = None
    ) -> "Interpolant":
        """The interpolant of an adaptive step, from its stages."""
        span, has_laws = knots.span, bool(model.functions.laws)
        change = knots.end.y - knots.start.y if has_laws else None
        state = Polynomial.of(plan.method, knots.slopes, span, change)
        kind = _SeveralLaws if plan.correction.has_several_laws else _OneLaw
        laws = kind.of(plan, model, knots, state.slope, leaks) if has_laws else None
        return cls(knots.start, knots.end, per_span(span), state, laws)

    @classmethod
    def through(
        cls, plan: Plan, model: Model, window: Window, ends: tuple[Moment, Moment], short: Flag
    ) -> "Interpolant":
        """The interpolant of a fixed explicit step with at most one law, from its ends."""

        def slope(t: Scalar, y: Vector) -> Vector:
            return model.velocity(window.clip(t), y)

        # A local error of the method's global order keeps that order.
        state, samples = fit(slope, *ends, short, max(plan.method.order - 1, 3))
        given = plan, model, window, ends, state.slope, samples
        laws = _OneLaw.through(*given) if model.functions.laws else None
        return cls(*ends, per_span(ends[1].t - ends[0].t), state, laws)

    def plainly(self, t: Scalar) -> tuple[Vector, Vector]:
        """The extension of the step before its correction, and its slope."""
        elapsed = t - self.start.t
        theta = elapsed * self.per_span
        return self.start.y + elapsed * self.state.mean(theta), self.state.rate(theta)

    def at(self, t: Scalar) -> Uncorrected:
        """The polynomial's state at a time."""
        elapsed, at_end = t - self.start.t, t == self.end.t
        theta = elapsed * self.per_span
        move = self.state.change(elapsed, theta)
        # At the end it is the step's own state, to the last bit.
        y = self.start.y + move
        y = with_value(select(at_end, jax.lax.stop_gradient(self.end.y), y), y)
        gain = None if self.laws is None else self.laws.course.change(elapsed, theta)
        part = self.start, self.state.mean(theta), move, gain
        return Uncorrected(t, y, *part, self.end.t, self.laws)
