"""Telling from the traces whether `f` could jump where a condition is zero, or have a kink.

If not, its steps need not keep to their side, and its error estimates can be trusted.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

from .._core.model import Functions
from .._core.programs import all_equations, is_inexact

_JUMPS = {"sign", "floor", "ceil", "round", "rem", "atan2"}
"""From floats to floats, these jump."""
_KINKS = {*_JUMPS, "lt", "le", "gt", "ge", "abs", "min", "max", "clamp", "reduce_min", "reduce_max"}
FEW_KINKS = 16
"""Among more, as in a network or a limiter, some kink shows its error in full."""
_SMOOTH = "logaddexp", "softplus", "log_softmax"
"""JAX's functions that take a maximum only to avoid an overflow."""
_OPAQUE = "_callback", "_call"
"""The endings of the names of those that run foreign code."""


def may_switch(functions: Functions, num_arrays: int) -> bool:
    """Whether `f` may switch. Each function's last inputs are the time and the state's arrays."""
    conditions = [x.jaxpr for x in functions.conditions if x is not None]
    reads_time = any(_reads(x, x.invars[-num_arrays - 1]) for x in conditions)
    parts = (part.jaxpr for part in functions.parts if conditions)
    return any(may_jump(x, num_arrays + reads_time) for x in parts)


def may_jump(jaxpr: Jaxpr, num_inputs: int) -> bool:
    """Whether the program may be discontinuous in its last inputs."""
    return _decides(list(_reached(jaxpr, jaxpr.invars[-num_inputs:])))


def may_kink(functions: Functions, num_arrays: int, in_time: bool) -> bool:
    """Whether `f` or its Jacobian may jump as the state moves, or else `in_time`."""

    def kinks(equation: JaxprEqn) -> bool:
        if equation.params.get("name") in _SMOOTH:
            return False
        inner = (x for body in jaxprs_in_params(equation.params) for x in body.eqns)
        types: list[Any] = [x.aval for x in equation.invars if is_inexact(x)]
        is_lone = 0 < max((x.size for x in types if x.dtype.kind != "c"), default=0) <= FEW_KINKS
        return (is_lone and equation.primitive.name in _KINKS) or any(map(kinks, inner))

    bodies = (part.jaxpr for part in functions.parts)
    return any(
        kinks(x) for body in bodies for x in _moved(body, body.invars[-num_arrays - in_time :])
    )


def _reads(jaxpr: Jaxpr, var: Any) -> bool:
    return any(_reached(jaxpr, [var])) or any(x is var for x in jaxpr.outvars)


def _reached(jaxpr: Jaxpr, inputs: Sequence[Any]) -> Iterator[JaxprEqn]:
    """The equations that depend on these inputs, with all that stand inside them."""
    for equation in _moved(jaxpr, inputs):
        yield equation
        for body in jaxprs_in_params(equation.params):
            yield from all_equations(body)


def _moved(jaxpr: Jaxpr, inputs: Sequence[Any]) -> Iterator[JaxprEqn]:
    moving = set(inputs)
    for equation in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in moving for atom in equation.invars):
            moving.update(equation.outvars)
            yield equation


def _decides(equations: Sequence[JaxprEqn]) -> bool:
    """Whether the program compares or rounds a float, or takes a sign, if only as `v / abs(v)`."""

    plain = [x for x in equations if not any(jaxprs_in_params(x.params))]
    names = {x.primitive.name for x in plain}
    compares = any(
        any(map(is_inexact, x.invars)) and not all(map(is_inexact, x.outvars)) for x in plain
    )
    is_opaque = any(x.outvars and x.primitive.name.endswith(_OPAQUE) for x in plain)
    return compares or is_opaque or bool(names & _JUMPS) or _divides_by_a_size(plain)


def _divides_by_a_size(equations: Sequence[JaxprEqn]) -> bool:
    sizes = set()
    for equation in equations:
        name, operands = equation.primitive.name, equation.invars
        is_size = [isinstance(atom, Var) and atom in sizes for atom in operands]
        if name == "div" and any(is_size):
            return True
        if name == "abs" or is_size == [True]:
            sizes.update(equation.outvars)
    return False
