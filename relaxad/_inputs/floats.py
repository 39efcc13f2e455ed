"""Tracing so that Python's and NumPy's floats act as in a direct call, yet compile nothing.

The trace that leaves them alone is the truth: their arithmetic is in double precision, and they may
be static arguments. A trace with the floats as inputs is used if it turns out to do the same.
Otherwise the constants of the true one become its inputs.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params, primitives

from .._core.programs import is_custom_rule, rebuilt

_FROM_FLOATS = ("real floating", "complex floating", "bool")
_EXACT = (primitives.convert_element_type_p, primitives.neg_p)


class Program(NamedTuple):
    jaxpr: Jaxpr
    held: list[Any]
    """The values of its first inputs."""


def is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return eqx.is_array(leaf) or isinstance(leaf, float | complex)


def _is_array(leaf: Any) -> bool:
    return is_number(leaf) and eqx.is_array(leaf)


def _is_python_number(leaf: Any) -> bool:
    return is_number(leaf) and not eqx.is_array(leaf)


def _loses_nothing(leaf: Any) -> bool:
    """As an input, would this leaf keep its digits and all of its uses?"""
    if _is_array(leaf) and isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "fc":
        return isinstance(leaf, np.ndarray) and jnp.result_type(leaf) == leaf.dtype
    return _is_array(leaf)


class Leaves:
    """The leaves of the user's functions and of `args`."""

    def __init__(self, leaves: Sequence[Any]) -> None:
        self._leaves = leaves
        # Equal Python floats can be one object, which must not merge them into one parameter.
        with np.errstate(over="ignore"):  # One that is too large may never be used as an input.
            self._inputs = [jnp.asarray(x) if _is_python_number(x) else x for x in leaves]
        rules = _loses_nothing, _is_array, is_number
        self._choices = list(dict.fromkeys(tuple(map(rule, leaves)) for rule in rules))
        """Which leaves to make inputs, from the fewest to the most."""

    def trace(self, function: Callable[[list[Any], list[Any]], Any], inputs: list[Any]) -> Program:
        """Trace `function(leaves, inputs)`."""
        errors = {}
        for choice in self._choices:
            try:
                true = self._trace(function, inputs, choice)
            except Exception as error:  # It may treat a float as an array, as in `rate.shape`.
                errors[choice] = error
                continue
            if choice == self._choices[-1]:
                return true
            with contextlib.suppress(Exception):
                general = self._trace(function, inputs, self._choices[-1])
                if _does_the_same(general.jaxpr, true.jaxpr):
                    return general
            return _with_constants_as_inputs(true)
        raise errors[tuple(map(_is_array, self._leaves))]

    def _trace(self, function: Callable, inputs: list[Any], choice: tuple[bool, ...]) -> Program:
        held = {i: x for i, x in enumerate(self._inputs) if choice[i]}

        def flat(held: dict[int, Any], inputs: list[Any]) -> Any:
            leaves = [held[i] if i in held else _spare(x) for i, x in enumerate(self._leaves)]
            return function(leaves, inputs)

        closed = jax.make_jaxpr(flat)(held, inputs)
        jaxpr = closed.jaxpr
        bare = rebuilt(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)
        return Program(bare, [*closed.consts, *held.values()])


def _spare(leaf: Any) -> Any:
    """`rates *= 2` in the user's function must not change the user's array."""
    return leaf.copy() if is_number(leaf) and isinstance(leaf, np.ndarray) else leaf


def _does_the_same(general: Jaxpr, true: Jaxpr) -> bool:
    """Are its only further equations those that Python worked out, and as precise as Python's?"""
    remaining = iter(general.eqns)
    for wanted in true.eqns:
        for equation in remaining:
            if _matches(equation, wanted):
                break
            if not _stands_for_python(equation):
                return False
        else:
            return False
    return all(map(_stands_for_python, remaining)) and _fit(general.outvars, true.outvars)


def _matches(equation: JaxprEqn, wanted: JaxprEqn) -> bool:
    if equation.primitive is not wanted.primitive or not _fit(equation.outvars, wanted.outvars):
        return False
    # These run later, and may read a float.
    if is_custom_rule(equation) or "callback" in equation.params:
        return False
    inner = [list(jaxprs_in_params(x.params)) for x in (equation, wanted)]
    # A program that closes over a float has one more operand.
    closes_over = bool(inner[0]) and len(equation.invars) > len(wanted.invars)
    if not (closes_over or _fit(equation.invars, wanted.invars)) or len(inner[0]) != len(inner[1]):
        return False
    return all(a is b or _does_the_same(a, b) for a, b in zip(*inner, strict=True))


def _fit(atoms: Sequence[Any], wanted: Sequence[Any]) -> bool:
    def fits(atom: Any, other: Any) -> bool:
        if (atom.aval.shape, atom.aval.dtype) != (other.aval.shape, other.aval.dtype):
            return False
        if not isinstance(atom, Literal):
            return True
        return isinstance(other, Literal) and np.array_equal(atom.val, other.val, equal_nan=True)

    return len(atoms) == len(wanted) and all(map(fits, atoms, wanted))


def _stands_for_python(equation: JaxprEqn) -> bool:
    precise = equation.primitive in _EXACT or jnp.result_type(float) == np.float64
    atoms: list[Any] = [*equation.invars, *equation.outvars]
    return precise and not equation.effects and not any(atom.aval.shape for atom in atoms)


def _with_constants_as_inputs(program: Program) -> Program:
    """All of them, as nothing tells which came from the floats. Those in a loop or branch stay."""
    jaxpr, constants = program.jaxpr, {}

    def lifted(atom: Any) -> Any:
        kind = atom.aval
        if not isinstance(atom, Literal) or not jnp.isdtype(kind.dtype, _FROM_FLOATS):
            return atom
        var = Var(kind)
        constants[var] = np.array(atom.val, kind.dtype)
        return var

    equations = [eqn.replace(invars=list(map(lifted, eqn.invars))) for eqn in jaxpr.eqns]
    outputs = list(map(lifted, jaxpr.outvars))
    general = rebuilt(jaxpr, [*constants, *jaxpr.invars], equations, outputs)
    return Program(general, [*constants.values(), *program.held])
