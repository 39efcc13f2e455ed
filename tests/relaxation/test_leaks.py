"""A `Conserved` law that a differentiated parameter would break has the true derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, exhaustive
from jax.scipy.linalg import expm

from relaxad import Conserved, SquaredNorm, solve

TIMES = np.array([0.333, 1.7, 2 * np.pi])


def damped(t, y, c):
    return [y[1], -y[0] - c * y[1]]


def energy(y, _):
    return y @ y / 2


def exact(c):
    return jnp.stack([expm(t * jnp.array([[0, 1], [-1, -c]]))[:, 0] for t in TIMES])


def states(c, f=damped, **options):
    given = {"t1": TIMES[-1], "dt": np.pi / 100, "entropy": Conserved(energy)} | options
    sol = solve(f, [1.0, 0], args=c, saveat=None if "dense" in options else TIMES, **given)
    return sol.evaluate(TIMES) if "dense" in options else sol.ys


OPTIONS = [
    {},
    {"entropy": Conserved(SquaredNorm())},
    {"relaxation": "projection"},
    {"entropy": [Conserved(energy), lambda y, _: y[0]], "dt": None, "rtol": 1e-8},
    {"dt": None, "rtol": 1e-8, "relaxation": "rrk"},
    {"dense": True, "relaxation": "rrk"},
    {"method": "Gauss4", "dense": True, "relaxation": "rrk"},
    {"backend": "xla", "checkpoints": 8, "relaxation": "rrk"},
]


@pytest.mark.parametrize("options", [exhaustive(x) if x else x for x in OPTIONS], ids=range(8))
def test_damping_that_starts_at_zero(options):
    wanted = jax.jacfwd(exact)(0.0)
    for mode in jax.jacrev, jax.jacfwd:
        assert_close(mode(states)(0.0, **options), wanted, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("relaxation", ["rrk", "projection"])
def test_second_derivative_is_that_of_the_undeclared_law(relaxation):
    def curvature(entropy):
        def final(x):
            own = {"dt": 0.3, "entropy": entropy, "relaxation": relaxation}
            return states(x[0] + x[1] ** 2, **own)[1, 0]

        return jax.hessian(final)(np.zeros(2))

    assert_close(curvature(Conserved(energy)), curvature(energy), 1e-10)


@pytest.mark.exhaustive
def test_leak_that_acts_only_at_times_or_between_equal_parameters():
    def f(t, y, rates):
        return damped(t, y, (rates[0] - rates[1]) * ((y[0] < -0.9) & (t > 3)))

    def slopes(entropy):
        return jax.jacrev(states)((0.5, 0.5), f=f, entropy=entropy)

    assert np.abs(slopes(energy)[0]).max() > 1e-3
    assert_close(slopes(Conserved(energy)), slopes(energy), 1e-10)


@pytest.mark.exhaustive
def test_matrix_that_the_caller_keeps_skew_is_not_refused():
    def final(w):
        return states(w - w.T, f=lambda t, y, a: a @ y)[-1, 0]

    w = np.array([[0.2, 0.7], [-0.4, 0.1]])
    wanted = jax.grad(lambda w: expm(TIMES[-1] * (w - w.T))[0, 0])(w)
    assert_close(jax.grad(final)(w), wanted, 1e-6)
