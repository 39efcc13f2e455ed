"""What one attempt hands to the next about the conditions, and how that starts afresh."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..._core import roundoff
from ..._core.vector import Count, Moment, Scalar, masked, select
from ..operands import Inputs, Sides
from ..plan import Plan
from .bracket import Bracket
from .conditions import EventFlags, traits
from .evaluation import Evaluation
from .signs import SignTracker, StepBound


class RootFinder(NamedTuple):
    """The signs of the conditions, and the bracket of any search that is under way."""

    tracker: SignTracker
    bracket: Bracket

    @classmethod
    def start(cls, plan: Plan, inputs: Inputs, piece: Count | None, h: Scalar) -> "RootFinder":
        h = jnp.minimum(abs(h), abs(inputs.targets[..., -1] - inputs.t0))
        at = Moment(inputs.t0, inputs.y0)
        evaluate = functools.partial(Evaluation.at, plan, inputs, piece, at, h)
        evaluation = evaluate()
        step_bound = StepBound.unbounded(evaluation.slopes) if plan.adaptive else None
        tracker = _on_own_sides(plan, SignTracker.start(plan, evaluation, step_bound), at, evaluate)
        due, zero = tracker.eagerly_due(plan), jnp.zeros_like(h)
        return cls(tracker, Bracket.closed_at(zero, due, due, zero))

    def sides(self, plan: Plan, like: Any) -> Sides | None:
        """A step may pass a zero that would not fire, and then sees `f` as it is."""
        if not plan.events.num_sides:
            return None
        tracker, bracket = self
        holds = tracker.armed(plan) & (~tracker.leaving | tracker.own | bracket.candidates)
        return tracker.as_sides(like, holds)

    def restarted(
        self,
        plan: Plan,
        inputs: Inputs,
        piece: Count | None,
        at: Moment,
        h: Scalar,
        fired: EventFlags,
        armed: EventFlags,
    ) -> "RootFinder":
        """After an action or a jump. The `bracket` has the events that were due before it, and
        `armed` those that could fire in the step.

        What an action does to a condition is no crossing, and undoes none.
        """
        old, (due, induced) = self.tracker, (self.bracket.due, self.bracket.induced)
        evaluate = functools.partial(Evaluation.at, plan, inputs, piece, at, h)
        evaluation = evaluate()
        # Beyond this, a value is not what the search has left of a zero.
        jump = roundoff.CONTINUOUS(at.y) * (old.peaks + abs(old.slopes) * h[..., None])
        left_over = jnp.where(due, jnp.minimum(2 * abs(old.values), jump), 0)
        evaluation = evaluation._replace(
            noise=evaluation.noise + jnp.maximum(left_over, old.margins)
        )

        arriving = armed & ~old.leaving & (old.sides * evaluation.slopes < 0)
        due = ~fired & (due & ~(induced & traits(plan, "eager")) | arriving & evaluation.at_zero)
        at_root = due & evaluation.at_zero & ~induced
        new = SignTracker.start(plan, evaluation, old.step_bound)
        new = new._replace(
            sides=jnp.where(at_root, old.sides, new.sides),
            margins=masked(~at_root, new.margins),
            peaks=jnp.maximum(old.peaks, new.peaks),
            own=fired | (old.own & old.leaving),
        )
        new = _on_own_sides(plan, new, at, evaluate)
        due |= new.eagerly_due(plan)
        return RootFinder(new, Bracket.closed_at(0 * h, due, due & ~at_root, self.bracket.slack))

    def without_spent(self, plan: Plan, spent: EventFlags, recorded: Count) -> "RootFinder":
        """A final event fires once. A second changes nothing, so it fires only if there is room."""
        is_over, bracket = spent.any(axis=-1), self.bracket
        idle = spent | masked(recorded >= plan.events.most, traits(plan, "ends") | spent)
        due = bracket.due & ~idle
        rest = Bracket.closed_at(bracket.next, due, bracket.induced & due, bracket.slack)
        return self._replace(bracket=select(is_over, rest, bracket))


def _on_own_sides(
    plan: Plan, tracker: SignTracker, at: Moment, evaluate_from: Callable[[Sides], Evaluation]
) -> SignTracker:
    """Where `f` switches, it may not carry a condition on toward the side that it leaves for."""
    if not plan.events.num_sides:
        return tracker
    slopes = evaluate_from(tracker.as_sides(at.y, jnp.zeros_like(tracker.own))).slopes
    return tracker._replace(slopes=masked(~tracker.leaving | (tracker.sides * slopes > 0), slopes))
