"""Choosing who compiles a sweep: our native back end, or XLA."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._core.model import Model
from .._core.traced import Traced
from .._native.code import Style, Unsupported
from .._native.compiler import natively, warn_of_defect
from .._native.cost import Cost, cost_of, together
from .._native.destination import Destination
from .._native.machine import lanes_for
from .._relaxation.correction import Correction, Plain
from .._relaxation.gamma.relaxer import Relaxer
from .._relaxation.projection.projector import Projector
from .._stepping.operands import Inputs
from .._stepping.plan import Plan
from .._xla.speculation import Mode
from .._xla.tuning import untuned
from .ensembles import by_member

# Where XLA overtakes, as `python -m benchmarks --only backends` measures it. Each is per member.
LARGEST_ARRAY = 2**16
LARGEST_PRODUCT = 2**15
"""Multiplications."""
LARGEST_SYSTEM = 64
"""Unknowns of an implicit stage that lineax or a dense LU solves."""
LARGEST_TABLE = 256
"""The entries of a shared, differentiated parameter, beyond the work that `f` does anyway."""
MOST_REPEATED = 2**22
"""Entries, in the copies of a parameter that only some axes of nested `vmap`s share."""

LARGEST_IN_LANES = 256
"""A member with a larger state fills the lanes by itself, and several would overflow the cache."""
LARGEST_TWICE_OVER = 8
"""A step of so small a state mostly waits for results, so a second register fills the gaps."""
MOST_OWN_TWICE_OVER = 64
"""Entries of the parameters and cotangents that each lane has to itself."""
MOST_UNROLLED_BESIDE_LOOPS = 16
"""Entries. Unrolling more pays only where it spares a program all loops."""
LEAST_SHARED_WORK = 10**6
"""Operations on scalars. Fewer are done before a second thread is awake."""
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


def _cost(inputs: Inputs, load: Load) -> Cost:
    """The cost of calling each of a member's functions once."""
    own = (cost_of(x.jaxpr) for x in jax.tree.leaves(inputs.model.functions))
    cost = together([Cost(inputs.y0.size, inputs.y0.size), *own])
    return Cost(*(load.states * x for x in cost))


def _suits_native(plan: Plan, inputs: Inputs, load: Load) -> bool:
    """Whether native code is the faster. XLA wins where it can split one operation among cores."""
    cost, model, members = _cost(inputs, load), inputs.model, inputs.t0.size
    coupled = max((len(block.stages) for block in plan.schedule.blocks if block.a), default=0)
    is_dense = plan.linear_solver is not None and plan.linear_solver.inverse.is_dense
    sizes = _sizes(model)
    # Each member has a cotangent of its own, where XLA keeps one for all.
    shared = [sizes[i] for i in load.cotangents if members > 1 and not all(model.spans[i])]
    partly = [size for size, span in zip(sizes, model.spans, strict=True) if len(set(span)) > 1]
    return (
        not cost.unknown  # Trying would only cost time.
        and cost.largest <= LARGEST_ARRAY
        and cost.product <= LARGEST_PRODUCT
        and is_dense * coupled * inputs.y0.size <= LARGEST_SYSTEM
        and load.states * sum(shared) <= LARGEST_TABLE + 2 * cost.total
        and members * sum(partly) <= MOST_REPEATED
    )


def needs_host(plan: Plan, inputs: Inputs) -> bool:
    """Whether a sweep calls Python, to show progress or for a callback of the user's."""
    return bool(plan.loop.progress or inputs.model.functions.effects)


def _is_regular(plan: Plan) -> bool:
    """Whether all steps take about the same work, and none is thrown away."""
    return not (plan.adaptive or plan.schedule.implicit or plan.events.triggers)


def tries_native(plan: Plan, inputs: Inputs, load: Load) -> bool:
    if plan.loop.backend == "auto":
        is_open = any(map(jax.export.is_symbolic_dim, (inputs.t0.size, load.states)))
        return not (is_open or needs_host(plan, inputs)) and _suits_native(plan, inputs, load)
    return plan.loop.backend == "native"


def run_on_backend(
    run: Callable[[Plan, Any], Any], plan: Plan, operands: Any, where: Destination, load: Load
) -> Any:
    """`run(plan, operands)`, whose first operand is the `Inputs`."""
    try:
        if tries_native(plan, operands[0], load):
            if where.obstacle or needs_host(plan, operands[0]):
                raise Unsupported(where.obstacle or "it cannot show progress or make a callback")
            with untuned():
                return _by_native(run, plan, operands, load)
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


def _sizes(model: Model) -> list[int]:
    """The size of each of one member's parameters."""
    return [model.as_vector(i, x).size for i, x in enumerate(model.parameters)]


def _registers(plan: Plan, inputs: Inputs, load: Load, lanes: int) -> int:
    """The registers that a block of members fills. A longer block waits longer for its slowest."""
    sizes, spans = _sizes(inputs.model), inputs.model.spans
    own = sum(size for i, size in enumerate(sizes) if any(spans[i]) or i in load.cotangents)
    is_tiny = load.states * inputs.y0.size <= LARGEST_TWICE_OVER and own <= MOST_OWN_TWICE_OVER
    return 2 if _is_regular(plan) and is_tiny and inputs.t0.size >= 8 * lanes else 1


def _style(plan: Plan, inputs: Inputs, load: Load, members: int) -> Style:
    lanes, cost = lanes_for(inputs.y0.dtype.itemsize), _cost(inputs, load)
    if 2 * members >= lanes and inputs.y0.size <= LARGEST_IN_LANES:
        registers = _registers(plan, inputs, load, lanes)
        return Style(registers * lanes, MOST_UNROLLED_BESIDE_LOOPS, True, registers)
    if cost.largest <= Style().most_unrolled:
        return Style()
    return Style(lanes, MOST_UNROLLED_BESIDE_LOOPS)


def _by_native(run: Callable[[Plan, Any], Any], plan: Plan, operands: Any, load: Load) -> Any:
    inputs, own = operands[0], functools.partial(run, plan)
    cost, members = _cost(inputs, load), inputs.t0.size
    if not (load.members and inputs.model.depth and members):
        return natively(own, operands, style=_style(plan, inputs, load, 1), donated=load.donated)
    steps = min(plan.capacity, TYPICAL_STEPS) if plan.adaptive else plan.capacity
    is_long = members * steps * len(plan.schedule.b) * cost.total >= LEAST_SHARED_WORK
    style = _style(plan, inputs, load, members)
    return by_member(own, plan, operands, load.members, style, uses_threads=is_long)


def _by_xla(run: Callable[[Plan, Any], Any], plan: Plan, operands: Any, where: Destination) -> Any:
    solver = plan.linear_solver
    if where.obstacle and solver is not None:
        solver = solver.without_native_code()
    on_gpu = where.is_gpu and plan.capacity != 1 and not needs_host(plan, operands[0])
    modes = _gpu_modes(plan.correction) if on_gpu and _is_regular(plan) else ()
    loop = dataclasses.replace(plan.loop, one_cpu=not where.obstacle, on_gpu=on_gpu, modes=modes)
    return run(dataclasses.replace(plan, linear_solver=solver, loop=loop), operands)


def _gpu_modes(correction: Correction) -> tuple[Mode, ...]:
    """The modes that spare a GPU the tests of a regular step."""
    if isinstance(correction, Projector):
        return Mode.SPECULATIVE, Mode.BRANCHING
    if isinstance(correction, Relaxer) and not correction.search.bisect:
        return (Mode.PREDICATED,) if correction.search.has_closed_form else tuple(Mode)
    return (Mode.PREDICATED if isinstance(correction, Plain) else Mode.BRANCHING,)
