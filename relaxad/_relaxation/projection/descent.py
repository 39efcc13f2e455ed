"""Meeting the laws that Newton's method leaves out, with fresh gradients at each iteration.

On a circular orbit or a soliton, the level sets of two laws touch. A step then misses their
intersection, and no line through `z` need meet it. Derivatives hold this correction constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._backends.constructs.members import anyone
from ..._core import roundoff
from ..._core.vector import Count, Flag, Scalar, Vector, select
from ..._methods.stages import Step
from .basis import Spread, orthogonalize, reciprocal
from .laws import combination
from .residuals import ResidualEvaluator, Residuals

MAX_ITERATIONS = 300
PATIENCE = 20
"""How many iterations in a row may fail to make `PROGRESS`."""
PROGRESS = 0.9
"""The factor by which an iteration must shrink the residual to count as progress."""
GRAZING_ANGLE = 0.1
"""The angle below which two level sets count as touching."""
FURTHEST = 0.5
"""The longest correction, as a share of the step."""


class Descended(NamedTuple):
    """The best move that the descent has found."""

    move: Vector
    kept: Flag
    """Whether all laws are kept to roundoff."""
    close: Flag
    """Whether what is left is negligible, or only due to level sets that touch."""
    iterations: Count


class _State(NamedTuple):
    move: Vector
    travelled: Scalar
    best: Descended
    least: Scalar
    """The largest residual of `best`, over the harmless one."""
    idle: Count
    pending: Flag


class _Proposal(NamedTuple):
    """The next shift of the descent."""

    shift: Vector
    distance: Scalar
    only_noise: Flag
    """Whether there is nothing to correct but roundoff."""
    close: Flag


class _Metric(NamedTuple):
    """The units in which the descent measures a shift."""

    unit: Vector
    length: Scalar
    bend: Scalar
    """The spread over the slope: about the angle by which the step turns."""

    @classmethod
    def of(cls, evaluator: ResidualEvaluator, step: Step) -> "_Metric":
        """Measure each entry by its amplitude, in which the level sets are roundest.

        An entry's spread vanishes twice in each swing, and its slope in between, so both are added.
        """
        length, spread = jnp.abs(step.stages.h), Spread.of(step).size
        bends = length * abs(evaluator.start_gradients).dot(spread) * reciprocal(evaluator.motion)
        bend = jnp.clip(bends.max(axis=0), roundoff.CLEAN(spread), 1)
        return cls(abs(step.slope) + (1 / bend) * spread, length, bend)


def _propose(
    evaluator: ResidualEvaluator, metric: _Metric, residuals: Residuals, gradients: Vector
) -> _Proposal:
    """The shortest shift that meets the linearized laws, without the gaps that are out of reach."""
    weights = reciprocal(abs(gradients).dot(metric.unit))
    gradients = weights * gradients
    directions = metric.unit.times(metric.unit.times(gradients))
    squares = gradients.dot(directions)
    basis = orthogonalize(gradients, directions, squares)
    grazing = basis.squares < GRAZING_ANGLE**2 * squares

    gaps = basis.combine(weights * residuals.values)
    needed = jnp.abs(gaps) > basis.bound(weights * residuals.noise)
    furthest = FURTHEST * metric.length * jnp.where(grazing, metric.bend, 1)
    reachable = (basis.squares > 0) & (basis.distances(gaps) <= furthest)
    closed = jnp.where(needed & reachable, gaps, 0)

    negligible = jnp.abs(residuals.values) <= evaluator.tolerated
    settled = jnp.abs(gaps) <= basis.bound(weights * evaluator.tolerated)
    return _Proposal(
        shift=combination(-closed * reciprocal(basis.squares), basis.directions),
        distance=basis.distances(closed).max(axis=0),
        only_noise=jnp.where(weights > 0, ~needed, negligible).all(axis=0),
        close=jnp.where(weights > 0, settled | (grazing & reachable), negligible).all(axis=0),
    )


def descend(evaluator: ResidualEvaluator, step: Step, move: Vector, active: Flag) -> Descended:
    """Gauss-Newton from `y + move`. Returns the best state that it comes by."""
    metric = _Metric.of(evaluator, step)

    def improve(state: _State) -> _State:
        residuals, gradients = evaluator.carefully(state.move)
        proposal = _propose(evaluator, metric, residuals, gradients)
        worst = (jnp.abs(residuals.values) / evaluator.harmless).max(axis=0)
        only_noise = proposal.only_noise & jnp.isfinite(worst)
        here = state.move, only_noise | (worst <= 1), worst
        move, kept, least = select(
            only_noise | (worst < state.least), here, (*state.best[:2], state.least)
        )
        best = Descended(move, kept, state.best.close | proposal.close, state.best.iterations + 1)

        idle = jnp.where(worst < PROGRESS * state.least, 0, state.idle + 1)
        travelled = state.travelled + proposal.distance
        pending = (proposal.distance > 0) & (travelled <= FURTHEST * metric.length)
        pending &= (idle < PATIENCE) & (best.iterations < MAX_ITERATIONS)
        new = _State(state.move + proposal.shift, travelled, best, least, idle, pending)
        return select(state.pending, new, state)

    never, none = jnp.zeros_like(active), jnp.zeros_like(active, jnp.int32)
    zero, unknown = jnp.zeros_like(metric.length), jnp.full_like(metric.length, jnp.inf)
    start = _State(move, zero, Descended(move, never, never, none), unknown, none, active)
    return jax.lax.while_loop(lambda state: anyone(state.pending), improve, start).best
