"""A sweep as the back ends see it: its size, and its plan for each of them."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax

from .._backends.choice import Computation, Job
from .._backends.native.compiler import natively
from .._backends.native.cost import Cost, cost_of, together
from .._backends.native.destination import Destination
from .._backends.native.target import Workload
from .._backends.shards import is_split
from .._core.patches import split_tables
from .._linear.inverses import BySparseSplit, BySplit
from .._stepping.operands import Inputs
from .._stepping.plan import Plan
from .ensembles import EACH, by_member

TYPICAL_STEPS = 64
"""The steps that an adaptive solve is assumed to take, since its `max_steps` says little."""


class Load(NamedTuple):
    """What a sweep works on in each step, besides the state."""

    states: int = 1
    """The number of states at which it calls a member's functions at once: directions, or times."""
    cotangents: tuple[int, ...] = ()
    """The parameters whose cotangents it sums."""
    members: tuple[Any, Any] | None = None
    """Where the member axes are in its operands and results. Without this, members count as
    `states`."""
    donated: tuple[Any, ...] = ()
    """The large operands that it goes on writing to."""


@dataclasses.dataclass(frozen=True)
class Sweep(Computation):
    """A loop over a solve's steps. It reads nothing but its fields and its operands."""

    plan: Plan

    @abc.abstractmethod
    def run(self, operands: Any) -> Any:
        """Compute the results. The first operand is the `Inputs`."""

    def load(self, operands: Any) -> Load:
        return Load(operands[0].t0.size)

    def with_plan(self, **changes: Any) -> "Sweep":
        return dataclasses.replace(self, plan=dataclasses.replace(self.plan, **changes))

    def job(self, operands: Any) -> Job:
        plan, inputs, load = self.plan, operands[0], self.load(operands)
        return Job(
            backend=plan.loop.backend,
            calls_host=needs_host(plan, inputs),
            scalar=inputs.t0,
            copies=load.states,
            is_divisible=bool(load.members),
            workload=lambda: _workload(plan, inputs, load),
            origin=inputs.model.functions.parts[0],
        )

    def natively(self, operands: Any, where: Destination) -> Any:
        plan, load, target = self.plan, self.load(operands), where.target
        work = _workload(plan, operands[0], load)
        if load.members and operands[0].model.depth and work.members:
            loop = dataclasses.replace(plan.loop, copies=min(work.members, target.most_at_once))
            own = self.with_plan(loop=loop).run
            return by_member(own, plan, operands, load.members, where, work, load.donated)
        style = target.style(work._replace(members=1))
        return natively(target, self.run, operands, style=style, donated=load.donated)

    def on_xla(self, operands: Any, where: Destination) -> Any:
        solver, method = self.plan.linear_solver, self.plan.method
        if not where.is_one_cpu and solver is not None:
            y0, depth = operands[0].y0, operands[0].model.depth
            is_sharded = any(is_split(EACH.of_one(x, depth)) for x in y0.leaves)
            solver = solver.without_native_code(can_reorder=not is_sharded)
        if solver and isinstance(solver.inverse, BySplit):
            method = (
                method.in_fewer_blocks()
            )  # XLA compiles Newton's method for each kind of block.
        loop = dataclasses.replace(self.plan.loop, one_cpu=where.is_one_cpu)
        return self.with_plan(method=method, linear_solver=solver, loop=loop).run(operands)


def needs_host(plan: Plan, inputs: Inputs) -> bool:
    """Whether a sweep calls Python, to show progress or for a callback of the user's."""
    return bool(plan.loop.progress or inputs.model.functions.effects)


def _is_regular(plan: Plan) -> bool:
    """Whether all steps take about the same work, and none is thrown away."""
    return not (plan.adaptive or plan.method.implicit or plan.is_interrupted)


def _workload(plan: Plan, inputs: Inputs, load: Load) -> Workload:
    """Estimate the size of a sweep, for the choice of its back end and of its style of code."""
    model, state, members = inputs.model, inputs.y0.size, inputs.t0.size
    functions = (cost_of(x.jaxpr) for x in jax.tree.leaves(model.functions._replace(held=())))
    cost = together([Cost(state, state), *functions])
    steps = min(plan.capacity, TYPICAL_STEPS) if plan.adaptive else plan.capacity
    coupled = max((len(block.stages) for block in plan.method.blocks if block.a), default=0)
    inverse = plan.linear_solver and plan.linear_solver.inverse
    coupled = 1 if isinstance(inverse, BySplit) else coupled
    is_dense, is_sparse = bool(inverse and inverse.is_dense), isinstance(inverse, BySparseSplit)
    sizes, spans = [model.as_vector(i, x).size for i, x in enumerate(model.parameters)], model.spans
    # Each member has a cotangent of its own, where XLA keeps one for all.
    summed = [i for i in load.cotangents if members > 1 and not all(spans[i])]
    patched = set(summed).difference(split_tables(model, summed)[1])
    return Workload(
        members=members,
        state=state,
        copies=load.states,
        itemsize=inputs.y0.dtype.itemsize,
        cost=cost.times(load.states),
        calls=steps * len(plan.method.b),
        system=is_dense * coupled * state,
        sparse=is_sparse * state,
        own=sum(size for i, size in enumerate(sizes) if any(spans[i]) or i in load.cotangents),
        summed=load.states * sum(sizes[i] for i in summed),
        patched=load.states * sum(sizes[i] for i in patched),
        repeated=sum(size for size, span in zip(sizes, spans, strict=True) if len(set(span)) > 1),
        is_regular=_is_regular(plan),
    )
