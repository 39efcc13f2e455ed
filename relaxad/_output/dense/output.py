"""What a solution keeps for `evaluate`, and the checks of its times."""

import dataclasses
import functools
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._backends.constructs.members import in_any_member
from ..._core.cache import bounded_jit
from ..._core.layout import Layout
from ..._core.model import Functions
from ..._core.raising import raise_if, raise_on_failure
from ..._core.traced import is_tracing
from ..._core.vector import Flag, select
from ..._jaxprs.tracing import is_staging, is_traced
from ..._results import SolveError
from ..._stepping.operands import cautions_for
from ..._stepping.plan import Plan, Problem, Saving
from .operation import Interpolate
from .side_steps import by_side_steps
from .steps import serves
from .stored import StoredSolve

_OUTSIDE = (
    "`evaluate` got a time outside the interval from `t0` to `sol.t1`, where an event or a failure "
    "may have ended the solve early. Solve over a longer interval, or clip the times to this one."
)
_UNSOUND = (
    "`evaluate` found no finite state that keeps the laws at one of its times. Check that `f` is "
    'finite at the end of that step. Take shorter steps, or pass `relaxation="projection"` if the '
    "entropy is not convex."
)


class Dense(eqx.Module):
    """The dense output of a solution: its stored arrays, and what is needed to evaluate them."""

    plan: Plan = eqx.field(static=True)
    functions: Functions = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    time_dtype: np.dtype = eqx.field(static=True)
    has_tested_saves: bool = eqx.field(static=True)
    """Whether the solve's steps also depend on save times, which it does not keep."""
    stored: StoredSolve

    @classmethod
    def of(cls, problem: Problem, layout: Layout, time_dtype: np.dtype, *results: Any) -> "Dense":
        """From the outputs and the counters of a solve."""
        plan, functions = problem.plan, problem.inputs.model.without_save_fn().functions
        static = dataclasses.replace(plan, saving=Saving()), functions, layout, time_dtype
        return cls(*static, plan.saving.interpolates, StoredSolve.of(*problem, *results))

    def __deepcopy__(self, memo: Any) -> "Dense":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A solution with `dense=True` holds `f`, so it cannot be pickled. Store what "
            "`evaluate` returns, or use `equinox.tree_serialise_leaves`."
        )

    def __call__(self, times: Any, is_narrow: bool) -> PyTree:
        """The states at these times. `is_narrow` says that they were given in float32."""
        throw = self.plan.throw
        precision = np.dtype(np.float32) if is_narrow else self.time_dtype
        later, is_inner = is_traced((self, times)) or is_staging(), is_tracing.get()
        arrays, outside, unsound = _dense_output(self, times, precision, throw and later, is_inner)
        if not is_traced(outside) and outside.any():
            raise ValueError(f"{_OUTSIDE}{self._describe(times, outside)}")
        if throw and not is_traced(unsound) and unsound.any():
            raise SolveError(_UNSOUND)
        return self.layout.tree(arrays)

    def _describe(self, times: Any, outside: Array) -> str:
        start, end = self.stored.t0, self.stored.t1
        if is_traced((times, start, end)) or start.ndim:
            return ""
        return f" Got t={times[np.asarray(outside)][0]} for {start} to {end}."


@functools.partial(bounded_jit, static_argnums=(2, 3, 4))
def _dense_output(
    dense: Dense, times: Any, precision: np.dtype, throw: bool, is_inner: bool
) -> tuple[list[Array], Flag, Flag]:
    """The states, NaN where there is none; which times are outside; and which have no state.

    Inside the `f` of another solve, it is plain JAX, which that solve compiles and differentiates.
    """
    if dense.stored.t1.ndim:  # The solution has come out of a `vmap`.
        return jax.vmap(lambda dense: _dense_output(dense, times, precision, throw, is_inner))(
            dense
        )
    plan, trajectory = dense.plan, dense.stored.trajectory(dense.functions)
    t, ending = jnp.asarray(times, dense.stored.t1.dtype), trajectory.ending
    with plan.settings():
        if serves(plan):
            operation: Any = Interpolate(plan, precision, dense.has_tested_saves)
            found, ending = (operation.run if is_inner else operation)((*trajectory, t.ravel()))
        else:
            found = by_side_steps(plan, trajectory, t.ravel(), precision)
        y, inside, sound = jax.tree.map(lambda x: x.reshape(t.shape + x.shape[1:]), found)
        if is_inner or not plan.throw:
            y = select(inside & sound, y, y.map(lambda x: jnp.full_like(x, jnp.nan)))
        elif throw:
            # Nothing else of the solution may be in use, and so carry its check.
            stop = ending.status, ending.t, ending.steps
            y = raise_on_failure(y, *stop, cautions_for(ending.inflections), plan.adaptive)
            fine = ending.status == 0
            y = raise_if(y, in_any_member(fine & ~inside.all()), _OUTSIDE)
            y = raise_if(y, in_any_member(fine & (inside & ~sound).any()), _UNSOUND)
        return dense.layout.unpack(y.leaves, as_given=True), ~inside, inside & ~sound
