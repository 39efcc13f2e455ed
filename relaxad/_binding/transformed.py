"""JAX's own transforms of an operation, kept whole so that the native back end can compile them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters import ad

from .._stepping.plan import Inputs
from .backends import Load, tries_native
from .primitive import Batched, NewAxis, Operation, is_batched, is_zero, values_of

Function = Callable[[Any], Any]
Operands = tuple[Inputs, Any]
"""The `Inputs` only tell the size of the work. The rest is the transformed function's argument."""


@dataclasses.dataclass(frozen=True)
class Transformed(Operation):
    """`transform(inner.run)`. Its own transforms are `Transformed` again."""

    transform: Callable[[Function], Function]
    inner: Operation
    work: Load

    def __call__(self, operands: Operands) -> Any:
        if tries_native(self.plan, operands[0], self.work):
            return super().__call__(operands)
        with self.plan.settings():  # For XLA, JAX may as well see inside.
            return self.run(operands)

    def run(self, operands: Operands) -> Any:
        return self.transform(dataclasses.replace(self.inner, plan=self.plan).run)(operands[1])

    def blank(self, operands: Operands) -> Any:
        return self.transform(self.inner.blank)(operands[1])

    def load(self, operands: Operands) -> Load:
        return self.work

    def _then(self, transform: Callable[[Function], Function], copies: int = 1) -> "Transformed":
        work = Load(copies * self.work.states)
        return Transformed(self.plan, lambda f: transform(self.transform(f)), self.inner, work)

    def jvp(self, operands: Operands, tangents: Operands) -> tuple[Any, Any]:
        return self(operands), self.tangent(operands, tangents[1])

    def tangent(self, operands: Operands, tangents: Any) -> Any:
        def pushed(f: Function) -> Function:
            def push(given: tuple[Any, Any]) -> Any:
                point, direction = given
                varied = jax.tree.map(lambda x, dot: None if dot is None else x, point, direction)
                return jax.jvp(lambda x: f(_merged(x, point)), (varied,), (direction,))[1]

            return push

        direction = jax.tree.map(lambda x: None if is_zero(x) else x, tangents, is_leaf=is_zero)
        return self._then(pushed)((operands[0], (operands[1], direction)))

    def transpose(self, operands: Operands, cotangents: Any) -> Operands:
        def pulled(f: Function) -> Function:
            def pull(given: tuple[Any, Any, Any]) -> Any:
                known, zeros, cotangents = given
                return jax.linear_transpose(lambda x: f(_merged(x, known)), zeros)(cotangents)[0]

            return pull

        def parts(known: Function, unknown: Function) -> Any:
            def part(x: Any) -> Any:
                return unknown(x) if ad.is_undefined_primal(x) else known(x)

            return jax.tree.map(part, operands[1], is_leaf=ad.is_undefined_primal)

        known = parts(lambda x: x, lambda _: None)
        zeros = parts(lambda _: None, lambda x: ad.zeros_like_aval(x.aval))
        found = self._then(pulled)((operands[0], (known, zeros, cotangents)))
        return operands[0], _merged(found, known)

    def batch(self, operands: Operands, axis: NewAxis) -> Any:
        axes = jax.tree.map(lambda x: x.axis, operands[1])
        wider = self._then(lambda f: jax.vmap(f, (axes,), axis_size=axis.size), axis.size)
        inputs = axis.as_members(operands[0]) if is_batched(operands[0]) else values_of(operands[0])
        results = wider((inputs, values_of(operands[1])))
        return jax.tree.map(lambda x: Batched(x, 0), results)


def _merged(some: Any, rest: Any) -> Any:
    """`some`, with `rest` where it has `None`."""
    return jax.tree.map(lambda x, y: y if x is None else x, some, rest, is_leaf=lambda x: x is None)
