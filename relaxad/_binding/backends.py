"""Choosing who compiles a sweep: our native back end, or XLA."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._core.patches import split_tables
from .._core.traced import Traced
from .._linear.inverses import BySparseSplit
from .._native.code import Unsupported
from .._native.compiler import natively, warn_of_defect
from .._native.cost import Cost, cost_of, together
from .._native.destination import Destination
from .._native.target import Workload
from .._stepping.operands import Inputs
from .._stepping.plan import Plan
from .._xla.launches import in_few_kernels
from .._xla.tuning import tuned_for
from .ensembles import EACH, by_member
from .shards import Shards, is_split

LARGEST_REPLICATED = 64
"""Entries. Devices that cannot share out members may well share a larger state, which takes XLA."""
TYPICAL_STEPS = 64
"""The steps that an adaptive solve is assumed to take, since its `max_steps` says little."""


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
        cost=Cost(*(load.states * x for x in cost)),
        calls=steps * len(plan.schedule.b),
        system=is_dense * coupled * state,
        sparse=is_sparse * state,
        own=sum(size for i, size in enumerate(sizes) if any(spans[i]) or i in load.cotangents),
        summed=load.states * sum(sizes[i] for i in summed),
        patched=load.states * sum(sizes[i] for i in patched),
        repeated=sum(size for size, span in zip(sizes, spans, strict=True) if len(set(span)) > 1),
        is_regular=_is_regular(plan),
    )


def _suits_native(plan: Plan, inputs: Inputs, load: Load, where: Destination) -> bool:
    """Whether native code is the faster. Trying it on what it has no rule for only costs time."""
    work, shards = _workload(plan, inputs, load), where.mesh and Shards.of(where.mesh, inputs.t0)
    if shards and shards.devices == 1 < where.devices and work.state > LARGEST_REPLICATED:
        return False
    return not work.cost.unknown and where.target.suits(work)


def tries_native(plan: Plan, inputs: Inputs, load: Load, where: Destination) -> bool:
    if inputs.model.depth and not (load.members or where.is_one_cpu):
        return False  # It has no loop over steps, and one thread would do the work of all members.
    if plan.loop.backend == "auto":
        is_open = any(map(jax.export.is_symbolic_dim, (inputs.t0.size, load.states)))
        is_barred = is_open or where.obstacle or needs_host(plan, inputs)
        return not is_barred and _suits_native(plan, inputs, load, where)
    return plan.loop.backend == "native"


def run_on_backend(
    run: Callable[[Plan, Any], Any], plan: Plan, operands: Any, where: Destination, load: Load
) -> Any:
    """`run(plan, operands)`, whose first operand is the `Inputs`."""
    try:
        if tries_native(plan, operands[0], load, where):
            with tuned_for("native"):
                return _by_native(run, plan, operands, where, load)
    except Unsupported as reason:
        if plan.loop.backend == "native":
            raise ValueError(
                f'`backend="native"` cannot serve this solve, because {reason}. With '
                '`backend="auto"`, the default, XLA runs it.'
            ) from None
    except Exception as error:
        if plan.loop.backend == "native":
            raise
        found = _by_xla(run, plan, operands, where)  # An error of the user's comes again here.
        _warn_once(error, operands[0].model.functions.parts[0])
        return found
    return _by_xla(run, plan, operands, where)


_warned: weakref.WeakValueDictionary[int, Traced] = weakref.WeakValueDictionary()


def _warn_once(error: Exception, f: Traced) -> None:
    """The sweeps of one call of `solve` share its trace of `f`, and so one warning."""
    if id(f) not in _warned:
        warn_of_defect(error)
        _warned[id(f)] = f


def _by_native(
    run: Callable[[Plan, Any], Any], plan: Plan, operands: Any, where: Destination, load: Load
) -> Any:
    inputs, target = operands[0], where.target
    if needs_host(plan, inputs):
        raise Unsupported("it cannot show progress or make a callback")
    if reason := target.why_unavailable():
        raise Unsupported(reason)
    work = _workload(plan, inputs, load)
    if load.members and inputs.model.depth and work.members:
        loop = dataclasses.replace(plan.loop, copies=min(work.members, target.most_at_once))
        own = functools.partial(run, dataclasses.replace(plan, loop=loop))
        return by_member(own, plan, operands, load.members, where, work, load.donated)
    style = target.style(work._replace(members=1))
    return natively(
        target, functools.partial(run, plan), operands, style=style, donated=load.donated
    )


def _by_xla(run: Callable[[Plan, Any], Any], plan: Plan, operands: Any, where: Destination) -> Any:
    solver = plan.linear_solver
    if not where.is_one_cpu and solver is not None:
        y0, depth = operands[0].y0, operands[0].model.depth
        is_sharded = any(is_split(EACH.of_one(x, depth)) for x in y0.leaves)
        solver = solver.without_native_code(can_reorder=not is_sharded)
    loop = dataclasses.replace(plan.loop, one_cpu=where.is_one_cpu)
    own = functools.partial(run, dataclasses.replace(plan, linear_solver=solver, loop=loop))
    with tuned_for("gpu" if where.is_gpu else "cpu"):
        is_merged = where.is_gpu and where.mesh is None
        return in_few_kernels(own, operands, operands[0].t0.size) if is_merged else own(operands)
