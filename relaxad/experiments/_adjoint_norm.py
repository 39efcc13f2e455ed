"""Section 3.5 of the paper: the adjoint of a long pendulum run, over time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import problems, solve, solve_adjoint
from ._report import (
    FROZEN_GAMMA,
    FROZEN_LAST,
    PLAIN,
    PROPER,
    REFERENCE,
    VARIANTS,
    Claim,
    Panel,
    Report,
    Track,
    relative_error,
)


class _Run(NamedTuple):
    times: np.ndarray
    states: np.ndarray
    norms: np.ndarray


def _run(**options: Any) -> _Run:
    given = problems.pendulum() | options
    sol = solve(**given, saveat="steps")
    assert sol.ts is not None
    rows = int(sol.num_steps) + 1
    adjoint = solve_adjoint(**given, w=jnp.zeros_like(sol.ys).at[rows - 1].set(sol.y1))
    norms = np.linalg.norm(adjoint.lam, axis=1)
    return _Run(*(np.asarray(values)[:rows] for values in (sol.ts, sol.ys, norms)))


def _claims(name: str, runs: dict[str, _Run], errors: dict[str, float]) -> list[Claim]:
    def accurate(label: str, bound: float) -> Claim:
        return Claim(f"{name}, {label}: close to the reference (error)", errors[label], high=bound)

    def wrong(label: str) -> Claim:
        return Claim(f"{name}, {label}: far from the reference (error)", errors[label], low=0.25)

    if name == "RK4, dt = 0.1":
        return [accurate(label, 0.01) for label in VARIANTS]
    if name.endswith("0.1"):
        claims = [accurate(PROPER, 0.1), accurate(FROZEN_LAST, 0.1)]
        return [*claims, wrong(FROZEN_GAMMA), wrong(PLAIN)] if name.startswith("RK2") else claims
    norms, pendulum = {label: run.norms for label, run in runs.items()}, problems.pendulum()
    lost = -np.diff(pendulum.entropy(runs[PLAIN].states[[0, -1]].T, pendulum.args))[0]
    gap = relative_error(norms[FROZEN_LAST], norms[PROPER])
    growth = norms[FROZEN_GAMMA].max() / norms[PROPER].max()
    return [
        Claim(f"{name}, {FROZEN_LAST}: departs from proper (difference)", gap, low=0.01),
        Claim(f"{name}, {FROZEN_GAMMA}: grows (largest norm over proper's)", growth, low=10),
        wrong(PLAIN),
        Claim(f"{name}, {PLAIN}: the solve loses energy", lost, low=0.5),
    ]


def study(quick: bool, track: Track) -> Report:
    report = Report("Norm of the adjoint over time, pendulum, T = 200")
    reference = _run(dt=0.002, relaxation="none")
    cases = [("RK2", 0.1), ("RK3", 0.1), ("RK4", 0.1), ("RK4", 0.9)]
    for method, dt in track(cases[-1:] if quick else cases):
        name = f"{method}, dt = {dt}"
        runs = {label: _run(method=method, dt=dt, **options) for label, options in VARIANTS.items()}
        errors = {
            label: relative_error(run.norms, np.interp(run.times, reference.times, reference.norms))
            for label, run in runs.items()
        }
        report.claims += _claims(name, runs, errors)
        shown = {REFERENCE: _Run(*(values[::25] for values in reference))} | runs
        curves = {label: (run.times, run.norms) for label, run in shown.items()}
        report.panels.append(Panel(name, "time", "‖λ‖", curves, "backward"))
        if dt == 0.9:
            orbits = {k: tuple(shown[k].states.T[::-1]) for k in (REFERENCE, PROPER, PLAIN)}
            report.panels.append(
                Panel(f"{name}: the states", "angle", "velocity", orbits, "scatter")
            )
    return report
