"""Events at listed times. Each time is a break between two pieces, as a jump is."""

import jax.numpy as jnp

from .._core.members import take
from .._core.vector import Count, Flag, Scalar
from .._stepping.clock import Clock
from .._stepping.operands import Firing, Inputs, Limits
from .._stepping.plan import Plan, Problem
from .._stepping.state import State
from .bracket import Bracket


def firing_at(limits: Limits, piece: Count | None, lands: Flag) -> Firing:
    """What fires at the end of a piece, for the members whose step `lands` there."""
    if limits.listed is None or piece is None:
        return Firing(jnp.full_like(limits.status, -1), None)
    which, index = take(limits.listed, piece)
    return Firing(jnp.where(lands, which, -1), index)


def has_break_near(
    plan: Plan, inputs: Inputs, piece: Count | None, clock: Clock, ahead: Scalar, slack: Scalar
) -> Flag:
    """Whether the piece ends within `slack` of the time that lies `ahead` of the clock."""
    if not plan.events.has_times:
        return jnp.zeros_like(ahead, bool)
    end = plan.jumps.end_of(inputs.targets, piece)
    return (inputs.heading * clock.until(end) - ahead <= slack) & (end != inputs.t1)


def comes_first(problem: Problem, state: State, found: Bracket) -> Flag:
    """Whether a listed time ties with the events `found`, and stands before them in the list."""
    (plan, inputs, limits), piece = problem, state.piece
    near = has_break_near(plan, inputs, piece, state.clock, found.next, found.slack)
    return near & found.has_arrival & (firing_at(limits, piece, near).which < found.first)
