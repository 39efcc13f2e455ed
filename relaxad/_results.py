"""How a solve can end."""

import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ._core.vector import Count

_AT_REST = (
    "end the solve before that, or keep a flag in the state. Let the action set it once the "
    "rebound is slow, and let `f` be zero while it is set. Zeroing the speed alone is not enough."
)
INFLECTED = (
    "the entropy is not convex along this solution (see `sol.num_inflections`). Where its "
    "curvature changes sign, γ is very sensitive, and gradients can be far less accurate than "
    'without relaxation. Pass `relaxation="projection"`, which has no such points.'
)


class SolveError(RuntimeError):
    """A solve failed on the way. Under `jit` or `vmap`, JAX wraps it in its own error."""


class RESULTS(eqx.Enumeration):
    """The values of `Solution.result`. `RESULTS[sol.result]` is the cause and its remedy."""

    successful = ""
    no_root = (
        "The relaxation equation has no root within `gamma_bounds`. Steps that are too long can "
        "cause this, and so can narrow bounds. If the entropy is not convex, a root may not exist "
        'at any step size: pass `relaxation="projection"`, which needs none, or '
        '`on_no_root="unrelaxed"` to take such steps without relaxation.'
    )
    nonfinite_state = (
        "The state became non-finite (NaN or infinite). Check that `f` is finite along the "
        "solution. Steps that are too long can cause this too, above all if the problem is stiff."
    )
    nonfinite_entropy = (
        "The entropy or its gradient is non-finite (NaN or infinite). Check that the state lies "
        "where `entropy` is defined and differentiable. Steps that are too long can leave it."
    )
    stage_not_converged = (
        "An implicit stage did not converge. Steps that are too long can cause this. Check that "
        "`f` is smooth and has any structure that `linear_solver` assumes or `jac_sparsity` "
        "claims, and that a function given as `linear_solver` inverts `M - shift J`. For a large "
        "system that is not sparse, pass a `preconditioner`."
    )
    max_steps_reached = (
        "The solve used up `max_steps` before reaching `t1`. Raise `max_steps`, or take longer "
        "steps."
    )
    not_conserved = (
        "The entropy is declared `Conserved`, but `f` changes it: grad(entropy) . f is not "
        "zero. Pass the entropy without `Conserved`, or correct `f`."
    )
    step_too_small = (
        "The adaptive step shrank to nothing; the solution may blow up here. Loosen `rtol` "
        "and `atol`, use float64, or end the solve earlier."
    )
    invalid_dt = "`dt` must be finite and not zero, and may be negative only if `t1 < t0`."
    invalid_interval = "`t0` and `t1` must be finite."
    invalid_y0 = "`y0` must be finite, but it holds a NaN or an infinity."
    invalid_saveat = (
        "`saveat` times must lie between `t0` and `t1`, sorted in the direction of the solve. "
        "Sort them, or extend the interval. To leave some unused, pad the end with `inf`."
    )
    invalid_tolerance = "`rtol` and `atol` must be finite and not negative, and `atol` not zero."
    laws_not_met = (
        "The laws in `entropy` cannot all be met: no state near the end of the step keeps them. "
        "If one is a function of the others, remove it, or declare them `Conserved` if they are. "
        'Steps that are too long can cause this too. `on_no_root="unrelaxed"` takes them plainly.'
    )
    invalid_dtmax = "`dtmax` must be positive, also for a solve backward in time."
    invalid_jump_ts = "`jump_ts` holds a NaN. To leave a time unused, put it outside the interval."
    nonfinite_jacobian = (
        "The Jacobian of `f` is not finite at an implicit stage, though `f` is. A root, a norm or "
        "a power with an array as its exponent does this at zero. Write that term so that it has "
        "a derivative there, start a little off zero, or use an explicit `method`."
    )
    too_many_events = (
        "There are more events than `max_events`. Raise it if they are meant. An `eager` event "
        "fires without end if the actions never bring its condition back across zero. If events "
        f"pile up, as when a ball comes to rest, {_AT_REST}"
    )
    events_pile_up = (
        "There are too many events: a condition returns to zero so soon after its own action that "
        "roundoff hides the time between, as when a ball comes to rest or friction sticks. No "
        f"`max_events` would do: {_AT_REST}"
    )
    nonfinite_condition = (
        "The `condition` of an event is not finite (NaN or infinite). It must be finite all along "
        "the solution, up to its zero. To switch it off, return a nonzero constant."
    )
    nonfinite_action = (
        "The `action` of an event returned a state that is not finite (NaN or infinite). Check it "
        "at the event, where the condition may be past zero by roundoff."
    )
    invalid_event_times = "The `times` of an `Event.at` hold a NaN. To pad them, use `inf`."
    singular_mass_matrix = (
        "`mass_matrix` is singular or not finite. A singular one makes a DAE, which needs a "
        "stiffly accurate `method` (Radau5, ESDIRK4 or DIRK3), and can keep no `entropy`. If it is "
        "large and sparse, write each constraint as a row of zeros, in the place of its own "
        "unknown, or pass the matrix as a dense array."
    )
    inconsistent_state = (
        "No state meets the constraints of the DAE at the start, or after a jump or an action. "
        "Either its index is higher than one, so that the constraints do not determine the "
        "algebraic part: differentiate them until they do. Or they have no solution near the guess "
        "for that part: check `f`, or give a better guess in `y0` or the `action`."
    )
    left_branch = (
        "A step has jumped to another root of the constraints of the DAE, past a pole or a point "
        "where they do not determine the algebraic part. Steps that are too long can cause this. "
        "If the solution itself reaches such a point, the index is higher than one there."
    )

    # An `Enumeration` cannot be iterated. Stored results are positions, so add new ones last.
    __names__ = tuple(name for name in vars() if not name.startswith("_"))


Status: Any = enum.IntEnum("Status", ("running", *RESULTS.__names__), start=-1)
"""`RESULTS` as the integers that the loops carry, after `running`, which is -1."""


def message_of(status: int) -> str:
    return RESULTS[getattr(RESULTS, Status(status).name)]


_TOO_LONG = ("no_root", "nonfinite_entropy", "laws_not_met")
_FOR_FIXED_STEPS = dict.fromkeys(_TOO_LONG, "Reduce `dt`.") | {
    "nonfinite_state": "Reduce `dt`, or use an implicit `method`.",
    "stage_not_converged": "Reduce `dt`, or set `rtol` and `atol` with an adaptive method.",
    "left_branch": "Reduce `dt`, or set `rtol` with an adaptive method.",
    "max_steps_reached": "A larger `dt` needs fewer.",
}
_FOR_ADAPTIVE_STEPS = dict.fromkeys(_FOR_FIXED_STEPS, "Here, even the shortest steps failed.") | {
    "max_steps_reached": (
        "Loosen `rtol` and `atol`, raise any `dtmax`, or use an implicit `method` if the problem "
        "is stiff. If it slides along a switch in `f`, smooth that. List any kinks in `jump_ts`."
    )
}


def advice_on(status: int, adaptive: bool) -> str:
    """The message of a failure, with the remedy that fits the kind of steps."""
    remedy = (_FOR_ADAPTIVE_STEPS if adaptive else _FOR_FIXED_STEPS).get(Status(status).name, "")
    return f"{message_of(status)} {remedy}".strip()


def first_failure(*checks: tuple[Any, int | Count], otherwise: int | Count) -> Count:
    """The status of the first check whose condition holds."""

    def code(status: int | Count) -> Any:
        return np.int32(status) if isinstance(status, int) else status

    result = code(otherwise)
    for condition, status in reversed(checks):
        result = jnp.where(condition, code(status), result)
    return result


def to_result(status: Count) -> RESULTS:
    result: Any = RESULTS.successful
    for member in Status:
        if member > Status.successful:
            result = RESULTS.where(status == int(member), getattr(RESULTS, member.name), result)
    return result
