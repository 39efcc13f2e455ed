"""Controllers, which choose the next step's length from the errors of those before it."""

import abc
import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from ..._core.vector import Flag, Scalar

SAFETY = 0.9
LEAST_FACTOR, MOST_FACTOR = 0.2, 5.0
GAIN_NOW, GAIN_BEFORE = 0.7, 0.4
"""The PI controller's exponents, times the order of the error estimate."""


@dataclass(frozen=True)
class Controller(abc.ABC):
    """A rule for the next length. Its *memory* is a pytree of one number for each member."""

    @abc.abstractmethod
    def start(self, h: Scalar) -> Any:
        """The memory before the first step, which has length `h`."""

    @abc.abstractmethod
    def update(
        self, memory: Any, h: Scalar, error: Scalar, accepted: Flag, order: int
    ) -> tuple[Scalar, Any]:
        """The next length and memory, after a step of length `h`.

        The `error` is in tolerances, grows as `h**order`, and is infinite if the step failed.
        """


@dataclass(frozen=True)
class PIController(Controller):
    """The proportional-integral controller. Its memory is the logarithm of the last error.

    Source: Hairer and Wanner, Solving ODEs II (IV.2).
    """

    def start(self, h: Scalar) -> Scalar:
        return jnp.zeros_like(h)

    def update(
        self, memory: Scalar, h: Scalar, error: Scalar, accepted: Flag, order: int
    ) -> tuple[Scalar, Scalar]:
        error = jnp.log(jnp.maximum(error, 1e-10))
        change = jnp.where(accepted, GAIN_BEFORE * memory - GAIN_NOW * error, -error)
        factor = SAFETY * jnp.exp(change / order)
        # Remembering no less than 1e-2 keeps one lucky step from shrinking the next.
        memory = jnp.where(accepted, jnp.maximum(error, math.log(1e-2)), 0)
        return h * jnp.clip(factor, LEAST_FACTOR, MOST_FACTOR), memory
