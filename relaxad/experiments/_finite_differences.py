"""Section 3.3 of the paper: only the proper linearization is the derivative of the scheme."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .. import problems, solve
from ._report import FROZEN_GAMMA, FROZEN_LAST, LINEARIZATIONS, PROPER, Claim, Panel, Report, Track
from ._report import order_claim


def _add_case(report: Report, name: str, given: Mapping[str, Any], steps: np.ndarray) -> dict:
    """Plot `‖(y_h - y) / h - δ‖` at `t1`. Returns each tangent's distance from the limit."""
    y0 = given["y0"]
    direction = np.random.default_rng(0).standard_normal(y0.shape)
    direction /= np.linalg.norm(direction)

    def final(y0: Array, **options: Any) -> Array:
        return solve(**{**given, "y0": y0}, **options).y1

    quotients = [(final(y0 + h * direction) - final(y0)) / h for h in steps]
    tangents = {
        label: jax.jvp(lambda y0, o=options: final(y0, **o), (y0,), (direction,))[1]
        for label, options in LINEARIZATIONS.items()
    }
    errors = {
        k: [np.linalg.norm(q - tangent) for q in quotients] for k, tangent in tangents.items()
    }
    curves = {label: (steps, values) for label, values in errors.items()}
    report.panels.append(Panel(name, "h", "finite-difference error", curves, slopes={PROPER: 1}))
    report.claims.append(order_claim(f"{name}: the proper error", steps, errors[PROPER], 1))

    # One-sided quotients meet roundoff early. A central one shows what they converge to.
    h = 30 * steps[-1]
    limit = (final(y0 + h * direction) - final(y0 - h * direction)) / (2 * h)
    floors = {label: float(np.linalg.norm(limit - tangent)) for label, tangent in tangents.items()}
    report.claims += [
        Claim(
            f"{name}: {label} misses the limit (over proper's distance)",
            floors[label] / floors[PROPER],
            low=30,
        )
        for label in (FROZEN_GAMMA, FROZEN_LAST)
    ]
    return floors


def pendulum(quick: bool, track: Track) -> Report:
    report = Report("Finite-difference error, pendulum, dt = 0.1, T = 200")
    for method in track(["RK2"] if quick else ["RK2", "RK3", "RK4"]):
        given = problems.pendulum() | {"method": method}
        floors = _add_case(report, method, given, np.geomspace(1e-3, 1e-7, 9))
        ratio = floors[FROZEN_GAMMA] / floors[FROZEN_LAST]
        report.claims.append(
            Claim(f"{method}: γ frozen errs more than last step frozen (ratio)", ratio, low=1)
        )
    return report


def euler(quick: bool, track: Track) -> Report:
    report = Report("Finite-difference error, compressible Euler, RK4")
    gas = problems.euler()
    for cfl in track([1.5] if quick else [1, 1.5]):
        given = gas | {"dt": cfl * gas.dt}
        floors = _add_case(report, f"CFL {cfl}", given, np.geomspace(1e-2, 1e-6, 9))
        ratio = floors[FROZEN_LAST] / floors[FROZEN_GAMMA]
        report.claims.append(
            Claim(f"CFL {cfl}: last step frozen errs more than γ frozen (ratio)", ratio, low=1)
        )
    return report
