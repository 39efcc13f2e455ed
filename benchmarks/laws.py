"""Each correction's gradient error over plain RK4's, and what the default costs a convex law."""

import statistics

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import relaxad
from relaxad import problems

from .measure import compiled, difference, interleave, table
from .systems import orbits

SCHEMES = ("rrk", "projection", None)
CONVEX = {
    "pendulum": lambda: problems.pendulum() | {"y0": jnp.array([0.0, 1.0]), "t1": 100.0},
    "pendulum, adaptive": lambda: CONVEX["pendulum"]() | {"rtol": 1e-8},
    "Euler": lambda: problems.euler() | {"t1": 0.5},
}


def _first_law(system):
    return system["entropy"][0] if isinstance(system["entropy"], list) else system["entropy"]


def _errors(system, count):
    """For each scheme, the error over plain RK4's at each step size that succeeds."""
    y0, t1 = system["y0"], system["t1"]
    weights = jax.random.normal(jax.random.key(0), y0.shape)

    def reference(y0):
        term, control = diffrax.ODETerm(system["f"]), diffrax.PIDController(1e-14, 1e-14)
        given = {"stepsize_controller": control, "max_steps": 2**16}
        end = diffrax.diffeqsolve(term, diffrax.Dopri8(), 0, t1, None, y0, system["args"], **given)
        return jnp.sum(weights * end.ys[0])

    exact = jax.jit(jax.grad(reference))(y0)

    def errors(relaxation):
        def loss(y0, dt):
            entropy = system["entropy"] if relaxation == "projection" else _first_law(system)
            changes = {"y0": y0, "dt": dt, "entropy": entropy, "relaxation": relaxation}
            sol = relaxad.solve(**system | changes, max_steps=2**16, throw=False)
            return jnp.sum(weights * sol.y1), sol.success

        gradient = jax.jit(jax.grad(loss, has_aux=True))
        runs = [gradient(y0, dt) for dt in system["dt"] * np.geomspace(0.5, 1, count)]
        return np.array([difference(found, exact) if ok else np.nan for found, ok in runs])

    plain = errors("none")
    return [errors(scheme) / plain for scheme in SCHEMES]


def _costs(system, quick):
    """The default's time over RRK's: to run a gradient, and to compile it."""

    def gradient(relaxation):
        def loss(y0):
            return jnp.sum(relaxad.solve(**system | {"y0": y0}, relaxation=relaxation).y1 ** 2)

        return compiled(jax.grad(loss), system["y0"])

    gradient("projection")  # The first to compile pays for what all of them share.
    pair = gradient(None), gradient("rrk")
    interleave(pair, 3 if quick else 200)
    return [
        f"{getattr(pair[0], x) / getattr(pair[1], x):.2f}" for x in ("seconds", "compile_seconds")
    ]


def report(quick):
    rows, medians = [], []
    for name, system in list(orbits().items())[: 1 if quick else None]:
        ratios = _errors(system, 2 if quick else 12)
        medians.append([np.nanmedian(ratio) for ratio in ratios])
        shown = [
            f"{np.nanmedian(ratio):.2g} ({np.nanmax(ratio):.2g})"
            + (f", {np.isnan(ratio).sum()} failed" if np.isnan(ratio).any() else "")
            for ratio in ratios
        ]
        rows.append([name, *shown])
    means = [f"{statistics.geometric_mean(column):.2g}" for column in zip(*medians, strict=True)]
    errors = table(["system", "RRK", "projection", "default"], [*rows, ["geometric mean", *means]])
    costs = [
        [name, *_costs(CONVEX[name](), quick)] for name in list(CONVEX)[: 1 if quick else None]
    ]
    return f"{errors}\n\n{table(['default over RRK', 'gradient', 'compile'], costs)}"
