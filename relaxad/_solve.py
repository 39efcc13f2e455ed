"""The public call: options in, `Solution` out."""

from typing import Any

import jax
import jax.numpy as jnp

from ._binding.checks import show_to_checkify
from ._binding.rules import Solve
from ._core.cache import bounded_jit
from ._core.raising import Cautions, raise_on_failure
from ._core.vector import Count
from ._fields import ending, saves
from ._inputs import tolerances
from ._inputs.arguments import Arguments, takes_fields_of
from ._inputs.prepare import Prepared, prepare
from ._jaxprs.tracing import is_staging
from ._output.dense.output import Dense
from ._results import to_result
from ._solution import Solution
from ._stepping.operands import cautions_for
from ._stepping.plan import Problem


@takes_fields_of(Arguments)
def solve(given: Arguments) -> Solution:
    """Solve `y' = f(t, y, args)`, keeping the law of `entropy` exactly.

    The call works under `jit`, `vmap` and every derivative transform, nested in any order.
    Derivatives are exact for the steps taken, unless adaptive ones are too long for them. They
    reach `y0`, `args`, the times, and the arrays that the functions hold or close over.

    Args:
        f: The right-hand side `f(t, y, args)`, or `IMEX(explicit, implicit)`.
        y0: The state at `t0`: a pytree of real or complex arrays. A list of numbers is an array.
        t1: The final time. It may be less than `t0`.
        t0: The initial time.
        dt: The step size. With `rtol`, the optional first step.
        args: Passed on to `f`, `entropy` and every other function.
        entropy: `entropy(y, args)`, a real scalar, or a list of laws, which may return arrays.
            `Conserved` and `SquaredNorm` make a law cheaper.
        method: A `Tableau`, the name of one here or in SciPy, or a diffrax Runge-Kutta solver. The
            default follows the call: `RK4` for fixed steps, `Tsit5` for tolerances (`BS5` if a law
            may be dissipated), `KenCarp4` for an `IMEX`, and `ESDIRK4` for a DAE.
        relaxation: `"rrk"` advances time by `γ dt` and keeps the method's order. `"idt"` advances
            it by `dt` and loses one order. `"projection"` corrects across the laws' level sets. By
            default a list of laws is projected. One law is relaxed, unless the solve meets an
            inflection of it, and is then projected from its start.
        saveat: Sorted times to save at, or `"steps"`. Saved states obey the entropy law too.
            Times of `inf` at the end are padding, and get the last state.
        linearization: The two improper ones are for study: their derivatives are not exact.
        max_steps: A bound on the steps, rejected ones included. Needed if a time is traced and
            the steps are fixed. Unused steps cost no time.
        throw: Whether a failure raises. If not, `Solution.result` reports it.
        checkpoints: How many states a gradient may keep. By default it keeps those that fit,
            and replays the other steps.
        rtol: The relative tolerance of adaptive steps: a number, or a pytree like the state.
        atol: The absolute tolerance, likewise. The default is `rtol / 1000`, times the largest
            entry of each array of `y0` if that is below one.
        dtmax: The longest adaptive step.
        control_derivatives: Whether the tolerances hold for derivatives too. One that needs
            shorter steps than the state is then taken on steps of its own. The value is the same.
        jump_ts: Times at which `f` has a kink, or a jump that its trace does not show, in any
            order. A step ends at each, and its stages see `f` from their own side.
        root_finder: How `γ` is found. Derivatives do not depend on it.
        gamma_bounds: The interval in which `γ` must lie.
        on_no_root: With `"unrelaxed"`, a step with no correction is taken plainly, and counted.
        linear_solver: A lineax solver for implicit stages, or a function like `preconditioner`
            that is exact. The default is a sparse LU if the Jacobian is sparse. If not, it is a
            dense LU for up to 512 unknowns, and matrix-free GMRES beyond.
        preconditioner: `preconditioner(t, y, args, shift, v)`, linear in `v`, approximates
            `(M - shift J)⁻¹ v`, where `J` is the Jacobian of (the implicit part of) `f`.
        progress: Whether to show a progress bar, in derivative sweeps too.
        event: An `Event` or a list of them. Each ends the solve, or changes the state.
        max_events: How many events to record. One more is a failure. The default is 256 if any has
            an action, and has room for the times of each `Event.at`.
        save_fn: `save_fn(t, y, args)` is kept in `Solution.ys` in place of `y`.
        dense: Whether to keep each step, so that `Solution.evaluate` gives the state at any time.
        backend: Who compiles the solve. `"native"` is our own compiler, and raises if it cannot
            serve. `"auto"` takes it where it can run and is the faster, else `"xla"`. The logger
            `relaxad` says at INFO which was taken, why, and how long it compiled.
        jac_sparsity: The pattern of `J`, as in SciPy. By default it is found from the trace of `f`.
        mass_matrix: A constant `M` in `M y' = f`: a dense or sparse matrix, a lineax operator, or a
            diagonal given like the state. A singular one makes a DAE of index one, whose algebraic
            part in `y0` is only a guess.
        switches: `"find"` ends a step wherever a comparison or a rounding of `t` or `y` makes `f`
            jump, and derivatives include how that place moves. `"ignore"` steps over those that
            no event or `jump_ts` marks.

    Raises:
        ValueError: If an argument is invalid.
        TypeError: If a function has the wrong signature.
        SolveError: If the solve fails and `throw` is set.

    Warns:
        UserWarning: If the state's dtype cannot meet the tolerances. With `throw`, also if
            `Solution.num_inflections` is not zero, or a derivative misses its tolerance.

    Notes:
        The default `max_steps` is 1.25 times the interval over `dt`, plus 16 and one for each jump
        and event. For adaptive steps it is 16,384, or four times what those and `dtmax` need.
        Steps to switches come on top: as many again, 4,096, and the length of any table of times.

        The solve computes in at least float32. Time is kept in the widest float that JAX has
        enabled, and `f` gets it weakly typed.

        Outside `jit`, each call traces the functions, and reuses a compiled solve if they compute
        the same. With `saveat="steps"` or `dense`, or under `grad`, there is one program for each
        power of two of the number of steps. The 64 solves used last stay compiled.

        JAX calls the result of `.lower().compile()` through Python if it has a callback, as all but
        small solves do to raise errors. A plain `jax.jit` or `throw=False` avoids that cost. A
        serialized executable needs `import relaxad` to load. If a JAX newer than 0.12.2 then
        reports "No FFI handler registered", run any solve with `backend="native"` first.

        On a mesh, members stay where an explicit axis puts them. Along an automatic axis, the
        outermost `vmap` whose size it divides is split. If none is, each device solves a state of
        up to 64 entries by itself, and XLA takes a larger one. XLA also takes members whose own
        arrays are sharded explicitly, and gathers the switches in such an array on each device.

        A callback in a function runs at each call, including rejected, empty and recomputed steps.
        Define it once, or each solve compiles anew. A `jax.new_ref` must be made inside the
        function, and named axes, as in `psum`, are refused. `checkify` sees the solve's calls, but
        not those of its derivatives. Its automatic checks miss a `jit` inside a `grad`, and an `f`
        with an `io_callback` or a nested callback.

        A table that `f` computes from its parameters is made once, but with `dense=True` in each
        call. A step of a gradient pays for a whole table that is read inside a `cond`, a loop or a
        custom rule, or by another function than `f`, or if a DAE has jumps.

        A band of over 2²⁶ entries is cut to that size, and then preconditions a Krylov method. A
        state whose own axes are sharded explicitly counts as not sparse. An iterative solver solves
        entries down to 1e-30 of the largest, and takes longer the more decades they span. A lineax
        solver cannot be `Triangular`, and with coupled stages must not assume symmetry or bands.

        A sparsity pattern follows slices, pads, rolls, reshapes, convolutions, sums along an axis,
        `cond`, known indices, and products with matrices. A row of more than 256 entries counts as
        dense, and so do factors that fill a quarter of the matrix or pass 16 million entries. A
        matrix with zeros in new places compiles anew.

        A `mass_matrix` is made dense if its indices are traced, or if it is a lineax operator that
        is neither diagonal nor tridiagonal. A lineax `linear_solver` gets `I - shift M⁻¹J`. Off one
        CPU, a large sparse one is solved with entry by entry, which will be slow on a GPU. In a DAE
        with fixed steps, a second derivative in time of the algebraic part is not accurate at a
        save that falls on `t0`, a jump or an event. At a switch, the state may meet the constraints
        of either side.
    """
    prepared = prepare(given)
    offer_checks(prepared)
    fields, status, cautions = _run(prepared)
    if prepared.plan.throw:
        stop = status, fields["t1"], fields["num_steps"]
        # `evaluate` makes the check for itself, which spares a pass over its buffers.
        dense = fields.pop("_dense", None)
        fields = raise_on_failure(fields, *stop, cautions, prepared.plan.adaptive)
        fields["_dense"] = dense
    state, saved = prepared.layout, prepared.saved_layout or prepared.layout
    for name, layout in (("y1", state), ("ys", saved), ("event_ys", state)):
        fields[name] = fields.get(name) and layout.tree(fields[name])
    return Solution(**fields)


def offer_checks(prepared: Prepared) -> None:
    """Apart from `_run`, because `grad` prunes a `jit` before `checkify` gets to see it."""
    if is_staging() or prepared.functions.has_checks:
        _show(jax.lax.stop_gradient(prepared))


@jax.jit(inline=True)
def _show(prepared: Prepared) -> None:
    show_to_checkify(prepared.plan, *prepared.operands())


@bounded_jit
def _run(prepared: Prepared) -> tuple[dict[str, Any], Count, Cautions]:
    plan, (inputs, limits) = prepared.plan, prepared.operands()
    outputs, counters, _ = Solve(plan)((inputs, limits))
    fields, status = ending(prepared, outputs, counters), counters.status
    if outputs.nodes is not None:
        given = Problem(plan, inputs, limits), prepared.layout, prepared.time_dtype
        fields["_dense"] = Dense.of(*given, outputs, counters)
    fields |= saves(prepared, inputs.model, outputs, counters)
    cautions = cautions_for(counters.inflections) if plan.throw else {}
    if prepared.checks_tolerance:
        size = jax.lax.stop_gradient(abs(inputs.y0).map(jnp.fmax, abs(outputs.y)))
        cautions[tolerances.too_fine(size.dtype)] = tolerances.is_too_fine(limits, size)
    return fields | {"result": to_result(status)}, status, cautions
