"""What `solve` returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ._inputs.numbers import real
from ._output.dense.output import Dense
from ._results import RESULTS

FORMAT = 2
"""The version of a pickled solution. `_output/dense/stored.py` has the arrays of a dense one."""
_ADDED_IN = {
    2: ("num_inflections", "num_events", "event_ts", "event_ys", "event_indices", "_dense")
}
"""The fields that each format has added. They are `None` in a solution from before it."""


class Solution(eqx.Module):
    """The result of `relaxad.solve`. States, times and `gammas` are differentiable."""

    y1: PyTree
    """The state at `t1`; after a failure, the last good state."""
    t1: Float[Array, ""]
    """The time of `y1`."""
    ts: Float[Array, " saves"] | None
    ys: PyTree
    gammas: Float[Array, " saves"] | None
    """The relaxation parameter of the step that gave each saved state."""
    result: RESULTS
    num_steps: Int[Array, ""]
    """The steps that moved the solution. Side steps to save times are not counted."""
    num_rejected: Int[Array, ""]
    num_root_iterations: Int[Array, ""]
    num_unrelaxed: Int[Array, ""]
    """The steps that did not keep the laws, as those that `on_no_root="unrelaxed"` let through."""
    gamma_min: Float[Array, ""]
    """The least `γ` of the counted steps. Like every counter, it carries no derivative."""
    gamma_max: Float[Array, ""]
    num_inflections: Int[Array, ""] = None  # pyright: ignore[reportAssignmentType]
    """How often `∂r/∂γ` changed sign between relaxed steps. Derivatives are poor near each.

    By default such a solve is projected instead, and so counts none.
    """
    num_events: Int[Array, ""] | None = None
    """How many events fired. Like the next three fields, it is `None` without an `event`."""
    event_ts: Float[Array, " max_events"] | None = None
    """Their times, and then `t1`."""
    event_ys: PyTree = None
    """The states at those times, before any action, and then `y1`."""
    event_indices: Int[Array, " max_events"] | None = None
    """Their places in the list of events, and then -1."""
    _dense: Dense | None = eqx.field(default=None, repr=False)

    @property
    def success(self) -> Bool[Array, ""]:
        return self.result == RESULTS.successful

    def evaluate(self, t: ArrayLike) -> PyTree:
        """The state at a time, or at an array of times, of a solve with `dense=True`.

        It obeys the laws, and is differentiable in `t` and in all that the solve is. At the time of
        an event, it is the state after the action. With tolerances, the derivative of each call
        sweeps over the whole solve, so pass all times in one call, or under `vmap`.

        The `f` of a second solve may call it, and derivatives reach the first. A time outside the
        interval gives NaN there, and a gradient takes time in proportion to the first solve's
        `max_steps`. That solve's derivative stays on its own steps. If those are far too long, a
        gradient warns and a JVP is NaN: pass it a `dtmax`, or join the two systems.

        Raises:
            ValueError: If a time is outside the interval solved. A traced one is checked at run
                time, and gives NaN if `throw` is not set.
        """
        if self._dense is None:
            raise ValueError(
                "`evaluate` needs the steps of the solve. Pass `dense=True` to `solve`."
            )
        is_narrow = getattr(t, "dtype", None) == np.float32 and not getattr(t, "weak_type", False)
        return self._dense(real("t", t, None), is_narrow)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_migrated(dict(state)))

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.repr]
        leaves = jax.tree.leaves(
            [getattr(self, name) for name in names if name not in ("y1", "ys", "event_ys")]
        )
        if not all(eqx.is_array(x) and not isinstance(x, jax.core.Tracer) for x in leaves):
            return eqx.tree_pformat(self)
        lines = {
            "result": _describe_results(self.result),
            **{name: _show(getattr(self, name)) for name in names if name != "result"},
        }
        rows = (f"  {name:<20}{text}" for name, text in lines.items() if text != "None")
        return "\n".join(["Solution", *rows])


def _migrated(fields: dict[str, Any]) -> dict[str, Any]:
    """Bring the fields of a pickled solution to today's format. The first pickles named none."""
    version = fields.pop("format", 1)
    if version > FORMAT:
        raise ValueError(
            f"This solution was stored in format {version}, and this relaxad reads up to format "
            f"{FORMAT}. Upgrade relaxad."
        )
    return {name: None for new in _ADDED_IN if new > version for name in _ADDED_IN[new]} | fields


def _describe_results(result: RESULTS) -> str:
    found = []
    for name in RESULTS.__names__:
        value = getattr(RESULTS, name)
        with jax.numpy_rank_promotion("allow"):
            matches = np.asarray(result == value)
        if matches.any():
            share = f" ({matches.sum()} of {matches.size})" if matches.ndim else ""
            found.append(f"{name}{share}" + (f": {RESULTS[value]}" if RESULTS[value] else ""))
    return "; ".join(found)


def _show(tree: Any) -> str:
    class Text(str):
        __repr__ = str.__str__

    def brief(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        if leaf.size > 6 or isinstance(leaf, jax.core.Tracer):
            return Text(f"{leaf.dtype}{list(leaf.shape)}")
        return Text(" ".join(np.array2string(np.asarray(leaf), precision=10).split()))

    return " ".join(repr(jax.tree.map(brief, tree)).split())
