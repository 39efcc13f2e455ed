"""The paper's linearized and adjoint systems, solved by the sweeps that differentiate `solve`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ._backends.constructs.values import stacked
from ._core.cache import bounded_jit
from ._core.members import put, take
from ._core.raising import raise_on_failure
from ._core.vector import Count, Scalar, Vector, masked, zeros_like
from ._inputs.arguments import Arguments
from ._inputs.prepare import Prepared, prepare
from ._results import SolveError, Status
from ._solve import offer_checks
from ._stepping.operands import Counters, Wanted
from ._stepping.plan import Problem
from ._sweeps.adjoint import adjoint_sweep
from ._sweeps.audit import Audit
from ._sweeps.forward import forward_sweep
from ._sweeps.sources import GivenSources, Internals
from ._sweeps.tangent import tangent_sweep
from ._sweeps.tape import most_rows


class TangentSolution(NamedTuple):
    """The solution of `E'δ = w`, laid out like the sources. Rows past the last step are zero.

    A stage that serves only the error estimate is left out. With projection, `E'` is that scheme's
    linearization, and `rho` is zero.
    """

    delta: PyTree
    Delta: PyTree
    rho: Float[Array, " steps"]
    rho_star: Float[Array, ""]
    num_steps: Int[Array, ""]


class AdjointSolution(NamedTuple):
    """The solution of `E'ᵀλ = w`, laid out like the sources. Rows past the last step are zero."""

    lam: PyTree
    Lam: PyTree
    xi: Float[Array, " steps"]
    xi_star: Float[Array, ""]
    num_steps: Int[Array, ""]


def solve_tangent(
    f: Callable, y0: PyTree, w: PyTree, W: PyTree | None = None, **options: Any
) -> TangentSolution:
    """Solve `E'δ = w`, the linearization of `solve(f, y0, **options)` with sources.

    Args:
        f: As for `solve`.
        y0: As for `solve`.
        w: The step sources `w_0, ..., w_K`: states stacked on a first axis. `w_0` is `δ_0`.
            Further rows are ignored, so `K` need not be known in advance.
        W: The stage sources `W_1, ..., W_K`, with one row fewer than `w` and a second axis for
            the stages. The default is zero.
        **options: Those of `solve`, but for events, what to save, `max_steps`, `throw` and the
            tolerances. One law is relaxed by default, even past an inflection.
    """
    return TangentSolution(*_solve_system(_by_tangent_sweep, f, y0, w, W, options))


def solve_adjoint(
    f: Callable, y0: PyTree, w: PyTree, W: PyTree | None = None, **options: Any
) -> AdjointSolution:
    """Solve `E'ᵀλ = w`, the transpose of `solve_tangent`, with the same arguments.

    `w_K` is the final condition `λ_K`; `K` is `solve(f, y0, **options).num_steps`.
    """
    return AdjointSolution(*_solve_system(_by_adjoint_sweep, f, y0, w, W, options))


def _solve_system(
    system: Callable, f: Callable, y0: PyTree, w: PyTree, W: PyTree | None, options: dict[str, Any]
) -> tuple:
    rows = min((len(x) for x in jax.tree.leaves(w) if jnp.ndim(x)), default=0)
    if rows < 2:
        raise ValueError("`w` must be arrays with one row for `y0` and one for each step.")
    fixed: dict[str, Any] = {"saveat": "steps", "max_steps": rows - 1, "throw": True}
    fixed["switches"] = "ignore"
    if taken := sorted(fixed.keys() & options.keys()):
        raise TypeError(f"`{taken[0]}` is not an option here: the rows of `w` bound the steps.")
    if options.get("rtol") is not None:
        raise ValueError(
            "The linear systems are defined for a fixed `dt`. Remove `rtol` and `atol`."
        )
    for name in ("event", "save_fn", "dense"):
        if options.get(name):
            raise ValueError(f"The linear systems are those of the steps alone. Remove `{name}`.")
    prepared = prepare(Arguments(f, y0, **options, **fixed))
    if prepared.plan.correction.may_project:  # These are the paper's systems.
        prepared = prepare(Arguments(f, y0, **options | {"relaxation": "rrk"}, **fixed))
    if prepared.plan.constraints.is_dae:
        raise ValueError(
            "The linear systems are those of an ODE. Pass a `mass_matrix` that is regular, and "
            "with a stiffly accurate `method`, one that is not traced."
        )

    layout, stages = prepared.layout, prepared.plan.method.step_stages
    step_sources = layout.arrays_of(w, "Each row of `w`", leading=1)
    if W is None:
        stage_sources = [jnp.zeros((rows - 1, stages, *x.shape[1:]), x.dtype) for x in step_sources]
    else:
        stage_sources = layout.arrays_of(W, "Each stage of each row of `W`", leading=2)
    if any(len(x) != rows for x in step_sources) or any(
        x.shape[:2] != (rows - 1, stages) for x in stage_sources
    ):
        raise ValueError(
            f"Every array of `w` must have {rows} rows, and every array of `W` {rows - 1} rows of "
            f"{stages} stages."
        )
    offer_checks(prepared)
    results, (status, t, num_steps) = _run(system, prepared, step_sources, stage_sources)
    try:
        steps, stage_values, scalars, star = raise_on_failure(results, status, t, num_steps)
    except SolveError as error:
        if status != int(Status.max_steps_reached):
            raise
        raise SolveError(
            f"`w` needs one row for `y0` and one for each step, and its {rows} rows end at t = {t}."
        ) from error
    return layout.tree(steps), layout.tree(stage_values), scalars, star, num_steps


_Solved = tuple[Internals, Counters, Scalar]
"""The system's solution, and the counters and final time of the solve under it."""


def _by_tangent_sweep(problem: Problem, sources: GivenSources) -> _Solved:
    plan, inputs, limits = problem
    inputs = inputs._replace(model=inputs.model.for_forward_mode())
    start = take(sources.step, jnp.int32(0))
    direction = zeros_like(inputs.point([]))._replace(y0=start)
    problem = Problem(plan.under_jvp(), inputs, limits)
    found = tangent_sweep(problem, direction, Audit(), sources, keeps_values=False)
    return _finished(found.internals, start, found.counters.saved), found.counters, found.outputs.t


def _by_adjoint_sweep(problem: Problem, sources: GivenSources) -> _Solved:
    problem = problem._replace(plan=problem.plan.under_jvp())
    outputs, counters, tape = forward_sweep(problem, most_rows(problem.plan))
    cotangent = zeros_like(outputs)
    assert tape is not None and cotangent.saved is not None
    cotangent = cotangent._replace(saved=cotangent.saved._replace(y=sources.step))
    found = adjoint_sweep(problem, tape, cotangent, Wanted(), Audit(), sources)
    return _finished(found.internals, found.cotangents.y0, counters.saved), counters, outputs.t


def _finished(found: Internals | None, first: Vector, saved: Count) -> Internals:
    """Fill in entry zero, clear the entries past the last step, and pick out its `star`."""
    assert found is not None
    found = found._replace(step=put(found.step, 0 * saved, first))
    return masked(jnp.arange(len(found.scalar)) < saved, found)._replace(star=found.star[saved - 1])


def _run_system(
    system: Callable, prepared: Prepared, w: list[Array], W: list[Array]
) -> tuple[tuple, tuple[Count, Scalar, Count]]:
    plan, layout = prepared.plan, prepared.layout

    def entries(vector: Vector, before: int) -> Vector:
        """Rows in the sweeps' layout: entry `k` for step `k`, and a spare one at the end."""
        return vector.map(lambda x: jnp.pad(x, [(before, 1)] + [(0, 0)] * (x.ndim - 1)))

    by_stage = [layout.pack([x[:, i] for x in W]) for i in range(W[0].shape[1])]
    sources = GivenSources(entries(layout.pack(w), 0), [entries(stage, 1) for stage in by_stage])
    with plan.settings():
        (step, stages, scalars, star), counters, t = system(
            Problem(plan, *prepared.operands()), sources
        )
    by_step = stacked(stages, axis=1).map(lambda x: x[1:-1])
    results = (
        layout.unpack(step.map(lambda x: x[:-1]).leaves, as_given=True),
        layout.unpack(by_step.leaves, as_given=True),
        scalars[1:-1],
        star,
    )
    return results, (counters.status, t, counters.steps)


_run = bounded_jit(_run_system, static_argnums=(0,))
