"""What one attempt hands to the next about the conditions, and how that starts afresh."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..._core import roundoff
from ..._core.occasional import Moment
from ..._core.vector import Count, Scalar, masked
from ..plan import Inputs, Plan, Sides
from .bracket import Bracket
from .conditions import EventFlags, traits
from .lookout import Lookout
from .pace import Pace
from .survey import Survey


class Hunt(NamedTuple):
    lookout: Lookout
    bracket: Bracket

    @classmethod
    def start(cls, plan: Plan, inputs: Inputs, piece: Count | None, h: Scalar) -> "Hunt":
        h = jnp.minimum(abs(h), abs(inputs.targets[..., -1] - inputs.t0))
        at = Moment(inputs.t0, inputs.y0)
        look = functools.partial(Survey.at, plan, inputs, piece, at, h)
        survey = look()
        pace = Pace.unbounded(survey.slopes) if plan.adaptive else None
        lookout = _on_own_sides(plan, Lookout.start(plan, survey, pace), at, look)
        due, zero = lookout.eagerly_due(plan), jnp.zeros_like(h)
        return cls(lookout, Bracket.closed_at(zero, due, due, zero))

    def sides(self, plan: Plan, like: Any) -> Sides | None:
        """A step may pass a zero that would not fire, and then sees `f` as it is."""
        if not plan.num_sides:
            return None
        lookout, bracket = self
        holds = lookout.armed(plan) & (~lookout.leaving | lookout.own | bracket.suspects)
        return lookout.as_sides(like, holds)

    def restarted(
        self,
        plan: Plan,
        inputs: Inputs,
        piece: Count | None,
        at: Moment,
        h: Scalar,
        fired: EventFlags,
        armed: EventFlags,
    ) -> "Hunt":
        """After an action or a jump. The `bracket` has the events that were due before it, and
        `armed` those that could fire in the step.

        What an action does to a condition is no crossing, and undoes none.
        """
        old, (due, prompted) = self.lookout, (self.bracket.due, self.bracket.prompted)
        look = functools.partial(Survey.at, plan, inputs, piece, at, h)
        survey = look()
        # Beyond this, a value is not what the search has left of a zero.
        jump = roundoff.CONTINUOUS(at.y) * (old.peaks + abs(old.slopes) * h[..., None])
        left_over = jnp.where(due, jnp.minimum(2 * abs(old.values), jump), 0)
        survey = survey._replace(noise=survey.noise + jnp.maximum(left_over, old.margins))

        arriving = armed & ~old.leaving & (old.sides * survey.slopes < 0)
        due = ~fired & (due & ~(prompted & traits(plan, "eager")) | arriving & survey.at_zero)
        at_root = due & survey.at_zero & ~prompted
        new = Lookout.start(plan, survey, old.pace)
        new = new._replace(
            sides=jnp.where(at_root, old.sides, new.sides),
            margins=masked(~at_root, new.margins),
            peaks=jnp.maximum(old.peaks, new.peaks),
            own=fired | (old.own & old.leaving),
        )
        new = _on_own_sides(plan, new, at, look)
        due |= new.eagerly_due(plan)
        return Hunt(new, Bracket.closed_at(0 * h, due, due & ~at_root, self.bracket.slack))


def _on_own_sides(
    plan: Plan, lookout: Lookout, at: Moment, survey_from: Callable[[Sides], Survey]
) -> Lookout:
    """Where `f` switches, it may not carry a condition on toward the side that it leaves for."""
    if not plan.num_sides:
        return lookout
    slopes = survey_from(lookout.as_sides(at.y, jnp.zeros_like(lookout.own))).slopes
    return lookout._replace(slopes=masked(~lookout.leaving | (lookout.sides * slopes > 0), slopes))
