"""The linear solves of implicit stages give a right derivative, or an error that says why not."""

import functools

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from helpers import assert_close, exhaustive
from scipy.fft import dst, idst

import relaxad

pytestmark = pytest.mark.optimized
MODES = [jax.grad, exhaustive(jax.jacfwd)]
MIDPOINT = relaxad.Tableau([[0.5]], [1.0])


def heat(t, u, diffusivity):
    return diffusivity * (len(u) + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2)


def heat_rates(n):
    return -((2 * (n + 1) * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2))) ** 2)


def bump(n):
    return np.sin(np.pi * np.arange(1, n + 1) / (n + 1))


def drift(t, u, speed):
    """Periodic and upwind, so its Jacobian is neither symmetric nor tridiagonal."""
    return speed * len(u) * (jnp.roll(u, 1) - u) - u**3


@functools.cache
def gradient(f, solver):
    def probe(u0, p):
        given = {"t1": 0.1, "dt": 0.05, "method": MIDPOINT, "linear_solver": solver}
        return relaxad.solve(f, u0, args=p, **given).y1[13]

    return jax.jit(jax.value_and_grad(probe, (0, 1)))(bump(40), 1.0)


SOLVERS = {
    "CG": lx.CG(1e-6, 1e-6),
    "Tridiagonal": lx.Tridiagonal(),
    "LSMR that stops early": lx.LSMR(1e-12, 1e-12, max_steps=10),
    "Cholesky": lx.Cholesky(),
    "QR": lx.QR(),
    "SVD": lx.SVD(),
    "Auto": lx.AutoLinearSolver(well_posed=None),
    "BiCGStab": lx.BiCGStab(1e-10, 1e-10),
    "loose GMRES": lx.GMRES(0.1, 0.1),
    "Normal": lx.Normal(lx.CG(1e-3, 1e-3)),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_agrees_with_lu(name):
    assert_close(gradient(heat, SOLVERS[name]), gradient(heat, None), 1e-9)


@pytest.mark.parametrize("name", [exhaustive("Tridiagonal"), exhaustive("Cholesky")])
def test_solver_that_assumes_too_much_is_right_all_the_same(name):
    assert_close(gradient(drift, SOLVERS[name]), gradient(drift, None), 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("f", "solver"), [(heat, lx.Diagonal()), (heat, lx.SVD(rcond=0.1)), (drift, SOLVERS["CG"])]
)
def test_solver_that_is_far_off_fails(f, solver):
    with pytest.raises(Exception, match="structure that `linear_solver` assumes"):
        jax.block_until_ready(gradient(f, solver))


@pytest.mark.exhaustive
def test_diagonal_solver():
    def cubic(t, u, rate):
        return -100 * rate * u**3

    assert_close(gradient(cubic, lx.Diagonal()), gradient(cubic, None), 1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"linear_solver": lx.Triangular()}, "which triangle"),
        ({"linear_solver": lx.Cholesky(), "method": "Gauss4"}, "solves its stages together"),
        ({"linear_solver": lx.LSMR(0.1, 0.1), "preconditioner": lambda *x: x[-1]}, "takes one"),
    ],
)
def test_solver_that_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        relaxad.solve(heat, bump(4), t1=1.0, dt=0.5, args=1.0, **{"method": "DIRK3"} | options)


@pytest.mark.exhaustive
def test_tridiagonal_solver_forms_no_matrix_under_vmap():
    n = 20_000

    def middle(k):
        given = {"method": "ESDIRK4", "linear_solver": lx.Tridiagonal()}
        return relaxad.solve(heat, bump(n), t1=0.1, dt=0.01, args=k, **given).y1[n // 2]

    k = np.array([1.0, 2.0])
    program = jax.jit(jax.vmap(jax.grad(middle))).lower(k).compile()
    assert program.memory_analysis().temp_size_in_bytes < n * n / 4
    assert_close(program(k), -(np.pi**2) / 10 * np.exp(-k * np.pi**2 / 10), 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("n", "x64"), [(2000, True), (600, False)])
def test_gradient_of_a_large_heat_equation_with_default_options(n, x64):
    def mean(k):
        given = {"method": "ESDIRK4", "rtol": 1e-3, "atol": 1e-5}
        return relaxad.solve(heat, jnp.ones(n), t1=0.05, args=k, **given).y1.mean()

    rates = 0.05 * heat_rates(n)
    with jax.enable_x64(x64):
        found = jax.grad(mean)(1.0)
    assert_close(found, idst(dst(np.ones(n), 1) * rates * np.exp(rates), 1).mean(), 1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("x64", [True, False])
def test_default_krylov_solver_keeps_the_small_entries_of_a_cotangent(x64):
    """Two rods, one of which weighs 1e12 times the other in the loss."""
    n, weights = 260, np.random.default_rng(0).normal(size=260)

    def loss(rods):
        def f(t, rods, _):
            return heat(t, rods[0], 1.0), heat(t, rods[1], 1.0)

        first, second = relaxad.solve(f, rods, t1=0.002, dt=0.002, method=MIDPOINT).y1
        return 1e12 * weights @ first + weights @ second

    z = 0.002 * heat_rates(n)
    wanted = idst(dst(weights, 1) * (2 + z) / (2 - z), 1)
    with jax.enable_x64(x64):
        first, second = jax.grad(loss)((bump(n), bump(n)))
    for found in (first / 1e12, second):
        assert_close(found, wanted, 1e-9 if x64 else 1e-3)


def exchange(rate):
    def fast(t, y, p):
        return rate * (y[0] - p[0] * y[1]) * jnp.array([-1, 1])

    return relaxad.IMEX(lambda t, y, p: -p[1] * jnp.array([0, y[1]]), fast)


def exchanged(x):
    """The second amount at time one, if the exchange is instant."""
    return (x[0] + x[1]) * jnp.exp(-x[3] / (1 + x[2])) / (1 + x[2])


@pytest.mark.parametrize(
    "method", ["ESDIRK4", *map(exhaustive, ["DIRK3", "Radau5", "KenCarp3", "KenCarp4"])]
)
@pytest.mark.parametrize("mode", MODES)
def test_derivatives_of_a_very_stiff_exchange(mode, method):
    """They are as near to those at a mild rate as that rate allows."""

    def final(x, rate):
        return relaxad.solve(exchange(rate), x[:2], t1=1.0, dt=0.1, args=x[2:], method=method).y1[1]

    x, slopes = np.array([2.0, 1.0, 2.0, 1.0]), jax.jit(mode(final))
    assert_close(slopes(x, 1e10), slopes(x, 1e7), 1e-5)
    assert_close(slopes(x, 1e10), jax.grad(exchanged)(x), 1e-2 if "Carp" in method else 1e-4)


@pytest.mark.exhaustive
def test_hessian_of_a_very_stiff_exchange():
    def final(x):
        given = {"t1": 1.0, "dt": 0.1, "method": "ESDIRK4"}
        return relaxad.solve(exchange(1e10), x[:2], args=x[2:], **given).y1[1]

    x = np.array([2.0, 1.0, 2.0, 1.0])
    assert_close(jax.hessian(final)(x), jax.hessian(exchanged)(x), 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_heat_equation_in_float32(mode):
    def final(x):
        given = {"t1": 0.1, "dt": 0.01, "method": "ESDIRK4"}
        return relaxad.solve(heat, x[0] * bump(400).astype("f"), args=x[1], **given).y1[200]

    with jax.enable_x64(False):
        found = mode(final)(jnp.ones(2))
    assert_close(found, np.exp(-(np.pi**2) / 10) * np.array([1, -(np.pi**2) / 10]), 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.1},
        exhaustive({"rtol": 1e-6, "atol": 1e-9}),
        exhaustive({"dt": 0.1, "method": "Radau5", "linear_solver": lx.GMRES(1e-9, 1e-9)}),
    ],
)
def test_jacobian_that_is_not_finite_is_named(options):
    def final(y0):
        def f(t, y, _):
            return jnp.stack([-y[0], -jnp.sqrt(y[1])])

        return relaxad.solve(f, y0, t1=1.0, **{"method": "ESDIRK4"} | options)

    with pytest.raises(relaxad.SolveError, match="Jacobian of `f` is not finite"):
        final([1.0, 0.0])
