"""The gradient that several studies measure: that of `½ ‖y(T)‖²` in the initial state."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import solve


def state_and_gradient(
    given: Mapping[str, Any], least_dt: float
) -> Callable[[float], tuple[Array, Array]]:
    """From `dt` to `y_K` and `λ_0`, compiled once for all `dt` down to `least_dt`."""
    max_steps = round(1.5 * given["t1"] / least_dt) + 8

    def cost(y0: Array, dt: Array) -> tuple[Array, Array]:
        y1 = solve(**{**given, "y0": y0, "dt": dt}, max_steps=max_steps).y1
        return jnp.sum(y1**2) / 2, y1

    gradient = jax.jit(jax.grad(cost, has_aux=True))
    return lambda dt: gradient(given["y0"], dt)[::-1]
