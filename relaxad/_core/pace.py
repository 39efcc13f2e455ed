"""How a step treats work that only some steps need.

A GPU waits for the host at each test of a computed value, so there a step first tries without any.
"""

import enum
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .members import anyone
from .vector import Flag, Tree


class Pace(enum.Enum):
    QUICK = enum.auto()
    """No tests, and none of the rare work. A step that needs any is left to a later pace."""
    THOROUGH = enum.auto()
    """No tests, and the rare work in every step. Only iterations can run out."""
    CAREFUL = enum.auto()
    """Tests decide what is done, and for how long."""

    def loop(
        self,
        pending: Callable[[Tree], Bool[Array, ""]],
        body: Callable[[Tree], Tree],
        state: Tree,
        usual: int,
    ) -> Tree:
        """While `pending`, or else the `usual` number of times, which must do no harm."""
        if self is Pace.CAREFUL:
            return jax.lax.while_loop(pending, body, state)
        return jax.lax.fori_loop(0, usual, lambda _, state: body(state), state)

    def if_any(self, flags: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """For work that is never left to a later pace."""
        if self is Pace.CAREFUL:
            return jax.lax.cond(anyone(flags), compute, lambda: otherwise)
        return jax.tree.map(lambda a, b: jnp.where(anyone(flags), a, b), compute(), otherwise)

    def if_delicate(self, flags: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """For work that only a delicate step needs. No such step is taken quickly."""
        return otherwise if self is Pace.QUICK else self.if_any(flags, compute, otherwise)
