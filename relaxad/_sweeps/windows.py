"""Finding again the steps that the tape lacks, inside the adjoint's own program.

The solve is cut into *windows* of as many rows as fit. It runs once to its end, and leaves the
solver's state at the start of some windows, at binomial spacing. Each window is then recorded again
from the nearest of those, the last one first. All of that is one loop of one program, so it makes
the same decisions each time.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._backends.constructs.control_flow import update_if
from .._backends.constructs.members import anyone, longest
from .._core.members import put, take
from .._core.vector import Tree, select
from .._stepping.attempt import initial_state
from .._stepping.plan import Problem
from .._stepping.state import State
from .._stepping.step import first_factors
from . import tape as taping
from .buffers import Buffers
from .checkpoints import distance_to_next
from .forward import Progress, advance, to_the_end
from .tape import Either, Recording, Tape

MOST_STARTS = 16
"""The most starts of windows that are kept. With so many, 17 windows are each solved twice, and 969
four times."""
_UNKNOWN = 2**31 - 2


def last_to_first(
    problem: Problem,
    tape: Tape,
    is_stale: Bool[Array, ""] | None,
    pull: Callable[[Tape, Tree], Tree],
    carry: Tree,
) -> tuple[Tree, Tape]:
    """Apply `pull` to the tape, or else to each window. Also returns how the solve ended."""
    plan, most = problem.plan, taping.most_rows(problem.plan)
    if is_stale is None and tape.rows >= most:
        return pull(tape, carry), tape.ending
    is_own = anyone(tape.length > tape.rows) | (False if is_stale is None else is_stale)
    shares_states = taping.is_thinned(plan, tape.rows)  # The adjoint overwrites them anyway.
    rows = tape.rows if shares_states else taping.rows_to_reserve(plan, problem.inputs)
    if not plan.differentiable:  # Only a derivative tests a law at other parameters.
        model = replace(problem.inputs.model, nearby=None)
        problem = problem._replace(inputs=problem.inputs._replace(model=model))
    problem = problem._replace(limits=problem.limits._replace(first_length=tape.first_length))

    def window(solve: Callable, key: Array, extra: Any) -> tuple[Tape, Any]:
        """The given tape, or what `solve` records."""
        empty = taping.start(problem, rows, key)
        if not tape.rows:
            return solve((Tape(*empty[:2], *tape[2:-1], empty.shifts), extra))
        states = tape.states if shares_states else empty.states
        own, extra = update_if(is_own, solve, (Tape(empty.scalars, states, *tape[2:]), extra))
        states = own.states if shares_states else Either(is_own, own.states, tape.states)
        return own._replace(scalars=Either(is_own, own.scalars, tape.scalars), states=states), extra

    def all_at_once(given: tuple[Tape, None]) -> tuple[Tape, None]:
        state, _, recording = to_the_end(problem, _rewound(given[0]))
        assert recording is not None
        return taping.finish(recording, state.counters, problem), None

    if rows >= most:
        whole, _ = window(all_at_once, is_own, None)
        return pull(whole, carry), whole.ending

    def one_window(so_far: tuple[Tree, Tape, _Starts]) -> tuple[Tree, Tape, _Starts]:
        carry, ending, starts = so_far
        own, found = window(solve, starts.wanted + is_own, starts)
        ending = select(starts.wanted == _UNKNOWN, own.ending, ending)
        wanted = jnp.where(found.wanted == _UNKNOWN, -1, found.wanted - 1)
        return pull(own, carry), ending, found._replace(wanted=wanted)

    first = initial_state(problem)
    solve = functools.partial(_up_to_wanted, problem, first, (longest(tape.length) - 1) // rows)
    slots = min(MOST_STARTS, plan.checkpoints or rows) + 1
    states, windows = plan.loop.allocate(slots, first, is_own), jnp.zeros(slots, jnp.int32)
    start = carry, tape.ending, _Starts(states, windows, jnp.int32(-1), jnp.int32(_UNKNOWN))
    return jax.lax.while_loop(lambda x: x[2].wanted >= 0, one_window, start)[:2]


def _rewound(tape: Tape) -> Recording:
    return Recording(tape.scalars, tape.states, jnp.int32(0), tape.shifts)


class _Starts(NamedTuple):
    """A stack of the states at which windows start, with a spare slot."""

    states: State
    windows: Int[Array, " slots"]
    top: Int[Array, ""]
    wanted: Int[Array, ""]
    """The window to record next. Until the end is found, it is `_UNKNOWN`."""

    def offered(self, state: State, window: Array, likely_last: Array) -> "_Starts":
        """Keep this start of a window, if the binomial spacing asks for it."""
        free, below = len(self.windows) - 2 - self.top, self.windows[jnp.maximum(self.top, 0)]
        gap = jnp.maximum(jnp.minimum(self.wanted, likely_last) - below, 1)
        is_due = (window - below >= distance_to_next(gap, free + 1)) & (window < self.wanted)
        states, windows = put((self.states, self.windows), self.top + 1, (state, window))
        top = self.top + ((self.top < 0) | (is_due & (free > 0)))
        return _Starts(states, windows, top, self.wanted)


def _up_to_wanted(
    problem: Problem, first: State, likely_last: Array, given: tuple[Tape, _Starts]
) -> tuple[Tape, _Starts]:
    """Solve from the nearest start to the end of the wanted window, or of the solve."""
    (plan, inputs, _), (tape, starts) = problem, given

    def one_window(so_far: tuple[State, Array, Tape, _Starts]) -> tuple:
        state, window, tape, starts = so_far
        starts = starts.offered(state, window, likely_last)
        # Factors are too large to keep, so each window starts without.
        state = state._replace(factors=first_factors(plan, inputs))
        start: Any = Progress(state, Buffers.start(plan, inputs), _rewound(tape))
        step: Any = functools.partial(advance, problem)
        state, _, recording = plan.loop.run(
            "solve",
            step,
            start,
            unfinished=lambda x: anyone(x.state.running) & (x.recording.length < tape.rows),
            fraction_done=lambda x: x.state.fraction_done(inputs),
            scalars=lambda x: x.state.scalars,
        )
        state, window = state._replace(factors=None), window + 1
        tape = taping.finish(recording, state.counters, problem)
        if plan.correction.may_project:
            again = first.projecting(state), jnp.int32(0), jnp.int32(-1)
            state, window, top = select(
                anyone(state.must_project), again, (state, window, starts.top)
            )
            starts = starts._replace(top=top)
        return state, window, tape, starts

    def goes_on(so_far: tuple[State, Array, Tape, _Starts]) -> Array:
        state, window, _, starts = so_far
        return (window == 0) | (anyone(state.running) & (window <= starts.wanted))

    top = starts.top - (starts.windows[jnp.maximum(starts.top, 0)] > starts.wanted)
    nearest = take((starts.states, starts.windows), jnp.maximum(top, 0))
    start = *select(top < 0, (first, jnp.int32(0)), nearest), tape, starts._replace(top=top)
    _, window, tape, starts = jax.lax.while_loop(goes_on, one_window, start)
    return tape, starts._replace(wanted=window - 1)
