"""A progress bar driven from inside a compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int


def with_bar(
    label: str,
    unfinished: Callable[[Any], Bool[Array, ""]],
    body: Callable[[Any], Any],
    state: Any,
    fraction_done: Callable[[Any], Float[Array, ""]],
) -> Any:
    """`lax.while_loop`, with a bar that shows how far it has come."""
    bar = _Bar(label)

    def reporting(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state = body(carry[0])
        return state, bar.advance(carry[1], fraction_done(state), ~unfinished(state))

    return jax.lax.while_loop(lambda x: unfinished(x[0]), reporting, (state, np.int32(-1)))[0]


class _Bar:
    """Calls the host only when another percent is done."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._bar: Any = None

    def advance(
        self, shown: Int[Array, ""], fraction: Float[Array, ""], finished: Bool[Array, ""]
    ) -> Int[Array, ""]:
        percent = jnp.clip(100 * jax.lax.stop_gradient(fraction), 0, 100).astype(jnp.int32)
        jax.lax.cond(
            (percent > shown) | finished,
            lambda: jax.debug.callback(self._show, percent, finished),
            lambda: None,
        )
        return percent

    def _show(self, percent: Any, finished: Any) -> None:
        from tqdm.auto import tqdm  # Deferred: it probes for a notebook front end.

        if self._bar is None:
            layout = "{l_bar}{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(total=100, desc=self._label, bar_format=layout)
        self._bar.update(int(percent) - self._bar.n)
        if finished:
            self._bar.close()
            self._bar = None
