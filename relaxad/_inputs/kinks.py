"""Telling from the trace whether `f` could have a kink or a jump. If not, it is smooth."""

from collections.abc import Container
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from .._core.model import Functions
from .._jaxprs.programs import is_inexact, moved_by
from .switches.rules import Path

_JUMPS = {"sign", "floor", "ceil", "round", "rem", "atan2"}
"""The operations from floats to floats that jump."""
_KINKS = {*_JUMPS, "lt", "le", "gt", "ge", "abs", "min", "max", "clamp", "reduce_min", "reduce_max"}
FEW_KINKS = 16
"""The most kinks that count as few. Among more, as in a network or a limiter, some kink shows its
error in full."""
_SMOOTH = "logaddexp", "softplus", "log_softmax"
"""JAX's functions that take a maximum only to avoid an overflow."""
_OPAQUE = "_callback", "_call"
"""The endings of the names of operations that run foreign code."""


def may_jump(jaxpr: Jaxpr, num_inputs: int) -> bool:
    """Whether it compares or rounds its last inputs, which its derivative need not show."""

    def decides(equation: JaxprEqn) -> bool:
        if bodies := list(jaxprs_in_params(equation.params)):
            return any(decides(x) for body in bodies for x in body.eqns)
        name, outputs = equation.primitive.name, equation.outvars
        compares = any(map(is_inexact, equation.invars)) and not all(map(is_inexact, outputs))
        return compares or name in _JUMPS or (bool(outputs) and name.endswith(_OPAQUE))

    return any(decides(x) for _, x in moved_by(jaxpr, jaxpr.invars[-num_inputs:]))


def may_kink(
    functions: Functions, num_arrays: int, in_time: bool, switches: Container[Path]
) -> bool:
    """Whether `f` or its Jacobian may jump within a step as the state moves, or else `in_time`."""

    def kinks(equation: JaxprEqn, path: Path) -> bool:
        if path in switches or equation.params.get("name") in _SMOOTH:
            return False
        name, bodies = equation.primitive.name, enumerate(jaxprs_in_params(equation.params))
        inner = (
            kinks(x, (*path, branch, i) if name == "cond" else (*path, i))
            for branch, body in bodies
            for i, x in enumerate(body.eqns)
        )
        types: list[Any] = [x.aval for x in equation.invars if is_inexact(x)]
        is_lone = 0 < max((x.size for x in types if x.dtype.kind != "c"), default=0) <= FEW_KINKS
        return (is_lone and name in _KINKS) or any(inner)

    return any(
        kinks(x, (part, i))
        for part, body in enumerate(x.jaxpr for x in functions.parts)
        for i, x in moved_by(body, body.invars[-num_arrays - in_time :])
    )
