"""Nonlinear waves on periodic grids, discretized so that their laws are conserved."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import IMEX, Conserved, KenCarp4, SquaredNorm
from ._problem import Problem

Wave = Float[Array, " cells"]
Field = Complex[Array, " cells"]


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


def bbm(cells: int = 512) -> Problem:
    """The Benjamin-Bona-Mahony equation `u_t - u_xxt + u_x + args (u² / 2)_x = 0` on [-45, 45].

    Central differences give it a tridiagonal, periodic `mass_matrix` `M`, and conserve `½ uᵀMu Δx`.
    The solution is the solitary wave `1.5 sech²((x - 1.5 t) / √12)`, going round once.
    """
    from scipy import sparse  # It is slow to import.

    width = 90 / cells
    x = width * np.arange(cells) - 45
    shift = sparse.eye_array(cells, k=1) + sparse.eye_array(cells, k=1 - cells)
    mass = (1 + 2 / width**2) * sparse.eye_array(cells) - (shift + shift.T) / width**2

    def f(t: Any, u: Wave, steepening: Any) -> Wave:
        left, right = jnp.roll(u, 1), jnp.roll(u, -1)
        return (left - right) / (2 * width) * (1 + steepening * (left + u + right) / 3)

    def energy(u: Wave, steepening: Any) -> Float[Array, ""]:
        return width / 2 * jnp.sum(u**2 + ((jnp.roll(u, -1) - u) / width) ** 2)

    y0, options = jnp.asarray(1.5 / np.cosh(x / np.sqrt(12)) ** 2), {"mass_matrix": mass.tocsr()}
    return Problem(f, y0, 1.0, Conserved(energy), 60.0, 0.25, jnp.asarray(x), options)


def schrodinger(cells: int = 256) -> Problem:
    """The cubic Schrödinger equation `i u_t + u_xx + args |u|² u = 0` on [-20, 20], by Fourier.

    The solution is the soliton `sech(x - 2vt) exp(i (vx + (1 - v²) t))` with `v = π / 4`, going
    round once. The law is the mass `½ Σ |u|² Δx`. `f` is an `IMEX` with the dispersion implicit,
    and the problem brings its `method` and its exact `linear_solver`.
    """
    length, speed = 40.0, np.pi / 4
    x = length * (np.arange(cells) / cells - 0.5)
    symbol = -1j * (2 * np.pi * np.fft.fftfreq(cells, length / cells)) ** 2

    def focusing(t: Any, u: Field, strength: Any) -> Field:
        return 1j * strength * (u.real**2 + u.imag**2) * u

    def dispersion(t: Any, u: Field, strength: Any) -> Field:
        return jnp.fft.ifft(jnp.asarray(symbol, u.dtype) * jnp.fft.fft(u))

    def inverse(t: Any, u: Field, strength: Any, shift: Any, v: Field) -> Field:
        return jnp.fft.ifft(jnp.fft.fft(v) / (1 - shift * jnp.asarray(symbol, v.dtype)))

    y0, mass = np.exp(1j * speed * x) / np.cosh(x), Conserved(SquaredNorm(length / cells))
    f, options = IMEX(focusing, dispersion), {"method": KenCarp4, "linear_solver": inverse}
    t1 = length / (2 * speed)
    return Problem(f, jnp.asarray(y0), 2.0, mass, t1, 0.05, jnp.asarray(x), options)
