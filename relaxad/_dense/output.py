"""What a solution keeps for `evaluate`, and the checks of its times."""

import dataclasses
import functools
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._backends.constructs.members import in_any_member
from .._core.cache import bounded_jit
from .._core.raising import raise_if, raise_on_failure
from .._core.traced import is_tracing
from .._core.vector import Flag, select
from .._inputs.numbers import is_traced, real
from .._inputs.prepare import Prepared, is_staging
from .._inputs.state import Layout
from .._results import SolveError
from .._stepping.plan import Plan
from .._stepping.saving.base import NoSaving
from .interpolation import serves
from .operation import Interpolate, Trajectory
from .side_steps import by_side_steps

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
    plan: Plan = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    time_dtype: np.dtype = eqx.field(static=True)
    has_tested_saves: bool = eqx.field(static=True)
    trajectory: Trajectory

    @classmethod
    def of(cls, prepared: Prepared, trajectory: Trajectory) -> "Dense":
        plan = dataclasses.replace(prepared.plan, saving=NoSaving())
        has_tested_saves = prepared.plan.saving.interpolates
        return cls(plan, prepared.layout, prepared.time_dtype, has_tested_saves, trajectory)

    def __deepcopy__(self, memo: Any) -> "Dense":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A solution with `dense=True` holds `f`, so it cannot be pickled. Store what "
            "`evaluate` returns, or use `equinox.tree_serialise_leaves`."
        )

    def __call__(self, t: Any) -> PyTree:
        times, throw = real("t", t, None), self.plan.throw
        is_narrow = getattr(t, "dtype", None) == np.float32 and not getattr(t, "weak_type", False)
        precision = np.dtype(np.float32) if is_narrow else self.time_dtype
        later, is_inner = is_traced((self, times)) or is_staging(), is_tracing.get()
        arrays, outside, unsound = _dense_output(self, times, precision, throw and later, is_inner)
        if not is_traced(outside) and outside.any():
            raise ValueError(f"{_OUTSIDE}{self._describe(times, outside)}")
        if throw and not is_traced(unsound) and unsound.any():
            raise SolveError(_UNSOUND)
        return self.layout.tree(arrays)

    def _describe(self, times: Any, outside: Array) -> str:
        start, end = self.trajectory.inputs.t0, self.trajectory.outputs.t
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
    plan, trajectory = dense.plan, dense.trajectory
    counters, end = trajectory.counters, trajectory.outputs.t
    if end.ndim:  # The solution has come out of a `vmap`.
        return jax.vmap(lambda dense: _dense_output(dense, times, precision, throw, is_inner))(
            dense
        )
    t = jnp.asarray(times, end.dtype)
    with plan.settings():
        if serves(plan):
            operation: Any = Interpolate(plan, precision, dense.has_tested_saves)
            found, counters, end = (operation.run if is_inner else operation)(
                (*trajectory, t.ravel())
            )
        else:
            found = by_side_steps(plan, trajectory, t.ravel(), precision)
        y, inside, sound = jax.tree.map(lambda x: x.reshape(t.shape + x.shape[1:]), found)
        if is_inner or not plan.throw:
            y = select(inside & sound, y, y.map(lambda x: jnp.full_like(x, jnp.nan)))
        elif throw:
            # Nothing else of the solution may be in use, and so carry its check.
            stop = counters.status, end, counters.steps
            y = raise_on_failure(y, *stop, counters.cautions, plan.adaptive)
            fine = counters.status == 0
            y = raise_if(y, in_any_member(fine & ~inside.all()), _OUTSIDE)
            y = raise_if(y, in_any_member(fine & (inside & ~sound).any()), _UNSOUND)
        return dense.layout.unpack(y.leaves, as_given=True), ~inside, inside & ~sound
