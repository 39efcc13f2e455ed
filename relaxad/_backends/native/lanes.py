"""One member's program in each SIMD lane: which values differ between lanes, and how lanes agree.

A value that no member's input reaches is computed once for all lanes. Loops and branches need to
know that of their results before they are written.
"""

import functools
from collections.abc import Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array as JaxArray

from ..._jaxprs.programs import open_jaxpr, scan_layout
from .arrays import Array
from .building import mapped
from .code import current, style
from .contents import content_of
from .rules import Type, rule
from .scalars import BOOL, Register, in_any_lane, lanes_of, maximum

Flags = tuple[bool, ...]
"""For each of some arrays, whether it may differ between members."""


def highest_in_lanes(x: JaxArray) -> JaxArray:
    """The largest truth value or integer of the members in the lanes. Elsewhere it is `x`."""
    return _highest.bind(x)


def identity_primitive(name: str) -> Primitive:
    """A primitive that returns its operand, and has no derivative and no other rule yet."""
    primitive = Primitive(name)
    primitive.def_impl(lambda x: x)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, lambda _, x: [x])
    ad.defjvp(primitive, None)
    return primitive


_highest = identity_primitive("relaxad_highest_in_lanes")
batching.defvectorized(_highest)


def highest(x: Register) -> Register:
    if not (style().has_members and x.is_packed):
        return x
    return in_any_lane(x) if x.dtype == BOOL else functools.reduce(maximum, lanes_of(x))


@rule(_highest.name)
def _across_lanes(out: Type, x: Array) -> Array:
    current().varies = False
    return mapped(*out, highest, [x])


def varying(equation: JaxprEqn, operands: Sequence[Array]) -> Flags:
    """Whether each result may differ between members."""
    return _of_equation(equation, tuple(x.varies for x in operands))


def _either(*options: Sequence[bool]) -> Flags:
    return tuple(map(any, zip(*options, strict=False)))


def _of_program(program: Any, given: Flags) -> Flags:
    jaxpr, cache = open_jaxpr(program), content_of(program).known
    if (key := ("varying", given)) not in cache:
        found = {id(var) for var, varies in zip(jaxpr.invars, given, strict=True) if varies}
        for equation in jaxpr.eqns:
            flags = _of_equation(equation, tuple(id(x) in found for x in equation.invars))
            found.update(id(x) for x, varies in zip(equation.outvars, flags, strict=True) if varies)
        cache[key] = tuple(id(x) in found for x in jaxpr.outvars)
    return cache[key]


def _of_equation(equation: JaxprEqn, given: Flags) -> Flags:
    name, parameters, count = equation.primitive.name, equation.params, len(equation.outvars)
    if name == _highest.name or not any(given):
        return (False,) * count
    if name == "jit":
        return _of_program(parameters["jaxpr"], given)
    if name == "cond" and not given[0]:
        return _either(*(_of_program(branch, given[1:]) for branch in parameters["branches"]))
    if name == "while":
        split, end = parameters["cond_nconsts"], len(given) - count
        state = _either(given[end:], _of_program(parameters["body_jaxpr"], given[split:]))
        if state != given[end:]:
            return _of_equation(equation, given[:end] + state)
        if not any(_of_program(parameters["cond_jaxpr"], given[:split] + state)):
            return state
    if name == "scan":
        fixed, carried = scan_layout(parameters)
        results, start = _of_program(parameters["jaxpr"], given), given[fixed : fixed + carried]
        if (state := _either(start, results)) != start:
            return _of_equation(equation, given[:fixed] + state + given[fixed + carried :])
        return state + results[carried:]
    return (True,) * count
