"""Implicit solves do not depend on the units of any unknown or equation, or on uncoupled ones."""

import functools

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from helpers import assert_close, exhaustive
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from relaxad import IMEX, Tableau, solve

EULER = Tableau([[1.0]], [1.0])
"""One stage compiles a Krylov method only once."""
START = np.array([1.0, 0, 0, 0.3, 1, 1])


def natural(t, x, k, is_dae):
    """Robertson's kinetics, a level that follows them, and two uncoupled entries."""
    slow, back, fast = 0.04 * k * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    level = x[0] + 1e-9 * x[2] - x[3] - x[3] ** 3
    third = 1 - x[0] - x[1] - x[2] if is_dae else fast
    return jnp.stack([back - slow + 1e-9 * x[3], slow - back - fast, third, level, 0, -(x[5] ** 2)])


def slope(t, y, args, is_dae):
    k, unknowns, equations = args
    return equations * natural(t, y / unknowns, k, is_dae)


def inverse(t, y, args, shift, v, is_dae, blur=1):
    k, unknowns, equations = args
    mass = jnp.diag(jnp.array([1, 1, 1 - is_dae, 1 - is_dae, 1, 1], y.dtype))
    matrix = mass - blur * shift * jax.jacfwd(natural, 1)(t, y / unknowns, k, is_dae)
    return unknowns * jnp.linalg.solve(matrix, v / equations)


SOLVERS = {
    "default": lambda _: {},
    "sparse": lambda _: {"jac_sparsity": np.pad(np.ones((4, 4)), (0, 2)) + np.eye(6)},
    "QR": lambda _: {"linear_solver": lx.QR()},
    "GMRES": lambda _: {"linear_solver": lx.GMRES(1e-6, 1e-6, max_steps=2)},
    "function": lambda x: {"linear_solver": functools.partial(inverse, is_dae=x)},
    "rough": lambda x: {"preconditioner": functools.partial(inverse, is_dae=x, blur=2)},
}


@functools.cache
def compiled(method, solver, kind):
    is_dae, is_adaptive = "DAE" in kind, "adaptive" in kind

    def final(x, unknowns, equations):
        mass = jnp.array([1, 1, 0, 0, 1, 1], x.dtype) * equations / unknowns if is_dae else None
        f = functools.partial(slope, is_dae=is_dae)
        f = IMEX(lambda t, y, _: 0 * y, f) if "Carp" in method else f
        steps = {"rtol": 1e-4, "atol": 1e-8 * unknowns} if is_adaptive else {"dt": 0.25}
        options = {
            "method": EULER if method == "Euler" else method,
            "mass_matrix": mass,
            "control_derivatives": False,
        }
        args = x[0], unknowns, equations if is_dae else unknowns
        sol = solve(
            f, x[1:] * unknowns, t1=2.0, args=args, **options | steps | SOLVERS[solver](is_dae)
        )
        y1 = sol.y1 / unknowns * jnp.array([1, 1e4, 1, 1, 1, 1], x.dtype)
        return y1.sum(), y1

    def run(x, *units):
        gradient, y1 = jax.grad(final, has_aux=True)(x, *units)
        return (
            y1,
            gradient,
            jax.jvp(lambda x: final(x, *units)[1], (x,), (jnp.cos(x).at[2].set(1e-5),))[1],
        )

    return jax.jit(run)


EXPONENTS = st.lists(st.floats(-1, 1), min_size=12, max_size=12)


@pytest.mark.parametrize(
    ("method", "solver", "kind", "dtype"),
    [
        ("DIRK3", "default", "ODE", "float32"),
        *(exhaustive("DIRK3", x, "ODE", "float64") for x in ("QR", "function")),
        exhaustive("DIRK3", "sparse", "DAE", "float64"),
        exhaustive("Euler", "GMRES", "DAE", "float64"),
        exhaustive("Euler", "rough", "ODE", "float64"),
        exhaustive("DIRK3", "sparse", "ODE", "float32"),
        exhaustive("DIRK3", "default", "DAE", "float32"),
        exhaustive("ESDIRK4", "default", "adaptive DAE", "float64"),
        exhaustive("KenCarp3", "default", "adaptive", "float64"),
        exhaustive("Radau5", "default", "adaptive", "float64"),
        exhaustive("Radau5", "default", "DAE", "float64"),
        exhaustive("Gauss4", "sparse", "ODE", "float64"),
    ],
)
@settings(max_examples=25, phases=[Phase.explicit, Phase.generate])
@example(exponents=[0, 0, 0, 0, 1, 0] * 2)
@example(exponents=[0, 0, 0, 0, 0, 1] * 2)
@example(exponents=[-1, 1, -1, 1, 1, -1, 1, -1, 1, -1, -1, 1])
@given(exponents=EXPONENTS)
def test_units_change_nothing_beyond_roundoff(method, solver, kind, dtype, exponents):
    run, x = compiled(method, solver, kind), np.append(1, START).astype(dtype)
    decades, tolerance = {"float32": (6, 1e-3), "float64": (12, 1e-9)}[dtype]
    units = (10.0 ** (decades * np.reshape(exponents, (2, 6)))).astype(dtype)
    for found, wanted in zip(run(x, *units), run(x, *np.ones_like(units)), strict=True):
        assert_close(found, wanted, tolerance)


@pytest.mark.parametrize(
    "y0", [np.float32([1, 0, 0, 1e5]), exhaustive(np.array([1, 0, 0, 2.5e19]))], ids=["32", "64"]
)
def test_kinetics_beside_a_pressure(y0):
    def f(t, y, _):
        return jnp.append(natural(t, jnp.pad(y[:3], (0, 3)), 1, False)[:3], 0)

    found = solve(f, y0, t1=40, dt=0.1, method="ESDIRK4").y1
    np.testing.assert_allclose(found[:3], [0.7158271, 9.185535e-6, 0.2841637], 1e-4)


X = np.linspace(0, 2 * np.pi, 32, endpoint=False)
NOISY = {
    "speed at rest": (
        lambda t, y, _: [y[1], 1e3 * (jnp.sin(0.4) - jnp.sin(y[0])) - 60 * y[1]],
        [1, 0],
    ),
    "diode": (lambda t, y, _: -30 * (jnp.exp(y) - 1), [1.0, 0.5]),
    "electrode": (lambda t, y, _: 30 * (jnp.exp(-y) - jnp.exp(y)), [1.0, 0.5]),
    "radiation": (lambda t, y, _: 1e-6 * (300.0**4 - (300 + y) ** 4), [50.0, -3]),
    "absent species": (
        lambda t, y, _: [-y[0] * y[1], 1 - y[1] ** 3 + 1e4 * y[0], -y[2]],
        [0, 2, 1],
    ),
    "node": (lambda t, y, _: 90 * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1)) - y**3, np.sin(X)),
    "spectral tails": (
        lambda t, y, _: -jnp.fft.ifft(jnp.fft.fft(y)).real - y**3,
        np.exp(-4 * X**2),
    ),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", NOISY)
def test_entry_that_is_lost_in_the_roundoff_of_its_terms_converges(name, dtype):
    f, y0 = NOISY[name]
    found = solve(f, np.asarray(y0, dtype), t1=3.0, dt=0.02, method="DIRK3").y1
    wanted = solve(f, np.asarray(y0, float), t1=3.0, dt=0.001).y1
    np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-4)


def exchanged(k, t1, **steps):
    def f(t, y, k):
        return [k * y[1] - 3e8 * y[0], 3e8 * y[0] - k * y[1]]

    return solve(f, [1, 0], t1=t1, args=k, **{"method": "ESDIRK4", "max_steps": 4000} | steps).y1[1]


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["ESDIRK4", "Radau5"])
@pytest.mark.parametrize("is_adaptive", [True, False])
def test_adjoint_of_a_long_rest_is_right_or_names_roundoff(method, is_adaptive):
    def slope(t1):
        steps = {"rtol": 1e-6, "atol": 1e-8} if is_adaptive else {"dt": t1 / 20}
        return jax.grad(exchanged)(1e9, t1, method=method, **steps)

    slope, refused = jax.jit(slope), []
    for t1 in 10.0 ** np.r_[-2:7, 8]:
        try:
            found = slope(t1).block_until_ready()
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            assert "roundoff" in str(error)
            refused.append(t1)
        else:
            assert_close(found, -3e8 / 1.3e9**2, 1e-3)
    assert min(refused) > 10 and 1e8 in refused  # Between those, roundoff decides.


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "backend"), [("ESDIRK4", "auto"), ("Radau5", "auto"), ("Radau5", "xla")]
)
def test_adjoint_of_robertson_on_its_own_interval(method, backend):
    def left(k):
        def f(t, y, k):
            slow, back, fast = k[0] * y[0], k[1] * y[1] * y[2], k[2] * y[1] ** 2
            return [back - slow, slow - back - fast, fast]

        given = {"method": method, "backend": backend, "rtol": 1e-8, "atol": 1e-14}
        return solve(f, [1, 0, 0], t1=1e11, args=k, **given).y1[0]

    k = np.array([0.04, 1e4, 3e7])
    assert_close(k * jax.grad(left)(k), 2.08334e-8 * np.array([-2, 2, -1]), 1e-3)
