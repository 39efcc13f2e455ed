"""Section 3.6 of the paper: on a skew-symmetric system, RRK's adjoint retraces the solve."""

import warnings

import numpy as np

from .. import problems
from ._gradients import state_and_gradient
from ._report import (
    FROZEN_GAMMA,
    FROZEN_LAST,
    PLAIN,
    PROPER,
    VARIANTS,
    Claim,
    Panel,
    Report,
    Track,
    order_claim,
    relative_error,
)

PLAIN_ORDERS = {"RK2": 3, "RK3": 3, "RK4": 5, "DIRK3": 3}


def study(quick: bool, track: Track) -> Report:
    report = Report("Time symmetry, skew-symmetric system, N = 10, T = 10 ‖S‖")
    system, steps = problems.skew_symmetric(), 0.02 / 2 ** np.arange(4)
    for method in track(["RK4"] if quick else list(PLAIN_ORDERS)):
        errors = {}
        for label, options in VARIANTS.items():
            evaluate = state_and_gradient(system | options | {"method": method}, steps[-1])
            with warnings.catch_warnings():
                # Nothing is dissipated here.
                warnings.filterwarnings("ignore", ".*negative weight")
                errors[label] = [relative_error(evaluate(dt)[1], system.y0) for dt in steps]
        expected = PLAIN_ORDERS[method]
        report.claims += [
            Claim(f"{method}, {label}: the error is roundoff", max(errors[label]), high=1e-11)
            for label in (PROPER, FROZEN_LAST)
        ]
        report.claims += [
            Claim(
                f"{method}, {FROZEN_GAMMA}: the error is not", max(errors[FROZEN_GAMMA]), low=1e-8
            ),
            order_claim(f"{method}, {PLAIN}: the error", steps, errors[PLAIN], expected),
        ]
        curves = {label: (steps, values) for label, values in errors.items()}
        report.panels.append(
            Panel(method, "dt", "‖λ₀ − y₀‖ / ‖y₀‖", curves, slopes={PLAIN: expected})
        )
    return report
