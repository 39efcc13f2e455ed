"""When Newton's method has converged. Each entry is judged in its own scale, whatever the units.

Mostly an entry's own size will do. But one near zero inherits the roundoff of all that it is
computed from, as a speed at rest does that of the forces. So move the state, and the terms inside
`f`, by their own sizes with uneven signs, and see how far each entry follows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._backends.constructs.control_flow import update_if
from .._backends.constructs.members import anyone
from .._backends.constructs.sequences import each_in_turn
from .._core import roundoff
from .._core.vector import (
    Count,
    Flag,
    Scalar,
    Vector,
    joined,
    masked,
    select,
    with_uneven_signs,
    zeros_like,
)
from .._linear.iterative import SMALLEST_SHARE
from .._linear.stage_matrix import Point, StageMatrix, split
from .._linear.system import Factorization, StageSystem

MOST_PROBES = 6
"""The most patterns of signs that are tried. One nearly cancels in a few entries of a hundred, and
three in hardly any."""


class Scales(NamedTuple):
    """The roundoff scales of a block's stages. They are zero until they are needed."""

    values: Vector
    """How far each entry of the stages moves when all are moved by their own sizes."""
    terms: Vector
    """The size of the terms of each equation, times `h`."""

    @classmethod
    def blank(cls, stages: list[Vector]) -> "Scales":
        return cls(*[zeros_like(joined(stages))] * 2)

    def probed(
        self,
        system: StageSystem,
        factorization: Factorization,
        point: Point,
        pattern: Count,
        needs_values: Flag,
    ) -> "Scales":
        """Raise the scales to what one more `pattern` of signs shows, since any one may cancel.

        A member learns its `values` if it needs them, and else its `terms`.
        """
        coupling, h, model = system.coupling, point.h, system.coupling.model
        sizes = abs(joined(point.values)) + masked(~needs_values, self.values)
        moves = split(with_uneven_signs(sizes, pattern), len(point.values))
        # The values follow the start of the stage. Old factors could magnify a product with `J`.
        stages = point.times, point.values, masked(~needs_values, moves)
        terms = each_in_turn(lambda *x: coupling.weighed(h, h * model.jitter(*x, pattern)), *stages)

        def with_values(values: Vector) -> Vector:
            rhs = [model.differential(move) + x for move, x in zip(moves, terms, strict=True)]
            found = system.newton_update(factorization, point, masked(needs_values, rhs), None)
            return _larger(values, joined(found))

        values = update_if(anyone(needs_values), with_values, self.values)
        return Scales(values, _larger(self.terms, masked(~needs_values, joined(terms))))


def _larger(old: Vector, new: Vector) -> Vector:
    """The larger of two scales. One that is not finite is ignored, or anything would pass."""
    return old.map(lambda x, y: jnp.where((y > x) & (y < jnp.inf), y, x), abs(new))


class Update(NamedTuple):
    """One update of Newton's method, and what came before it."""

    point: Point
    known: list[Vector]
    change: Vector
    """How far it moves each entry of the stages."""
    residual: list[Vector]
    new_residual: list[Vector] | None
    """The residual after it, if the equations are linear. The `point` is then the new one."""
    last_change: Vector
    last_applied: Flag
    number: Count
    is_careful: Flag


class Convergence(NamedTuple):
    """How far Newton's method is from done."""

    relative: Scalar
    """The update's largest entry, each in its own scale."""
    last: Scalar
    """The same for the update before it, in the same scales."""
    settled: Flag
    """Whether further updates would be roundoff."""
    converged: Flag
    excess: Scalar
    """The largest residual, over what roundoff explains."""

    @property
    def stalls(self) -> Flag:
        return ~self.settled & (self.relative >= 0.5 * self.last)


def judge(
    system: StageSystem, factorization: Factorization, update: Update, scales: Scales, active: Flag
) -> tuple[Convergence, Scales, Flag]:
    """Test an update, and probe the scales while roundoff may explain a failure.

    Returns the result, the scales, and which members were probed.
    """

    def with_probe(so_far: tuple) -> tuple:
        old, scales, doubts, probed, number = so_far

        def probe(scales: Scales) -> Scales:
            pattern = number + MOST_PROBES * (update.number % 8)
            new = scales.probed(system, factorization, update.point, pattern, doubts & old.stalls)
            return select(doubts, new, scales)

        scales = update_if(number > 0, probe, scales)
        new, probed = _verdict(system, update, scales), probed | (doubts & (number > 0))
        gains = (number == 0) | (new.relative < old.relative / 2) | (new.excess < old.excess / 2)
        may_be_noise = new.stalls | new.settled | system.solver.is_linear
        return new, scales, doubts & gains & may_be_noise & ~new.converged, probed, number + 1

    zero, never = jnp.zeros_like(update.point.h), jnp.zeros_like(active)
    start = Convergence(zero, zero, never, never, zero), scales, active, never, jnp.int32(0)
    verdict, scales, _, probed, _ = jax.lax.while_loop(
        lambda x: anyone(x[2]) & (x[4] <= MOST_PROBES), with_probe, start
    )
    return verdict, scales, probed


def _verdict(system: StageSystem, update: Update, scales: Scales) -> Convergence:
    size = abs(joined(update.point.values)) + abs(joined(update.known))
    size += update.change + scales.values
    if system.quality == "rough":
        size += (SMALLEST_SHARE * size.peak()) * size.map(jnp.ones_like)
    weights = size.map(lambda x: 1 / (x + roundoff.underflow(x)))
    relative = update.change.times(weights).peak()
    last = jnp.where(update.number > 0, update.last_change.times(weights).peak(), jnp.inf)
    settled = _has_settled(relative, jnp.where(update.last_applied, last, jnp.inf))
    if system.quality == "exact" and not system.solver.is_linear:
        return Convergence(relative, last, settled, settled, jnp.zeros_like(relative))

    # A small update proves nothing if the inverse is wrong. The residual then decides.
    excess = _excess(system, update, size, scales.terms, settled)
    converged = settled & (update.is_careful | (system.quality == "exact"))
    converged |= (excess <= 1) & (settled | system.solver.is_linear)
    return Convergence(relative, last, settled, converged, excess)


def _has_settled(relative: Scalar, last: Scalar) -> Flag:
    """Whether further updates would be roundoff. A stall allows for that of `f` itself."""
    small = relative <= roundoff.STAGE_MAY_STALL(relative)
    stalled = small & (relative >= 0.5 * last)
    # What one more update would show follows from the rate.
    relative *= jnp.where(small & (last > 0) & (last < jnp.inf), relative / last, 1)
    return stalled | (relative <= roundoff.STAGE_SOLVED(relative))


def _excess(
    system: StageSystem, update: Update, size: Vector, terms: Vector, settled: Flag
) -> Scalar:
    """The largest residual, over what roundoff explains."""
    model, h = system.coupling.model, update.point.h
    if model.is_dae:  # A constraint has units of its own.
        sizes_of = StageMatrix(system.coupling, update.point).sizes_of
        size = sizes_of(model.differential, size) + sizes_of(model.algebraic, terms)
    share = jnp.where(settled, roundoff.STAGE_MAY_STALL(size), roundoff.HARMLESS(size))
    allowed = share * size + roundoff.PRODUCT_NOISE(size) * terms
    if system.solver.is_linear:
        first = system.solver.sizes(h * joined(update.residual))
        allowed += masked(update.number == 0, roundoff.KRYLOV_TOLERANCE(size) * first)
    miss = abs(h * joined(update.new_residual or update.residual))
    return miss.map(lambda x, most: x / (most + roundoff.underflow(x)), allowed).peak()
