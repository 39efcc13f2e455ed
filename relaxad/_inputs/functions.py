"""Checking and tracing the user's functions."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.layout import Layout
from .._core.mesh import on_mesh
from .._core.model import Functions
from .._core.traced import Parameters, Traced, is_tracing
from .._jaxprs.fingerprint import as_key
from .._methods.imex import IMEX
from .._relaxation.entropies import Conserved
from .events import Event, ListedTimes, as_condition
from .floats import Leaves, Use, is_number
from .linear_solver import Closure
from .mass import Mass
from .saved_values import SavedLayout

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class UserCode(NamedTuple):
    """All that the functions may read, as one pytree."""

    f: Any
    laws: Sequence[Callable]
    inverse: Callable | None
    events: Sequence[Event]
    save_fn: Callable | None
    args: Any
    mass: Mass | None = None


class Traces(NamedTuple):
    """The user's functions, traced."""

    functions: Functions
    parameters: list[Any]
    """Every array that they read."""
    saved_layout: SavedLayout | None
    implicit_part: list[Closure]
    """The implicit part of `f` as given, and then the product with any mass matrix."""


class TraceOptions(NamedTuple):
    """How the functions will be used."""

    additive: bool
    array_laws: bool
    implicit: bool
    is_dae: bool
    inverse_name: str
    use: Use


def check_signatures(code: UserCode, inverse_name: str) -> None:
    f, usual = code.f, ("t", "y", "args")
    for part in (f.explicit, f.implicit) if isinstance(f, IMEX) else (f,):
        _check_signature(part, "f", usual)
    for law in code.laws:
        _check_signature(undeclared(law), "entropy", ("y", "args"))
    if code.inverse is not None:
        _check_signature(code.inverse, inverse_name, (*usual, "shift", "v"))
    for event in code.events:
        is_listed = isinstance(event.condition, ListedTimes)
        if not is_listed:
            _check_signature(event.condition, "condition", usual)
        if event.action is not None:
            _check_signature(event.action, "action", (*usual, "index") if is_listed else usual)
    if code.save_fn is not None:
        _check_signature(code.save_fn, "save_fn", usual)


def undeclared(entropy: Any) -> Any:
    return undeclared(entropy.entropy) if isinstance(entropy, Conserved) else entropy


def _check_signature(function: Any, name: str, wanted: tuple[str, ...]) -> None:
    right = f"`{name}` must have the signature `{name}({', '.join(wanted)})`"
    if isinstance(function, type):
        raise TypeError(f"{right}, but it is a class. Pass an instance: `{function.__name__}()`.")
    if not callable(function):
        raise TypeError(f"{right}, but {function!r} is not callable.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    found = f"{right}, but it has `{name}{signature}`."
    try:
        given = list(signature.bind(*wanted).arguments)
    except TypeError:
        raise TypeError(f"{found} Accept every argument, even one that it ignores.") from None
    is_time = [parameter.lstrip("_") in ("t", "time") for parameter in given[:2]]
    if wanted[0] == "t" and is_time == [False, True]:
        raise TypeError(f"{found} Time comes first.")


def trace_functions(
    code: UserCode, layout: Layout, state: list[jax.ShapeDtypeStruct], options: TraceOptions
) -> Traces:
    token = is_tracing.set(True)
    try:
        return _trace(code, layout, state, options)
    except _NEEDS_VALUES as error:
        error.add_note(
            "relaxad compiles `f`, `entropy` and every other function that it is given. Write them "
            "with `jax.numpy` in place of `numpy` or `math`, and with `jnp.where` in place of an "
            "`if` on `t` or `y`. A table that they close over and index must be a JAX array."
        )
        raise
    finally:
        is_tracing.reset(token)


def _trace(
    given: UserCode, layout: Layout, state: list[jax.ShapeDtypeStruct], options: TraceOptions
) -> Traces:
    leaves, structure = jax.tree.flatten(given)
    origin = structure, layout, tuple(as_key(x) for x in leaves if not is_number(x))
    parameters, numbers, saved_layouts = Parameters(), Leaves(leaves, options.use), []
    as_law = _as_real_entries if options.array_laws else _as_real_scalar
    # Weakly typed, time keeps its precision and leaves a float32 state float32.
    time = jax.ShapeDtypeStruct((), jnp.result_type(float), weak_type=True)

    def trace(
        body: Callable[[UserCode, list[Array]], Sequence[Array]], inputs: list[Any]
    ) -> Traced:
        def flat(leaves: list[Any], inputs: list[Array]) -> Sequence[Array]:
            return body(structure.unflatten(leaves), inputs)

        return parameters.bind(*numbers.trace(flat, inputs), origin)

    def trace_in_time(body: Callable[[Any, Any, Any], Sequence[Array]]) -> Traced:
        return trace(lambda code, x: body(code, on_mesh(x[0]), as_state(x[1:])), [time, *state])

    def as_state(parts: Sequence[Array]) -> Any:
        return layout.tree(layout.unpack(parts))

    def as_parts(tree: Any, source: str) -> Sequence[Array]:
        return layout.pack(layout.arrays_of(tree, source)).leaves

    def by_mass(code: Any, operation: str, parts: Sequence[Array]) -> Sequence[Array]:
        return layout.pack(getattr(code.mass, operation)(layout.unpack(parts))).leaves

    def slope(choose: Callable[[Any], Sequence[Callable]], divided: bool = True) -> Traced:
        def body(code: UserCode, t: Array, y: Any) -> Sequence[Array]:
            terms = [as_parts(term(t, y, code.args), "The value of `f`") for term in choose(code.f)]
            total = [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]
            return by_mass(code, "solve", total) if divided and code.mass else total

        return trace_in_time(body)

    def of_mass(operation: str) -> Traced:
        return trace(lambda code, x: by_mass(code, operation, x), state)

    def law(i: int) -> Traced:
        return trace(
            lambda code, x: [as_law(code.laws[i](as_state(x), code.args), layout.dtype)], state
        )

    def precondition(code: Any, inputs: list[Array]) -> Sequence[Array]:
        t, shift, y, v = inputs[0], inputs[1], inputs[2 : -len(state)], inputs[-len(state) :]
        value = code.inverse(t, as_state(y), code.args, shift, as_state(v))
        return as_parts(value, f"The value of `{options.inverse_name}`")

    def condition(i: int) -> Traced | None:
        def body(code: Any, t: Array, y: Any) -> Sequence[Array]:
            return [as_condition(code.events[i].condition(t, y, code.args))]

        return None if isinstance(given.events[i].condition, ListedTimes) else trace_in_time(body)

    def action(i: int) -> Traced | None:
        def body(code: Any, inputs: list[Array]) -> Sequence[Array]:
            t, y, index = inputs[0], inputs[1 : 1 + len(state)], inputs[1 + len(state) :]
            value = code.events[i].action(t, as_state(y), code.args, *index)
            return as_parts(value, "The value of an event's `action`")

        event, index = given.events[i], jax.ShapeDtypeStruct((), np.int32)
        inputs = (
            [time, *state, index] if isinstance(event.condition, ListedTimes) else [time, *state]
        )
        return None if event.action is None else trace(body, inputs)

    def save(code: Any, t: Array, y: Any) -> Sequence[Array]:
        found, parts = SavedLayout.split(code.save_fn(t, y, code.args))
        saved_layouts.append(found)
        return parts

    if options.additive:
        choices = [lambda f: [f.implicit], lambda f: [f.explicit]]
    else:
        choices = [lambda f: [f.explicit, f.implicit] if isinstance(f, IMEX) else [f]]
    shift = jax.ShapeDtypeStruct((), layout.dtype, weak_type=True)
    functions = Functions(
        tuple(map(slope, choices)),
        tuple(map(law, range(len(given.laws)))),
        None if given.inverse is None else trace(precondition, [time, shift, *state, *state]),
        tuple(map(condition, range(len(given.events)))),
        tuple(map(action, range(len(given.events)))),
        None if given.save_fn is None else trace_in_time(save),
        of_mass("times") if given.mass and options.implicit else None,
        of_mass("algebraic") if options.is_dae else None,
    )
    read, product = list(parameters.values), functions.mass
    f = slope(choices[0], divided=False) if product else functions.parts[0]
    implicit_part = [Closure(f, [*f.held(parameters.values), None])]
    implicit_part += [Closure(product, product.held(read))] if product else []
    return Traces(functions, read, next(iter(saved_layouts), None), implicit_part)


def _as_real_scalar(value: Any, dtype: np.dtype) -> Array:
    if not eqx.is_array_like(value):
        problem = f"a {type(value).__name__}. Return one number"
    elif np.shape(value) != ():
        problem = (
            f"an array of shape {np.shape(value)}. Sum it, or pass `[entropy]` to keep each entry"
        )
    elif np.iscomplexobj(value):
        problem = "a complex number. Take `jnp.real` of it"
    else:
        return jnp.asarray(value, dtype)
    raise ValueError(f"`entropy` must return a real scalar, but it returns {problem}.")


def _as_real_entries(value: Any, dtype: np.dtype) -> Array:
    """A law's value as a real scalar or a flat real array. A complex entry is two laws."""
    leaves = jax.tree.leaves(value)
    if not all(map(eqx.is_array_like, leaves)) or not sum(map(np.size, leaves)):
        raise ValueError(
            f"Each law in `entropy` must return a number or an array of them, but one returns "
            f"{eqx.tree_pformat(value)}."
        )
    parts = [
        jnp.asarray(part, dtype)
        for leaf in leaves
        for part in ([jnp.real(leaf), jnp.imag(leaf)] if np.iscomplexobj(leaf) else [leaf])
    ]
    if len(parts) == 1 and not parts[0].ndim:
        return parts[0]
    return jnp.concatenate(list(map(jnp.ravel, parts)))
