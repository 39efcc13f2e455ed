"""Computing with a stack of a few large fields as with separate arrays.

A PDE's `f` often ends in a `stack`. On a GPU, XLA then spends one kernel on joining the fields, and
another on the sum that reads them. Kept apart, they share a kernel with that sum.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from ..native.rules.elementwise import ENTRY_BY_ENTRY

MOST_FIELDS = 8
"""The most fields that are kept apart. Each repeats all operations on the stack, which XLA must
compile."""
FEWEST_ENTRIES = 2**12
"""The least size of a field that is kept apart."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Apart:
    """An array that has not been joined. Its fields have no axis of length one."""

    fields: list[Any]
    axis: int = field(metadata={"static": True})
    shape: tuple[int, ...] = field(metadata={"static": True})


def _squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(n for n in shape if n != 1)


def _stacked_axis(equation: Any) -> int | None:
    """Where it joins a few large fields, among the result's axes that are longer than one."""
    if equation.primitive.name not in ("stack", "concatenate"):
        return None
    axis = equation.params.get("axis", equation.params.get("dimension"))
    shape, sizes = equation.outvars[0].aval.shape, {x.aval.size for x in equation.invars}
    is_even = len(sizes) == 1 and 1 < len(equation.invars) == shape[axis] <= MOST_FIELDS
    is_large = math.prod(shape[axis + 1 :]) >= FEWEST_ENTRIES
    return len(_squeezed(shape[:axis])) if is_even and is_large else None


def _keeps_order(equation: Any) -> bool:
    """Whether it only adds or drops axes of length one."""
    name, shapes = equation.primitive.name, (equation.invars[0], equation.outvars[0])
    is_plain = name == "reshape" and equation.params["dimensions"] is None
    is_same = len({_squeezed(x.aval.shape) for x in shapes}) == 1
    return (is_plain or name in ("broadcast_in_dim", "squeeze")) and is_same


class Fields:
    """Keeps apart all arrays of the shapes that a program makes by stacking."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self._axes: dict[tuple[int, ...], int] = {}
        waiting: list[Any] = [jaxpr]
        seen = set()
        while waiting:
            for equation in waiting.pop().eqns:
                if (axis := _stacked_axis(equation)) is not None:
                    self._axes[_squeezed(equation.outvars[0].aval.shape)] = axis
                inner = {id(x): x for x in jaxprs_in_params(equation.params) if id(x) not in seen}
                waiting += inner.values()
                seen.update(inner)

    @staticmethod
    def whole(values: Sequence[Any]) -> list[Any]:
        return [
            jnp.stack(x.fields, x.axis).reshape(x.shape) if type(x) is _Apart else x for x in values
        ]

    def apart(self, values: Sequence[Any]) -> list[Any]:
        """The same values in a form that follows from their shapes, as loops and branches need."""
        axes = (self._axes.get(_squeezed(getattr(x, "shape", ()))) for x in values)
        return [
            x if axis is None else _Apart(self._split(x, x.shape), axis, x.shape)
            for x, axis in zip(values, axes, strict=True)
        ]

    def _split(self, x: Any, shape: Sequence[int]) -> list[Any]:
        """The fields of `x`, broadcast to this shape."""
        if type(x) is _Apart and x.shape == shape:
            return x.fields
        axis, own = self._axes[_squeezed(shape)], _squeezed(shape)
        (x,) = self.whole([x])
        if not jnp.ndim(x):
            return [jnp.broadcast_to(x, own[:axis] + own[axis + 1 :])] * own[axis]
        return list(jnp.unstack(jnp.broadcast_to(x, shape).reshape(own), axis=axis))

    def folded(self, x: Any, combine: Callable) -> Any:
        """An array with no axis of length one, whose entries combine to what those of `x` do."""
        if _squeezed(x.shape) not in self._axes:
            return jnp.squeeze(x)
        return functools.reduce(combine, self._split(x, x.shape))

    def apply(self, equation: JaxprEqn, operands: Sequence[Any]) -> list[Any] | None:
        """The results, if the equation can be taken field by field."""
        name, first = equation.primitive.name, operands[0] if operands else None
        shape = getattr(equation.outvars[0].aval, "shape", ()) if equation.outvars else ()
        if (axis := self._axes.get(_squeezed(shape))) is None:
            return None
        if _stacked_axis(equation) == axis:
            fields = list(map(jnp.squeeze, self.whole(operands)))
        elif name in ENTRY_BY_ENTRY:
            each = zip(*(self._split(x, shape) for x in operands), strict=True)
            fields = [equation.primitive.bind(*own, **equation.params) for own in each]
        elif type(first) is _Apart and _keeps_order(equation):
            fields = first.fields
        else:
            return None
        return [_Apart(fields, axis, shape)]
