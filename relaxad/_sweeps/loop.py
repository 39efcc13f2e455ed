"""The time loop that all sweeps run in."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.pace import Pace
from .._core.vector import Tree
from .._stepping.plan import Plan
from .progress import Bar

Stalled: TypeAlias = Bool[Array, ""] | None
"""Did a step do nothing, because it needs a later pace? `None` if no step can."""

STEPS_PER_TEST = 12
"""Where tests are dear. Those past the end or after a stall are void, so more would waste more."""
MOST_ROUNDS = 64
"""At the last pace, before the others get another try."""


def time_loop(
    plan: Plan,
    label: str,
    paces: Sequence[Pace],
    step: Callable[[Plan, Any], tuple[Any, Stalled]],
    state: Tree,
    unfinished: Callable[[Tree], Bool[Array, ""]],
    fraction_done: Callable[[Tree], Float[Array, ""]],
    around_chunk: Callable[[Callable, Tree], tuple[Tree, Stalled]] = lambda scan, x: scan(x),
) -> Tree:
    """Scan `step` in chunks while `unfinished`, so that cost follows the steps taken.

    The `paces` serve only a plan that avoids tests; any other is careful throughout.
    `around_chunk(scan, state)` may keep a part of the state out of the scan.
    """

    def chunk(pace: Pace, state: Tree) -> tuple[Tree, Stalled]:
        steps = functools.partial(
            _repeat, plan.chunk_length, functools.partial(step, plan.at(pace))
        )
        return around_chunk(steps, state)

    if plan.avoids_tests:
        chunks = STEPS_PER_TEST // plan.chunk_length
        rounds = [functools.partial(_repeat, chunks, functools.partial(chunk, x)) for x in paces]
        return _at_each_pace(rounds, state, unfinished)
    if not plan.progress:
        return jax.lax.while_loop(unfinished, lambda state: chunk(Pace.CAREFUL, state)[0], state)

    bar = Bar(label)

    def reporting(carry: tuple[Tree, Any]) -> tuple[Tree, Any]:
        state, _ = chunk(Pace.CAREFUL, carry[0])
        return state, bar.advance(carry[1], fraction_done(state), ~unfinished(state))

    return jax.lax.while_loop(lambda carry: unfinished(carry[0]), reporting, (state, bar.start))[0]


def _repeat(
    count: int, step: Callable[[Tree], tuple[Tree, Stalled]], state: Tree
) -> tuple[Tree, Stalled]:
    """A step that stalls is tried again by the next, so the last one tells."""
    if count == 1:
        return step(state)
    state, stalls = jax.lax.scan(lambda state, _: step(state), state, length=count)
    return state, None if stalls is None else stalls[-1]


def _at_each_pace(
    rounds: list[Callable[[Tree], tuple[Tree, Stalled]]],
    state: Tree,
    unfinished: Callable[[Tree], Bool[Array, ""]],
) -> Tree:
    """Keep to each pace until it stalls. While that happens at once, stay longer at the last."""
    *faster, last = rounds
    if not faster:
        return jax.lax.while_loop(unfinished, lambda state: last(state)[0], state)

    def until_stalled(one_round: Callable, state: Tree, most: Any) -> tuple[Tree, Any]:
        def advance(carry: tuple) -> tuple:
            state, stalled = one_round(carry[0])
            stalled = jnp.array(False) if stalled is None else stalled
            return state, carry[1] + ~stalled, ~stalled & (most is None or carry[1] + 1 < most)

        start = state, jnp.int32(0), jnp.array(True)
        return jax.lax.while_loop(lambda x: unfinished(x[0]) & x[2], advance, start)[:2]

    def cycle(carry: tuple[Tree, Any]) -> tuple[Tree, Any]:
        (state, patience), whole_rounds = carry, 0
        for one_round in faster:
            state, count = until_stalled(one_round, state, None)
            whole_rounds += count
        patience = jnp.where(whole_rounds > 0, 1, jnp.clip(2 * patience, 1, MOST_ROUNDS))
        return until_stalled(last, state, patience)[0], patience

    return jax.lax.while_loop(lambda carry: unfinished(carry[0]), cycle, (state, jnp.int32(0)))[0]
