"""Running steps on a GPU, which waits for the host at each test of a computed value.

So a step is first tried in a `Mode` without tests. A step that a mode cannot finish is *postponed*:
it does nothing, and the next mode takes it.

With fixed explicit steps, a sweep takes 12 steps between tests, in the fastest mode that serves.
`_gpu_modes` in `_binding/backends.py` lists them. Other solves test for their end once in four.

| mode | RRK | projection |
|---|---|---|
| speculative | one gradient, and three values | four updates on values |
| predicated | three bracketed updates, with quadrature | only in the adjoint |
| branching | as on a CPU | as on a CPU |

Every verdict is the same in each, so a loop or a branch inside such a step must be one of the
constructs of `_lowering/`. `tests/lowering/test_gpu_path.py` counts the tests on a CPU.
"""

import enum
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")
Postponed: TypeAlias = Bool[Array, ""] | None
"""Whether a step did nothing because it needs a later mode. It is `None` if no step can."""

STEPS_PER_TEST = 12
"""Steps past the end, or after a postponed one, are void. So more would waste more."""
STEPS_PER_END_TEST = 4
"""The steps between two tests for the end, if each step makes tests of its own."""
MOST_ROUNDS = 64
"""The longest stay in the last mode, before the others get another try."""


class Mode(enum.Enum):
    """How a step treats the work that only some steps need."""

    SPECULATIVE = enum.auto()
    """It makes no test, and leaves the rare work out."""
    PREDICATED = enum.auto()
    """It makes no test, and does the rare work in every step. Only iterations can run out."""
    BRANCHING = enum.auto()
    """Tests decide what is done, and for how long. This is the only mode on a CPU."""


mode = jax.make_user_context(Mode.BRANCHING)
"""The mode in which a step is being traced. It is in the key of each of JAX's caches."""


def through_modes(
    rounds: list[Callable[[Tree], tuple[Tree, Postponed]]],
    state: Tree,
    unfinished: Callable[[Tree], Bool[Array, ""]],
) -> Tree:
    """Run the round of each mode until it postpones a step.

    While the faster modes do so at once, each stay in the last is twice as long as the one before.
    """
    *faster, last = rounds
    if not faster:
        return jax.lax.while_loop(unfinished, lambda state: last(state)[0], state)

    def until_postponed(one_round: Callable, state: Tree, most: Any) -> tuple[Tree, Any]:
        def advance(carry: tuple) -> tuple:
            state, postponed = one_round(carry[0])
            goes_on = ~(jnp.array(False) if postponed is None else postponed)
            return state, carry[1] + goes_on, goes_on & (most is None or carry[1] + 1 < most)

        start = state, jnp.int32(0), jnp.array(True)
        return jax.lax.while_loop(lambda x: unfinished(x[0]) & x[2], advance, start)[:2]

    def cycle(carry: tuple[Tree, Any]) -> tuple[Tree, Any]:
        (state, stay), whole_rounds = carry, 0
        for one_round in faster:
            state, count = until_postponed(one_round, state, None)
            whole_rounds += count
        stay = jnp.where(whole_rounds > 0, 1, jnp.clip(2 * stay, 1, MOST_ROUNDS))
        return until_postponed(last, state, stay)[0], stay

    return jax.lax.while_loop(lambda carry: unfinished(carry[0]), cycle, (state, jnp.int32(0)))[0]
