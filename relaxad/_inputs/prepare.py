"""The arguments of `solve`, checked and turned into a plan and its arrays."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._methods.lookup import as_tableau
from .._methods.tableau import schedule
from .._model import Functions, Model
from .._results import Status, first_failure
from .._sweeps.plan import Inputs, Limits, Plan
from .._sweeps.tape import STORAGE_LIMIT
from . import options
from .functions import check_signatures, trace_functions
from .numbers import Numbers, check_known, count, derived_max_steps, is_traced, real, violations
from .state import Layout, read_state


class Prepared(eqx.Module):
    """A solve, ready to pass through `jit`."""

    plan: Plan = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    functions: Functions = eqx.field(static=True)
    time_dtype: np.dtype = eqx.field(static=True)
    """The dtype of the solution's times. The solve itself keeps time in the widest float."""
    y0: list[Any]
    numbers: Numbers
    parameters: list[Any]
    max_steps: Any

    def operands(self) -> tuple[Inputs, Limits]:
        numbers = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(float)), self.numbers)
        t0, t1, dt, saveat, rtol, atol = numbers
        y0 = self.layout.pack(self.y0)
        checks = [*violations(numbers, jnp), (~y0.is_finite(), Status.invalid_y0)]
        status = first_failure(*checks, otherwise=Status.running)
        dt = jnp.zeros_like(t0) if dt is None else jnp.where(t1 < t0, -abs(dt), abs(dt))
        targets = t1[None] if saveat is None else jnp.append(saveat, t1)
        model = Model(self.functions, tuple(self.parameters), ((),) * len(self.parameters), 0)
        if rtol is None:
            rtol = atol = jnp.zeros_like(t0)
        return Inputs(y0, t0, dt, targets, model), Limits(self.max_steps, rtol, atol, status)


def prepare(
    f: Any,
    y0: Any,
    *,
    t1: Any,
    t0: Any,
    dt: Any,
    args: Any,
    entropy: Any,
    method: Any,
    relaxation: Any,
    saveat: Any,
    linearization: Any,
    max_steps: Any,
    throw: Any,
    checkpoints: Any,
    rtol: Any,
    atol: Any,
    root_finder: Any,
    gamma_bounds: Any,
    on_no_root: Any,
    linear_solver: Any,
    preconditioner: Any,
    progress: Any,
) -> Prepared:
    check_signatures(f, entropy, preconditioner)
    tableau, adaptive = as_tableau(method), rtol is not None or atol is not None
    options.check_method(tableau, f, adaptive)
    if relaxation is None:
        relaxation = "none" if entropy is None else "rrk"
    relaxation = options.choice("relaxation", relaxation, "rrk", "idt", "none")
    relaxer = options.relaxer(relaxation, entropy, tableau, root_finder, gamma_bounds, on_no_root)

    saves = "nothing" if saveat is None else "times"
    if isinstance(saveat, str):
        saves, saveat = options.choice("saveat", saveat, "steps"), None
    numbers = _read_numbers(Numbers(t0, t1, dt, saveat, rtol, atol))
    layout, arrays = read_state(y0)
    _check_finite(arrays)
    state = [
        jax.ShapeDtypeStruct(part.shape, part.dtype, sharding=part.sharding)
        for part in _pack.trace(layout, arrays).jaxpr.out_avals
    ]
    additive = tableau.a_explicit is not None
    functions, parameters = trace_functions(
        f, additive, entropy if relaxer else None, preconditioner, args, layout, state
    )

    if max_steps is not None:
        max_steps = capacity = count("max_steps", max_steps)
    else:
        max_steps = capacity = derived_max_steps(numbers, adaptive)
        # Outside `jit`, nearby times should find the same compiled program.
        rounded = 1 << (max_steps - 1).bit_length()
        if saves == "steps":
            max_steps = capacity = rounded
        elif not _is_staging():
            capacity = rounded if is_traced((arrays, numbers, parameters)) else 0
    if saves == "steps":
        _check_steps_fit(capacity, layout)

    plan = Plan(
        schedule=schedule(tableau),
        linear_solver=options.linear_solver(linear_solver, preconditioner, tableau, layout),
        relaxer=relaxer,
        stretches_time=relaxation == "rrk",
        linearization=options.choice(
            "linearization", linearization, "proper", "frozen_gamma", "frozen_last_step"
        ),
        adaptive=adaptive,
        saves=saves,
        num_saves=capacity + 1
        if saves == "steps"
        else 0
        if saveat is None
        else len(numbers.saveat),
        capacity=capacity,
        checkpoints=None if checkpoints is None else count("checkpoints", checkpoints),
        throw=options.flag("throw", throw),
        progress=options.flag("progress", progress),
        debug_nans=bool(jax.debug_nans.value or jax.debug_infs.value),
    )
    time_dtype = _time_dtype((t0, t1, dt, saveat), layout)
    return Prepared(
        plan, layout, functions, time_dtype, arrays, numbers, parameters, np.int32(max_steps)
    )


_pack = jax.jit(Layout.pack, static_argnums=0)


@jax.jit
def _constant() -> int:
    return 0


def _is_staging() -> bool:
    """Is this call being traced into a larger program, as under `jit` or `scan`?"""
    return is_traced(_constant())


def _read_numbers(given: Numbers) -> Numbers:
    if (given.rtol is None) != (given.atol is None):
        raise ValueError("Adaptive steps need both `rtol` and `atol`, such as 1e-6 and 1e-9.")
    if given.dt is None and given.rtol is None:
        raise ValueError("Pass a step size `dt`, or `rtol` and `atol` for adaptive steps.")
    numbers = Numbers._make(
        None if value is None and name not in ("t0", "t1") else real(name, value, name == "saveat")
        for name, value in given._asdict().items()
    )
    check_known(numbers, jnp.result_type(float))
    return numbers


def _check_finite(arrays: list[Any]) -> None:
    for array in arrays:
        on_this_host = not is_traced(array) and getattr(array, "is_fully_addressable", True)
        if on_this_host and not np.isfinite(np.asarray(array)).all():
            raise ValueError(Status.invalid_y0.message)


def _check_steps_fit(steps: int, layout: Layout) -> None:
    needed = steps * (layout.size + 2) * layout.dtype.itemsize
    if needed > STORAGE_LIMIT:
        raise ValueError(
            f'`saveat="steps"` would keep {needed / 2**30:.3g} GiB for up to {steps} steps, past '
            f"the limit of {STORAGE_LIMIT // 2**30} GiB. Pass the times you need as `saveat`, or "
            "use a larger `dt` or a smaller `max_steps`."
        )


def _time_dtype(times: Any, layout: Layout) -> np.dtype:
    """The state's dtype, unless a time was given as a wider array."""
    arrays = [
        t for t in jax.tree.leaves(times) if not getattr(t, "weak_type", not hasattr(t, "dtype"))
    ]
    wide = any(t.dtype == np.float64 for t in arrays)
    return jax.dtypes.canonicalize_dtype(np.float64) if wide else layout.dtype
