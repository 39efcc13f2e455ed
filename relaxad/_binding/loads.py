"""What a sweep works on and what it returns, for the choice of back end and for JAX's types."""

import math
from typing import Any

import jax

from .._core.vector import zeros_like
from .._stepping.operands import Inputs, Limits
from .._stepping.plan import Problem
from .._sweeps import tape as taping
from .._sweeps.forward import blank_results, initial_outputs
from .._sweeps.orders import Request
from .backends import Load
from .ensembles import EACH, IN_TAPE, Members, in_direction, in_inputs, in_limits


def of_solve(inputs: Inputs, limits: Limits, record: bool) -> Load:
    found = EACH, EACH, IN_TAPE if record else None
    return Load(members=((in_inputs(inputs), in_limits(limits)), found))


def of_derivative(request: Request, fan: tuple[int, ...]) -> tuple[Load, tuple, Any]:
    """A derivative's load, and where the members are in the request's arrays and in the result."""
    plan, wanted, _, inputs, limits, tape, directions, cotangent = request
    each: Any = Members(len(fan))
    linear = tuple(in_direction(inputs, x.parameters, len(fan)) for x in directions), each
    given = in_inputs(inputs), in_limits(limits), tape and IN_TAPE, *linear
    summed = () if cotangent is None else wanted.parameters
    result = each if cotangent is None else in_direction(inputs, summed, len(fan))
    stack = tape.states.leaves if tape and taping.is_thinned(plan) else ()
    return Load(math.prod(fan), summed, donated=stack), given, result


def blank_derivative(request: Request, fan: tuple[int, ...]) -> tuple[Any, Any]:
    """Arrays of the types of the derivative, and of the solution if that is asked for."""
    plan, inputs = request.plan, request.inputs
    if request.cotangent is None:
        found = initial_outputs(plan, inputs)
    else:
        taping.check_fits(plan, inputs)
        found = inputs.point(request.wanted.parameters)
    solution = (
        blank_results(Problem(plan, inputs, request.limits), False)[:2] if request.solves else None
    )
    return fanned(zeros_like(found), fan), solution


def fanned(tree: Any, fan: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: jax.lax.broadcast(x, fan), tree)
