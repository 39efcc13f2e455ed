"""Small systems of ordinary differential equations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import Conserved, SquaredNorm
from ._problem import Problem

State = Float[Array, " n"]
Number = Float[Array, ""]


def pendulum() -> Problem:
    """The state is `(velocity, angle)` and `args` is `g / length`. Its energy is conserved."""

    def f(t: Any, y: State, gravity: Any) -> State:
        return jnp.stack([-gravity * jnp.sin(y[1]), y[0]])

    def energy(y: State, gravity: Any) -> Number:
        return y[0] ** 2 / 2 - gravity * jnp.cos(y[1])

    return Problem(f, jnp.array([1.5, 1.0]), 1.0, Conserved(energy), t1=200.0, dt=0.1)


def skew_symmetric(size: int = 10, seed: int = 0) -> Problem:
    """`y' = S y` with a random `S = -Sᵀ`, given as `args`, to `t1 = 10 ‖S‖_F`."""
    random = np.random.default_rng(seed)
    square = random.standard_normal((size, size))
    matrix = square - square.T

    def f(t: Any, y: State, matrix: Float[Array, "n n"]) -> State:
        return matrix @ y

    y0, t1 = jnp.asarray(random.standard_normal(size)), 10 * float(np.linalg.norm(matrix))
    # Not `Conserved`: a derivative in the matrix leaves the skew-symmetric ones.
    return Problem(f, y0, jnp.asarray(matrix), SquaredNorm(), t1, dt=0.01)


def kepler(eccentricity: float = 0.5) -> Problem:
    """An orbit of period 2π. The state is `(x, y, vx, vy)` and `args` is the central mass.

    Its energy is conserved, and is not convex.
    """
    if not 0 <= eccentricity < 1:
        raise ValueError(f"`eccentricity` must be at least 0 and below 1, not {eccentricity}.")

    def f(t: Any, y: State, mass: Any) -> State:
        pull = -mass / (y[0] ** 2 + y[1] ** 2) ** 1.5
        return jnp.stack([y[2], y[3], pull * y[0], pull * y[1]])

    def energy(y: State, mass: Any) -> Number:
        return (y[2] ** 2 + y[3] ** 2) / 2 - mass / jnp.sqrt(y[0] ** 2 + y[1] ** 2)

    y0 = jnp.array([1 - eccentricity, 0, 0, np.sqrt((1 + eccentricity) / (1 - eccentricity))])
    return Problem(f, y0, 1.0, Conserved(energy), t1=20 * np.pi, dt=0.02)


def lotka_volterra() -> Problem:
    """The state is `(prey, predators)`. `args` is `(growth, predation, death, conversion)`."""

    def f(t: Any, y: State, rates: Float[Array, " 4"]) -> State:
        growth, predation, death, conversion = rates
        return jnp.stack([y[0] * (growth - predation * y[1]), y[1] * (conversion * y[0] - death)])

    def invariant(y: State, rates: Float[Array, " 4"]) -> Number:
        growth, predation, death, conversion = rates
        return conversion * y[0] - death * jnp.log(y[0]) + predation * y[1] - growth * jnp.log(y[1])

    return Problem(f, jnp.array([1.0, 2.0]), jnp.ones(4), Conserved(invariant), t1=50.0, dt=0.1)


def _exponential_entropy(y: State, args: Any) -> Number:
    return jnp.sum(jnp.exp(y))


def conserved_exponential() -> Problem:
    """`y' = args (-exp y₂, exp y₁)`, which conserves `Σ exp y` (Ranocha et al. 2020)."""

    def f(t: Any, y: State, rate: Any) -> State:
        return rate * jnp.stack([-jnp.exp(y[1]), jnp.exp(y[0])])

    return Problem(f, jnp.array([1.0, 0.5]), 1.0, Conserved(_exponential_entropy), t1=5.0, dt=0.05)


def dissipated_exponential() -> Problem:
    """`y' = -args exp y`, which dissipates `exp y` (Ranocha et al. 2020)."""

    def f(t: Any, y: State, rate: Any) -> State:
        return -rate * jnp.exp(y)

    return Problem(f, jnp.array([0.5]), 1.0, _exponential_entropy, t1=5.0, dt=0.2)
