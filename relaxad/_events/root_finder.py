"""What one attempt hands to the next about the conditions, and how that starts afresh."""

from typing import NamedTuple

import jax.numpy as jnp

from .._core import roundoff
from .._core.vector import Count, Moment, Scalar, masked, select
from .._stepping.operands import Inputs
from .._stepping.plan import Plan
from .._stepping.state import State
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
        h = jnp.minimum(abs(h), abs(inputs.t1 - inputs.t0))
        at = Moment(inputs.t0, inputs.y0)
        step_bound = StepBound.unbounded(h) if plan.adaptive else None
        tracker = SignTracker.start(plan, Evaluation.at(plan, inputs, piece, at, h, h), step_bound)
        due, zero = tracker.eagerly_due(plan), jnp.zeros_like(h)
        return cls(tracker, Bracket.closed_at(zero, due, due, zero))

    def restarted(
        self,
        plan: Plan,
        inputs: Inputs,
        piece: Count | None,
        at: Moment,
        h: Scalar,
        usual: Scalar,
        fired: EventFlags,
        armed: EventFlags,
    ) -> "RootFinder":
        """Start afresh after an action, a jump or a switch.

        The `bracket` has the events that were due before it, and `armed` those that could fire in
        the step.

        What an action does to a condition is no crossing, and undoes none.
        """
        old, (due, induced) = self.tracker, (self.bracket.due, self.bracket.induced)
        evaluation = Evaluation.at(plan, inputs, piece, at, h, usual)
        # A larger value is a jump of the condition, and no residual of the search.
        jump = roundoff.CONTINUOUS(at.y) * (old.peaks + abs(old.slopes) * h[..., None])
        left_over = jnp.where(due, jnp.minimum(2 * abs(old.values), jump), 0)
        evaluation = evaluation._replace(
            noise=evaluation.noise + jnp.maximum(left_over, old.margins)
        )

        arriving = armed & ~old.leaving & (old.sides * evaluation.slopes < 0)
        due = ~fired & (due & ~(induced & traits(plan, "eager")) | arriving & evaluation.at_zero)
        at_root, is_switch = due & evaluation.at_zero & ~induced, traits(plan, "is_switch")
        if plan.events.num_switches:
            # A tie that no longer nears its surface has the same one as the switch just crossed.
            due, at_root = due & (at_root | ~is_switch), at_root & (arriving | ~is_switch)
        new = SignTracker.start(plan, evaluation, old.step_bound)
        new = new._replace(
            sides=jnp.where(at_root, old.sides, new.sides),
            margins=masked(~at_root, new.margins),
            peaks=jnp.maximum(old.peaks, new.peaks),
            own=fired | (old.own & old.leaving),
        )
        eager = new.eagerly_due(plan)
        if plan.events.num_switches:  # Until all ties have changed, `f` is that of neither side.
            eager &= ~masked((due & is_switch).any(axis=-1), eager & is_switch)
        due |= eager
        bracket = Bracket.closed_at(0 * h, due, due & ~at_root, self.bracket.slack)
        if plan.events.num_switches:  # No event or switch may slide while `f` is half changed.
            first = bracket.induced & is_switch
            bracket = bracket._replace(candidates=select(first.any(axis=-1), first, due))
        return RootFinder(new, bracket)

    def without_switches(self, plan: Plan) -> "RootFinder":
        """End any search, and leave only the user's events due."""
        old, due = self.bracket, self.bracket.due & ~traits(plan, "is_switch")
        return self._replace(
            bracket=Bracket.closed_at(0 * old.next, due, old.induced & due, old.slack)
        )

    def without_spent(self, plan: Plan, spent: EventFlags, recorded: Count) -> "RootFinder":
        """Drop the final events that have fired from those due.

        A second final event changes nothing, so it fires only if there is room to record it.
        """
        is_over, bracket = spent.any(axis=-1), self.bracket
        idle = spent | traits(plan, "is_switch")
        idle |= masked(recorded >= plan.events.most, traits(plan, "ends") | spent)
        due = bracket.due & ~idle
        rest = Bracket.closed_at(bracket.next, due, bracket.induced & due, bracket.slack)
        return self._replace(bracket=select(is_over, rest, bracket))


def finder_of(state: State) -> RootFinder:
    """The search for events, in a solve that has conditions."""
    return state.events.finder
