"""The wait for a first gradient of a stiff model, in a new process, and with JAX's cache warm."""

import subprocess
import sys
import tempfile
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import relaxad

from .measure import table

TOLERANCES = {"rtol": 1e-5, "atol": 1e-8}


def chemistry(species=54, reactions=325):
    """As large as GRI-Mech 3.0: random reactions of two species, at Arrhenius rates."""
    random = np.random.default_rng(1)
    used, made = (random.integers(species, size=(2, reactions)) for _ in range(2))
    net = np.eye(species)[made].sum(0) - np.eye(species)[used].sum(0)
    enthalpy, activation = random.normal(size=species), random.uniform(1, 4, reactions)

    def f(t, y, factors):
        amounts, temperature = y[:species], y[species]
        speed = factors * jnp.sqrt(temperature) * jnp.exp(-activation / temperature)
        reverse = jnp.exp(net @ enthalpy / temperature) * amounts[made[0]] * amounts[made[1]]
        change = (speed * (amounts[used[0]] * amounts[used[1]] - reverse)) @ net
        return jnp.concatenate([change, -jnp.dot(enthalpy, change)[None] / amounts.sum()])

    return f, np.ones(species + 1), random.uniform(1, 100, reactions), {}


def electrolyte(side=20):
    """A charge that diffuses, and a screened potential that follows it at once."""

    def laplacian(u):
        walled = jnp.pad(u, 1)
        return side**2 * (jnp.diff(walled[1:-1], 2, axis=1) + jnp.diff(walled[:, 1:-1], 2, axis=0))

    def f(t, y, screening):
        charge, potential = y
        balance = laplacian(potential) - screening * jnp.sinh(potential) + charge
        return jnp.stack([0.1 * laplacian(charge) - charge * potential, balance])

    y0 = np.stack([np.ones((side, side)), np.zeros((side, side))])
    return f, y0, 3.0, {"mass_matrix": y0}


CASES = {
    "55 species, Radau5": (chemistry, {"method": "Radau5"}),
    "55 species, ESDIRK4": (chemistry, {"method": "ESDIRK4"}),
    "the same on XLA": (chemistry, {"method": "ESDIRK4", "backend": "xla"}),
    "a DAE of 800, Radau5": (electrolyte, {"method": "Radau5"}),
}


def _wait(name, library, cache):
    """Seconds from the call of `jit` to an executable. diffrax takes a DAE as an ODE."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache)
    model, options = CASES[name]
    f, y0, args, more = model()

    def final(args):
        if library == "relaxad":
            return relaxad.solve(f, y0, t1=1.0, args=args, **TOLERANCES | options | more).y1
        term, control = diffrax.ODETerm(f), diffrax.PIDController(**TOLERANCES)
        given = term, diffrax.Kvaerno5(), 0, 1, None, jnp.asarray(y0), args
        return diffrax.diffeqsolve(*given, stepsize_controller=control).ys

    start = time.perf_counter()
    jax.jit(jax.grad(lambda args: jnp.sum(final(args) ** 2))).lower(args).compile()
    return time.perf_counter() - start


def _row(name):
    with tempfile.TemporaryDirectory() as cache:
        commands = (
            [sys.executable, "-m", __name__, name, library, cache]
            for library in ("diffrax", "relaxad", "relaxad")
        )
        peer, first, second = (float(subprocess.check_output(x)) for x in commands)
    return [name, f"{first:.1f}", f"{first / peer:.2f}", f"{second / first:.2f}"]


def report(quick, rounds):
    rows = list(map(_row, list(CASES)[: 1 if quick else None]))
    return table(["gradient", "seconds", "over diffrax", "a second process, over the first"], rows)


if __name__ == "__main__":
    print(_wait(*sys.argv[1:]))
