"""The events that happen at the same time as another, or as a jump."""

import jax
import jax.numpy as jnp

from ..._core import roundoff
from ..._core.vector import masked, zeros_like
from ..march import March
from ..plan import Inputs, Plan
from .bracket import Bracket
from .lookout import Lookout
from .sighting import Sighting
from .survey import Survey


def with_ties(
    plan: Plan, inputs: Inputs, march: March, lookout: Lookout, seen: Sighting, now: Bracket
) -> Bracket:
    """Add the events whose times differ from this one by roundoff, and those that a jump trips."""
    assert march.hunt is not None
    (t, y), counters = seen.end, march.counters
    piece = None if counters.jumps is None else counters.jumps + seen.at_jump
    survey = Survey.at(plan, inputs, piece, seen.end, seen.h, march.hunt.sides(plan, y))
    # Each step has rounded the state once more.
    noise = survey.noise + (roundoff.EPS(y) / 2) * counters.steps[..., None] * survey.sizes
    most = roundoff.ACCURATE(y) * abs(t - jax.lax.stop_gradient(inputs.t0))
    most += roundoff.TIME_GRAIN(t) * abs(t)
    blur = masked(survey.slopes != 0, jnp.minimum(noise / abs(survey.slopes), most[..., None]))
    slack = jnp.maximum(now.slack, masked(now.due & ~now.prompted, blur).max(axis=-1))

    armed = masked(seen.expected, lookout.armed(plan)) & ~now.due
    tied = armed & ~lookout.leaving & (lookout.sides * survey.slopes < 0)
    tied &= abs(survey.values) <= abs(survey.slopes) * (blur + slack[..., None])
    tripped = masked(
        seen.at_jump, armed & ~tied & lookout.are_past(survey.values, zeros_like(tied))
    )
    return Bracket.closed_at(seen.h, now.due | tied | tripped, now.prompted | tripped, slack)
