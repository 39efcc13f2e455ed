"""The way to `γ` that copes with noisy values and hard roots: a bracket, and quadrature."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._backends.constructs.values import rounded_once
from ..._core import roundoff
from ..._core.vector import Flag, Scalar, select
from .line import Line, has_sign, is_harmless, is_unresolved, sample
from .root import Root, is_within, no_root, while_pending

MAX_ITERATIONS = 120
FIRST_BRACKET = 2.0**-6


class _Safe(NamedTuple):
    root: Root
    pending: Flag
    near: Scalar
    """The latest `γ` at which `q` has the sign that it has at the guess."""
    far: Scalar
    """The latest `γ` at which it has the other sign; equal to `near` until one is seen."""
    positive: Flag
    """Whether `q` is positive at the guess."""
    harmless: Flag


def safe_root(
    line: Line,
    guess: Scalar,
    bounds: tuple[float, float],
    active: Flag,
    order: int,
    bisect: bool,
) -> Root:
    """Newton's method kept inside a bracket, or plain bisection, on the most accurate `q`.

    The `guess` is one, or a root that only needs more digits.
    """

    def iterate(state: _Safe) -> _Safe:
        gamma, first = state.root.gamma, state.root.iterations == 0
        q = rounded_once(sample(line, gamma))
        finite = jnp.isfinite(q.value) & jnp.isfinite(q.curvature)
        is_plain = first & finite & (gamma == 1)
        unresolved = is_plain & is_unresolved(q, order)
        harmless = state.harmless | (is_plain & is_harmless(q, line.size))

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
        found &= is_within(bounds, answer)
        found &= line.is_tame(q.curvature)
        stuck = (proposal == gamma) | jnp.isnan(proposal)
        root = Root(
            gamma=jnp.where(found, answer, proposal),
            found=found,
            needless=~found & (unresolved | harmless),
            ill_conditioned=found & q.by_quadrature,
            iterations=state.root.iterations + 1,
            bend=jnp.where(has_sign(q), q.curvature, 0),
        )
        pending = state.pending & ~(found | unresolved | stuck)
        pending &= root.iterations < MAX_ITERATIONS
        root = select(state.pending, root, state.root)
        return _Safe(root, pending, near, far, positive, harmless)

    blank = no_root(line.e)._replace(gamma=guess)
    start = _Safe(blank, active, guess, guess, blank.found, blank.found)
    return while_pending(iterate, start).root
