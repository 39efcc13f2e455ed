"""How far a step advances time: by `γh` in a full step of RRK, and by `h` in any other."""

import jax
import jax.numpy as jnp

from .._core.vector import Flag, Scalar
from .._relaxation.correction import Record
from .plan import Plan
from .row import Row
from .stops import Stop


def _rate(plan: Plan, record: Record, full_length: Flag) -> Scalar:
    gamma = record.gamma if plan.time_follows_gamma else jax.lax.stop_gradient(record.gamma)
    return jnp.where(full_length & plan.stretches_time, gamma, 1)


def duration(plan: Plan, stop: Stop, record: Record) -> Scalar:
    return _rate(plan, record, ~stop.lands) * stop.h if plan.stretches_time else stop.h


def duration_partials(plan: Plan, row: Row) -> tuple[Scalar, Scalar]:
    """Its derivatives in `rho` and in `h`. A relaxed `γh` follows the root of `r`, and not `h`."""
    follows = row.full_length & row.record.relaxed & plan.time_follows_gamma
    rate = _rate(plan, row.record, row.full_length)
    return jnp.where(follows, row.h, 0), jnp.where(follows, 0, rate)
