"""Hamiltonian systems from the literature, as arguments of `solve`.

The Pleiades problem is from Hairer, Nørsett and Wanner, Solving ODEs I, the logarithmic potential
from Binney and Tremaine, Galactic Dynamics, and the Fermi-Pasta-Ulam-Tsingou chain
from Hairer, Lubich and Wanner, Geometric Numerical Integration.
"""

import jax
import jax.numpy as jnp
import numpy as np

import relaxad
from relaxad import problems


def _mechanical(kinetic, potential, q0, p0, t1, dt):
    def energy(y, args):
        return kinetic(*y) + potential(y[0])

    def f(t, y, args):
        in_q, in_p = jax.grad(energy)(y, args)
        return jnp.stack([in_p, -in_q])

    y0 = jnp.array([q0, p0], float)
    return {
        "f": f,
        "y0": y0,
        "args": None,
        "entropy": relaxad.Conserved(energy),
        "t1": t1,
        "dt": dt,
    }


def _unit_masses(q, p):
    return jnp.sum(p**2) / 2


def _double_pendulum():
    def kinetic(q, p):
        coupling = jnp.cos(q[0] - q[1])
        return (p[0] ** 2 / 2 + p[1] ** 2 - coupling * p[0] * p[1]) / (2 - coupling**2)

    def potential(q):
        return -9.81 * (2 * jnp.cos(q[0]) + jnp.cos(q[1]))

    return _mechanical(kinetic, potential, [np.pi / 2] * 2, [0, 0], 10.0, 0.01)


def _pleiades():
    masses, others = np.arange(1.0, 8), 1 - np.eye(7)

    def kinetic(q, p):
        return jnp.sum(p**2 / masses) / 2

    def potential(q):
        squares = jnp.sum((q[:, None] - q[:, :, None]) ** 2, axis=0) + np.eye(7)
        return -jnp.sum(others * np.outer(masses, masses) / jnp.sqrt(squares)) / 2

    q0 = [[3, 3, -1, -3, 2, -2, 2], [3, -3, 2, 0, 0, -4, 4]]
    v0 = np.array([[0, 0, 0, 0, 0, 1.75, -1.5], [0, 0, 0, -1.25, 1, 0, 0]])
    return _mechanical(kinetic, potential, q0, masses * v0, 3.0, 2.5e-4)


def orbits():
    def galaxy(q):
        return jnp.log(0.14**2 + q[0] ** 2 + (q[1] / 0.9) ** 2) / 2

    return {
        "pendulum, swinging": problems.pendulum() | {"t1": 100.0},
        "pendulum, rotating": problems.pendulum() | {"y0": jnp.array([2.2, 0]), "t1": 100.0},
        "Kepler, e = 0.9": problems.kepler(0.9) | {"t1": 66.0, "dt": 0.004},
        "double pendulum": _double_pendulum(),
        "Pleiades": _pleiades(),
        "logarithmic galaxy": _mechanical(_unit_masses, galaxy, [0.7, 0.2], [0, 0.1], 50.0, 0.025),
        "outer solar system": problems.outer_solar_system() | {},
        "rigid body": problems.rigid_body() | {},
    }


def chain():
    """Three stiff springs between four soft ones. The coordinates are centres, then lengths."""

    def potential(q):
        centres, lengths = q[:3], q[3:]
        soft = jnp.pad(centres - lengths, (0, 1)) - jnp.pad(centres + lengths, (1, 0))
        return jnp.sum((50 * lengths) ** 2) / 2 + jnp.sum(soft**4) / 4

    return _mechanical(_unit_masses, potential, [1, 0, 0, 0.02, 0, 0], [1, 0, 0] * 2, 20.0, 0.0025)
