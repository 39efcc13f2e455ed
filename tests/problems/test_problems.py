"""The models, and the Euler discretization in depth."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import assert_close, central_differences, exhaustive, observed_order, random_like

import relaxad
from relaxad import problems
from relaxad.problems import _gas


def production(problem, y):
    """The entropy's rate of change, relative to the size of its terms."""

    @jax.jit
    def terms(y):
        return jax.grad(problem.entropy)(y, problem.args) * problem.f(0.0, y, problem.args)

    return float(terms(y).sum() / jnp.abs(terms(y)).sum())


@pytest.mark.parametrize(
    "name",
    [
        "pendulum",
        "skew_symmetric",
        "kepler",
        "lotka_volterra",
        "conserved_exponential",
        "burgers",
        exhaustive("kdv"),
    ],
)
def test_conservative_model(name):
    problem = getattr(problems, name)()
    assert abs(production(problem, problem.y0 + 0.1 * random_like(problem.y0, 0))) < 1e-14
    y1 = relaxad.solve(**problem, method="KenCarp3" if name == "kdv" else "RK4").y1
    assert_close(problem.entropy(y1, problem.args), problem.entropy(problem.y0, problem.args))


@pytest.mark.exhaustive
def test_schrodinger_soliton_goes_round():
    wave = problems.schrodinger()
    y1 = relaxad.solve(**wave).y1
    assert_close(y1, wave.y0 * np.exp(1j * (1 - np.pi**2 / 16) * wave.t1), 1e-3)
    assert_close(wave.entropy(y1, wave.args), wave.entropy(wave.y0, wave.args), 1e-13)


def test_dissipated_exponential_matches_its_closed_form():
    assert_close(
        relaxad.solve(**problems.dissipated_exponential()).y1, -np.log(np.exp(-0.5) + 5), 1e-4
    )


def test_burgers_follows_its_characteristics():
    wave = problems.burgers(1024)
    u = relaxad.solve(**wave | {"t1": 0.1}).y1
    assert_close(u, np.exp(-30 * (wave.x - 0.1 * u) ** 2), 5e-4)


def rough_state(problem, seed):
    return problem.y0 + 0.1 * np.random.default_rng(seed).uniform(-1, 1, problem.y0.shape)


@pytest.mark.parametrize(("degree", "elements"), [(3, 16), (1, 5), (5, 1)])
def test_euler_entropy_and_conservation(degree, elements):
    conservative, stable = (problems.euler(degree, elements, d) for d in (False, True))
    weights = np.polynomial.legendre.leggauss(degree + 1)[1]
    y = rough_state(stable, 0)
    assert abs(production(conservative, y)) < 1e-14
    assert production(stable, y) < -1e-4
    for problem in (conservative, stable):
        rate = jax.jit(problem.f)(0.0, y, 1.4)
        assert np.abs((rate @ weights).sum(axis=1)).max() < 1e-14 * np.abs(rate).sum()


def test_euler_never_produces_entropy():
    gas = problems.euler()
    sol = relaxad.solve(**gas, saveat="steps")
    assert gas.dt == 1 / 128 and gas.y0.shape == (3, 16, 4)
    entropies = jax.vmap(gas.entropy, (0, None))(sol.ys, 1.4)
    assert np.diff(entropies).max() < 1e-15 and entropies[-1] < entropies[0] - 1e-7
    totals = (sol.ys @ np.polynomial.legendre.leggauss(4)[1]).sum(axis=-1)
    assert_close(totals, np.broadcast_to(totals[0], totals.shape), 1e-13)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("degree", "coarse"), [(2, 256), (3, 32)])
def test_euler_spatial_order(degree, coarse):
    def error(elements):
        gas = problems.euler(degree, elements)

        def wave(t):
            """A density wave carried at constant velocity and pressure."""
            density = 2 + np.sin(np.pi * (np.asarray(gas.x) - t))
            return np.stack([density, density, 2.5 + density / 2])

        changes = {"y0": wave(0), "t1": 0.7, "dt": gas.dt / 2, "entropy": None}
        return np.sqrt(np.mean((relaxad.solve(**gas | changes).y1 - wave(0.7)) ** 2))

    assert observed_order([2, 1], [error(coarse), error(2 * coarse)]) == pytest.approx(
        degree + 1, abs=0.3
    )


@pytest.mark.parametrize("b", [2.0, 2 + 1e-9, 2.01, 2.444, 2.445, 9.0])
def test_logarithmic_mean_and_two_derivatives(b):
    def exact(x):
        return mpmath.quad(lambda s: x**s * 2 ** (1 - s), [0, 1])

    def mean(x):
        return _gas.logarithmic_mean(2.0, x)

    for order, function in enumerate([mean, jax.grad(mean), jax.grad(jax.grad(mean))]):
        with mpmath.workdps(30):
            assert_close(function(b), float(mpmath.diff(exact, mpmath.mpf(b), order)))


def test_euler_is_differentiable_at_a_uniform_gas_at_rest():
    gas = problems.euler(2, 3)
    y = np.broadcast_to(np.array([1.0, 0.0, 2.5])[:, None, None], gas.y0.shape).ravel()
    rate = jax.jit(lambda y: gas.f(0.0, y.reshape(gas.y0.shape), 1.4).ravel())
    assert_close(jax.jit(jax.jacrev(rate))(y), central_differences(rate, y), 1e-10)
    states = np.array([1.0, 0.0, 0.5] * 2)

    def speed(x):
        return _gas.wave_speed(x[:3], x[3:], 1.4)

    assert_close(jax.grad(speed)(states), central_differences(speed, states), 1e-10)
