"""What a study hands back: claims with verdicts, and the curves behind them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

Track: TypeAlias = Callable[[list[Any]], Iterable[Any]]
"""Wraps a study's main loop in a progress bar."""

PROPER, FROZEN_GAMMA, FROZEN_LAST, PLAIN = "proper", "γ frozen", "last step frozen", "plain RK"
REFERENCE, THROUGH_BISECTION = "reference", "through the bisection"
LINEARIZATIONS: dict[str, dict[str, Any]] = {
    PROPER: {"relaxation": "rrk"},
    FROZEN_GAMMA: {"linearization": "frozen_gamma"},
    FROZEN_LAST: {"linearization": "frozen_last_step"},
}
VARIANTS = LINEARIZATIONS | {PLAIN: {"relaxation": "none"}}


@dataclass(frozen=True)
class Claim:
    """It holds if the measured value lies in `[low, high]`."""

    text: str
    measured: float
    low: float = -math.inf
    high: float = math.inf

    @property
    def holds(self) -> bool:
        return bool(self.low <= self.measured <= self.high)

    @property
    def wanted(self) -> str:
        if math.isinf(self.low) or math.isinf(self.high):
            return f"≤ {self.high:.3g}" if math.isinf(self.low) else f"≥ {self.low:.3g}"
        return f"{self.low:.3g} to {self.high:.3g}"


@dataclass(frozen=True)
class Panel:
    title: str
    xlabel: str
    ylabel: str
    curves: dict[str, tuple[Any, Any]]
    style: str = "loglog"
    """One of `loglog`, `backward` (time runs from right to left), `scatter` and `bars`."""
    slopes: dict[str, int] = field(default_factory=dict)
    """The curves that get a guide line, with its slope."""


@dataclass
class Report:
    title: str
    claims: list[Claim] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """Measurements that get no verdict, such as timings."""


def order(steps: Any, errors: Any) -> float:
    return float(np.polyfit(np.log(steps), np.log(errors), 1)[0])


def order_claim(text: str, steps: Any, errors: Any, expected: int) -> Claim:
    return Claim(
        f"{text} has order {expected}", order(steps, errors), expected - 0.25, expected + 0.25
    )


def relative_error(found: Any, wanted: Any) -> float:
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))
