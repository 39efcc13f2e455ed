"""Section 3.3 of the paper: only the proper linearization is the derivative of the scheme."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .. import problems, solve
from ._report import (
    FROZEN_GAMMA,
    FROZEN_LAST,
    LINEARIZATIONS,
    PROPER,
    Claim,
    Panel,
    Report,
    Track,
    order_claim,
)


def _add_case(report: Report, name: str, given: Mapping[str, Any], steps: np.ndarray) -> dict:
    """Plot `‖(y_h - y) / h - δ‖`. Returns each tangent's distance from the limit.

    The norm is taken at `t1`, as in the authors' code. The paper's formula sums over all steps.
    """
    given = {**given, **LINEARIZATIONS[PROPER]}
    y0, rows = given["y0"], int(solve(**given, saveat="steps").num_steps) + 1
    direction = np.random.default_rng(0).standard_normal(y0.shape)
    direction /= np.linalg.norm(direction)

    def states(y0: Array, **options: Any) -> Array:
        own: dict[str, Any] = {**given, **options, "y0": y0}
        return solve(**own, saveat="steps").ys

    quotients = [(states(y0 + h * direction) - states(y0))[-1] / h for h in steps]
    tangents = {
        label: jax.jvp(lambda y0, o=options: states(y0, **o), (y0,), (direction,))[1]
        for label, options in LINEARIZATIONS.items()
    }
    errors = {
        k: [np.linalg.norm(q - delta[-1]) for q in quotients] for k, delta in tangents.items()
    }
    curves = {label: (steps, values) for label, values in errors.items()}
    report.panels.append(Panel(name, "h", "finite-difference error", curves, slopes={PROPER: 1}))
    report.claims.append(order_claim(f"{name}: the proper error", steps, errors[PROPER], 1))

    # One-sided quotients meet roundoff early. A central one shows what they converge to.
    h = 30 * steps[-1]
    limit = (states(y0 + h * direction) - states(y0 - h * direction)) / (2 * h)
    floors = {k: float(np.linalg.norm((limit - delta)[-1])) for k, delta in tangents.items()}
    for label in (FROZEN_GAMMA, FROZEN_LAST):
        text = f"{name}: {label} misses the limit (distance over proper's)"
        report.claims.append(Claim(text, floors[label] / floors[PROPER], low=30))
    last, gamma = (
        np.linalg.norm((limit - tangents[k])[:rows]) for k in (FROZEN_LAST, FROZEN_GAMMA)
    )
    report.notes.append(
        f"{name}: over all steps, the error of γ frozen over the other's is {gamma / last:.3g}"
    )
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
