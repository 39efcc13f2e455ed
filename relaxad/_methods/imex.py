"""A right-hand side in two parts."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree


class IMEX(eqx.Module):
    """The right-hand side `explicit(t, y, args) + implicit(t, y, args)`.

    An additive method such as `KenCarp4` solves only for the stiff, `implicit` part. Any other
    method integrates the sum.
    """

    explicit: Callable[[Any, Any, Any], PyTree]
    implicit: Callable[[Any, Any, Any], PyTree]

    def __call__(self, t: Any, y: PyTree, args: Any = None) -> PyTree:
        return jax.tree.map(operator.add, self.explicit(t, y, args), self.implicit(t, y, args))
