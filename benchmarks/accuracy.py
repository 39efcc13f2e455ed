"""The time to a gradient error of 1e-6: with the laws, without them, and by diffrax.

Each contender gets the fastest of its ways to step, at the loosest setting from which on the error
stays below the goal.
"""

import statistics
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import relaxad

from .measure import Program, compiled, difference, interleave, table

GOAL = 1e-6
MAX_STEPS = 2**15
TOLERANCES = np.geomspace(1e-5, 1e-13, 33)
DT_FACTORS = 2.0 ** np.arange(4, -1.1, -0.25)
"""Times the system's own `dt`, which suits RK4."""
PROJECTED, PLAIN, PEER = "projection", "none", "diffrax"


class Run(NamedTuple):
    way: str
    setting: float
    steps: int
    program: Program


def _ours(system, relaxation, adaptive):
    def solve(y0, setting):
        steps = {"dt": None, "rtol": setting, "atol": setting} if adaptive else {"dt": setting}
        given = {"y0": y0, "method": "Verner8", "relaxation": relaxation, "max_steps": MAX_STEPS}
        sol = relaxad.solve(**system | given | steps, throw=False)
        return sol.y1, (sol.success, sol.num_steps)

    return solve


def _theirs(system, solver, adaptive, max_steps=MAX_STEPS, checkpoints=None):
    def solve(y0, setting):
        control = (
            diffrax.PIDController(setting, setting) if adaptive else diffrax.ConstantStepSize()
        )
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(system["f"]), solver, 0.0, system["t1"], None if adaptive else setting,
            y0, system["args"], stepsize_controller=control, max_steps=max_steps, throw=False,
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints),
        )  # fmt: skip
        return sol.ys[0], (sol.result == diffrax.RESULTS.successful, sol.stats["num_steps"])

    return solve


class Race:
    """The gradient in `y0` of a random combination of the final state, on one system."""

    def __init__(self, system):
        self.system, y0 = system, system["y0"]
        self.weights = jax.random.normal(jax.random.key(0), y0.shape)
        # Errors count in each entry's own unit: its size, or how far it soon moves.
        self.units = abs(y0) + system["t1"] / 1000 * abs(system["f"](0.0, y0, system["args"]))
        self.dopri8 = self.gradient(_theirs(system, diffrax.Dopri8(), adaptive=True))
        self.exact = self.dopri8(1e-14).run()[0]

    def gradient(self, solve):
        """Compiled once; the step size or tolerance is an argument."""

        def loss(y0, setting):
            y1, ending = solve(y0, setting)
            return jnp.sum(self.weights * y1), ending

        program, y0 = jax.jit(jax.grad(loss, has_aux=True)), self.system["y0"]
        return lambda x: Program(lambda: jax.block_until_ready(program(y0, float(x))), 0, 0)

    def loosest(self, way, gradient):
        """The first of three settings in a row that meet the goal, so that luck does not."""
        streak = []
        for setting in TOLERANCES if "adaptive" in way else self.system["dt"] * DT_FACTORS:
            program = gradient(setting)
            found, (success, steps) = program.run()
            meets = success and difference(found * self.units, self.exact * self.units) <= GOAL
            streak = [*streak, Run(way, setting, int(steps), program)] if meets else []
            if len(streak) == 3:
                return streak[0]
        return None

    def ours(self, relaxation):
        return [
            self.loosest(way, self.gradient(_ours(self.system, relaxation, way == "adaptive")))
            for way in ("fixed", "adaptive")
        ]

    def theirs(self):
        """The fastest way, also with every step kept, in no more room than that takes."""
        dopri8, tsit5 = diffrax.Dopri8(), diffrax.Tsit5()
        ways = {
            "Dopri8, adaptive": (dopri8, True),
            "Dopri8, fixed": (dopri8, False),
            "Tsit5, adaptive": (tsit5, True),
        }
        searches = {way: self.gradient(_theirs(self.system, *given)) for way, given in ways.items()}
        searches["Dopri8, adaptive"] = self.dopri8  # It is compiled already.
        best = _fastest([self.loosest(*search) for search in searches.items()], 3)
        if best is None:
            return []
        room = best.steps + 2
        every_step = self.gradient(_theirs(self.system, *ways[best.way], room, room))
        return [best, best._replace(program=every_step(best.setting))]


def _fastest(runs, rounds):
    runs = [run for run in runs if run]
    interleave([run.program for run in runs], rounds)
    return min(runs, key=lambda run: run.program.seconds, default=None)


def measure(system, rounds):
    """Each contender's best run, or `None` if it does not reach the goal."""
    jax.clear_caches()
    race = Race(system)
    runs = {PROJECTED: race.ours(PROJECTED), PLAIN: race.ours(PLAIN), PEER: race.theirs()}
    interleave([run.program for own in runs.values() for run in own if run], rounds)
    return {name: _fastest(own, 0) for name, own in runs.items()}


def compile_times(system):
    """Of the adaptive gradient with projection, and of diffrax's with Dopri8."""
    solvers = _ours(system, PROJECTED, True), _theirs(system, diffrax.Dopri8(), True)
    losses = [lambda y0, solve=solve: jnp.sum(solve(y0, 1e-9)[0] ** 2) for solve in solvers]
    return [compiled(jax.grad(loss), system["y0"]).compile_seconds for loss in losses]


def report(systems, rounds):
    rows, ratios = [], []
    for name, system in systems.items():
        ours, theirs = compile_times(system)
        runs = measure(system, rounds)
        shown = [f"{1e3 * x.program.seconds:.3g} ({x.way})" if x else "no" for x in runs.values()]
        if all(runs.values()):
            own = runs[PROJECTED].program.seconds
            ratios.append(
                [own / runs[other].program.seconds for other in (PEER, PLAIN)] + [ours / theirs]
            )
            shown += [f"{x:.2f}" for x in ratios[-1]]
        rows.append([name, *shown])
    means = [f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True)]
    header = [
        "system",
        "projection, ms",
        "no law, ms",
        "diffrax, ms",
        "over diffrax",
        "over no law",
        "compile, over diffrax",
    ]
    return table(header, [*rows, ["geometric mean", "", "", "", *means]])
