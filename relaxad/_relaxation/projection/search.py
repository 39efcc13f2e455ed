"""Finding the projection of one step: quickly from the laws' values, or else carefully."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._backends.constructs.control_flow import fall_back
from ..._backends.constructs.values import shared
from ..._core import roundoff
from ..._core.model import Model
from ..._core.vector import Count, Flag, Vector, select
from ..._methods.stages import Step
from ..quadrature import is_clean, is_leak
from . import newton
from .basis import Spread, orthogonalize, reciprocal
from .descent import descend
from .laws import Law, LawFlags, PerLaw, along_laws, gradients_at, production, values_and_gradients
from .residuals import ResidualEvaluator

LEAST_TILT = 3e-4
"""The least movement, against that of other laws, at which a law's correction is differentiated.
See `_faint`."""


class Multipliers(NamedTuple):
    """The multipliers `β = values weights`. They are zero for a law that derivatives hold still."""

    values: PerLaw
    weights: PerLaw
    by_quadrature: LawFlags


class Projection(NamedTuple):
    """The projection of one step."""

    move: Vector
    """`y⁺ - y`."""
    multipliers: Multipliers
    careful: Flag
    """Whether it took the careful path. `move` may then hold more than the multipliers give."""
    kept: Flag
    close: Flag
    """Whether the solve may go on, though the laws are not `kept`."""
    iterations: Count


def find_projection(
    laws: Sequence[Law],
    model: Model,
    step: Step,
    active: Flag,
    gain: PerLaw | None = None,
) -> tuple[Projection, Flag, Flag]:
    """Project the `active` members, so that the laws change by `gain` or by what the step produces.

    Also returns whether the laws are finite, and whether `f` changes a conserved one.
    """
    model, step, gain = jax.lax.stop_gradient((model, step, gain))
    spread, h = Spread.of(step), step.stages.h
    values, gradients = shared(values_and_gradients(model, step.end))
    evaluator = ResidualEvaluator.of(
        laws, model, step, production(laws, model, step, gain), values, gradients
    )
    finite = jnp.isfinite(values + evaluator.magnitude + evaluator.production).all(axis=0)
    leaks = _leaks(laws, evaluator, step) if gain is None else jnp.zeros_like(active)
    active &= finite & ~leaks

    weights = jnp.abs(h) * reciprocal(evaluator.motion)
    directions = shared(spread.times(weights * gradients))
    squares = (weights * gradients).dot(directions)
    # How much a move by the spread can change a law. Where that is mostly roundoff,
    # so is the derivative of the direction.
    reach = jnp.sqrt(directions.size * squares) * evaluator.motion
    resolved = is_clean(reach, evaluator.scale) & ~_faint(reach, gradients)
    basis = orthogonalize(weights * gradients, directions, jnp.where(resolved, squares, 0))
    frame = newton.Frame(step.d, h, weights, directions, basis, evaluator, evaluator.harmless)

    # A nearly dependent law could drift by less than the noise of its values in every step.
    clear_cut = basis.distinct | (basis.squares <= roundoff.REDUNDANT(h) ** 2 * squares)
    clear_cut &= ~evaluator.steepens(step.d, evaluator.start_gradients)
    ordinary = (evaluator.inert | (resolved & evaluator.values_suffice & clear_cut)).all(axis=0)
    quick = newton.update(frame, newton.start(frame, active & ordinary), evaluator.given(values))
    quick = newton.converge(frame, quick, evaluator.from_values)
    done = quick.converged & quick.others_met
    never = jnp.zeros_like(done)
    found = Projection(*_result(frame, quick, done), never, done, never, quick.iterations)
    remaining = active & ~done
    carefully = functools.partial(_carefully, frame, step, found, remaining)
    return fall_back(remaining, carefully, found), finite, leaks


def _result(frame: newton.Frame, end: newton.Iterate, usable: Flag) -> tuple[Vector, Multipliers]:
    followed = frame.basis.distinct & usable
    values = jnp.where(followed, end.multipliers, 0)
    weights = jnp.where(followed, frame.weights, 0)
    move = select(usable, frame.move(values), frame.d)
    return move, Multipliers(values, weights, followed & end.by_quadrature)


def _carefully(frame: newton.Frame, step: Step, quick: Projection, active: Flag) -> Projection:
    evaluator = frame.evaluator
    frame = frame._replace(tolerated=evaluator.tolerated)
    midway = abs(gradients_at(evaluator.model, evaluator.y + 0.5 * step.d)) + abs(
        evaluator.start_gradients
    )
    singular = (evaluator.steepens(step.d, midway) & evaluator.values_suffice).any(axis=0)
    first = newton.start(frame, active & ~singular)
    end = newton.converge(frame, first, lambda move: evaluator.carefully(move)[0])
    move, multipliers = _result(frame, end, end.converged)
    move, kept, close, iterations = descend(evaluator, step, move, active & end.stable)
    met = kept | close
    multipliers = jax.tree.map(
        lambda new, old: jnp.where(active & met, new, old), multipliers, quick.multipliers
    )
    return Projection(
        move=select(active & met, move, quick.move),
        multipliers=multipliers,
        careful=active,
        kept=quick.kept | kept,
        close=close | evaluator.leaves_rest,
        iterations=quick.iterations + end.iterations + iterations,
    )


def _leaks(laws: Sequence[Law], evaluator: ResidualEvaluator, step: Step) -> Flag:
    stages, declared = step.stages, [law.conserved for law in laws for _ in range(law.size)]
    if not any(declared):
        return jnp.zeros_like(stages.converged)
    first = evaluator.start_gradients
    if stages.offset(0) is not None:
        first = gradients_at(evaluator.model, stages.values[0])
    leaks = is_leak(stages.h * first.dot(stages.slope(0)), evaluator.magnitude, evaluator.motion)
    return (leaks & along_laws(declared, evaluator.motion)).any(axis=0)


def _faint(reach: PerLaw, gradients: Vector) -> LawFlags:
    """The laws that are steepest in entries that barely move, compared with another law's.

    An orbit tilted by `δ` has two such components of angular momentum. Their correction is as large
    as any other and turns with the tilt, so its exact derivative errs by the local error over `δ`.
    """
    if len(reach) == 1:
        return jnp.zeros_like(reach, bool)
    movement = reach * reciprocal(gradients.max_norm())
    # Roundoff is magnified by the tilt too.
    return movement < max(LEAST_TILT, roundoff.CLEAN(reach)) * movement.max(axis=0)
