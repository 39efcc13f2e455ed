"""A key that two traced programs share only if they compute the same values and derivatives.

What cannot be looked into is compared by identity, which at worst compiles anew.
"""

import abc
import functools
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, primitives

from .programs import alone, is_custom_rule, open_jaxpr

DEEPEST_RULE = 6
"""How deep rules that call other rules are followed. A longer chain may have no end."""
_SEEN: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
"""The key of each `jit`'s program. JAX keeps its derivatives with its trace, so the first key holds
for good."""


class Identity:
    """A key that compares a value by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


class Keyed(abc.ABC):
    """An object that compares by a key of its content."""

    @property
    @abc.abstractmethod
    def key(self) -> Hashable:
        """A value that two objects share only if one can stand for the other."""


def is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def as_key(value: Any) -> Hashable:
    return (type(value), value) if is_hashable(value) else Identity(value)


def fingerprint(jaxpr: Jaxpr, within: tuple[Hashable, ...] = ()) -> Hashable:
    """The key of a program. `within` lists the functions in whose custom rules it stands."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (operation_key(eqn, within), tuple(map(name, [*eqn.invars, *eqn.outvars])))
        for eqn in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def operation_key(equation: JaxprEqn, within: tuple[Hashable, ...] = ()) -> Hashable:
    """The key of an equation, apart from its operands."""
    primitive, params = equation.primitive, equation.params
    if is_custom_rule(equation):
        return primitive, _with_rule(equation, within)
    if primitive is primitives.jit_p and not within:
        program = params["jaxpr"]
        if program not in _SEEN:
            _SEEN[program] = _program(program, within)
        return primitive, _SEEN[program], _settings(params | {"jaxpr": None}, within)
    return primitive, _settings(params, within)


def _settings(params: dict[str, Any], within: tuple[Hashable, ...]) -> Hashable:
    return tuple((key, _setting(value, within)) for key, value in params.items())


def _setting(value: Any, within: tuple[Hashable, ...]) -> Hashable:
    if isinstance(value, Jaxpr) or hasattr(value, "consts"):
        return _program(value, within)
    if isinstance(value, tuple | list):
        return tuple(_setting(item, within) for item in value)
    if isinstance(value, types.FunctionType) and _is_made_by_jax(value):
        return value.__code__, tuple(_captured(x.cell_contents) for x in value.__closure__ or ())
    return as_key(value)


def _is_made_by_jax(function: types.FunctionType) -> bool:
    """Whether a function is JAX's wrapper of a callback, which is new at each trace."""
    return function.__globals__.get("__name__", "").startswith("jax.")


def _captured(value: Any) -> Hashable:
    if isinstance(value, dict):
        return tuple((key, as_key(item)) for key, item in value.items())
    if isinstance(value, functools.partial):
        return as_key(value.func), tuple(map(as_key, value.args)), _captured(value.keywords)
    return as_key(value)


def _program(program: Any, within: tuple[Hashable, ...]) -> Hashable:
    jaxpr = open_jaxpr(program)
    return fingerprint(jaxpr, within), tuple(map(_constant, getattr(program, "consts", ())))


def _constant(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array):
        return Identity(value)
    return np.asarray(value).tobytes()


def _with_rule(equation: JaxprEqn, within: tuple[Hashable, ...]) -> Hashable:
    """The key of a call with a custom rule. The rule is Python, so this traces a derivative."""
    body = equation.params["call_jaxpr"]
    function = body.jaxpr.debug_info.func_src_info, _program(body, within)
    if function in within:
        return within.index(function)
    if len(within) == DEEPEST_RULE:
        return object()
    try:
        derivative = _trace_derivative(equation)
    except Exception:  # The rule may refuse some inputs. If that matters, it will do so again.
        return object()
    return function[1], equation.params["num_consts"], _program(derivative, (*within, function))


def _trace_derivative(equation: JaxprEqn) -> Any:
    kinds: list[Any] = [atom.aval for atom in equation.invars]
    moving = [
        i
        for i, kind in enumerate(kinds)
        if i >= equation.params["num_consts"] and jnp.issubdtype(kind.dtype, jnp.inexact)
    ]
    program = alone(equation, equation.params["call_jaxpr"].jaxpr)

    def derivative(values: list[Any], changes: dict[int, Any]) -> Any:
        def call(moved: dict[int, Any]) -> list[Any]:
            results = jax.core.eval_jaxpr(program, [], *(dict(enumerate(values)) | moved).values())
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

        point = {i: values[i] for i in moving}
        if equation.primitive is primitives.custom_jvp_call_p:
            return jax.jvp(call, (point,), (changes,))
        results, pull = jax.vjp(call, point)
        return results, pull(results)

    return jax.make_jaxpr(derivative)(kinds, {i: kinds[i] for i in moving})
