"""Races on discretized PDEs: conservation laws, reaction and diffusion, and dispersive waves."""

from dataclasses import replace

import diffrax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from relaxad import problems

from .contest import DIFFRAX, OURS, Race
from .odes import explicit
from .solvers import by_diffrax, by_relaxad
from .specialists import by_cvodes, by_integrating_factor
from .task import Task


def _with_law(problem, t1, **given):
    options = {"entropy": problem.entropy}
    return Task(problem.f, problem.y0, problem.args, [t1], in_start=True, options=options, **given)


def burgers():
    """Adaptive steps are unstable for the gradient, so the truth takes fixed ones."""
    task = _with_law(problems.burgers(4096), 0.1)
    truth = by_diffrax(replace(task, dt=task.t1), diffrax.Dopri8(), adaptive=False)
    return explicit(task)._replace(truth=lambda: truth.program(0.1 / 800).run()[0])


def euler():
    gas = problems.euler()
    return explicit(_with_law(gas, gas.t1, max_steps=4096))


def _second_differences(cells):
    return sparse.diags([1.0, -2, 1], [-1, 0, 1], (cells, cells))


def _diffusing(task, matrix, reaction):
    """relaxad is told nothing of the structure. diffrax has no sparse solver, and is left out."""

    def terms(y, p, library):
        return [library.DM(sparse.csc_matrix(matrix)) @ y + reaction(y, p)]

    cvodes = by_cvodes(task, terms)
    ways = {OURS: [by_relaxad(task, x) for x in ("ESDIRK4", "Radau5")], "CVODES": [cvodes]}
    return Race(task, lambda: cvodes.program(1e-10).run()[0], ways)


def front(cells=2000):
    """Fisher's equation, with a growth rate in each cell."""
    x, scale = np.linspace(0, 1, cells + 2)[1:-1], 0.01 * (cells + 1) ** 2

    def growth(u, rates):
        return rates * u * (1 - u)

    def f(t, u, rates):
        return scale * jnp.diff(jnp.pad(u, 1), 2) + growth(u, rates)

    task = Task(f, np.exp(-200 * (x - 0.3) ** 2), 2 + np.sin(7 * x), [2.0], goal=1e-5)
    return _diffusing(task, scale * _second_differences(cells), growth)


def ignition(side=40):
    """A reacting solid with cold walls, in two dimensions."""
    x, y = (v.ravel() for v in np.meshgrid(*[np.linspace(0, 1, side + 2)[1:-1]] * 2))
    line, scale = _second_differences(side), 0.1 * (side + 1) ** 2

    def release(u, heat):
        return heat * (1 + u) ** 2 / (1 + 0.2 * u**2)

    def f(t, u, heat):
        walled = jnp.pad(u.reshape(side, side), 1)
        bend = jnp.diff(walled[1:-1], 2, axis=1) + jnp.diff(walled[:, 1:-1], 2, axis=0)
        return scale * bend.ravel() + release(u, heat)

    y0 = 2 * np.exp(-40 * ((x - 0.4) ** 2 + (y - 0.6) ** 2))
    task = Task(f, y0, 1 + 0.5 * np.sin(5 * x), [3.0], goal=1e-5)
    return _diffusing(task, scale * sparse.kronsum(line, line), release)


def _wave(problem, y0, t1, symbol, to_modes, to_grid):
    """The gradient in the equation's coefficient. diffrax takes explicit steps."""

    def inverse(t, u, args, shift, v):
        return to_grid(to_modes(v) / (1 - shift * symbol(args)))

    def whole(t, u, args):
        return problem.f.explicit(t, u, args) + problem.f.implicit(t, u, args)

    options = {"entropy": problem.entropy, "linear_solver": inverse}
    given = {"goal": 1e-5, "options": options, "dt": 0.2, "max_steps": 2**13}
    task = Task(problem.f, y0, problem.args, [t1], **given)
    by_hand = by_integrating_factor(task, symbol, to_modes, to_grid)
    ways = {
        OURS: [by_relaxad(task, "KenCarp4", adaptive=False)],
        DIFFRAX: [by_diffrax(replace(task, f=whole), diffrax.Tsit5())],
        "by hand": [by_hand],
    }
    return Race(task, lambda: by_hand.program(task.dt / 400).run()[0], ways)


def kdv():
    """A fast soliton overtakes a slow one."""
    wave, k = problems.kdv(), 2 * np.pi / 80 * np.r_[:128, 0]
    y0 = sum(3 * c / jnp.cosh(c**0.5 / 2 * (wave.x - at)) ** 2 for c, at in [(2, -12), (1, -5)])
    return _wave(wave, y0, 5.0, lambda a: 1j * a * k**3, jnp.fft.rfft, jnp.fft.irfft)


def schrodinger():
    wave, k = problems.schrodinger(), 2 * np.pi * np.fft.fftfreq(256, 40 / 256)
    return _wave(wave, wave.y0, 5.0, lambda _: -1j * k**2, jnp.fft.fft, jnp.fft.ifft)
