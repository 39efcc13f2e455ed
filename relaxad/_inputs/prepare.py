"""The arguments of `solve`, checked and turned into a plan and its arrays."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.layout import Layout
from .._core.mesh import on_mesh
from .._core.model import Functions, Model
from .._jaxprs.tracing import is_staging, is_traced
from .._methods.extension import accurate_throughout, extended
from .._methods.implicit import ESDIRK4, PAIRS
from .._methods.tableau import method_of
from .._output.saves.each_step import EachStep
from .._results import Status, first_failure, message_of
from .._stepping.constraints import AlgebraicConstraints
from .._stepping.operands import Inputs, Limits, Targets
from .._stepping.plan import Constraints, Plan, Saving
from .._sweeps.tape import STORAGE_LIMIT
from . import features, jumps, options, tolerances
from .arguments import Arguments
from .events import events_of, listed_times, most_events, read_times, without_times
from .functions import TraceOptions, UserCode, check_signatures, trace_functions
from .kinks import may_kink
from .linear_solver import check_options, choose_solver, users_inverse
from .mass import read_mass
from .method import check_method, choose_method
from .numbers import (
    ADAPTIVE_STEPS,
    Numbers,
    check_known,
    count,
    derived_max_steps,
    is_padding,
    narrowest,
    real,
    violations,
    with_saves_inside,
)
from .saved_values import SavedLayout
from .scheme import laws_of, read_scheme
from .state import read_state
from .switches.search import feature_for, with_switches
from .tables import with_tables


class Prepared(eqx.Module):
    """A solve, ready to pass through `jit`."""

    plan: Plan = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    saved_layout: SavedLayout | None = eqx.field(static=True)
    functions: Functions = eqx.field(static=True)
    time_dtype: np.dtype = eqx.field(static=True)
    """The dtype of the solution's times. The solve itself keeps time in the widest float."""
    given_time_dtype: np.dtype = eqx.field(static=True)
    """The narrowest dtype that has rounded `t0`, `t1` or a save time."""
    checks_tolerance: bool = eqx.field(static=True)
    """Whether the tolerances may be finer than the state's dtype."""
    y0: list[Any]
    numbers: Numbers
    parameters: list[Any]
    max_steps: Any
    has_usable_mass: Any
    """Whether the mass matrix can be solved with, or `None` if that is known already."""

    def operands(self) -> tuple[Inputs, Limits]:
        clock = jnp.result_type(float)
        numbers = jax.tree.map(lambda x: on_mesh(jnp.asarray(x, clock)), self.numbers)
        numbers = with_saves_inside(numbers, self.given_time_dtype, jnp)
        t0, t1, dt, saveat, rtol, atol, dtmax, jump_ts, listed = numbers
        y0 = self.layout.pack(self.y0)
        checks = [*violations(numbers, jnp), (~y0.is_finite(), Status.invalid_y0)]
        if self.has_usable_mass is not None:
            checks.append((~self.has_usable_mass, Status.singular_mass_matrix))
        status = first_failure(*checks, otherwise=Status.running)
        dt = jnp.zeros_like(t0) if dt is None else jnp.where(t1 < t0, -abs(dt), abs(dt))
        jump_ts = None if jump_ts is None else jumps.in_order(jump_ts, t0, t1)
        firings = None
        if listed is not None:
            jump_ts, firings = jumps.with_listed(jump_ts, listed, t0, t1)
        if saveat is not None:  # No step reaches the padding.
            saveat = jnp.where(is_padding(saveat, t0, t1) & (t1 < t0), -jnp.inf, saveat)
        targets = Targets(
            saveat if self.plan.saving.size else None,
            jump_ts if self.plan.jumps.count else None,
            t1,
        )
        model = Model.of_one(self.functions, self.parameters)
        if rtol is None:
            rtol = atol = jnp.zeros_like(t0)
        rtol = tolerances.pack(rtol, self.layout)
        atol = tolerances.default(rtol, y0) if atol is None else tolerances.pack(atol, self.layout)
        limits = Limits(self.max_steps, rtol, atol, dtmax, status, listed=firings)
        return Inputs(y0, t0, dt, targets, model), limits


def prepare(given: Arguments) -> Prepared:
    """Check the arguments of `solve`, trace its functions, and choose its plan."""
    events = events_of(given.event)
    laws, listed, events = laws_of(given.entropy), listed_times(events), without_times(events)
    code = UserCode(given.f, laws, users_inverse(given), events, given.save_fn, given.args)
    adaptive = given.rtol is not None or given.atol is not None
    tableau = choose_method(given, laws, adaptive)
    check_options(given, tableau)
    inverse_name = "preconditioner" if given.preconditioner is not None else "linear_solver"
    check_signatures(code, inverse_name)
    check_method(tableau, given.f, adaptive)
    tableau = PAIRS.get(tableau, tableau) if adaptive else tableau
    scheme = read_scheme(given, tableau)
    layout, arrays = read_state(given.y0)
    features.check_saveat(given.saveat)
    given_time_dtype = narrowest((given.t0, given.t1, given.saveat))
    numbers = _read_numbers(given, listed, layout)
    check_known(numbers, given_time_dtype)
    max_events = most_events(given.max_events, events, numbers.num_listed)
    _check_finite(arrays)
    state = [
        jax.ShapeDtypeStruct(part.shape, part.dtype, sharding=part.sharding)
        for part in _pack.trace(layout, arrays).jaxpr.out_avals
    ]
    precision = _precision(
        bool(scheme.laws) or method_of(tableau).implicit or given.mass_matrix is not None
    )
    dense = options.flag("dense", given.dense)
    use = "stored" if dense else "once" if is_staging() else "again"
    with jax.default_matmul_precision(precision):
        may_choose = given.method is None and not is_traced(given.mass_matrix)
        for_dae = ESDIRK4 if may_choose else tableau
        mass = read_mass(given.mass_matrix, layout, for_dae, bool(scheme.laws))
        is_dae = bool(mass and mass.is_dae)
        tableau = for_dae if is_dae else tableau
        code = code._replace(laws=scheme.laws, mass=mass and mass.mass)
        additive, implicit = tableau.a_explicit is not None, method_of(tableau).implicit
        projects = scheme.relaxation == "projection"
        how = TraceOptions(additive, projects, implicit, is_dae, inverse_name, use)
        functions, parameters, saved_layout, part = trace_functions(code, layout, state, how)

    keeps_steps = dense or isinstance(given.saveat, str)
    finds = options.choice("switches", given.switches, "find", "ignore") == "find"
    functions, sites = with_switches(functions, parameters, finds)
    in_time, held = numbers.jump_ts is None, {x.path for x in sites}
    has_kinks = adaptive and may_kink(functions, len(state), in_time, held)
    if not dense:  # A stored solution has the parameters that it was released with.
        functions, parameters = with_tables(functions, parameters)
    traced = is_traced((arrays, parameters, numbers))
    max_steps, capacity = _step_limits(given, numbers, adaptive, max_events, keeps_steps, traced)
    if keeps_steps:
        kept = None if dense else functions.save
        size = layout.size if kept is None else sum(map(math.prod, kept.shapes))
        _check_steps_fit("dense=True" if dense else 'saveat="steps"', capacity, size, layout)
    _check_events_fit(max_events, layout)

    is_derived = given.max_steps is None and (not adaptive or max_steps > ADAPTIVE_STEPS)
    method, saving = method_of(tableau), features.saving(given, numbers, adaptive, capacity)
    if saving.interpolates or (adaptive and dense):
        method = extended(method) if saving.interpolates else accurate_throughout(method)
    plan = Plan(
        method=method,
        linear_solver=choose_solver(given, tableau, layout, part, mass) if implicit else None,
        correction=scheme.correction(functions.laws),
        timing=scheme.timing,
        control=features.step_control(given, adaptive, has_kinks),
        saving=saving,
        nodes=EachStep(capacity + 1) if dense else Saving(),
        jumps=features.jumps(given, numbers, listed),
        switches=feature_for(sites, functions.timed, parameters, keeps_steps),
        events=features.events(events, max_events, functions.watched),
        constraints=AlgebraicConstraints() if is_dae else Constraints(),
        loop=features.loop(given),
        capacity=capacity,
        fills_capacity=keeps_steps or is_derived,
        checkpoints=None if given.checkpoints is None else count("checkpoints", given.checkpoints),
        throw=options.flag("throw", given.throw),
        precision=precision,
    )
    time_dtype = _time_dtype((given.t0, given.t1, given.dt, given.saveat), layout)
    checks_tolerance = tolerances.needs_check(numbers, layout.dtype, plan.throw)
    static = plan, layout, saved_layout, functions, time_dtype, given_time_dtype, checks_tolerance
    return Prepared(*static, arrays, numbers, parameters, np.int32(max_steps), mass and mass.usable)


def _precision(needs_roundoff: bool) -> str | None:
    """The precision of matrix products.

    GPUs and TPUs round float32 products to 10 or 7 bits, in which no law or stage can be met.
    """
    return jax.default_matmul_precision.value or ("highest" if needs_roundoff else None)


def _step_limits(
    given: Arguments,
    numbers: Numbers,
    adaptive: bool,
    max_events: int,
    keeps_steps: bool,
    traced: bool,
) -> tuple[int, int]:
    """`max_steps`, and the number of steps that buffers are sized for."""
    if given.max_steps is not None:
        most = count("max_steps", given.max_steps)
        return most, most
    most = derived_max_steps(numbers, adaptive, max_events)
    # Outside `jit`, nearby times should find the same compiled program.
    rounded = 1 << (most - 1).bit_length()
    if keeps_steps:
        return rounded, rounded
    if is_staging():
        return most, most
    return most, rounded if traced else 0


_pack = jax.jit(Layout.pack, static_argnums=0)


def _read_numbers(given: Arguments, listed: dict[int, Any], layout: Layout) -> Numbers:
    if given.rtol is None and given.atol is not None:
        raise ValueError("Adaptive steps need `rtol` too, such as 1e-6. It may be zero.")
    if given.dt is None and given.rtol is None:
        raise ValueError("Pass a step size `dt`, or a tolerance `rtol` for adaptive steps.")
    if given.dtmax is not None and given.rtol is None:
        raise ValueError(
            "`dtmax` bounds adaptive steps, and these are fixed. Remove it, or pass `rtol`."
        )
    if given.save_fn is not None and given.saveat is None:
        raise ValueError(
            "`save_fn` is applied at the save times, and there are none. Pass `saveat`: the times, "
            'or `"steps"`.'
        )
    saveat = None if isinstance(given.saveat, str) else given.saveat

    def optional(name: str, value: Any, ndim: int = 0) -> Any:
        return None if value is None else real(name, value, ndim)

    jump_ts = optional("jump_ts", given.jump_ts, 1)
    return Numbers(
        t0=real("t0", given.t0),
        t1=real("t1", given.t1),
        dt=optional("dt", given.dt),
        saveat=optional("saveat", saveat, 1),
        rtol=None if given.rtol is None else tolerances.read("rtol", given.rtol, layout),
        atol=None if given.atol is None else tolerances.read("atol", given.atol, layout),
        dtmax=optional("dtmax", given.dtmax),
        jump_ts=jump_ts if jump_ts is not None and len(jump_ts) else None,
        times={i: read_times(times) for i, times in listed.items()} or None,
    )


def _check_finite(arrays: list[Any]) -> None:
    for array in arrays:
        on_this_host = not is_traced(array) and getattr(array, "is_fully_addressable", True)
        if on_this_host and not np.isfinite(np.asarray(array)).all():
            raise ValueError(message_of(Status.invalid_y0))


def _check_steps_fit(option: str, steps: int, size: int, layout: Layout) -> None:
    needed = steps * (size + 2) * layout.dtype.itemsize
    if needed > STORAGE_LIMIT:
        raise ValueError(
            f"`{option}` would keep {needed / 2**30:.3g} GiB for up to {steps} steps, past "
            f"the limit of {STORAGE_LIMIT // 2**30} GiB. Pass the times you need as `saveat`, or "
            "pass a smaller `max_steps`, with longer steps if need be."
        )


def _check_events_fit(events: int, layout: Layout) -> None:
    needed = events * (layout.size + 2) * layout.dtype.itemsize
    if needed > STORAGE_LIMIT:
        raise ValueError(
            f"The states at {events} events would take {needed / 2**30:.3g} GiB, past the limit of "
            f"{STORAGE_LIMIT // 2**30} GiB. Pass a smaller `max_events`."
        )


def _time_dtype(times: Any, layout: Layout) -> np.dtype:
    """The state's dtype, unless a time was given as a wider array."""
    arrays = [
        t for t in jax.tree.leaves(times) if not getattr(t, "weak_type", not hasattr(t, "dtype"))
    ]
    wide = any(t.dtype == np.float64 for t in arrays)
    return jax.dtypes.canonicalize_dtype(np.float64) if wide else layout.dtype
