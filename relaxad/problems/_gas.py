"""An ideal gas. Arrays lead with their three variables.

A *state* is density, momentum and energy. A *gas* is density, velocity and `β = ρ / 2p`.
"""

from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

Triple: TypeAlias = Float[Array, "3 *points"]
Field: TypeAlias = Float[Array, "*points"]


def _pressure(state: Triple, heat_ratio: Any) -> Field:
    density, momentum, energy = state
    return (heat_ratio - 1) * (energy - momentum**2 / (2 * density))


def _specific_entropy(state: Triple, heat_ratio: Any) -> Field:
    return jnp.log(_pressure(state, heat_ratio)) - heat_ratio * jnp.log(state[0])


def entropy(state: Triple, heat_ratio: Any) -> Field:
    """`S = -ρ s / (γ - 1)`, with `s = log(p / ρ^γ)`."""
    return -state[0] * _specific_entropy(state, heat_ratio) / (heat_ratio - 1)


def entropy_variables(state: Triple, heat_ratio: Any) -> Triple:
    """The gradient of `S`."""
    density, momentum, _ = state
    pressure = _pressure(state, heat_ratio)
    first = (heat_ratio - _specific_entropy(state, heat_ratio)) / (heat_ratio - 1)
    kinetic = momentum**2 / (2 * density * pressure)
    return jnp.stack([first - kinetic, momentum / pressure, -density / pressure])


def from_entropy_variables(variables: Triple, heat_ratio: Any) -> Triple:
    """The gas that has these entropy variables."""
    beta, velocity = -variables[2] / 2, -variables[1] / variables[2]
    specific = heat_ratio - (heat_ratio - 1) * (variables[0] + beta * velocity**2)
    density = jnp.exp(-(specific + jnp.log(2 * beta)) / (heat_ratio - 1))
    return jnp.stack([density, velocity, beta])


def logarithmic_mean(a: Field, b: Field) -> Field:
    """`(b - a) / (log b - log a)`. Near `a = b` a series keeps it and its derivatives exact."""
    ratio = (b - a) / (b + a)
    square = ratio**2
    near = square < 1e-2
    # artanh(z) / z = Σ z^2k / (2k + 1); the first term left out is below 1e-19.
    series = 1 / 17
    for k in reversed(range(8)):
        series = 1 / (2 * k + 1) + square * series
    apart = jnp.log(jnp.where(near, 2, b / a)) / (2 * jnp.where(near, 1, ratio))
    return (a + b) / (2 * jnp.where(near, series, apart))


def entropy_conservative_flux(left: Triple, right: Triple, heat_ratio: Any) -> Triple:
    """The two-point flux of Chandrashekar (Commun. Comput. Phys. 14, 2013)."""
    density, velocity, beta = (left + right) / 2
    mass = logarithmic_mean(left[0], right[0]) * velocity
    momentum = density / (2 * beta) + velocity * mass
    internal = 1 / (2 * (heat_ratio - 1) * logarithmic_mean(left[2], right[2]))
    energy = mass * (internal - (left[1] ** 2 + right[1] ** 2) / 4) + velocity * momentum
    return jnp.stack([mass, momentum, energy])


def wave_speed(left: Triple, right: Triple, heat_ratio: Any) -> Field:
    """A smooth stand-in for `max(|u| + c)`, which has kinks at `u = 0` and at equal states.

    It is the root mean square of `u + c` and `u - c` on both sides.
    """
    squares = [velocity**2 + heat_ratio / (2 * beta) for _, velocity, beta in (left, right)]
    return jnp.sqrt((squares[0] + squares[1]) / 2)


def lax_friedrichs_penalty(left: Triple, right: Triple, heat_ratio: Any) -> Triple:
    def state(gas: Triple) -> Triple:
        density, velocity, beta = gas
        energy = density * (1 / (2 * beta * (heat_ratio - 1)) + velocity**2 / 2)
        return jnp.stack([density, density * velocity, energy])

    return wave_speed(left, right, heat_ratio)[None] / 2 * (state(right) - state(left))
