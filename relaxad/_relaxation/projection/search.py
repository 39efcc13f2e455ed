"""Finding the projection of one step: quickly from the laws' values, or else carefully."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core import roundoff
from ..._core.members import anyone
from ..._core.model import Model
from ..._core.pace import Pace
from ..._core.vector import Count, Flag, Vector, select
from ..._methods.stages import Step
from ..._xla.barriers import computed_once
from ..quadrature import is_clean, is_leak
from . import newton
from .basis import orthogonalize, reciprocal
from .descent import descend
from .gauge import Gauge
from .laws import Law, LawFlags, PerLaw, along_laws, gradients_at, production, values_and_gradients
from .spread import Spread

FAINT = 3e-4
"""The least tilt, as `_faint` measures it, at which an exact derivative is about as accurate."""


class Multipliers(NamedTuple):
    """What the derivative rules need. `β = values weights`, which is zero for a law held still."""

    values: PerLaw
    weights: PerLaw
    by_quadrature: LawFlags


class Found(NamedTuple):
    move: Vector
    """`y⁺ - y`."""
    multipliers: Multipliers
    careful: Flag
    """Did it take the careful path? `move` may then hold more than the multipliers give."""
    kept: Flag
    close: Flag
    """May the solve go on, though the laws are not `kept`?"""
    iterations: Count


def find_projection(
    laws: Sequence[Law],
    model: Model,
    step: Step,
    active: Flag,
    pace: Pace,
    gain: PerLaw | None = None,
) -> tuple[Found, Flag, Flag]:
    """Also returns whether the laws are finite, and whether `f` changes a conserved one.

    At a quick pace, `careful` only says who needs the careful path. The laws change by `gain`, or
    else by what the step produces.
    """
    model, step, gain = jax.lax.stop_gradient((model, step, gain))
    spread, h = Spread.of(step), step.stages.h
    values, gradients = computed_once(values_and_gradients(model, step.end))
    gauge = Gauge.of(laws, model, step, production(laws, model, step, gain), values, gradients)
    finite = jnp.isfinite(values + gauge.magnitude + gauge.production).all(axis=0)
    leaks = _leaks(laws, gauge, step) if gain is None else jnp.zeros_like(active)
    active &= finite & ~leaks

    weights = jnp.abs(h) * reciprocal(gauge.motion)
    directions = computed_once(spread.times(weights * gradients))
    squares = (weights * gradients).dot(directions)
    # How much a move by the spread can change a law. Where that is mostly roundoff,
    # so is the derivative of the direction.
    reach = jnp.sqrt(directions.size * squares) * gauge.motion
    resolved = is_clean(reach, gauge.scale) & ~_faint(reach, gradients)
    basis = orthogonalize(weights * gradients, directions, jnp.where(resolved, squares, 0), pace)
    frame = newton.Frame(step.d, h, weights, directions, basis, gauge, gauge.harmless)

    # A nearly dependent law could drift by less than the noise of its values in every step.
    clear_cut = basis.distinct | (basis.squares <= roundoff.REDUNDANT(h) ** 2 * squares)
    clear_cut &= ~gauge.steepens(step.d, gauge.start_gradients)
    ordinary = (gauge.inert | (resolved & gauge.values_suffice & clear_cut)).all(axis=0)
    quick = newton.update(frame, newton.start(frame, active & ordinary), gauge.given(values))
    quick = newton.iterate(frame, quick, gauge.from_values, pace)
    done = quick.converged & quick.others_met
    never = jnp.zeros_like(done)
    found = Found(*_result(frame, quick, done), never, done, never, quick.iterations)
    remaining = active & ~done
    if pace is not Pace.CAREFUL:
        return found._replace(careful=remaining), finite, leaks
    found = jax.lax.cond(
        anyone(remaining), lambda: _carefully(frame, step, found, remaining), lambda: found
    )
    return found, finite, leaks


def _result(frame: newton.Frame, end: newton.Iterate, usable: Flag) -> tuple[Vector, Multipliers]:
    followed = frame.basis.distinct & usable
    values = jnp.where(followed, end.multipliers, 0)
    weights = jnp.where(followed, frame.weights, 0)
    move = select(usable, frame.move(values), frame.d)
    return move, Multipliers(values, weights, followed & end.by_quadrature)


def _carefully(frame: newton.Frame, step: Step, quick: Found, active: Flag) -> Found:
    gauge = frame.gauge
    frame = frame._replace(tolerated=gauge.tolerated)
    midway = abs(gradients_at(gauge.model, gauge.y + 0.5 * step.d)) + abs(gauge.start_gradients)
    singular = (gauge.steepens(step.d, midway) & gauge.values_suffice).any(axis=0)
    first = newton.start(frame, active & ~singular)
    end = newton.iterate(frame, first, lambda move: gauge.carefully(move)[0], Pace.CAREFUL)
    move, multipliers = _result(frame, end, end.converged)
    move, kept, close, iterations = descend(gauge, step, move, active & end.stable)
    met = kept | close
    multipliers = jax.tree.map(
        lambda new, old: jnp.where(active & met, new, old), multipliers, quick.multipliers
    )
    return Found(
        move=select(active & met, move, quick.move),
        multipliers=multipliers,
        careful=active,
        kept=quick.kept | kept,
        close=close | gauge.leaves_rest,
        iterations=quick.iterations + end.iterations + iterations,
    )


def _leaks(laws: Sequence[Law], gauge: Gauge, step: Step) -> Flag:
    stages, declared = step.stages, [law.conserved for law in laws for _ in range(law.size)]
    if not any(declared):
        return jnp.zeros_like(stages.converged)
    first = gauge.start_gradients
    if stages.offset(0) is not None:
        first = gradients_at(gauge.model, stages.values[0])
    leaks = is_leak(stages.h * first.dot(stages.slope(0)), gauge.magnitude, gauge.motion)
    return (leaks & along_laws(declared, gauge.motion)).any(axis=0)


def _faint(reach: PerLaw, gradients: Vector) -> LawFlags:
    """The laws that are steepest in entries that barely move, compared with another law's.

    An orbit tilted by `δ` has two such components of angular momentum. Their correction is as large
    as any other and turns with the tilt, so its exact derivative errs by the local error over `δ`.
    """
    if len(reach) == 1:
        return jnp.zeros_like(reach, bool)
    movement = reach * reciprocal(gradients.max_norm())
    # Roundoff is magnified by the tilt too.
    return movement < max(FAINT, roundoff.CLEAN(reach)) * movement.max(axis=0)
