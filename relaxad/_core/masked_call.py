"""A user's function that only some members call, at some steps: its value, tangent and adjoint.

It runs only if a member is due, and what it makes of the others' states reaches no result.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._backends.constructs.control_flow import branch
from .._backends.constructs.members import anyone
from .members import borrowed, only_from
from .mesh import on_mesh
from .model import Model, Varied
from .vector import Flag, Moment, Scalar, Tree, Vector, masked, select, zeros_like


class MaskedCall(NamedTuple):
    """A call of `function(model, t, y)` for the members that are `due`."""

    function: Callable[[Model, Scalar, Vector], Any]
    model: Model
    due: Flag

    def _apply(self, at: Moment, varied: Varied) -> Any:
        return self.function(self.model.at(varied), *at)

    def _where_due(self, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        return branch(self.due, lambda: select(self.due, compute(), otherwise), otherwise)

    def value(self, at: Moment, otherwise: Tree) -> Tree:
        # Outside a sweep, `vmap` may batch the branch, and must then find all operands on its mesh.
        model, at, otherwise = jax.tree.map(on_mesh, (self.model, at, otherwise))
        return self._where_due(lambda: self.function(model, *at), otherwise)

    def push(self, at: Moment, dot: Moment, p_dot: Varied, otherwise: Tree) -> Tree:
        point = at, self.model.varied(p_dot)
        return self._where_due(lambda: jax.jvp(self._apply, point, (dot, p_dot))[1], otherwise)

    def pull(self, at: Moment, bar: Any, varied: Varied) -> tuple[Moment, Varied]:
        due, everywhere = self.due, (True,) * self.due.ndim

        def compute() -> tuple[Moment, Varied]:
            # A shared parameter sums over members, and a zero weight does not remove a NaN.
            safe = jax.tree.map(lambda x: borrowed(due, x, everywhere), at)
            at_bar, p_bar = jax.vjp(self._apply, safe, varied)[1](masked(due, bar))
            return masked(due, at_bar), only_from(due, p_bar, self.model.spans)

        return jax.lax.cond(anyone(due), compute, lambda: zeros_like((at, varied)))
