"""Keeping a failed member of a `vmap` out of the cotangents of shared parameters.

Those are summed over members inside one matrix product, where a zero weight does not remove a
NaN. So a member that contributes nothing is evaluated at inputs known to be healthy.
"""

import equinox as eqx
import jax
from jaxtyping import Array

from .._core.members import borrowed
from .._core.model import Span
from .._core.vector import Flag
from .._stepping.plan import Inputs


def with_healthy_stand_ins(inputs: Inputs, healthy: Flag) -> Inputs:
    """Give each member that is not `healthy` the inputs of one that is, if there is one."""
    everywhere = (True,) * healthy.ndim
    healthy |= ~healthy.any()

    def mend(value: Array, span: Span) -> Array:
        return borrowed(healthy, value, span) if eqx.is_inexact_array(value) else value

    model = inputs.model
    start = inputs.y0, inputs.t0, inputs.targets
    y0, t0, targets = jax.tree.map(lambda value: mend(value, everywhere), start)
    parameters = dict(enumerate(map(mend, model.parameters, model.spans)))
    return inputs._replace(y0=y0, t0=t0, targets=targets, model=model.at(parameters))
