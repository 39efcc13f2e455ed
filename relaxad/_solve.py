"""The public call: options in, `Solution` out."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike, PyTree

from ._inputs.prepare import Prepared, prepare
from ._methods.explicit import RK4
from ._methods.tableau import Tableau
from ._raising import raise_on_failure
from ._results import to_result
from ._solution import Solution
from ._sweeps.binding import Solve
from ._sweeps.loop import repeated
from ._sweeps.plan import Outputs, Saved
from ._vector import Count, select


def solve(
    f: Callable[[Any, Any, Any], PyTree],
    y0: PyTree,
    *,
    t1: ArrayLike,
    t0: ArrayLike = 0.0,
    dt: ArrayLike | None = None,
    args: Any = None,
    entropy: Callable[[Any, Any], ArrayLike] | None = None,
    method: Tableau | str | Any = RK4,
    relaxation: Literal["rrk", "idt", "none"] | None = None,
    saveat: ArrayLike | Sequence[float] | Literal["steps"] | None = None,
    linearization: Literal["proper", "frozen_gamma", "frozen_last_step"] = "proper",
    max_steps: int | None = None,
    throw: bool = True,
    checkpoints: int | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    root_finder: Literal["newton", "bisection"] = "newton",
    gamma_bounds: tuple[float, float] = (0.25, 2.0),
    on_no_root: Literal["fail", "unrelaxed"] = "fail",
    linear_solver: lx.AbstractLinearSolver | None = None,
    preconditioner: Callable[[Any, Any, Any, Any, Any], PyTree] | None = None,
    progress: bool = False,
) -> Solution:
    """Solve `y' = f(t, y, args)`, keeping the law of `entropy` exactly.

    The call works under `jit`, `vmap` and every derivative transform, nested in any order.
    Derivatives are exact for the steps taken. They reach `y0`, `args`, the times, and the arrays
    that `f` and `entropy` hold or close over.

    Args:
        f: The right-hand side `f(t, y, args)`, or `IMEX(explicit, implicit)`.
        y0: The state at `t0`: a pytree of real or complex arrays. A list of numbers is an array.
        t1: The final time. It may be less than `t0`.
        t0: The initial time.
        dt: The step size. With `rtol` and `atol`, the optional first step.
        args: Passed on to `f` and `entropy`.
        entropy: `entropy(y, args)`, a real scalar. `Conserved` and `SquaredNorm` make it cheaper.
        method: A `Tableau`, the name of one, or a diffrax Runge-Kutta solver.
        relaxation: `"rrk"` advances time by `γ dt` and keeps the method's order. `"idt"` advances
            it by `dt` and loses one order. The default is `"rrk"` if there is an entropy.
        saveat: Sorted times to save at, or `"steps"`. Saved states obey the entropy law too.
        linearization: The two improper ones are for study: their derivatives are not exact.
        max_steps: A bound on the steps, rejected ones included. Needed if a time is traced and
            the steps are fixed. Unused steps cost no time.
        throw: Whether a failure raises. If not, `Solution.result` reports it.
        checkpoints: How many states a gradient may keep. The default is one for each step.
        rtol: The relative tolerance of adaptive steps.
        atol: The absolute tolerance of adaptive steps.
        root_finder: How `γ` is found. Derivatives do not depend on it.
        gamma_bounds: The interval in which `γ` must lie.
        on_no_root: With `"unrelaxed"`, a step without such a `γ` is taken plainly, and counted.
        linear_solver: A lineax solver for implicit stages. The default is LU for up to 512
            unknowns and matrix-free GMRES beyond.
        preconditioner: `preconditioner(t, y, args, shift, v)`, linear in `v`, approximates
            `(I - shift J)⁻¹ v`, where `J` is the Jacobian of (the implicit part of) `f`.
        progress: Whether to show a progress bar, in derivative sweeps too.

    Raises:
        ValueError: If an argument is invalid.
        TypeError: If a function has the wrong signature.
        SolveError: If the solve fails and `throw` is set.
    """
    prepared = prepare(**locals())
    fields, status = _run(prepared)
    if prepared.plan.throw:
        fields = raise_on_failure(fields, status, fields["t1"], fields["num_steps"])
    tree, ys = prepared.layout.tree, fields["ys"]
    return Solution(**fields | {"y1": tree(fields["y1"]), "ys": ys and tree(ys)})


@jax.jit
def _run(prepared: Prepared) -> tuple[dict[str, Any], Count]:
    plan, layout = prepared.plan, prepared.layout
    outputs, counters, _ = Solve(plan)(prepared.operands())
    saved = outputs.saved and _padded(outputs, counters.saved, plan.num_saves)
    fields = {
        "y1": layout.unpack(outputs.y.leaves, as_given=True),
        "t1": outputs.t.astype(prepared.time_dtype),
        "ts": saved and saved.t.astype(prepared.time_dtype),
        "ys": saved and layout.unpack(saved.y.leaves, as_given=True),
        "gammas": saved and saved.gamma,
        "result": to_result(counters.status),
        "num_steps": counters.steps,
        "num_rejected": counters.rejected,
        "num_root_iterations": counters.root_iterations,
        "num_unrelaxed": counters.unrelaxed,
        "gamma_min": counters.gamma_min,
        "gamma_max": counters.gamma_max,
    }
    return fields, counters.status


def _padded(outputs: Outputs, count: Count, length: int) -> Saved:
    """The `count` saves, then the last good state and time up to `length`."""
    assert outputs.saved is not None
    last_gamma = jnp.where(count > 0, outputs.saved.gamma[jnp.maximum(count - 1, 0)], 1)
    padding = repeated(Saved(outputs.y, outputs.t, last_gamma), length, axis=0)

    def trimmed(buffer: Array) -> Array:
        return buffer[:length]

    filled = jnp.arange(length, dtype=count.dtype) < count
    return select(filled, jax.tree.map(trimmed, outputs.saved), padding)
