"""A progress bar driven from inside a compiled loop."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int


class Bar:
    """Calls the host only when another percent is done."""

    start = np.int32(-1)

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
