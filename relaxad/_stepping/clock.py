"""Time as the exact sum of the steps taken, and how far each step advances it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.vector import Flag, Scalar
from .._relaxation.correction import Record
from .row import Row


class Clock(NamedTuple):
    """The time as `t + remainder`, so that it does not drift in float32 or far from zero."""

    t: Scalar
    remainder: Scalar

    @classmethod
    def at(cls, t: Scalar) -> "Clock":
        return cls(t, jnp.zeros_like(t))

    def until(self, target: Scalar) -> Scalar:
        return (target - self.t) - self.remainder

    def after(self, duration: Scalar) -> "Clock":
        rounded, lost = _two_sum(self.t, duration)
        return Clock(*_two_sum(rounded, lost + self.remainder))


def _two_sum(a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
    """Knuth's error-free addition: the rounded sum, and what rounding lost."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)


@dataclass(frozen=True)
class Timing:
    """How far a step advances time: by `γh` for a full step of RRK, and by `h` for any other."""

    stretches: bool
    """Whether the method is RRK."""
    follows_gamma: bool
    """Whether derivatives know that time depends on `γ`. An improper linearization does not."""

    def _rate(self, record: Record, full_length: Flag) -> Scalar:
        gamma = record.gamma if self.follows_gamma else jax.lax.stop_gradient(record.gamma)
        return jnp.where(full_length & self.stretches, gamma, 1)

    def duration(self, h: Scalar, lands: Flag, record: Record) -> Scalar:
        return self._rate(record, ~lands) * h if self.stretches else h

    def partials(self, row: Row) -> tuple[Scalar, Scalar]:
        """The duration's derivatives in `rho` and `h`. A relaxed `γh` follows the root, not `h`."""
        follows = row.full_length & row.record.relaxed & self.follows_gamma
        if row.record.projected is not None:
            follows &= ~row.record.projected
        rate = self._rate(row.record, row.full_length)
        return jnp.where(follows, row.h, 0), jnp.where(follows, 0, rate)
