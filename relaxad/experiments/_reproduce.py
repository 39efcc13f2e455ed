"""`relaxad reproduce`: run studies, write their figures and numbers, print their verdicts."""

import dataclasses
import functools
import json
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

from .._core.optional import matplotlib_module
from . import _adjoint_norm, _bisection, _convergence, _finite_differences, _time_symmetry
from ._figures import draw
from ._report import Report, Track

STUDIES: dict[str, Callable[[bool, Track], Report]] = {
    "fd-pendulum": _finite_differences.pendulum,
    "fd-euler": _finite_differences.euler,
    "convergence": _convergence.study,
    "adjoint-norm": _adjoint_norm.study,
    "time-symmetry": _time_symmetry.study,
    "bisection": _bisection.study,
}


def reproduce(names: list[str], out: Path, quick: bool) -> bool:
    """Run the studies, and return whether every claim holds."""
    matplotlib_module("figure")  # If it is missing, say so before the work and not after.
    out.mkdir(parents=True, exist_ok=True)
    verdicts = []
    for number, name in enumerate(names, 1):
        track = functools.partial(tqdm, desc=f"[{number}/{len(names)}] {name}", leave=False)
        report = STUDIES[name](quick, track)
        _write_numbers(report, out / f"{name}.json")
        draw(report, out / f"{name}.png")
        print(f"\n{name}: {report.title}")
        for claim in report.claims:
            verdict = "pass" if claim.holds else "FAIL"
            print(f"  {verdict}  {claim.text}: {claim.measured:.3g} ({claim.wanted})", flush=True)
        for note in report.notes:
            print(f"  note  {note}")
        verdicts += [claim.holds for claim in report.claims]
        jax.clear_caches()
    print(f"\n{sum(verdicts)} of {len(verdicts)} claims hold. Figures and numbers are in {out}.")
    return all(verdicts)


def _write_numbers(report: Report, path: Path) -> None:
    claims = [
        {"claim": c.text, "measured": c.measured, "wanted": c.wanted, "holds": c.holds}
        for c in report.claims
    ]
    panels = list(map(dataclasses.asdict, report.panels))
    content = {"title": report.title, "claims": claims, "notes": report.notes, "panels": panels}
    path.write_text(json.dumps(content, default=lambda array: np.asarray(array).tolist()))
