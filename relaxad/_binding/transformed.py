"""JAX's own transforms of an operation, kept whole so that the native back end can compile them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters import ad

from .._backends.choice import why_not_native
from .._backends.native.destination import ONE_CPU
from .._stepping.operands import Inputs
from .primitive import (
    Batched,
    NewAxis,
    Operation,
    instantiated,
    is_batched,
    merged,
    tangent_of,
    values_of,
    without_zeros,
)
from .sweep import Load

TreeFunction = Callable[[Any], Any]
Operands = tuple[Inputs, Any]
"""The `Inputs` only tell the size of the work. The rest is the transformed function's argument."""


@dataclasses.dataclass(frozen=True)
class Transformed(Operation):
    """`transform(inner.run)`. Its own transforms are `Transformed` again."""

    transform: Callable[[TreeFunction], TreeFunction]
    inner: Operation
    work: Load
    order: int = 0
    """The order of the derivative that it takes."""
    is_gradient: bool = False
    """Whether that is a first one in reverse mode. Only then does a `custom_vjp` stay as it is."""

    def __call__(self, operands: Operands) -> Any:
        inputs = operands[0]
        # The device is not known yet, and no other takes more work natively.
        may_be_native = not why_not_native(self.job(operands), ONE_CPU)
        if may_be_native or inputs.model.functions.has_custom_vjp:
            return super().__call__(operands)
        with self.plan.settings():  # For XLA, JAX may as well see inside.
            return self.run(operands)

    def run(self, operands: Operands) -> Any:
        def inner(given: Any) -> Any:
            inputs, *rest = given
            if not self.is_gradient:
                inputs = inputs._replace(model=inputs.model.for_forward_mode())
            return dataclasses.replace(self.inner, plan=self.plan).run((inputs, *rest))

        return self.transform(inner)(operands[1])

    def blank(self, operands: Operands) -> Any:
        return self.transform(self.inner.blank)(operands[1])

    def name(self, operands: Any) -> str:
        return f"derivative of the {self.inner.name(operands)}"

    def load(self, operands: Operands) -> Load:
        return self.work

    def _then(
        self, transform: Callable[[TreeFunction], TreeFunction], **changes: Any
    ) -> "Transformed":
        return dataclasses.replace(
            self, transform=lambda f: transform(self.transform(f)), **changes
        )

    def jvp(self, operands: Operands, tangents: Operands) -> tuple[Any, Any]:
        return self(operands), self.tangent(operands, tangents[1])

    def tangent(self, operands: Operands, tangents: Any) -> Any:
        def pushed(f: TreeFunction) -> TreeFunction:
            return lambda given: tangent_of(f, *given)[1]

        higher = self._then(pushed, order=self.order + 1, is_gradient=False)
        return higher((operands[0], (operands[1], without_zeros(tangents))))

    def transpose(self, operands: Operands, cotangents: Any) -> Operands:
        def pulled(f: TreeFunction) -> TreeFunction:
            def pull(given: tuple[Any, Any, Any]) -> Any:
                known, zeros, cotangents = given
                return jax.linear_transpose(lambda x: f(merged(x, known)), zeros)(cotangents)[0]

            return pull

        def parts(known: TreeFunction, unknown: TreeFunction) -> Any:
            def part(x: Any) -> Any:
                return unknown(x) if ad.is_undefined_primal(x) else known(x)

            return jax.tree.map(part, operands[1], is_leaf=ad.is_undefined_primal)

        known = parts(lambda x: x, lambda _: None)
        zeros = parts(lambda _: None, lambda x: ad.zeros_like_aval(x.aval))
        adjoint = self._then(pulled, is_gradient=self.order == 1 and not self.is_gradient)
        found = adjoint((operands[0], (known, zeros, instantiated(cotangents))))
        return operands[0], merged(found, known)

    def batch(self, operands: Operands, axis: NewAxis) -> Any:
        axes = jax.tree.map(lambda x: x.axis, operands[1])
        work = Load(axis.size * self.work.states)
        wider = self._then(lambda f: jax.vmap(f, (axes,), axis_size=axis.size), work=work)
        inputs = axis.as_members(operands[0]) if is_batched(operands[0]) else values_of(operands[0])
        results = wider((inputs, values_of(operands[1])))
        return jax.tree.map(lambda x: Batched(x, 0), results)
