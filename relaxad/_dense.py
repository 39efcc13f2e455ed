"""Dense output: the state at any time, by a brief solve from the step before it.

So it has the method's order, keeps the laws and meets the tolerance as any solve does, and so do
its derivatives. All times are members of one `vmap`.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ._binding.rules import Solve
from ._core.model import Functions, Model
from ._core.occasional import Moment
from ._core.raising import in_any_member, raise_if
from ._core.vector import Count, Flag, Scalar, Vector, masked, select
from ._inputs.numbers import is_traced, real
from ._inputs.prepare import Prepared
from ._inputs.state import Layout
from ._results import SolveError, Status
from ._stepping.plan import Inputs, Limits, Plan
from ._stepping.stops import with_tangent_of

MOST_STEPS = 1024
"""Into how many a tolerance may split one step. A derivative at rest can need hundreds."""
LONG_TAPE = 2**12
"""For more entries than this in all its rows, each time gets checkpoints in place of a tape."""
CHECKPOINTS = 4

_OUTSIDE = (
    "`evaluate` takes times from `t0` to `sol.t1`, where an event or a failure may have ended the "
    "solve early. Solve over a longer interval, or clip the times to this one."
)
_FAILED = (
    "`evaluate` could not correct the step to one of its times, though the solve passed it. Take "
    'shorter steps, or pass `relaxation="projection"` if the entropy is not convex.'
)


@dataclass(frozen=True)
class _Program:
    plan: Plan
    layout: Layout
    functions: Functions
    time_dtype: np.dtype

    def __deepcopy__(self, memo: Any) -> "_Program":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A solution with `dense=True` holds `f`, so it cannot be pickled. Store what "
            "`evaluate` returns, or use `equinox.tree_serialise_leaves`."
        )


class Dense(eqx.Module):
    program: _Program = eqx.field(static=True)
    nodes: Moment
    """The start, and the end of each step, after any action. Later entries mean nothing."""
    last: Int[Array, ""]
    parameters: tuple[Array, ...]
    rtol: Scalar | Vector
    atol: Scalar | Vector

    @classmethod
    def of(
        cls, prepared: Prepared, nodes: Moment, count: Count, model: Model, limits: Limits
    ) -> "Dense":
        plan, layout = prepared.plan, prepared.layout
        capacity = min(plan.capacity, MOST_STEPS) if plan.adaptive else 1
        is_long = capacity > CHECKPOINTS and capacity * layout.size > LONG_TAPE
        plan = dataclasses.replace(
            plan,
            saves="nothing",
            num_saves=0,
            # An unused jump still keeps the stages off the ends, where a real one may lie.
            num_jumps=min(plan.num_jumps, 1),
            capacity=capacity,
            checkpoints=CHECKPOINTS if is_long else None,
            progress=False,
            events=(),
            max_events=0,
            brief=True,
        )
        functions = model.functions._replace(conditions=(), actions=())
        program = _Program(plan, layout, functions, prepared.time_dtype)
        return cls(program, nodes, count - 1, model.parameters, limits.rtol, limits.atol)

    def __call__(self, t: Any) -> PyTree:
        given = real("t", t, None)
        coarsest = min(self.program.time_dtype, _own_dtype(t), key=lambda dtype: dtype.itemsize)
        arrays, outside, failed = _evaluate(self, given, coarsest)
        throw = self.program.plan.throw
        if is_traced((outside, failed)):
            arrays = _raise_at_run_time(arrays, outside.any(), failed.any()) if throw else arrays
        elif outside.any():
            raise ValueError(f"{_OUTSIDE}{self._describe(given, outside)}")
        elif throw and failed.any():
            raise SolveError(_FAILED)
        return self.program.layout.tree(arrays)

    def _describe(self, given: Any, outside: Array) -> str:
        ts, given = jax.lax.stop_gradient((self.nodes.t, given))
        if is_traced((ts, given)) or ts.ndim > 1:
            return ""
        return f" Got t={np.asarray(given)[np.asarray(outside)][0]} for {ts[0]} to {ts[self.last]}."


def _own_dtype(t: Any) -> np.dtype:
    dtype = getattr(t, "dtype", None)
    narrow = dtype == np.float32 and not getattr(t, "weak_type", False)
    return np.dtype(np.float32 if narrow else jnp.result_type(float))


@jax.jit
def _raise_at_run_time(arrays: list[Array], outside: Flag, failed: Flag) -> list[Array]:
    outside, failed = in_any_member(outside), in_any_member(failed)
    return raise_if(raise_if(arrays, outside, _OUTSIDE), failed & ~outside, _FAILED)


@eqx.filter_jit
def _evaluate(dense: Dense, times: Any, coarsest: np.dtype) -> tuple[list[Array], Array, Array]:
    """The states, NaN where there is none; which times are outside; and for which a step failed."""
    if dense.last.ndim:  # The solution has come out of a `vmap`.
        return jax.vmap(lambda dense: _evaluate(dense, times, coarsest))(dense)
    times = jnp.asarray(times, dense.nodes.t.dtype)
    with dense.program.plan.settings():
        found = jax.vmap(lambda t: _at(dense, t, coarsest))(times.ravel())
    return jax.tree.map(lambda x: x.reshape(times.shape + x.shape[1:]), found)


def _at(dense: Dense, t: Float[Array, ""], coarsest: np.dtype) -> tuple[list[Array], Flag, Flag]:
    (plan, layout, functions, _), ts = vars(dense.program).values(), dense.nodes.t
    start, end = jax.lax.stop_gradient((ts[0], ts[dense.last]))
    earliest, latest = jnp.minimum(start, end), jnp.maximum(start, end)
    # An end that has been rounded to float32, as `sol.t1` may be, is still the end.
    rounded = t.astype(coarsest)
    inside = (earliest.astype(coarsest) <= rounded) & (rounded <= latest.astype(coarsest))
    t = with_tangent_of(masked(inside, t), jnp.where(inside, jnp.clip(t, earliest, latest), start))

    index = _step_before(jax.lax.stop_gradient(ts), dense.last, jax.lax.stop_gradient(t))
    t0, y0 = jax.tree.map(lambda x: x.at[index].get(mode="promise_in_bounds"), dense.nodes)
    model = Model(functions, dense.parameters, ((),) * len(dense.parameters), 0)
    targets = jnp.stack([t] * (1 + plan.num_jumps))
    inputs = Inputs(y0, t0, jax.lax.stop_gradient(2 * (t - t0)), targets, model)
    limits = Limits(
        jnp.int32(plan.capacity), dense.rtol, dense.atol, None, jnp.int32(Status.running)
    )
    outputs, counters, _ = Solve(plan)((inputs, limits))
    solved = counters.status == int(Status.successful)
    y = select(inside & solved, outputs.y, y0.map(lambda x: jnp.full_like(x, jnp.nan)))
    return layout.unpack(y.leaves, as_given=True), ~inside, ~solved


def _step_before(ts: Float[Array, " nodes"], last: Count, t: Scalar) -> Count:
    """The last node that is not past `t`, by bisection."""
    sign, index = jnp.where(ts[last] < ts[0], -1, 1), jnp.zeros_like(last)
    for bit in reversed(range((len(ts) - 1).bit_length())):
        ahead = jnp.minimum(index + (1 << bit), last)
        reached = sign * ts.at[ahead].get(mode="promise_in_bounds") <= sign * t
        index = jnp.where(reached, ahead, index)
    return index
