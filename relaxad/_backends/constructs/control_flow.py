"""Constructs for the loops and branches inside a step."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..xla.packing import packing_for
from .members import anyone

Tree = TypeVar("Tree")
Flags: TypeAlias = Bool[Array, "*members"]


def branch(flags: Flags, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Compute only if any member has the flag."""
    return jax.lax.cond(anyone(flags), compute, lambda: otherwise)


def update_if(flag: Bool[Array, ""], update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """A branch that updates buffers in place.

    It is a loop, because XLA copies a buffer that passes a branch, and `vmap` runs both sides.
    """
    once = lambda carry: (jnp.array(False), update(carry[1]))  # noqa: E731
    return jax.lax.while_loop(lambda carry: carry[0], once, (flag, state))[1]


def iterate(pending: Callable[[Tree], Flags], body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Repeat `body` while any member is `pending`."""
    wrap, unwrap = packing_for(state)
    goes_on, once = lambda x: anyone(pending(unwrap(x))), lambda x: wrap(body(unwrap(x)))
    return unwrap(jax.lax.while_loop(goes_on, once, wrap(state)))


def fall_back(failed: Flags, fallback: Callable[[], Tree], result: Tree) -> Tree:
    """Replace a fast path's `result` if it `failed` for any member."""
    wrap, unwrap = packing_for(result)
    return unwrap(branch(failed, lambda: wrap(fallback()), wrap(result)))
