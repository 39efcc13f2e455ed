"""Moving an interpolated state onto the level that its law should have there.

That level is interpolated as the state is, so it is constant if `f` conserves the law. The more `f`
changes it, the less is corrected, because a direction across the level sets may then be lacking.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core import roundoff
from .._core.implicit_function import implicit_function
from .._core.vector import Count, Flag, Scalar, Vector, add, masked, select
from .._relaxation.gamma.line import granularity
from .._relaxation.gamma.partials import divide
from .polynomial import Curve, weights
from .system import System

MAX_ITERATIONS = 16


class Course(NamedTuple):
    """The law along one step."""

    start: Scalar
    end: Scalar
    rates: list[Scalar]
    """`∇η·f` at the curve's samples. A `Conserved` law has none."""

    @classmethod
    def of(
        cls, system: System, samples: Sequence[tuple[Vector, Vector]], conserved: bool
    ) -> "Course":
        rates = [] if conserved else [system.gradient(y).dot(slope) for y, slope in samples]
        return cls(system.entropy(samples[0][0]), system.entropy(samples[1][0]), rates)

    def at(self, elapsed: Scalar, theta: Scalar, samples: int) -> Scalar:
        shares, change = weights(theta, samples), self.end - self.start
        gained = sum(w * rate for w, rate in zip(shares, self.rates, strict=False))
        return self.start + (theta * (1 - sum(shares)) * change + elapsed * gained).astype(
            change.dtype
        )


class _Equation(NamedTuple):
    """`η(y + β direction) + β give = level`."""

    system: System
    y: Vector
    direction: Vector
    give: Scalar
    level: Scalar
    active: Flag


def _residual(beta: Scalar, given: _Equation) -> Scalar:
    system, y, direction, give, level, _ = given
    return system.entropy(y + beta * direction) - level + beta * give


def _solve(beta: Scalar, given: _Equation, rhs: Scalar) -> Scalar:
    system, y, direction, give, _, active = given
    return divide(rhs, system.gradient(y + beta * direction).dot(direction) + give, active)


def onto_level(
    system: System, curve: Curve, course: Course, y: Vector, level: Scalar, by_entry: bool
) -> tuple[Vector, Flag]:
    """The corrected state, and whether it keeps the law.

    It moves along the curve's bends, which keeps every linear invariant as RRK does, or `by_entry`
    as projection does.
    """
    frozen, start = jax.lax.stop_gradient((system, y))
    value, gradient = frozen.entropy_and_gradient(start)
    magnitude = abs(value) + abs(gradient).dot(abs(start))
    grain = jnp.stack([granularity(x) for x in jax.lax.stop_gradient((value, *course[:2]))]).min(0)
    noise = roundoff.EPS(y) * magnitude + jnp.where(jnp.isfinite(grain), grain, 0)
    noise = roundoff.RESIDUAL_NOISE.factor * noise + roundoff.underflow(y)
    gap = value - jax.lax.stop_gradient(level)

    def across(gradient: Vector, bends: list[Vector], rates: list[Scalar]) -> tuple[Vector, Scalar]:
        parts = (x.times(x.times(gradient)) if by_entry else x.dot(gradient) * x for x in bends)
        return add(*parts), sum((rate**2 for rate in rates), jnp.zeros_like(gap))

    # In this unit nothing is squared out of the range of float32.
    bends, rates, span = jax.lax.stop_gradient((curve.bends, course.rates, abs(curve.span)))
    unit = abs(gradient).dot(add(*map(abs, bends))) + sum(map(abs, rates))
    per_unit = jnp.where(unit > roundoff.underflow(y), 1 / unit, 0)
    direction, give = across(per_unit * gradient, bends, [per_unit * rate for rate in rates])
    slope = (per_unit * gradient).dot(direction) + give
    # No correction may exceed what the bends themselves do to the state.
    active = (abs(gap) > noise) & (abs(gap) <= span * unit * jnp.sqrt(y.size * slope))

    # What is not corrected must not reach a derivative, where the law may have none.
    safe = select(active, y, jax.lax.stop_gradient(curve.start.y))
    scaled = [per_unit * rate for rate in course.rates]
    direction, give = across(per_unit * system.gradient(safe), curve.bends, scaled)
    equation = _Equation(system, safe, masked(active, direction), unit * give, level, active)
    first = -divide(gap, unit * slope, active)
    beta, left = _newton(jax.lax.stop_gradient(equation), first, noise)
    beta = implicit_function(_residual, _solve, beta, equation)
    kept = abs(jnp.where(active, left, gap)) <= roundoff.HARMLESS.factor * noise
    return y + masked(active, beta * equation.direction), kept


def _newton(equation: _Equation, beta: Scalar, noise: Scalar) -> tuple[Scalar, Scalar]:
    """The root, and what is left of the residual."""

    def pending(state: tuple[Scalar, Scalar, Count]) -> Flag:
        return equation.active & (abs(state[1]) > noise) & (state[2] < MAX_ITERATIONS)

    def improve(state: tuple[Scalar, Scalar, Count]) -> tuple[Scalar, Scalar, Count]:
        beta, left, iterations = state
        beta -= masked(pending(state), _solve(beta, equation, left))
        return beta, _residual(beta, equation), iterations + 1

    start = beta, _residual(beta, equation), jnp.int32(0)
    return jax.lax.while_loop(lambda state: pending(state).any(), improve, start)[:2]
