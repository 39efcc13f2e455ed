"""The time loop that all sweeps run in."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Bool, Float

from .._core.vector import Tree
from .._stepping.plan import Plan
from .progress import Bar


def time_loop(
    plan: Plan,
    label: str,
    step: Callable[[Any], Any],
    state: Tree,
    unfinished: Callable[[Tree], Bool[Array, ""]],
    fraction_done: Callable[[Tree], Float[Array, ""]],
    around_chunk: Callable[[Callable, Tree], Tree] = lambda scan, state: scan(state),
) -> Tree:
    """Scan `step` in chunks while `unfinished`, so that cost follows the steps taken.

    `around_chunk(scan, state)` may keep a part of the state out of the scan.
    """

    def scan(state: Any) -> Any:
        return jax.lax.scan(lambda state, _: (step(state), None), state, length=plan.chunk_length)[
            0
        ]

    def chunk(state: Tree) -> Tree:
        return around_chunk(scan, state)

    if not plan.progress:
        return jax.lax.while_loop(unfinished, chunk, state)

    bar = Bar(label)

    def reporting(carry: tuple[Tree, Any]) -> tuple[Tree, Any]:
        state = chunk(carry[0])
        return state, bar.advance(carry[1], fraction_done(state), ~unfinished(state))

    return jax.lax.while_loop(lambda carry: unfinished(carry[0]), reporting, (state, bar.start))[0]
