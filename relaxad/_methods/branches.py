"""Whether a step has jumped to another root of a DAE's constraints.

Where two branches pass close to each other, a long step follows the straight line from one to the
other, and no error estimate sees that. But between two roots, the constraints' matrix becomes
singular or the constraints have a pole. Either leaves a change of sign.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._backends.constructs.members import anyone
from .._core import roundoff
from .._core.model import Model, Time
from .._core.vector import Flag, Scalar, Vector, masked, with_uneven_signs, zeros_like
from .._linear.stage_matrix import Coupling, Point, StageMatrix
from .._linear.system import LinearSolver, StageSystem

MOST_POWERS = 16
MOST_ZEROS = 8
"""The zeros of divisors that are examined in one step."""
SPACING = 1.7
"""The ratio of the distances from which a pole is seen. Roundoff has no such pattern."""
AGREEMENT = 0.05
"""Ratios that differ by this share show one eigenvalue or one power, and not chance."""


def constraint_system(model: Model, solver: LinearSolver | None) -> StageSystem:
    """The system of the constraints alone: a stage of length one, whose slope is the move."""
    assert solver is not None
    return StageSystem(Coupling(model, ((1.0,),), holds=True), solver)


def leaves_branch(
    system: StageSystem, time: Callable[[Scalar], Time], start: Vector, end: Vector, active: Flag
) -> Flag:
    """Whether a step has changed to another root. `time` takes the share of the way through it."""
    model, zero = system.coupling.model, jnp.zeros_like(active, start.dtype)
    ends = [Point([time(zero + i)], [y], zero + 1) for i, y in enumerate((start, end))]
    # Where `f` has switched, the equations are others, of either sign.
    switches = _differ(*(model.signs(x.times[0], x.values[0])[1] for x in ends))
    turns = _turns_over(system, ends[0], ends[1], active & ~switches)
    return turns | crosses_pole(model, time, start, end, active & ~turns)


def _differ(first: Vector, second: Vector) -> Flag:
    return first.map(jnp.not_equal, second).any()


class _Power(NamedTuple):
    vector: Vector
    ratios: Vector
    agreed: Vector
    """Whether the last two ratios agreed."""
    found: Flag
    pending: Flag
    number: Int[Array, ""]


def _turns_over(system: StageSystem, start: Point, end: Point, active: Flag) -> Flag:
    """Whether `G₀⁻¹G₁` has a negative eigenvalue, so that a matrix between the two is singular.

    This is the power method on `I - G₀⁻¹G₁`, entry by entry. Unlike a determinant, it needs no
    factors, and sees two constraints that jump together.
    """
    first, last = (StageMatrix(system.coupling, x).action() for x in (start, end))
    factorization, margin = system.factorize(start), roundoff.CLEAN(start.h)

    def power(state: _Power) -> _Power:
        change = masked(state.pending, first(state.vector) - last(state.vector))
        (image,) = system.newton_update(factorization, start, [change], None)
        ratios = image.map(lambda new, old: jnp.where(old == 0, 0, new / old), state.vector)
        agrees = ratios.map(
            lambda new, old: abs(new - old) < AGREEMENT * (new - 1 - margin), state.ratios
        )
        found = state.pending & agrees.map(jnp.logical_and, state.agreed).any()
        pending = state.pending & ~found & ((state.number == 0) | (ratios.peak() > 1))
        image = (1 / (image.peak() + roundoff.smallest(image))) * image
        return _Power(image, ratios, agrees, state.found | found, pending, state.number + 1)

    sizes = abs(start.values[0]) + abs(end.values[0])
    vector = system.coupling.model.algebraic(with_uneven_signs(sizes))
    blank = zeros_like(sizes), sizes.map(lambda x: jnp.zeros_like(x, bool)), jnp.zeros_like(active)
    return jax.lax.while_loop(
        lambda x: anyone(x.pending) & (x.number < MOST_POWERS),
        power,
        _Power(vector, *blank, active, jnp.int32(0)),
    ).found


def crosses_pole(
    model: Model, time: Callable[[Scalar], Time], start: Vector, end: Vector, active: Flag
) -> Flag:
    """Whether a constraint has a pole on the line between two states.

    A divisor then changes its sign. It also does in `x / expm1(x)`, so each zero is looked at.
    """

    def at(share: Scalar) -> tuple[Time, Vector]:
        return time(share), start + share * (end - start)

    def divisors(share: Scalar) -> Vector:
        return model.signs(*at(share))[0]

    def is_pole(share: Scalar) -> Flag:
        """Whether a constraint's jump across this place falls as a power of the distance."""

        def jump(distance: Array) -> Vector:
            right, left = (model.slope(0, *at(share + x)) for x in (distance, -distance))
            return abs(model.algebraic(right - left))

        def falls(jumps: Array) -> Array:
            ratios = jumps[:-1] / jumps[1:]
            return ((ratios > SPACING**0.5) & (abs(ratios / ratios[0] - 1) < AGREEMENT)).all(0)

        distances = (roundoff.SLIVER(start) * SPACING ** np.arange(5)).astype(start.dtype)
        return jax.lax.map(jump, distances).map(falls).any()

    def next_zero(state: tuple[Scalar, Flag, Flag, Array]) -> tuple[Scalar, Flag, Flag, Array]:
        low, found, pending, number = state
        before = divisors(low)

        def halved(_: Array, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (bracket[0] + bracket[1]) / 2
            is_past = _differ(divisors(middle), before)
            return jnp.where(is_past, bracket[0], middle), jnp.where(is_past, middle, bracket[1])

        _, zero = jax.lax.fori_loop(0, jnp.finfo(start.dtype).nmant, halved, (low, one))
        found |= pending & is_pole(zero)
        return zero, found, pending & ~found & _differ(divisors(zero), last), number + 1

    one = jnp.ones_like(active, start.dtype)
    last, never = divisors(one), jnp.zeros_like(active)
    if not last.size:
        return never
    first = 0 * one, never, active & _differ(divisors(0 * one), last), jnp.int32(0)
    return jax.lax.while_loop(lambda x: anyone(x[2]) & (x[3] < MOST_ZEROS), next_zero, first)[1]
