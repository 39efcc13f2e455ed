"""A JAX primitive whose operands and results are pytrees, and whose body is a JAX function."""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._backends.choice import run_on_backend
from .._backends.native.destination import Destination
from .._core.mesh import on_mesh
from .._core.model import Model
from .._stepping.operands import Inputs
from .ensembles import spread
from .sweep import Sweep


@dataclasses.dataclass(frozen=True)
class Batched:
    """An operand or result under `vmap`, with its batch axis. It is a leaf in any pytree."""

    value: Any
    axis: int | None


@dataclasses.dataclass(frozen=True)
class Operation(Sweep):
    """The rules of one primitive. Subclasses' fields are its static parameters."""

    def compute(self, operands: Any, where: Destination) -> Any:
        """Stage what the primitive is lowered to. It may call other operations."""
        return run_on_backend(self, operands, where)

    @abc.abstractmethod
    def blank(self, operands: Any) -> Any:
        """Cheap arrays of the types of the results."""

    def jvp(self, operands: Any, tangents: Any) -> tuple[Any, Any]:
        """The results and their tangents. A tangent known to be zero is an `ad.Zero`."""
        raise NotImplementedError

    def batch(self, operands: Any, axis: "NewAxis") -> Any:
        """From `Batched` operands to `Batched` results."""
        raise NotImplementedError

    def transpose(self, operands: Any, cotangents: Any) -> Any:
        """The cotangents of the operands that are `ad.UndefinedPrimal`, as a like pytree.

        A cotangent that is known to be zero is an `ad.Zero`.
        """
        raise NotImplementedError

    def __call__(self, operands: Any) -> Any:
        leaves, structure = jax.tree.flatten(operands)
        result_structure = jax.tree.structure(_blank.trace(self, operands).out_info)
        results = _primitive.bind(*leaves, operation=self, structure=(structure, result_structure))
        return result_structure.unflatten(results)


@dataclasses.dataclass(frozen=True)
class NewAxis:
    """The axis that a `vmap` adds."""

    size: int
    mesh_axis: Hashable

    def at(self, position: int, operand: Batched) -> Array:
        """The operand with this axis at `position`, broadcast if it lacks it."""
        if operand.axis is None:
            return batching.broadcast(on_mesh(operand.value), self.size, position, self.mesh_axis)
        return jnp.moveaxis(operand.value, operand.axis, position)

    def all_at(self, position: int, operands: Any) -> Any:
        return jax.tree.map(functools.partial(self.at, position), operands)

    def placed(self, places: Any, operands: Any) -> Any:
        """The operands with this axis before their other member axes."""
        return jax.tree.map(
            lambda place, x: self.at(place.axis, x), spread(places, operands), operands
        )

    def folded(self, position: int, operands: Any) -> Any:
        """The operands with this axis merged into the one at `position`, their last."""
        wider = self.all_at(position, operands)
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], self.size * x.shape[-1]), wider)

    def unfolded(self, position: int, length: int, results: Any) -> Any:
        """The inverse of `folded`, for an axis that had `length`."""

        def split(x: Array) -> Batched:
            shape = (*x.shape[:position], self.size, length, *x.shape[position + 1 :])
            return Batched(x.reshape(shape), position)

        return jax.tree.map(split, results)

    def as_members(self, inputs: Any, differing: Container[int] = ()) -> Inputs:
        """Add a member axis. Parameters stay shared unless they are batched or in `differing`."""
        model = inputs.model
        differs = [x.axis is not None or i in differing for i, x in enumerate(model.parameters)]
        pairs = zip(model.parameters, differs, strict=True)
        parameters = tuple(self.at(0, x) if own else x.value for x, own in pairs)
        spans = tuple((own, *span) for own, span in zip(differs, model.spans, strict=True))
        model = Model(model.functions, parameters, spans, model.depth + 1)
        return self.all_at(0, inputs._replace(model=None))._replace(model=model)


def is_batched(operands: Any) -> bool:
    return any(operand.axis is not None for operand in jax.tree.leaves(operands))


def values_of(operands: Any) -> Any:
    return jax.tree.map(lambda operand: operand.value, operands)


def unbatched(results: Any) -> Any:
    return jax.tree.map(lambda x: Batched(x, None), results)


def instantiated(tangents: Any) -> Any:
    return jax.tree.map(ad.instantiate_zeros, tangents, is_leaf=is_zero)


def is_perturbed(tangents: Any) -> bool:
    return not all(map(is_zero, jax.tree.leaves(tangents, is_leaf=is_zero)))


def tangent_of(function: Callable[[Any], Any], point: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp`, which holds the leaves still whose tangent is `None`."""

    def of_varied(varied: Any) -> Any:
        return function(merged(varied, point))

    varied = jax.tree.map(lambda x, dot: None if dot is None else x, point, tangents)
    return jax.jvp(of_varied, (varied,), (tangents,))


def merged(some: Any, rest: Any) -> Any:
    """`some`, with `rest` where it has `None`."""
    return jax.tree.map(lambda x, y: y if x is None else x, some, rest, is_leaf=lambda x: x is None)


def without_zeros(tangents: Any) -> Any:
    return jax.tree.map(lambda x: None if is_zero(x) else x, tangents, is_leaf=is_zero)


def zero_tangents(tree: Any) -> Any:
    return jax.tree.map(lambda x: ad.Zero(jax.typeof(x).to_tangent_aval()), tree)


def is_zero(tangent: Any) -> bool:
    return isinstance(tangent, ad.Zero)


def _leaves(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=lambda x: is_zero(x) or ad.is_undefined_primal(x))


@functools.partial(jax.jit, static_argnums=0)
def _blank(operation: Operation, operands: Any) -> Any:
    with operation.plan.settings():
        return jax.tree.map(on_mesh, operation.blank(operands))


def _abstract_eval(*types: Any, operation: Operation, structure: tuple) -> tuple[list[Any], set]:
    operands = structure[0].unflatten(types)
    return _blank.trace(operation, operands).jaxpr.out_avals, operands[0].model.functions.effects


def _compute(where: Destination, *leaves: Array, operation: Operation, structure: tuple) -> Any:
    with operation.plan.settings():
        return jax.tree.leaves(operation.compute(structure[0].unflatten(leaves), where))


_NO_FORWARD_MODE = (
    "relaxad.solve needs forward mode through its functions for `jvp`, for second derivatives, for "
    "implicit stages and for derivatives of events and switches. One of them holds a `custom_vjp` "
    "whose backward rule cannot be transposed, because it is not linear in the cotangent (as when "
    "it clips) or calls back. Write it as a `custom_jvp`, or take a first derivative in reverse "
    'mode with an explicit `method`, no `event` and `switches="ignore"`.'
)


_ORDERED_IN_RULE = (
    "relaxad.solve cannot keep the order of a callback that only a custom derivative rule makes. "
    "Pass `ordered=False` to it."
)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """Put into the user's terms what JAX refuses while it compiles a sweep."""
    try:
        yield
    except TypeError as error:
        if "forward-mode autodiff (jvp) to a custom_vjp" in str(error):
            raise TypeError(_NO_FORWARD_MODE) from error
        raise
    except KeyError as error:
        if error.args and type(error.args[0]).__name__.endswith("Effect"):
            raise ValueError(_ORDERED_IN_RULE) from error
        raise


def _lower(context: Any, *leaves: Any, **parameters: Any) -> Any:
    compute = functools.partial(_compute, Destination.of(context))
    with _explained():
        return mlir.lower_fun(compute)(context, *leaves, **parameters)


def _jvp(leaves: Sequence, tangents: Sequence, *, operation: Operation, structure: tuple) -> Any:
    results = operation.jvp(structure[0].unflatten(leaves), structure[0].unflatten(tangents))
    return _leaves(results[0]), _leaves(results[1])


def _transpose(cotangents: Sequence, *leaves: Any, operation: Operation, structure: tuple) -> Any:
    cotangents = structure[1].unflatten(cotangents)
    found = _leaves(operation.transpose(structure[0].unflatten(leaves), cotangents))
    return [
        bar if ad.is_undefined_primal(x) else None for x, bar in zip(leaves, found, strict=True)
    ]


def _batch(
    axis: Any, leaves: Sequence, axes: Sequence, *, operation: Operation, structure: tuple
) -> Any:
    if all(position is None for position in axes):
        results = jax.tree.leaves(operation(structure[0].unflatten(leaves)))
        return results, [None] * len(results)
    operands = structure[0].unflatten(map(Batched, leaves, axes))
    new_axis = NewAxis(axis.size, axis.explicit_mesh_axis)
    results = jax.tree.leaves(operation.batch(operands, new_axis))
    return [result.value for result in results], [result.axis for result in results]


_primitive = Primitive("relaxad_sweep")
_primitive.multiple_results = True
_primitive.def_impl(functools.partial(_compute, Destination("`jit` is turned off")))
_primitive.def_effectful_abstract_eval(_abstract_eval)
mlir.register_lowering(_primitive, _lower)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
