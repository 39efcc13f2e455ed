"""Nonlinear waves on periodic grids, discretized so that `½ Σ u² Δx` is conserved."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import IMEX, Conserved, SquaredNorm
from ._problem import Problem

Wave = Float[Array, " cells"]


def burgers(cells: int = 256) -> Problem:
    """`u_t + args (u² / 2)_x = 0` on [-1, 1], with the energy-conserving flux, before the shock."""
    width = 2 / cells
    x = -1 + width * (np.arange(cells) + 0.5)

    def f(t: Any, u: Wave, speed: Any) -> Wave:
        left, right = jnp.roll(u, 1), jnp.roll(u, -1)
        # The difference of the fluxes (u² + u right + right²) / 6 through a cell's two faces.
        return -speed / (6 * width) * (right - left) * (left + u + right)

    y0, entropy = jnp.asarray(np.exp(-30 * x**2)), Conserved(SquaredNorm(width))
    return Problem(f, y0, 1.0, entropy, t1=0.2, dt=0.3 * width, x=jnp.asarray(x))


def kdv(cells: int = 256) -> Problem:
    """`u_t + (u² / 2)_x + args u_xxx = 0` on [-40, 40], by Fourier collocation.

    The solution is the soliton `2 sech²((x - 2t/3) / √6)`, moving round the interval. `f` is an
    `IMEX` with the dispersion implicit, and `dt` suits `KenCarp3` and `KenCarp4`.
    """
    length = 80.0
    x = length * (np.arange(cells) / cells - 0.5)
    wavenumbers = 2 * np.pi / length * np.arange(cells // 2 + 1)
    # The highest mode of an even grid has no skew-symmetric derivative.
    wavenumbers[(cells + 1) // 2 :] = 0

    def derivative(u: Wave, order: int) -> Wave:
        modes = jnp.fft.rfft(u)
        return jnp.fft.irfft(jnp.asarray((1j * wavenumbers) ** order, modes.dtype) * modes, cells)

    def advection(t: Any, u: Wave, dispersion: Any) -> Wave:
        return -(derivative(u**2, 1) + u * derivative(u, 1)) / 3

    def dispersion(t: Any, u: Wave, dispersion: Any) -> Wave:
        return -dispersion * derivative(u, 3)

    y0, entropy = (
        jnp.asarray(2 / np.cosh(x / np.sqrt(6)) ** 2),
        Conserved(SquaredNorm(length / cells)),
    )
    return Problem(
        IMEX(advection, dispersion), y0, 1.0, entropy, t1=120.0, dt=0.25, x=jnp.asarray(x)
    )
