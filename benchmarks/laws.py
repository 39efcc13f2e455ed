"""RRK and projection on Hamiltonian systems: the gradient's error, over plain RK4's."""

import statistics

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import relaxad

from .measure import difference, table
from .systems import orbits

SCHEMES = ("rrk", "projection")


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
    return table(["system", "RRK", "projection"], [*rows, ["geometric mean", *means]])
