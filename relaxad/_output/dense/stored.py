"""The arrays of a dense solution, in the form in which users store them.

Equinox writes a pytree's arrays one after another, and reads them back by the shapes of a like
tree. It has no place for a version. So the fields here, their order, and which are `None` for a
given solve, make up format 2, and must stay. The solver's own tuples may change freely.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._core.model import Functions, Model
from ..._core.vector import Count, Moment, Scalar, Vector
from ..._stepping.operands import Counters, Firing, Inputs, Limits, Outputs, Targets, Times
from ..._stepping.plan import Plan
from .nodes import Ending, FiredEvents, Nodes, Trajectory


class StoredSolve(NamedTuple):
    """One member's solve with `dense=True`."""

    y0: Vector
    t0: Scalar
    dt: Scalar
    ends: Times
    """The jumps, and then `t1`."""
    parameters: tuple[Array, ...]
    max_steps: Count
    rtol: Scalar | Vector
    atol: Scalar | Vector
    dtmax: Scalar | None
    input_status: Count
    listed: tuple[Count, Count | None] | None
    """For each of the `ends`: the `Event.at` that fires there, and the place among its times."""
    y1: Vector
    t1: Scalar
    nodes: tuple[Vector, Times, Array]
    """The state, the time and the `γ` of each."""
    before_events: tuple[Times, Vector] | None
    status: Count
    num_nodes: Count
    num_steps: Count
    other_counts: tuple[Count, Count, Count]
    """The rejected steps, the iterations for `γ`, and the steps that did not keep the laws."""
    gamma_range: tuple[Scalar, Scalar]
    num_inflections: Count | None
    unused: tuple[Count, ...]
    """Counts that nothing reads: one for each of inflections, jumps and attempts, if it had any."""
    events: tuple[Count, Count, Count] | None
    """Their number, their places in the list of events, and the nodes before each."""

    @classmethod
    def of(
        cls, plan: Plan, inputs: Inputs, limits: Limits, outputs: Outputs, counters: Counters
    ) -> "StoredSolve":
        assert outputs.nodes is not None and counters.nodes is not None
        listed, log, jumps = limits.listed, counters.events, plan.jumps.count > 0
        unused = (counters.inflections is not None) + jumps + bool(log or (plan.adaptive and jumps))
        return cls(
            y0=inputs.y0,
            t0=inputs.t0,
            dt=inputs.dt,
            ends=inputs.targets.ends,
            # As copies, they are told apart from those that the `f` of another solve reads itself.
            parameters=tuple(map(jnp.copy, inputs.model.parameters)),
            max_steps=limits.max_steps,
            rtol=limits.rtol,
            atol=limits.atol,
            dtmax=limits.dtmax,
            input_status=limits.status,
            listed=listed and (listed.which, listed.position),
            y1=outputs.y,
            t1=outputs.t,
            nodes=(outputs.nodes.y, outputs.nodes.t, outputs.nodes.gamma),
            before_events=outputs.events and (outputs.events.t, outputs.events.y),
            status=counters.status,
            num_nodes=counters.nodes,
            num_steps=counters.steps,
            other_counts=(counters.rejected, counters.root_iterations, counters.unrelaxed),
            gamma_range=(counters.gamma_min, counters.gamma_max),
            num_inflections=counters.inflections,
            unused=(jnp.zeros_like(counters.steps),) * unused,
            events=None
            if log is None or log.nodes is None
            else (log.number, log.indices, log.nodes),
        )

    def trajectory(self, functions: Functions) -> Trajectory:
        """The solve in the solver's own terms. The `functions` are not stored."""
        targets = Targets(None, self.ends[:-1] if len(self.ends) > 1 else None, self.ends[-1])
        inputs = Inputs(
            self.y0, self.t0, self.dt, targets, Model.of_one(functions, self.parameters)
        )
        bounds = self.max_steps, self.rtol, self.atol, self.dtmax, self.input_status
        limits = Limits(*bounds, listed=self.listed and Firing(*self.listed))
        (ys, ts, gammas), (least, most), log = self.nodes, self.gamma_range, None
        if self.events and self.before_events:
            log = FiredEvents(*self.events, Moment(*self.before_events))
        nodes = Nodes(Moment(ts, ys), gammas, self.num_nodes - 1, log, (least == 1) & (most == 1))
        ending = Ending(self.status, self.t1, self.num_steps, self.num_inflections)
        return Trajectory(inputs, limits, nodes, ending)
