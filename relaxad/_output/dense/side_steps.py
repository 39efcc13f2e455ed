"""Dense output of fixed steps where no polynomial serves: a step to each time, from the one before.

It has the method's order and keeps the laws as any step does. The times are members of one `vmap`.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..._binding.rules import Solve
from ..._core.vector import Flag, Moment, Scalar, Vector
from ..._results import Status
from ..._stepping.jumps import Jumps
from ..._stepping.operands import Inputs, Targets
from ..._stepping.plan import Events, Plan, Saving, Switches
from .nodes import Evaluated, Trajectory


def by_side_steps(plan: Plan, trajectory: Trajectory, t: Scalar, precision: np.dtype) -> Evaluated:
    """Evaluate one member's solution at these times."""
    between = plan.switches.between
    plan = dataclasses.replace(
        plan,
        nodes=Saving(),
        # An unused jump still keeps the stages off the ends, where a real one may lie.
        jumps=Jumps(min(plan.jumps.count, 1), plan.jumps.margin),
        switches=Switches(plan.switches.size),
        events=Events(),
        loop=dataclasses.replace(plan.loop, progress=False),
        capacity=1,
        checkpoints=None,
    )
    budget = {"max_steps": jnp.int32(1), "status": jnp.int32(Status.running)}
    limits, nodes = trajectory.limits._replace(listed=None, **budget), trajectory.nodes
    limits = limits._replace(projects=nodes.projected if plan.correction.may_project else None)

    def side_step(start: Moment, end: Moment, t: Scalar) -> tuple[Vector, Flag]:
        too_long = jax.lax.stop_gradient(2 * (t - start.t))
        targets = Targets(None, t[None] if plan.jumps.count else None, t)
        inputs = Inputs(start.y, start.t, too_long, targets, trajectory.inputs.model)
        modes = between(inputs.model, start, end)
        outputs, counters, _ = Solve(plan)((inputs, limits._replace(modes=modes)))
        return outputs.y, counters.status == int(Status.successful)

    queries, inside = nodes.place(t, precision)
    y, sound = jax.vmap(side_step)(*nodes.around(nodes.last_before(queries.t)), queries.t)
    return Evaluated(y, inside, sound)
