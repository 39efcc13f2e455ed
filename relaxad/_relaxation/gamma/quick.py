"""The usual way to `γ`: one gradient, and then entropy values. It gives up at any sign of trouble.

A parabola for `q` gives the first update, and the slope for any others. Each value tests the point
where the step would end, so the last one is also the check of the law.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._core import roundoff
from ..._core.vector import Count, Flag, Scalar, select
from ..correction import WarmStart
from ..quadrature import is_clean
from .line import Line, is_kept
from .root import Root, is_within, no_root, while_pending

MAX_ITERATIONS = 8
FARTHEST_GUESS = 2.0**-10
"""The largest `|γ - 1|` that serves as the next step's guess. A larger one saves no iteration."""


class Quick(NamedTuple):
    """The result of the quick search."""

    root: Root
    warm: WarmStart
    rough: Flag
    """Whether `root.gamma` is a root, but too noisy for a step that lands."""


class _State(NamedTuple):
    gamma: Scalar
    update: Scalar
    """The size of the last update."""
    end: Scalar
    iterations: Count
    converged: Flag
    pending: Flag
    found: Flag


def guess_after(gamma: Scalar) -> Scalar:
    return jnp.where(jnp.abs(gamma - 1) <= FARTHEST_GUESS, gamma, 1)


def quick_root(
    line: Line, guess: Scalar, excess: Scalar, bounds: tuple[float, float], active: Flag
) -> Quick:
    """Find the root of `r + excess`. With the last step's `excess`, roundoff does not add up."""
    model, y, d, e, start = line.model, line.y, line.d, line.e, line.start
    noise = roundoff.SECANT_NOISE(y) * (jnp.abs(start) + line.size)
    # Where the entropy collapses, the last step's roundoff is more than this one can make up for.
    excess = jnp.clip(excess, -2 * noise, 2 * noise)

    def residual(gamma: Scalar, entropy: Scalar) -> Scalar:
        return (entropy - start) - gamma * e + excess

    # In s = γ / guess - 1, q is about `value + curvature s + bow s²`, and exactly so at γ = 0.
    entropy, gradient = model.entropy_and_gradient(y + guess * d)
    value = residual(guess, entropy) / guess
    curvature = gradient.dot(d) - e - value
    bow = line.start_gradient.dot(d) - e - value + curvature
    s = -value / (curvature - bow * (value / curvature))
    first_update, slope = guess * s, (1 + s) * (curvature + 2 * bow * s)
    size = jnp.abs(first_update)

    grain = line.grain(entropy)
    magnitude = jnp.maximum(jnp.abs(start), grain / roundoff.HIDDEN_ROUNDOFF(grain)) + line.size
    # A parabola that turned between one and the root would have another root as near.
    is_monotone = 2 * jnp.abs(bow) * (size + jnp.abs(guess - 1)) < jnp.abs(curvature)
    healthy = is_clean(curvature, magnitude) & line.is_tame(curvature) & is_monotone

    def is_last(update: Scalar, rate: Scalar, removed: Scalar) -> Flag:
        return (update * rate <= roundoff.EPS(y)) & (jnp.abs(removed) <= line.leeway)

    def iterate(state: _State) -> _State:
        gamma, iterations = state.gamma, state.iterations + 1
        end = model.entropy(y + gamma * d)
        left = residual(gamma, end)
        found = (jnp.abs(left) <= noise) | (state.converged & is_kept(line, gamma, end))
        found &= jnp.isfinite(end)

        proposal = gamma - left / slope
        update = jnp.abs(left / slope)
        shrinks = update <= 4 * (size * state.update + roundoff.ACCURATE(y))
        converged = is_last(update, jnp.minimum(size, update / state.update), left)
        pending = ~found & shrinks & is_within(bounds, proposal) & (iterations < MAX_ITERATIONS)
        gamma = jnp.where(pending, proposal, gamma)
        after = _State(gamma, update, end, iterations, converged, pending, found)
        return select(state.pending, after, state)

    blank, gamma = no_root(e), guess + first_update
    pending = active & healthy & is_within(bounds, gamma)
    first = _State(
        gamma, size, start, blank.iterations, is_last(size, size, value), pending, blank.found
    )
    last = while_pending(iterate, first)

    found = last.found & is_clean(curvature, line.strictness * magnitude)
    root = blank._replace(gamma=last.gamma, found=found, iterations=last.iterations, bend=curvature)
    # Carry the whole residual into the next step. A test against `noise` would drop it at times,
    # since a compiler may round the entropy in one way for the loop's test, and in another here.
    warm = WarmStart(last.end, residual(last.gamma, last.end), guess_after(last.gamma))
    return Quick(root, warm, last.found & ~found)
