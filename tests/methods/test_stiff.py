"""Implicit stages at stiffness and at size."""

import functools

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from helpers import assert_close, central_differences, driven, driven_energy, observed_order
from scipy.integrate import solve_ivp

import relaxad
from relaxad import problems

pytestmark = pytest.mark.optimized


def van_der_pol(t, y, mu):
    return [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]


@functools.cache
def by_scipy(mu):
    given = {"args": (mu,), "rtol": 1e-10, "atol": 1e-12}
    return solve_ivp(van_der_pol, (0, 2000), [2, 0], "Radau", **given).y[0, -1]


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["ESDIRK4", "Radau5"])
def test_van_der_pol_against_scipy_s_radau(method):
    def ours(mu):
        given = {"args": mu, "method": method, "rtol": 1e-10, "atol": 1e-12, "max_steps": 10**5}
        return relaxad.solve(van_der_pol, [2, 0], t1=2000.0, **given).y1[0]

    value, slope = jax.jit(jax.value_and_grad(ours))(1000.0)
    assert value == pytest.approx(by_scipy(1000.0), rel=1e-9)
    assert slope == pytest.approx((by_scipy(1000.1) - by_scipy(999.9)) / 0.2, rel=1e-4)


def test_robertson_with_long_fixed_steps():
    def f(t, y, _):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    wanted = solve_ivp(f, (0, 40), [1, 0, 0], "Radau", args=(None,), rtol=1e-10, atol=1e-14).y[
        :, -1
    ]
    found = relaxad.solve(f, [1, 0, 0], t1=40.0, dt=1.0, method="Radau5").y1
    np.testing.assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.exhaustive
def test_gradient_with_10000_unknowns_forms_no_matrix():
    n = 100
    line = np.sin(2 * np.pi * np.arange(n) / n)
    spectrum = 4 * n**2 * np.sin(np.pi * np.arange(n) / n) ** 2
    spectrum = spectrum[:, None] + spectrum[None, : n // 2 + 1]

    def f(t, u, p):
        """Allen-Cahn with advection, so that the Jacobian is not symmetric."""
        around = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
        drift = n * (jnp.roll(u, 1, 0) - jnp.roll(u, -1, 0)) / 2
        return p[0] * n**2 * (around - 4 * u) + p[1] * (u - u**3) + drift

    def preconditioner(t, u, p, shift, v):
        return jnp.fft.irfft2(jnp.fft.rfft2(v) / (1 + shift * p[0] * spectrum), (n, n))

    def loss(p):
        # dt times the largest eigenvalue is 400.
        sol = relaxad.solve(
            f, 0.5 + np.outer(line, line), t1=0.06, dt=0.025, args=p, method="DIRK3",
            entropy=relaxad.SquaredNorm(), preconditioner=preconditioner,
        )  # fmt: skip
        return jnp.mean(sol.y1**2 * (1 + line[:, None]))

    p = jnp.array([0.2, 1.0])
    compiled = jax.jit(jax.value_and_grad(loss)).lower(p).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * (n * n) ** 2 / 20
    wanted = central_differences(lambda s: compiled(p + s[0] * p)[0], np.zeros(1))
    assert_close(compiled(p)[1] @ p, wanted, 1e-7)


@pytest.mark.exhaustive
def test_krylov_and_direct_solves_agree_on_coupled_stages():
    def derivatives(linear_solver):
        def final(p):
            given = {"args": p, "entropy": driven_energy, "linear_solver": linear_solver}
            return relaxad.solve(driven, [1.2, 0.8], t1=1.0, dt=0.3, method="Gauss4", **given).y1[0]

        p = jnp.array([30.0, 0.4, 0.9])
        return jax.jit(lambda p: jax.jvp(jax.value_and_grad(final), (p,), (p,)))(p)

    assert_close(derivatives(lineax.GMRES(1e-13, 1e-13)), derivatives(None), 1e-9)


@pytest.mark.exhaustive
def test_krylov_solve_that_fails_is_reported():
    hopeless = lineax.GMRES(1e-12, 1e-12, restart=1, max_steps=2)
    rates = np.logspace(0, 6, 20)
    given = {"t1": 1.0, "dt": 0.5, "method": "Gauss4", "linear_solver": hopeless}
    with pytest.raises(relaxad.SolveError, match="preconditioner"):
        relaxad.solve(lambda t, y, _: -rates * y, np.ones(20), **given)
    # At rest the stages are solved at once, so only the adjoint's solve can fail.
    with pytest.raises(Exception, match="linear solve of an implicit stage failed"):
        jax.grad(lambda y: relaxad.solve(lambda t, y, _: -rates * y, y, **given).y1.sum())(
            np.zeros(20)
        )


@pytest.mark.exhaustive
def test_kdv_error_grows_linearly_with_relaxation_and_quadratically_without():
    wave, times = problems.kdv(128), np.array([240.0, 360.0, 480.0, 600.0])

    def growth(relaxation):
        given = {"t1": 600.0, "dt": 0.15}
        sol = relaxad.solve(**wave | given, method="KenCarp3", relaxation=relaxation, saveat=times)
        # The soliton goes round once in 120 units of time.
        return observed_order(times, np.linalg.norm(sol.ys - wave.y0, axis=1))

    assert growth("rrk") == pytest.approx(1, abs=0.15)
    assert growth("none") == pytest.approx(2, abs=0.25)
