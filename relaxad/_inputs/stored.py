"""The parameters of a stored dense solution, which are the inputs of its programs.

Where it can, it holds the user's numbers themselves, and not the constants that they lead to.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Var, primitives

from .._core import roundoff
from .._jaxprs.fingerprint import fingerprint
from .._jaxprs.programs import all_equations, rebuilt
from .._jaxprs.tracing import is_traced
from .constants import OpenProgram, evaluate, with_constants_as_inputs


def as_stored(
    true: OpenProgram, trace: Callable[..., OpenProgram], numbers: Sequence[Any]
) -> OpenProgram:
    """The program whose inputs a dense solution stores.

    `trace(is_input)` traces anew, with the numbers so chosen as inputs.
    """
    program, is_wide = true, jnp.result_type(float) == np.float64
    with contextlib.suppress(Exception):  # A number may be static, or go to NumPy.
        if not is_wide and _is_proved(arrays := trace(_keeps_its_digits), true, numbers):
            program = arrays
        general = trace(lambda _: True)
        is_precise = is_wide or _roundings(general) == _roundings(program)
        if is_precise and _is_proved(general, true, numbers):
            return general
    return with_constants_as_inputs(program, numbers)


def _keeps_its_digits(leaf: Any) -> bool:
    is_numpy = isinstance(leaf, np.ndarray) and leaf.dtype not in (np.float64, np.complex128)
    return is_numpy or isinstance(leaf, jax.Array)


def _is_proved(general: OpenProgram, true: OpenProgram, numbers: Sequence[Any]) -> bool:
    """Whether the `general` program equals the `true` one, once its inputs have their values."""
    first, second = (
        _in_order_of_use(with_constants_as_inputs(_folded(x), numbers)) for x in (general, true)
    )
    return fingerprint(first.jaxpr) == fingerprint(second.jaxpr) and all(
        map(_agree, first.held, second.held)
    )


def _roundings(program: OpenProgram) -> int:
    """Count the operations that round without x64: all but negating or converting a scalar."""
    exact = primitives.convert_element_type_p, primitives.neg_p
    equations: Any = all_equations(program.jaxpr)
    return sum(x.primitive not in exact or bool(x.outvars[0].aval.shape) for x in equations)


def _folded(program: OpenProgram) -> OpenProgram:
    """The program with everything worked out that needs neither the time nor the state."""

    def run(inputs: list[Any]) -> list[Any]:
        with jax.ensure_compile_time_eval():
            return evaluate({}, program.jaxpr, *program.held, *inputs)

    types = [x.aval for x in program.jaxpr.invars[len(program.held) :]]
    return OpenProgram.of(jax.make_jaxpr(run)(types), [])


def _in_order_of_use(program: OpenProgram) -> OpenProgram:
    jaxpr = program.jaxpr
    held = dict(zip(jaxpr.invars, program.held, strict=False))
    atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
    used = {x: held[x] for x in atoms if isinstance(x, Var) and x in held}
    inputs = [*used, *jaxpr.invars[len(held) :]]
    return OpenProgram(rebuilt(jaxpr, inputs, jaxpr.eqns, jaxpr.outvars), list(used.values()))


def _agree(first: Any, second: Any) -> bool:
    if first is second or is_traced((first, second)):
        return first is second
    tolerance = roundoff.SAME_CONSTANT(first) if jnp.issubdtype(first.dtype, jnp.inexact) else 0
    return np.allclose(first, second, tolerance, 0) if tolerance else np.array_equal(first, second)
