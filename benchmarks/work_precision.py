"""Gradient error against time on long runs, beside diffrax's adaptive methods."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import relaxad
from relaxad import problems

from .measure import Program, difference, interleave

MAX_STEPS = 2**17


def _cases(quick):
    """Each problem, with our method for it and the step sizes to try."""
    cases = {"pendulum, T = 200": (problems.pendulum() | {"t1": 200.0}, "Verner8", (1.2, 0.15))}
    if not quick:
        cases |= {
            "pendulum, T = 2,000": (problems.pendulum() | {"t1": 2000.0}, "Verner8", (1.2, 0.15)),
            "Kepler, 100 orbits": (problems.kepler() | {"t1": 200 * np.pi}, "Verner8", (0.3, 0.04)),
            "KdV, 128 points, T = 120": (problems.kdv(128) | {}, "KenCarp4", (1.0, 0.1)),
        }
    return cases


def _gradient(given, final_state):
    """Compiled once; the step size or tolerance is an argument."""
    # Smooth on KdV's grid, so that the adjoint has no modes that the solution lacks.
    size = given["y0"].size
    weights = jnp.exp(-(((jnp.arange(size) - size / 2 - 1) / 5) ** 2))

    def loss(inputs, setting):
        return weights @ final_state(*inputs, setting)

    gradient, inputs = jax.jit(jax.grad(loss)), (given["y0"], jnp.asarray(given["args"]))
    return lambda setting: Program(lambda: jax.block_until_ready(gradient(inputs, setting)), 0, 0)


def _ours(given, method, adaptive, **options):
    def final_state(y0, args, setting):
        steps = {"dt": None, "rtol": setting, "atol": setting} if adaptive else {"dt": setting}
        changes = {"y0": y0, "args": args, "method": method, "max_steps": MAX_STEPS}
        return relaxad.solve(**given | changes | steps | options).y1

    return _gradient(given, final_state)


def _theirs(given, solver):
    def final_state(y0, args, tolerance):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(given["f"]), solver, 0.0, given["t1"], None, y0, args,
            stepsize_controller=diffrax.PIDController(tolerance, tolerance), max_steps=MAX_STEPS,
        ).ys[0]  # fmt: skip

    return _gradient(given, final_state)


def measure(quick, rounds):
    """For each problem and contender, a list of (seconds, error)."""
    results, count = {}, 2 if quick else 5
    tolerances = np.geomspace(1e-5, 1e-11, count)
    for name, (given, method, (longest, shortest)) in _cases(quick).items():
        dopri8 = _theirs(given, diffrax.Dopri8())
        reference = dopri8(1e-14).run()
        sweeps = {
            f"relaxad {method}, fixed steps": (
                _ours(given, method, False),
                np.geomspace(longest, shortest, count),
            ),
            "relaxad Verner8, adaptive": (_ours(given, "Verner8", True), tolerances),
            "diffrax Tsit5, adaptive": (_theirs(given, diffrax.Tsit5()), tolerances),
            "diffrax Dopri8, adaptive": (dopri8, tolerances),
        }
        programs = {label: list(map(make, settings)) for label, (make, settings) in sweeps.items()}
        everything = [program for row in programs.values() for program in row]
        errors = {id(program): difference(program.run(), reference) for program in everything}
        interleave(everything, 1 if given["y0"].size > 100 else rounds, warm=True)
        results[name] = {
            label: [(program.seconds, errors[id(program)]) for program in row]
            for label, row in programs.items()
        }
    return results
