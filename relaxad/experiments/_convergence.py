"""Section 3.4 of the paper: the discrete adjoint converges to the continuous one."""

import numpy as np

from .. import RK2, RK3, RK4, problems
from ._gradients import state_and_gradient
from ._report import (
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


def study(quick: bool, track: Track) -> Report:
    report, adjoint_panels = Report("Forward and adjoint convergence, pendulum, T = 2"), []
    given, steps = problems.pendulum() | {"t1": 2.0}, 0.1 / 2 ** np.arange(5)
    reference = state_and_gradient(given | VARIANTS[PLAIN], 1e-5)(1e-5)
    for method in track([RK2] if quick else [RK2, RK3, RK4]):
        forward, adjoint, p = {}, {}, method.order
        for label, options in VARIANTS.items():
            evaluate = state_and_gradient(given | options | {"method": method}, steps[-1])
            errors = np.array([list(map(relative_error, evaluate(dt), reference)) for dt in steps])
            adjoint[label] = steps, errors[:, 1]
            name = f"{method.name}, {label}"
            if label in (PROPER, PLAIN):
                forward[label] = steps, errors[:, 0]
                report.claims.append(order_claim(f"{name}: the state", steps, errors[:, 0], p))
            expected = p - (label == FROZEN_LAST)
            report.claims.append(order_claim(f"{name}: the adjoint", steps, errors[:, 1], expected))
        rivals = np.min([errors for k, (_, errors) in adjoint.items() if k != PROPER], axis=0)
        lead = float(np.min(rivals / adjoint[PROPER][1]))
        text = f"{method.name}: the proper adjoint is the most accurate (next error over its)"
        report.claims.append(Claim(text, lead, low=1))
        report.panels.append(
            Panel(method.name, "dt", "error of the state", forward, slopes={PROPER: p})
        )
        slopes = {PROPER: p, FROZEN_LAST: p - 1}
        adjoint_panels.append(
            Panel(method.name, "dt", "error of the adjoint", adjoint, slopes=slopes)
        )
    report.panels += adjoint_panels
    return report
