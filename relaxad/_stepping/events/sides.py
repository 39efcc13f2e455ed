"""Letting a step see `f` from its own side of each condition's zero, where `f` may switch.

A stage that lies on the zero or beyond it gets the `f` that would have been: a straight line
through two samples from the near side. If `f` does not jump there, it gets `f` itself.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp

from ..._core import roundoff
from ..._core.model import Extrapolated, Guarded, Model, Time
from ..._core.vector import Flag, Moment, Scalar, Vector, masked, select, sum_of
from ..._lowering.control_flow import branch
from ..._methods.times import Window
from ..operands import Sides
from .conditions import EventFlags, PerEvent, values_at, with_gradient

OVERSHOOT = 1.5
"""A Newton step that is so much longer gets back across a surface that curves."""
JUMP = 4
"""`f` jumps if it misses the line by this many times its change between the samples."""


def guard(sides: Sides | None, window: Window, t: Time) -> Time:
    return t if sides is None else _Sided(t, sides, window.earliest, window.latest)


def sides_between(model: Model, start: Moment, end: Moment) -> Sides:
    """The sides of a step that has been taken, for dense output."""
    model, start, end = jax.lax.stop_gradient((model, start, end))
    h, middle = end.t - start.t, jax.tree.map(lambda a, b: (a + b) / 2, start, end)
    bulge = (h / 8) * (model.velocity(*start) - model.velocity(*end))
    straight, curved = (values_at(model, Moment(middle.t, y)) for y in (middle.y, middle.y + bulge))
    # A step from one zero to the next shows its side only by its curve.
    inside = jnp.where(
        abs(straight) <= roundoff.CONTINUOUS(start.y) * abs(curved), curved, straight
    )
    widths, signs = roundoff.CLEAN(start.y) * abs(inside), jnp.sign(inside)
    stays = jnp.minimum(*(signs * values_at(model, x) for x in (start, end))) >= -widths
    return Sides.of(signs, widths, stays)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Sided(Guarded):
    sides: Sides
    earliest: Scalar
    latest: Scalar

    def slope(self, model: Model, part: int, y: Vector) -> Vector:
        if not isinstance(self.t, Extrapolated):
            return self._slope(model, part, y)
        samples = tuple(replace(self, t=t) for t in self.t.samples)
        return model.slope(part, replace(self.t, samples=samples), y)

    @jax.jit(static_argnums=2)  # Traced once for all stages.
    def _slope(self, model: Model, part: int, y: Vector) -> Vector:
        at, (_, above, below) = Moment(self.t, y), self.sides  # pyright: ignore[reportArgumentType]
        direct, heights = model.slope(part, *at), self._heights(model, at)
        near = (heights < above) & (heights > -below)
        return branch(
            near.any(axis=-1), lambda: self._from_own_side(model, part, at, near, direct), direct
        )

    def _heights(self, model: Model, at: Moment) -> PerEvent:
        return self.sides.signs * values_at(model, at)

    def _from_own_side(
        self, model: Model, part: int, at: Moment, near: EventFlags, direct: Vector
    ) -> Vector:
        # To the order of the line's own error, the result does not depend on the shift.
        shift = self._shift(*jax.lax.stop_gradient((model, at)), near)
        window = Window(self.earliest, self.latest, is_strict=True)

        def sample(k: float) -> tuple[Vector, Flag]:
            place = Moment(window.clip(at.t + k * shift.t), at.y + k * shift.y)
            return model.slope(part, *place), (~near | (self._heights(model, place) > 0)).all(-1)

        (first, is_back), (second, stays_back) = sample(1.0), sample(2.0)
        line = first + (first - second)
        usual = JUMP * abs(first - second) + roundoff.HARMLESS(line) * abs(first)
        jumps = (abs(direct - line) - usual).map(lambda x: jnp.maximum(x, 0)).max_norm() > 0
        return select(is_back & stays_back & jumps, line, direct)

    def _shift(self, model: Model, at: Moment, near: EventFlags) -> Moment:
        """Back across each zero that is `near`: in the state, unless time matters more to it."""
        (signs, above, _), length = jax.lax.stop_gradient((self.sides, self.latest - self.earliest))

        def one(i: int) -> Moment:
            value, (per_time, gradient) = with_gradient(model, *at, event=i)
            in_time, in_state = abs(per_time * at.t), abs(gradient).dot(abs(at.y))
            noise = roundoff.ON_SURFACE(at.t) * in_time + roundoff.ON_SURFACE(at.y) * in_state
            change = OVERSHOOT * (signs[..., i] * (above[..., i] + noise) - value)
            unit = (1 / gradient.max_norm()) * gradient
            by_time = Moment(change / per_time, 0.0 * at.y)
            by_state = Moment(0 * at.t, (change / unit.dot(gradient)) * unit)
            shift = select(abs(per_time) * length > in_state, by_time, by_state)
            return masked(near[..., i] & jnp.isfinite(shift.t) & shift.y.is_finite(), shift)

        return sum_of(*(one(i) for i, own in enumerate(model.functions.conditions) if own))
