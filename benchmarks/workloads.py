"""Workloads with fixed steps. Each loss is differentiated in the start and in the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

import relaxad
from relaxad import problems


@dataclass(frozen=True)
class Workload:
    name: str
    f: Callable
    declared: Callable
    """The entropy as a user would declare it."""
    y0: jax.Array
    args: Any
    dt: float
    steps: int
    batched: bool = False

    @property
    def t1(self):
        # Half a step short, so that RRK and plain RK take the same number of steps.
        return (self.steps - 0.5) * self.dt

    def entropy(self, y, args):
        """The same entropy as a plain function."""
        return self.declared(y, args)

    def solver(self, **options):
        """`final_state(y0, args)` by relaxad."""
        given = {"t1": self.t1, "dt": self.dt, "entropy": self.declared} | options
        return lambda y0, args: relaxad.solve(self.f, y0, args=args, **given).y1

    def loss(self, final_state):
        """From `final_state(y0, args)` for one member to a loss of `(y0, args)`."""
        solve = jax.vmap(final_state, (0, None)) if self.batched else final_state
        # Uneven weights, because a sum over cells is conserved and has no gradient to speak of.
        weights = jnp.linspace(0.5, 1.5, self.y0.size).reshape(self.y0.shape)
        return lambda inputs: jnp.sum(weights * jnp.real(solve(*inputs)) ** 2)

    @property
    def inputs(self):
        return self.y0, self.args


def _of(name, problem, steps, **changes):
    given = {"y0": problem.y0, "args": jnp.asarray(problem.args), "dt": problem.dt} | changes
    return Workload(name, problem.f, problem.entropy, steps=steps, **given)


def pendulum(steps=2000):
    return _of("pendulum", problems.pendulum(), steps)


def pendulums(members=1024, steps=200):
    y0 = jax.random.uniform(jax.random.key(0), (members, 2), minval=0.3, maxval=1.0)
    return _of("pendulums", problems.pendulum(), steps, y0=y0, batched=True)


def burgers(cells=4096, steps=500, **changes):
    return _of("burgers", problems.burgers(cells), steps, **changes)


def _square(side):
    return jnp.meshgrid(*[2 * jnp.pi * jnp.arange(side) / side] * 2)


def _shifted(field, cells, axis):
    return jnp.roll(field, -cells, axis)


def acoustics(side=256, steps=100):
    """Sound on a staggered periodic grid. The parameters are its speeds in all cells."""
    (x, y), width = _square(side), 2 * jnp.pi / side

    def f(t, fields, speeds):
        pressure, velocity = speeds * fields[0], fields[1:]
        inflow = sum(_shifted(velocity[i], -1, i) - velocity[i] for i in range(2))
        forces = (pressure - _shifted(pressure, 1, i) for i in range(2))
        return jnp.stack([speeds * inflow, *forces]) / width

    y0 = jnp.zeros((3, side, side)).at[0].set(jnp.exp(4 * (jnp.cos(x) + jnp.cos(y) - 2)))
    law, speeds = relaxad.Conserved(relaxad.SquaredNorm()), 1 + jnp.sin(x + 2 * y) / 5
    return Workload("sound", f, law, y0, speeds, 0.4 * width, steps)


def shallow_water(side=256, steps=100):
    """In the vector-invariant form, whose central differences keep the cubic energy."""
    (x, y), width = _square(side), 2 * jnp.pi / side

    def derivative(field, axis):
        return (_shifted(field, 1, axis) - _shifted(field, -1, axis)) / (2 * width)

    def f(t, fields, gravity):
        depth, u, v = fields
        vorticity = derivative(v, 0) - derivative(u, 1)
        bernoulli = gravity * depth + (u**2 + v**2) / 2
        divergence = derivative(depth * u, 0) + derivative(depth * v, 1)
        forces = derivative(bernoulli, 0) - vorticity * v, derivative(bernoulli, 1) + vorticity * u
        return -jnp.stack([divergence, *forces])

    def energy(fields, gravity):
        depth, u, v = fields
        return jnp.mean(depth * (u**2 + v**2 + gravity * depth)) / 2

    y0 = jnp.stack([1 + jnp.sin(x + y) / 5, jnp.sin(x) / 10, jnp.cos(y) / 10])
    return Workload("shallow water", f, energy, y0, jnp.ones(()), 0.6 * width, steps)


def network(members=64, width=64, steps=100):
    """A network of two hidden layers, plus a harmonic energy, so that a root always exists."""
    mlp = eqx.nn.MLP(4, "scalar", width, 2, activation=jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(mlp, eqx.is_array)

    def energy(y, weights):
        return eqx.combine(weights, rest)(y) + jnp.sum(y**2) / 2

    def f(t, y, weights):
        gradient = jax.grad(energy)(y, weights)
        return jnp.concatenate([gradient[2:], -gradient[:2]])

    y0 = jax.random.normal(jax.random.key(1), (members, 4))
    return Workload("network", f, relaxad.Conserved(energy), y0, weights, 0.1, steps, batched=True)


def euler(steps=192):
    return _of("euler", problems.euler(), steps)


def solar(steps=1000):
    planets = problems.outer_solar_system()
    energy, masses = planets.entropy[0], planets.args
    return Workload("solar", planets.f, energy, planets.y0, masses, planets.dt, steps)


def matrix(steps=500):
    """The propagator of two coupled qubits under a drive. Its Frobenius norm is conserved."""
    x, z, one = jnp.array([[0.0, 1], [1, 0]]), jnp.diag(jnp.array([1.0, -1])), jnp.eye(2)
    terms = jnp.array([jnp.kron(z, one), jnp.kron(one, z), jnp.kron(x, x), jnp.kron(x, one)])

    def f(t, propagator, strengths):
        hamiltonian = jnp.tensordot(strengths.at[3].multiply(jnp.cos(t)), terms, 1)
        return -1j * hamiltonian @ propagator

    norm, strengths = relaxad.Conserved(relaxad.SquaredNorm()), jnp.array([1, 0.8, 0.3, 0.5])
    return Workload("matrix", f, norm, jnp.eye(4) + 0j, strengths, 0.02, steps)


WORKLOADS = {
    make.__name__: make for make in (pendulum, pendulums, burgers, network, euler, solar, matrix)
}
