"""Iterations for `γ`. All start from one, and none is ever differentiated."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..._core import roundoff
from ..._core.pace import Pace
from ..._core.vector import Count, Flag, Scalar, Tree, select
from ..._xla.barriers import computed_once
from ..._xla.packing import packed_loop
from ..quadrature import is_clean
from .line import Line, granularity, has_sign, is_harmless, is_unresolved, sample

USUAL_ITERATIONS = 3
"""They suffice for a `γ` within about a hundredth of one."""
MAX_QUICK_ITERATIONS = 5
MAX_SAFE_ITERATIONS = 120
FIRST_BRACKET = 2.0**-6


class Root(NamedTuple):
    gamma: Scalar
    found: Flag
    needless: Flag
    """No root is used, and the plain step keeps the entropy law to roundoff."""
    delicate: Flag
    """Did the root need quadrature? Other differences across the step may then be noise too."""
    iterations: Count
    bend: Count
    """The sign of `∂r/∂γ`, or zero if roundoff could have turned it."""


def no_root(like: Scalar) -> Root:
    never, zero = jnp.zeros_like(like, bool), jnp.zeros_like(like, jnp.int32)
    return Root(jnp.ones_like(like), never, never, never, zero, zero)


class _Quick(NamedTuple):
    root: Root
    pending: Flag
    last_update: Scalar
    grain: Scalar


def quick_newton(line: Line, bounds: tuple[float, float], active: Flag, pace: Pace) -> Root:
    """Newton's method on entropy values. It gives up at the first sign of trouble."""

    def iterate(state: _Quick) -> _Quick:
        gamma, iterations = state.root.gamma, state.root.iterations + 1
        entropy, gradient = line.model.entropy_and_gradient(line.y + gamma * line.d)
        secant = (entropy - line.start) / gamma
        curvature = computed_once(gradient.dot(line.d) - secant)
        update = gamma * (secant - line.e) / curvature
        gamma, update = gamma - update, jnp.abs(update)

        grain = jnp.minimum(state.grain, granularity(entropy))
        magnitude = (
            jnp.maximum(jnp.abs(line.start), grain / roundoff.HIDDEN_ROUNDOFF(grain)) + line.size
        )
        healthy = (
            is_clean(curvature, line.strictness * magnitude)
            & (update <= 4 * (state.last_update**2 + roundoff.ACCURATE(update)))
            & (bounds[0] <= gamma)
            & (gamma <= bounds[1])
        )
        found = healthy & (update <= roundoff.LAST_NEWTON_UPDATE(update))
        found &= (jnp.abs(secant - line.e) <= line.leeway) & line.is_tame(curvature)
        bend = jnp.sign(curvature).astype(jnp.int32)
        root = select(
            state.pending,
            state.root._replace(gamma=gamma, found=found, iterations=iterations, bend=bend),
            state.root,
        )
        pending = state.pending & healthy & ~found & (iterations < MAX_QUICK_ITERATIONS)
        return _Quick(root, pending, update, grain)

    start = _Quick(no_root(line.e), active, jnp.ones_like(line.e), granularity(line.start))
    return _iterated(pace, iterate, start).root


def _iterated(pace: Pace, iterate: Callable[[Any], Any], start: Tree) -> Tree:
    loop = functools.partial(pace.loop, usual=USUAL_ITERATIONS)
    return packed_loop(loop, lambda state: state.pending.any(), iterate, start)


class _Safe(NamedTuple):
    root: Root
    pending: Flag
    near: Scalar
    """The latest `γ` at which `q` has the sign of `q(1)`."""
    far: Scalar
    """The latest `γ` at which it has the other sign; equal to `near` until one is seen."""
    positive: Flag
    """Is `q(1)` positive?"""
    harmless: Flag


def safe_root(
    line: Line, bounds: tuple[float, float], active: Flag, order: int, bisect: bool, pace: Pace
) -> tuple[Root, Flag]:
    """Newton's method kept inside a bracket, or plain bisection, on the most accurate `q`.

    Also returns who is still searching.
    """

    def iterate(state: _Safe) -> _Safe:
        gamma, first = state.root.gamma, state.root.iterations == 0
        q = computed_once(sample(line, gamma))
        finite = jnp.isfinite(q.value) & jnp.isfinite(q.curvature)
        unresolved = first & finite & is_unresolved(q, order)
        harmless = jnp.where(first, finite & is_harmless(q, line.size), state.harmless)

        positive = jnp.where(first, q.value > 0, state.positive)
        crossed = finite & ((q.value > 0) != positive)
        bracketed = crossed | (state.near != state.far)
        near = jnp.where(finite & ~crossed, gamma, state.near)
        far = jnp.where(crossed, gamma, jnp.where(bracketed, state.far, near))

        update = jnp.where(q.value == 0, 0, gamma * q.value / q.curvature)
        newton = gamma - update
        if bisect:
            # Newton's direction at one says on which side the nearest root lies.
            outward = jnp.where(first, 1 - jnp.sign(update) * FIRST_BRACKET, 2 * gamma - 1)
            inside, close = jnp.zeros_like(finite), q.value == 0
        else:
            outward = newton
            inside = (newton - near) * (newton - far) < 0
            close = jnp.abs(update) <= roundoff.LAST_NEWTON_UPDATE(update)
            close &= jnp.abs(q.value) <= line.leeway
        proposal = jnp.where(
            bracketed, jnp.where(inside, newton, (near + far) / 2), jnp.clip(outward, *bounds)
        )
        proposal = jnp.where(finite, proposal, (gamma + near) / 2)

        settled = bracketed & (jnp.abs(near - far) <= roundoff.CLOSED_BRACKET(near))
        if not bisect:
            settled |= jnp.abs(q.value) <= q.noise
        answer = jnp.where(close, newton, gamma)
        found = finite & ~unresolved & (close | settled) & (q.curvature != 0)
        found &= (bounds[0] <= answer) & (answer <= bounds[1])
        found &= line.is_tame(q.curvature)
        stuck = (proposal == gamma) | jnp.isnan(proposal)
        root = Root(
            gamma=jnp.where(found, answer, proposal),
            found=found,
            needless=~found & (unresolved | harmless),
            delicate=found & q.by_quadrature,
            iterations=state.root.iterations + 1,
            bend=jnp.where(has_sign(q), jnp.sign(q.curvature), 0).astype(jnp.int32),
        )
        pending = state.pending & ~(found | unresolved | stuck)
        pending &= root.iterations < MAX_SAFE_ITERATIONS
        root = select(state.pending, root, state.root)
        return _Safe(root, pending, near, far, positive, harmless)

    blank = no_root(line.e)
    start = _Safe(blank, active, blank.gamma, blank.gamma, blank.found, blank.found)
    end = _iterated(pace, iterate, start)
    return end.root, end.pending
