"""Running a race: each library's fastest way to the goal."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.flatten_util import ravel_pytree

from ..measure import Program, difference, interleave, mean_without_best, table
from .task import Task, Way

OURS, UNCHECKED, DIFFRAX = "relaxad", "relaxad, unchecked", "diffrax"


class Race(NamedTuple):
    task: Task
    truth: Callable[[], Any]
    ways: dict[str, list[Way]]
    """For each library."""


class Run(NamedTuple):
    way: Way
    setting: float
    steps: int
    error: float
    program: Program


def _tried(way, setting, error_of):
    program = way.program(setting)
    try:
        gradient, steps = program.run()
    except (RuntimeError, ValueError):  # A peer's linear solve may break down at a loose setting.
        gradient, steps = math.nan, 0
    return Run(way, float(setting), int(steps), error_of(gradient), program)


def _loosest(way, error_of, goal):
    """The first of three settings in a row that meet the goal, so that luck does not count."""
    streak = []
    for setting in way.settings:
        run = _tried(way, setting, error_of)
        streak = [*streak, run] if run.error <= goal else []
        if len(streak) == 3:
            return streak[0]
    return None


def _finalists(runs, error_of, goal):
    """The runs that meet the goal, and the variants of the fastest that do so too."""
    runs = [run for run in runs if run]
    if not runs:
        return []
    interleave([run.program for run in runs], 3, twice=True)
    best = min(runs, key=lambda run: run.program.seconds)
    variants = [_tried(way, best.setting, error_of) for way in best.way.variants(best.steps)]
    return runs + [run for run in variants if run.error <= goal]


def measure(race, rounds):
    """The best run of each library that reaches the goal."""
    units, exact = ravel_pytree(race.task.units)[0], ravel_pytree(race.truth())[0]

    def error_of(gradient):
        return difference(units * ravel_pytree(gradient)[0], units * exact)

    def loosest(way):
        return _loosest(way, error_of, race.task.goal)

    found = {name: list(map(loosest, ways)) for name, ways in race.ways.items()}
    pairs = zip(race.ways[OURS], found[OURS], strict=True)
    found[UNCHECKED] = [loosest(way.unchecked) if way.unchecked else run for way, run in pairs]
    runs = {name: _finalists(own, error_of, race.task.goal) for name, own in found.items()}
    if not runs[OURS]:
        raise SystemExit(f"relaxad does not reach an error of {race.task.goal:g}")
    programs = list({id(x): x.program for own in runs.values() for x in own}.values())
    for program in programs:
        program.samples.clear()
    interleave(programs, rounds, twice=True)
    best = {name: min(own, key=lambda x: x.program.seconds) for name, own in runs.items() if own}
    jax.clear_caches()
    return {
        name: {"way": run.way.label, "setting": run.setting, "steps": run.steps, "error": run.error}
        | {"seconds": run.program.seconds, "compile": run.program.compile_seconds}
        for name, run in best.items()
    }


def ratio(found, peer, key="seconds", own=OURS):
    """Ours over the peer's, or `None` if either did not run."""
    return found[own][key] / found[peer][key] if {own, peer} <= found.keys() else None


def specialist(found):
    return next((name for name in found if name not in (OURS, UNCHECKED, DIFFRAX)), None)


def mean(results, *column):
    """Over diffrax, in the races that it has run."""
    ratios = [x for found in results.values() if (x := ratio(found, DIFFRAX, *column))]
    return mean_without_best(ratios) if ratios else None


def report(results):
    columns = [("seconds", OURS), ("seconds", UNCHECKED), ("compile", OURS)]

    def shown(x):
        return "" if x is None else f"{x:#.2g}".rstrip(".")

    def row(name, found):
        own = f"{1e3 * found[OURS]['seconds']:.3g}", f"{found[OURS]['compile']:.1f}"
        ratios, peer = (ratio(found, DIFFRAX, *column) for column in columns), specialist(found)
        special = (ratio(found, peer, key) for key in ("seconds", "compile"))
        return [name, *own, *map(shown, ratios), peer or "", *map(shown, special)]

    header = ["gradient", "ms", "compile, s", "over diffrax", "unchecked", "compile"]
    header += ["specialist", "over it", "compile"]
    means = ["mean", "", "", *(shown(mean(results, *column)) for column in columns), "", "", ""]
    summary = table(header, [*(row(*item) for item in results.items()), means])
    details = [
        [name, library, x["way"], f"{x['setting']:.1e}", x["steps"] or "", f"{x['error']:.0e}"]
        for name, found in results.items()
        for library, x in found.items()
    ]
    header = ["gradient", "library", "its fastest way", "setting", "steps", "error"]
    return summary + "\n\n" + table(header, details)
