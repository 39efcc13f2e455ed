"""What each derivative sweep enters in its audit.

A sweep that forward mode runs through also enters the tangents of the state.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._core.members import only_from
from .._core.model import Varied
from .._core.vector import Scalar, Vector, masked, select, tangents_of, zeros_like
from .._methods.stages import Step
from .._stepping import accuracy
from .._stepping.audit import Audit, Audited, magnitudes, peaks
from .._stepping.derivatives import Adjoint, Tangent
from .._stepping.plan import Inputs, Limits, Plan, Wanted
from .._stepping.row import Row


def _with_state(plan: Plan, derivative: Vector, state: Vector) -> tuple[Vector, ...]:
    return (derivative, tangents_of(state)) if plan.differentiable else (derivative,)


def start_tangent(plan: Plan, inputs: Inputs, delta: Vector) -> Audit:
    return Audit.starting_at(Audited(_with_state(plan, delta, inputs.y0), {}), inputs.t0)


def after_tangent(
    plan: Plan, inputs: Inputs, audit: Audit, step: Step, row: Row, found: Tangent
) -> Audit:
    assert found.error is not None
    errors = masked(row.live, _with_state(plan, found.error, step.error))
    values = masked(row.live, _with_state(plan, found.new.y, step.end))
    burst = audit.burst.after(row, inputs.t0, magnitudes(found.error).sum(), found.new.y)
    return audit.after(Audited(errors, {}), Audited(values, {}), burst)


class AdjointAudit(NamedTuple):
    """If only parameters are wanted, an error of `λ` counts by what it does to their cotangents.

    On a stiff system that is often nothing: the steps do not resolve the fast modes of `λ`, but the
    parameters do not excite them.
    """

    audit: Audit
    carried: Vector | None
    """The errors of `λ` that failed their test, if `λ` itself is not audited."""
    tolerated: Scalar

    @classmethod
    def start(cls, plan: Plan, inputs: Inputs, limits: Limits, wanted: Wanted) -> "AdjointAudit":
        zero, p_bar = zeros_like((inputs.y0, inputs.model.varied(wanted.parameters)))
        # An action hands an error of `λ` on to parameters that no step reads.
        in_full = wanted.start or plan.differentiable or plan.events
        vectors = _with_state(plan, zero, zero) if in_full else ()
        audit = Audit.starting_at(Audited(vectors, p_bar), inputs.t0)
        return cls(audit, None if vectors else zero, accuracy.tolerated(inputs, limits))

    def entering(self, row: Row) -> Vector | None:
        return self.carried and masked(row.moves, self.carried)

    def after(
        self,
        plan: Plan,
        inputs: Inputs,
        step: Step,
        row: Row,
        back: Adjoint,
        lams: tuple[Vector, Vector],
        p_bar: Varied,
    ) -> "AdjointAudit":
        """`lams` are the `λ` that was pulled through the step, and the sum at its start."""
        assert back.error is not None
        (audit, carried, tolerated), (error, p_error), (incoming, lam) = self, back.error, lams
        errors = values = ()
        if carried is None:
            errors = masked(row.live, _with_state(plan, error, step.error))
            values = masked(row.live, _with_state(plan, peaks(magnitudes(lam), incoming), step.end))
        else:
            carried = select(row.moves, error, carried + masked(row.live, error))
            # Errors that pass are dropped, as the state's are, or a long orbit would pile them up.
            most = tolerated * abs(lam)
            carried = carried.map(lambda x, most: jnp.where(abs(x) <= most, 0, x), most)
        # `λ` does not swell in a burst. What swells is the slope, which a shift in time follows.
        burst = audit.burst.after(row, inputs.t0, error.dot(step.slope), lam.times(step.slope))
        p_error = only_from(row.live, p_error, inputs.model.spans)
        audit = audit.after(Audited(errors, p_error), Audited(values, p_bar), burst)
        return AdjointAudit(audit, carried, tolerated)
