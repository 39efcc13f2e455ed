"""The derivative of dense output: that of the steps, chained with that of the interpolation.

Both are inside one derivative, so that finer steps bring their own polynomials.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._between.interpolation import interpolate
from .._between.nodes import Nodes
from .._core.model import Varied
from .._core.vector import Vector, zeros_like
from .._stepping.plan import Inputs, Outputs, Plan, Queries, Saved
from .._sweeps.tape import Tape


def as_outputs(inputs: Inputs, queries: Queries, states: Vector) -> Outputs:
    """The states as saves, beside zeros."""
    saved = Saved(states, jnp.zeros_like(queries.t), jnp.zeros_like(queries.t, states.dtype))
    return Outputs(*zeros_like((inputs.y0, inputs.t0)), saved, None)


def _interpolation(
    plan: Plan, inputs: Inputs, queries: Queries, tape: Tape
) -> Callable[[Outputs, Varied], Outputs]:
    def at_queries(outputs: Outputs, varied: Varied) -> Outputs:
        nodes, moved = (
            Nodes.of(outputs, tape.saved, tape.events),
            inputs._replace(model=inputs.model.at(varied)),
        )
        return as_outputs(inputs, queries, interpolate(plan, moved, nodes, queries)[0])

    return at_queries


def push(
    plan: Plan, inputs: Inputs, queries: Queries, tape: Tape, dot: Outputs, p_dot: Varied
) -> Outputs:
    point = tape.outputs, inputs.model.varied(p_dot)
    return jax.jvp(_interpolation(plan, inputs, queries, tape), point, (dot, p_dot))[1]


def pull(
    plan: Plan, inputs: Inputs, queries: Queries, tape: Tape, bar: Outputs, varied: Varied
) -> tuple[Outputs, Varied]:
    return jax.vjp(_interpolation(plan, inputs, queries, tape), tape.outputs, varied)[1](bar)
