"""What the iterations for `γ` share. None of them is ever differentiated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..._backends.constructs.control_flow import iterate
from ..._core.vector import Count, Flag, Scalar, Tree


class Root(NamedTuple):
    """The result of a search for `γ`."""

    gamma: Scalar
    found: Flag
    needless: Flag
    """Whether no root is used, because the plain step keeps the entropy law to roundoff."""
    ill_conditioned: Flag
    """Whether the root needed quadrature. Other differences across the step may be noise too."""
    iterations: Count
    bend: Scalar
    """`∂r/∂γ`, or zero if roundoff could have turned its sign."""


def no_root(like: Scalar) -> Root:
    never, zero = jnp.zeros_like(like, bool), jnp.zeros_like(like, jnp.int32)
    return Root(jnp.ones_like(like), never, never, never, zero, jnp.zeros_like(like))


def is_within(bounds: tuple[float, float], gamma: Scalar) -> Flag:
    return (bounds[0] <= gamma) & (gamma <= bounds[1])


def while_pending(body: Callable[[Any], Any], start: Tree) -> Tree:
    return iterate(lambda state: state.pending, body, start)
