"""Writing a jaxpr, equation by equation, while keeping count of who holds each block of memory.

A variable holds its array until its last use, and an equation holds each of its operands. An
operand that is the only holder of its memory is dead after the equation, which may overwrite it.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..._jaxprs.programs import open_jaxpr
from .arrays import Array, held, is_small
from .code import Unsupported, current
from .fusion import hold, settle
from .rules import RULES, Type
from .scalars import BOOL, PARTS, TYPES


def type_of(aval: Any) -> Type:
    dtype: Any = getattr(aval, "dtype", None)
    dtype = BOOL if dtype == jax.dtypes.float0 else dtype
    if type(aval).__name__ != "ShapedArray" or not (dtype in TYPES or dtype in PARTS):
        raise Unsupported(f"it has no rules for values of the type {aval}")
    return Type(aval.shape, dtype)


def _known(value: Any, aval: Any) -> Array:
    shape, dtype = type_of(aval)
    if isinstance(value, jax.core.Tracer):
        raise Unsupported("a rule closes over a traced value")
    is_void = aval.dtype == jax.dtypes.float0
    return Array.of(np.zeros(shape, dtype) if is_void else np.asarray(value).astype(dtype))


def evaluate(program: Any, arguments: Sequence[Array]) -> list[Array]:
    """Write a jaxpr, open or closed, into the current function. Nothing holds the results yet."""
    jaxpr, consts = open_jaxpr(program), getattr(program, "consts", ())
    last_use = {id(atom): i for i, x in enumerate(jaxpr.eqns) for atom in x.invars}
    last_use |= {id(atom): len(jaxpr.eqns) for atom in jaxpr.outvars}
    values: dict[int, Array] = {}

    def bind(variables: Sequence[Any], arrays: Sequence[Array]) -> None:
        live = {id(v): x for v, x in zip(variables, arrays, strict=True) if id(v) in last_use}
        hold(live.values())
        values.update(live)

    def read(atom: Any) -> Array:
        return _known(atom.val, atom.aval) if type(atom) is Literal else values[id(atom)]

    known = [_known(x, var.aval) for x, var in zip(consts, jaxpr.constvars, strict=False)]
    bind([*jaxpr.constvars, *jaxpr.invars], [*known, *arguments])
    for i, equation in enumerate(jaxpr.eqns):
        operands = list(map(read, equation.invars))
        with held(operands):
            dying = (id(x) for x in equation.invars if last_use[id(x)] == i)
            hold([values.pop(key) for key in dying if key in values], -1)
            bind(equation.outvars, _apply(equation, operands))
    results = list(map(read, jaxpr.outvars))
    hold(values.values(), -1)
    return results


def _apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    name = equation.primitive.name
    if not equation.outvars:  # As an `unstack` of nothing. A program here has no effects.
        return []
    if name not in RULES:
        raise Unsupported(f"it has no rule for the operation `{name}`")
    found, types = RULES[name], [type_of(var.aval) for var in equation.outvars]
    # A rule that takes every parameter has an inner program, and gets its equation.
    subject = equation if found.takes_all else types[0]
    for x in () if found.fuses else operands:
        settle(x)
    current().varies = any(x.varies for x in operands)
    results = found.function(subject, *operands, **found.arguments(name, equation.params))
    results = results if type(results) is list else [results]
    if [(x.shape, x.dtype) for x in results] != types:
        raise Unsupported(f"it has no rule for the operation `{name}` with results {types}")
    with held(results):
        return list(map(_detached, results))


def _detached(x: Array) -> Array:
    """Load a small part of a block at once, so that it does not hold the whole."""
    is_part = x.memory is not None and x.size < x.memory.size
    return x.copy() if is_part and is_small(x.shape) else x
