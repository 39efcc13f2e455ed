"""Choosing who compiles a sweep: our native back end, or XLA."""

import abc
import dataclasses
import weakref
from typing import Any, NamedTuple

import jax

from .._core.patches import split_tables
from .._core.traced import Traced
from .._linear.inverses import BySparseSplit, BySplit
from .._native.code import Unsupported
from .._native.compiler import natively, warn_of_defect
from .._native.cost import Cost, cost_of, together
from .._native.cpu.target import CPU
from .._native.destination import Destination
from .._native.target import Workload
from .._stepping.operands import Inputs
from .._stepping.plan import Plan
from .._xla.launches import in_few_kernels
from .._xla.tuning import tuned_for
from .ensembles import EACH, by_member
from .reports import compiling
from .shards import Shards, is_split
from .sweep_cache import kept_on_disk

LARGEST_REPLICATED = 64
"""Entries. Devices that cannot share out members may well share a larger state, which takes XLA."""
TYPICAL_STEPS = 64
"""The steps that an adaptive solve is assumed to take, since its `max_steps` says little."""
_NO_HOST = "native code cannot show progress or make a callback"


class Load(NamedTuple):
    """What a sweep works on in each step, besides the state."""

    states: int = 1
    """The number of states at which it calls a member's functions at once: directions, or times."""
    cotangents: tuple[int, ...] = ()
    """The parameters whose cotangents it sums."""
    members: tuple[Any, Any] | None = None
    """Where those are in its operands and results. Without this, they count as `states`."""
    donated: tuple[Any, ...] = ()
    """Large operands that it goes on writing to."""


@dataclasses.dataclass(frozen=True)
class Sweep(abc.ABC):
    """What a back end compiles. Subclasses' fields are all that it reads besides its operands."""

    plan: Plan

    @abc.abstractmethod
    def run(self, operands: Any) -> Any:
        """Compute the results. The first operand is the `Inputs`."""

    @abc.abstractmethod
    def name(self, operands: Any) -> str:
        """What the log calls it."""

    def load(self, operands: Any) -> Load:
        return Load(operands[0].t0.size)

    def with_plan(self, **changes: Any) -> "Sweep":
        return dataclasses.replace(self, plan=dataclasses.replace(self.plan, **changes))


def needs_host(plan: Plan, inputs: Inputs) -> bool:
    """Whether a sweep calls Python, to show progress or for a callback of the user's."""
    return bool(plan.loop.progress or inputs.model.functions.effects)


def _is_regular(plan: Plan) -> bool:
    """Whether all steps take about the same work, and none is thrown away."""
    return not (plan.adaptive or plan.schedule.implicit or plan.events.size)


def _workload(plan: Plan, inputs: Inputs, load: Load) -> Workload:
    model, state, members = inputs.model, inputs.y0.size, inputs.t0.size
    functions = (cost_of(x.jaxpr) for x in jax.tree.leaves(model.functions._replace(held=())))
    cost = together([Cost(state, state), *functions])
    steps = min(plan.capacity, TYPICAL_STEPS) if plan.adaptive else plan.capacity
    coupled = max((len(block.stages) for block in plan.schedule.blocks if block.a), default=0)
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
        calls=steps * len(plan.schedule.b),
        system=is_dense * coupled * state,
        sparse=is_sparse * state,
        own=sum(size for i, size in enumerate(sizes) if any(spans[i]) or i in load.cotangents),
        summed=load.states * sum(sizes[i] for i in summed),
        patched=load.states * sum(sizes[i] for i in patched),
        repeated=sum(size for size, span in zip(sizes, spans, strict=True) if len(set(span)) > 1),
        is_regular=_is_regular(plan),
    )


def _why_unsuited(plan: Plan, inputs: Inputs, load: Load, where: Destination) -> str | None:
    """Why XLA is the faster, if it is. Trying native code where it lacks a rule only costs time."""
    work, shards = _workload(plan, inputs, load), where.mesh and Shards.of(where.mesh, inputs.t0)
    if shards and shards.devices == 1 < where.devices and work.state > LARGEST_REPLICATED:
        return "several devices may share its state"
    if work.cost.unknown:
        return f"native code has no rule for its operation `{work.cost.unknown}`"
    return where.target.why_unsuited(work)


def why_not_native(plan: Plan, inputs: Inputs, load: Load, where: Destination) -> str | None:
    """Why native code is not even tried, if it is not."""
    if plan.loop.backend == "xla":
        return 'it was given `backend="xla"`'
    if inputs.model.depth and not (load.members or where.is_one_cpu):
        return "one thread would do the work of all members"
    if plan.loop.backend == "native":
        return None
    if any(map(jax.export.is_symbolic_dim, (inputs.t0.size, load.states))):
        return "the size of a batch is left open"
    if needs_host(plan, inputs):
        return _NO_HOST
    return where.obstacle or _why_unsuited(plan, inputs, load, where)


def run_on_backend(sweep: Sweep, operands: Any, where: Destination) -> Any:
    """`sweep.run(operands)`, whose first operand is the `Inputs`."""
    plan, load, name, defect = sweep.plan, sweep.load(operands), sweep.name(operands), None
    try:
        if (reason := why_not_native(plan, operands[0], load, where)) is None:
            with compiling(name, None), tuned_for("native"):
                return _by_native(sweep, operands, where)
    except Unsupported as error:
        if plan.loop.backend == "native":
            raise ValueError(
                f'`backend="native"` cannot serve this solve, because {error}. With '
                '`backend="auto"`, the default, XLA runs it.'
            ) from None
        reason = f"native code cannot serve it: {error}"
    except Exception as error:
        if plan.loop.backend == "native":
            raise
        defect, reason = error, "the native compiler has failed"
    with compiling(name, reason):
        found = _by_xla(sweep, operands, where)  # An error of the user's comes again here.
    if defect is not None:
        _warn_once(defect, operands[0].model.functions.parts[0])
    return found


_warned: weakref.WeakValueDictionary[int, Traced] = weakref.WeakValueDictionary()


def _warn_once(error: Exception, f: Traced) -> None:
    """The sweeps of one call of `solve` share its trace of `f`, and so one warning."""
    if id(f) not in _warned:
        warn_of_defect(error)
        _warned[id(f)] = f


def _by_native(sweep: Sweep, operands: Any, where: Destination) -> Any:
    plan, target = sweep.plan, where.target
    if needs_host(plan, operands[0]):
        raise Unsupported(_NO_HOST)
    if reason := target.why_unavailable():
        raise Unsupported(reason)

    def staged(operands: Any) -> Any:
        load = sweep.load(operands)
        work = _workload(plan, operands[0], load)
        if load.members and operands[0].model.depth and work.members:
            loop = dataclasses.replace(plan.loop, copies=min(work.members, target.most_at_once))
            own = sweep.with_plan(loop=loop).run
            return by_member(own, plan, operands, load.members, where, work, load.donated)
        style = target.style(work._replace(members=1))
        return natively(target, sweep.run, operands, style=style, donated=load.donated)

    is_kept = target is CPU and where.mesh is None
    return kept_on_disk(staged, operands, sweep) if is_kept else staged(operands)


def _by_xla(sweep: Sweep, operands: Any, where: Destination) -> Any:
    solver = sweep.plan.linear_solver
    if not where.is_one_cpu and solver is not None:
        y0, depth = operands[0].y0, operands[0].model.depth
        is_sharded = any(is_split(EACH.of_one(x, depth)) for x in y0.leaves)
        solver = solver.without_native_code(can_reorder=not is_sharded)
    loop = dataclasses.replace(sweep.plan.loop, one_cpu=where.is_one_cpu)
    # XLA compiles Newton's method anew for each kind of block.
    method = sweep.plan.schedule
    method = method.in_fewer_blocks() if solver and isinstance(solver.inverse, BySplit) else method
    own = sweep.with_plan(schedule=method, linear_solver=solver, loop=loop).run
    with tuned_for("gpu" if where.is_gpu else "cpu"):
        is_merged = where.is_gpu and where.mesh is None
        return in_few_kernels(own, operands, operands[0].t0.size) if is_merged else own(operands)
