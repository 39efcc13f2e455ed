"""How large a derivative's errors may be, relative to its own size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import roundoff
from .._core.vector import Count, Scalar, Vector, larger, smaller
from .._methods.tableau import Method
from .._stepping.control.norms import times_tolerance
from .._stepping.plan import Problem

TOLERANCE_AT_REST = 1e-5
"""Cap on the relative error that a derivative may have where the state has none. A step over many
periods of a force that the state does not feel may show little more, by chance."""
USUAL_ERROR = 0.1
"""The state's mean error in tolerances, if the error test has sized its steps."""


class ErrorLimits(NamedTuple):
    """The errors that a derivative may have, by its estimate."""

    per_step: float
    """A step's error, as a multiple of the state's own."""
    global_limit: float
    """The further error that may reach a result, in tolerances."""
    loosest: float
    """The cap on both, however large `rtol` is."""


SMOOTH = ErrorLimits(16, 200, 5e-3)
"""The limits for a smooth `f`. Lotka-Volterra needs the first and a network the last. ESDIRK4 errs
by 4 times its estimate."""
KINKED = ErrorLimits(700, 400, 0.04)
"""The limits where the Jacobian jumps, as that of a ReLU does. They are divided by
`understatement`."""


def understatement(method: Method) -> float:
    """The most by which the error estimate understates that of a jump in the slope, within a step.

    That is 85 for Tsit5, and 400 for BS5.
    """
    places, weights = np.linspace(0, 1, 1001)[1:-1], np.array(method.error_weights)
    is_before = np.less.outer(method.c, places)
    error, shown = abs(places - method.b @ is_before), abs(weights @ is_before)
    return float((error / np.maximum(shown, 1e-4)).max())


class Budget(NamedTuple):
    """The `ErrorLimits` of one solve, as errors relative to the derivative."""

    rtol: Scalar
    per_step: Scalar
    global_limit: Scalar
    loosest: Scalar

    @classmethod
    def of(cls, problem: Problem) -> "Budget":
        plan, inputs, limits = problem
        y0 = jax.lax.stop_gradient(inputs.y0)

        def least(tolerance: Scalar | Vector) -> Scalar:
            each = times_tolerance(tolerance, y0.map(jnp.ones_like))
            return 1 / each.map(jnp.reciprocal).max_norm()

        # If `rtol` is zero, `atol` over the size of the state stands for it.
        rtol, from_atol = least(limits.rtol), least(limits.atol) / y0.max_norm()
        rtol = jnp.where(rtol > roundoff.EPS(y0), rtol, jnp.fmin(from_atol, TOLERANCE_AT_REST / 10))
        rtol = jnp.maximum(rtol, roundoff.FINEST_TOLERANCE(y0))
        per_step, global_limit, loosest = SMOOTH
        if plan.control.may_kink:
            at_kinks = np.divide(KINKED, understatement(plan.method))
            per_step, global_limit, loosest = np.minimum(at_kinks, SMOOTH).tolist()
        # An estimate of high order overstates more, so steps that are twice too long still do.
        per_step *= max(2 ** (plan.method.error_order - 5), 1)
        most = jnp.minimum(global_limit * rtol, loosest)
        return cls(rtol, per_step * rtol, most, jnp.full_like(rtol, loosest))

    @property
    def promised(self) -> Scalar:
        """The error that the manual promises: a tenth, or 1,000 tolerances if that is less."""
        return jnp.minimum(1000 * self.rtol, 0.1)

    @property
    def at_rest(self) -> Scalar:
        return jnp.minimum(self.rtol, TOLERANCE_AT_REST)

    def for_step(self, state_error: Scalar, steps: Count) -> Scalar:
        """The error that a step may add after so many `steps`, given the state's in tolerances."""
        most = self.loosest / (1 + steps.astype(self.rtol.dtype) / 4)
        explained = smaller(self.per_step * state_error, most)
        return larger(self.at_rest / 4, explained)

    def for_result(self, state_error: Scalar) -> Scalar:
        """The error that a result may have beyond the steps' limits.

        It shrinks with the state's mean error, because few steps are long if that is small.
        """
        explained = self.global_limit * jnp.sqrt(state_error / USUAL_ERROR)
        return jnp.clip(explained, self.at_rest, self.global_limit)
