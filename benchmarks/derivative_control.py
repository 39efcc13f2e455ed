"""What it costs to hold derivatives to the tolerance, and what it buys."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import relaxad
from relaxad import problems

from .measure import compiled, difference, interleave, table
from .workloads import network


def _heat(t, u, diffusivity):
    return diffusivity * (len(u) + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2)


def _spring(t, y, force):
    return jnp.stack([y[1], -25 * y[0] - 0.1 * y[1] + force * jnp.sin(3 * t)])


def _van_der_pol(t, y, mu):
    return jnp.stack([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])


def _ordinary():
    """Systems whose own steps suffice for the derivative in `args`."""
    net, bump = network(), jnp.sin(jnp.pi * jnp.arange(1, 129) / 129)
    return {
        "pendulum": problems.pendulum() | {"t1": 200.0, "method": "BS5"},
        "Kepler": problems.kepler() | {"t1": 60.0, "method": "BS5", "relaxation": "projection"},
        "network": {"f": net.f, "y0": net.y0[0], "args": net.args, "t1": 20.0, "method": "BS5"},
        "heat, implicit": {"f": _heat, "y0": bump, "args": 1.0, "t1": 0.3, "method": "ESDIRK4"},
        "KdV, IMEX": problems.kdv(64) | {"t1": 5.0, "method": "KenCarp4"},
    }


def _hard():
    at_rest = {"f": _spring, "y0": jnp.zeros(2), "args": 0.0, "t1": 10.0, "method": "BS5"}
    stiff = {"f": _van_der_pol, "y0": jnp.array([2.0, 0]), "args": 1000.0, "t1": 2000.0}
    return {"oscillator at rest": at_rest, "van der Pol, μ = 1000": stiff | {"method": "ESDIRK4"}}


def _programs(system, rounds):
    """The gradients without and with control, and then the JVPs."""
    system = system | {"rtol": 1e-6, "atol": 1e-8, "dt": None}
    args = jax.tree.map(jnp.asarray, system["args"])

    def pair(control):
        def loss(args):
            y1 = relaxad.solve(**system | {"args": args}, control_derivatives=control).y1
            return jnp.ravel(y1)[len(y1) // 2 - 1]

        return jax.grad(loss), lambda args: jax.jvp(loss, (args,), (ones,))[1]

    ones = jax.tree.map(jnp.ones_like, args)
    programs = [
        compiled(f, args) for mode in zip(pair(False), pair(True), strict=True) for f in mode
    ]
    interleave(programs, rounds)
    return programs[:2], programs[2:]


def _true_slope(system):
    """By central differences of SciPy's Radau."""
    f, step = jax.jit(system["f"]), 0.1

    def position(args):
        given = {"args": (args,), "rtol": 1e-11, "atol": 1e-13}
        return solve_ivp(f, (0, system["t1"]), np.array(system["y0"]), "Radau", **given).y[0, -1]

    return (position(system["args"] + step) - position(system["args"] - step)) / (2 * step)


def report(quick, rounds):
    costs, gains = [], []
    for name, system in list(_ordinary().items())[: 1 if quick else None]:
        (off, on), _ = modes = _programs(system, rounds)
        ratios = [
            *(b.seconds / a.seconds for a, b in modes),
            on.compile_seconds / off.compile_seconds,
        ]
        costs.append(
            [name, *(f"{x:.2f}" for x in ratios), f"{difference(on.run(), off.run()):.0e}"]
        )
    for name, system in list(_hard().items())[: 0 if quick else None]:
        (off, on), (_, forward) = _programs(system, rounds)
        exact = _true_slope(system)
        errors = [f"{difference(program.run(), exact):.0e}" for program in (off, on, forward)]
        gains.append([name, *errors, f"{on.seconds / off.seconds:.1f}"])
    return (
        table(["system", "gradient", "JVP", "compile", "change of the gradient"], costs)
        + "\n\n"
        + table(["system", "error without", "with, reverse", "with, forward", "time"], gains)
    )
