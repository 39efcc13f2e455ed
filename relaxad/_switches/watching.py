"""The watched switches of `f`, which stand after the user's events in every list of conditions."""

from __future__ import annotations

from typing import NamedTuple

from .._core.model import Flips, Heights
from .._core.vector import Flag, masked
from .._events.conditions import flags_of, traits
from .._events.root_finder import finder_of
from .._stepping.candidate import Candidate, Verdict
from .._stepping.plan import Problem
from .._stepping.row import Kind, has
from .._stepping.state import State


class Watched(NamedTuple):
    """What an attempt has done about the watched switches."""

    heights: Heights
    """The heights at the end of the step, before any action."""
    flips: Flips
    """The surfaces that are passed there."""
    is_extra: Flag
    """Whether the step is kept, and shorter than it would have been without them."""
    is_trial: Flag
    stalls: Flag
    """Whether a switch turns back before it has left its surface."""
    at_event: Flag
    """Whether an event has just fired there too."""

    @classmethod
    def after(cls, problem: Problem, state: State, tried: Candidate, verdict: Verdict) -> Watched:
        """Read what the search has found.

        Switches that tie take steps of their own, unless they tie with an event, whose time they
        take.
        """
        assert tried.crossings is not None and verdict.events is not None and verdict.firing
        plan, (tracker, aimed), seen, stop = (
            problem.plan,
            finder_of(state),
            tried.crossings,
            tried.stop,
        )
        assert verdict.events.finder is not None
        now, count = verdict.events.finder.bracket, len(problem.inputs.model.functions.conditions)
        is_switch, which = traits(plan, "is_switch"), verdict.firing.which
        lead = masked(verdict.fires, flags_of(plan, which)) & is_switch
        at_event = verdict.fires & (which < count)
        flips = lead | masked(verdict.fires, now.due & (now.induced | at_event[..., None]))

        is_bound = is_trial = stop.active & has(stop.kind, Kind.FREE) & ~aimed.is_for(~is_switch)
        if tracker.step_bound is not None:
            is_bound = is_trial | (abs(stop.h) == tracker.step_bound.longest)
        just_left = tracker.own & tracker.is_within_noise(seen.h[..., None])
        return cls(
            heights=seen.values[..., count:],
            flips=flips[..., count:],
            is_extra=verdict.kept & is_bound & ~has(stop.kind, Kind.ENDS),
            is_trial=is_trial,
            stalls=(lead & just_left).any(axis=-1),
            at_event=(just_left & ~is_switch & (tracker.slopes != 0)).any(axis=-1),
        )
