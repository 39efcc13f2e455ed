"""Dense output of fixed steps where no polynomial serves: a step to each time, from the one before.

It has the method's order and keeps the laws as any step does. The times are members of one `vmap`.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._core.occasional import Moment
from .._core.vector import Flag, Scalar, Vector
from .._results import Status
from .._stepping.events.sides import sides_between
from .._stepping.plan import Inputs, Plan
from .evaluation import Evaluated, Solved
from .rules import Solve


def by_side_steps(plan: Plan, solved: Solved, t: Scalar, precision: np.dtype) -> Evaluated:
    """For one member."""
    plan = dataclasses.replace(
        plan,
        keeps_nodes=False,
        # An unused jump still keeps the stages off the ends, where a real one may lie.
        num_jumps=min(plan.num_jumps, 1),
        capacity=1,
        checkpoints=None,
        progress=False,
        events=(),
        max_events=0,
        brief=True,
    )
    budget = {"max_steps": jnp.int32(1), "status": jnp.int32(Status.running)}
    limits, nodes = solved.limits._replace(schedule=None, **budget), solved.nodes

    def side_step(start: Moment, end: Moment, t: Scalar) -> tuple[Vector, Flag]:
        too_long, targets = (
            jax.lax.stop_gradient(2 * (t - start.t)),
            jnp.stack([t] * (1 + plan.num_jumps)),
        )
        inputs = Inputs(start.y, start.t, too_long, targets, solved.inputs.model)
        sides = sides_between(inputs.model, start, end) if plan.num_sides else None
        outputs, counters, _ = Solve(plan)((inputs, limits._replace(sides=sides)))
        return outputs.y, counters.status == int(Status.successful)

    queries, inside = nodes.place(t, precision)
    y, sound = jax.vmap(side_step)(*nodes.around(nodes.last_before(queries.t)), queries.t)
    return Evaluated(y, inside, sound)
