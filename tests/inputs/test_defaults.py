"""Calls as people type them: no method, one tolerance, rounded times, a singular start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, central_differences, exhaustive
from scipy.integrate import quad

import relaxad
from relaxad import IMEX, Conserved, SquaredNorm, solve

pytestmark = pytest.mark.filterwarnings("error:.*relaxad.solve")


def decay(t, y, _):
    return -y


def constrained(t, y, _):
    return [-y[1], y[0] - y[1]]


def turning(t, y, _):
    return [y[1], -y[0]]


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"dt": 0.1}, "RK4"),
        ({"rtol": 1e-6}, "Tsit5"),
        exhaustive({"rtol": 1e-6, "entropy": SquaredNorm()}, "BS5"),
        exhaustive({"rtol": 1e-6, "f": turning, "entropy": Conserved(SquaredNorm())}, "Tsit5"),
        exhaustive({"rtol": 1e-6, "f": IMEX(decay, decay)}, "KenCarp4"),
        exhaustive({"dt": 0.1, "f": IMEX(decay, decay)}, "KenCarp4"),
        exhaustive({"dt": 0.1, "mass_matrix": [1, 2]}, "RK4"),
        exhaustive({"dt": 0.1, "f": constrained, "mass_matrix": [1, 0]}, "ESDIRK4"),
        exhaustive({"rtol": 1e-6, "f": constrained, "mass_matrix": [1, 0]}, "ESDIRK4"),
        exhaustive({"dt": 0.1, "jac_sparsity": np.eye(2)}, "ESDIRK4"),
        exhaustive({"rtol": 1e-6, "method": "RK45"}, "Dopri5"),
        exhaustive({"rtol": 1e-6, "method": "rk23"}, "BS3"),
        exhaustive({"dt": 0.1, "method": "Radau"}, "Radau5"),
    ],
)
def test_method_follows_the_call(options, method):
    given = {"f": decay, "y0": [1.0, 2], "t1": 1.0} | options
    assert_close(solve(**given).y1, solve(**given | {"method": method}).y1, 0)


@pytest.mark.parametrize("unit", [1, 1e-15, 1e15])
def test_rtol_alone_serves_any_unit(unit):
    def f(t, y, _):
        return {"pressure": 0, "swing": [y["swing"][1], -y["swing"][0]]}

    sol = solve(f, {"pressure": 1e5, "swing": [unit, 0.0]}, t1=20.0, rtol=1e-7)
    assert_close(sol.y1["swing"] / unit, [np.cos(20), -np.sin(20)], 1e-5)


@pytest.mark.parametrize(
    ("ts", "t0", "t1"),
    [
        (np.arange(14, dtype=np.float32) * np.float32(0.1), 0, 1.3),
        exhaustive(np.arange(4) * 0.1, 0, 0.3),
        exhaustive(np.cumsum(np.full(1000, 0.001)), 0, 1),
        exhaustive(np.array([0.1 + 0.2, 0.1, -1e-17]), 0.3, 0),
    ],
)
@pytest.mark.parametrize("steps", [{"dt": 0.05}, exhaustive({"rtol": 1e-8})])
def test_save_that_passes_an_end_by_roundoff_is_that_end(ts, t0, t1, steps):
    def saved(ts):
        sol = solve(decay, 1.0, t0=t0, t1=t1, saveat=ts, **steps)
        return sol.ys.sum(), sol

    assert ts.astype(float).max() > max(t0, t1)
    slopes, traced = jax.jit(jax.grad(saved, has_aux=True))(ts)
    for sol in saved(ts)[1], traced:
        assert sol.ts[-1] == t1
        assert_close(sol.ys, np.exp(t0 - ts), 1e-6)
    assert_close(slopes, -np.exp(t0 - ts), 1e-5)
    with pytest.raises(ValueError, match="must lie between"):
        saved(ts * np.float32(1.001))


def test_one_save_too_many_is_no_roundoff():
    ts = (np.arange(50_002) / 50_000).astype(np.float32)
    with pytest.raises(ValueError, match="must lie between"):
        solve(decay, 1.0, t1=1.0, rtol=1e-3, saveat=ts)


def swing(rtol, atol, **options):
    return solve(turning, np.float32([1, 0]), t1=1.0, rtol=rtol, atol=atol, **options).y1


@pytest.mark.parametrize(
    "run",
    [
        lambda: swing(1e-10, 1e-12),
        exhaustive(lambda: swing(0, 1e-8)),
        exhaustive(lambda: swing(1e-10, None, throw=False)),
        exhaustive(lambda: jax.jit(swing)(1e-10, 1e-12).block_until_ready()),
    ],
)
def test_tolerance_that_float32_cannot_meet_says_so(run):
    with pytest.warns(UserWarning, match="float32 cannot meet.*jax_enable_x64"):
        run()


def test_tolerance_that_float32_can_meet_is_silent_and_a_failure_names_it():
    assert_close(swing(1e-10, 1e-5), [np.cos(1), -np.sin(1)], 1e-4)
    with pytest.raises(relaxad.SolveError, match=r"max_steps.*float32 cannot meet"):
        swing(1e-10, 1e-12, max_steps=2)


def absorbed(scale, t0=0.0, **steps):
    def f(t, y, s):
        age = (t - t0) / s
        return 150 / s * age**0.5 * jnp.exp(-(age**1.5)) - 0.1 * y

    return solve(f, 0.0, t0=t0, t1=t0 + 12, args=scale, **steps).y1


def exactly_absorbed(s):
    def rate(u):
        return 100 * np.exp(-u - 0.1 * (12 - s[0] * u ** (2 / 3)))

    return quad(rate, 0, (12 / s[0]) ** 1.5, epsabs=1e-12)[0]


@pytest.mark.parametrize("mode", [jax.grad, exhaustive(jax.jacfwd)])
@pytest.mark.parametrize(
    "steps",
    [
        {"dt": 0.002},
        exhaustive({"rtol": 1e-6}),
        exhaustive({"rtol": 1e-6, "t0": 3.0, "backend": "xla"}),
        exhaustive({"rtol": 1e-6, "method": "ESDIRK4"}),
        exhaustive({"dt": 0.002, "checkpoints": 50, "jump_ts": [1.0]}),
    ],
    ids=str,
)
def test_zero_times_infinity_at_the_first_time_is_taken_from_inside(mode, steps):
    wanted = central_differences(exactly_absorbed, np.array([2.0]), 1e-2)
    assert_close(mode(absorbed)(2.0, **steps), wanted, 1e-3)


def thrown(x, **options):
    """Drag has no derivative by JAX's rules where the ball moves with the wind."""

    def f(t, v, x):
        relative = v - jnp.array([0.5, 0], v.dtype)
        return jnp.array([0, -x[1]]) - x[0] * jnp.linalg.norm(relative) * relative

    start = jnp.stack([0.5, x[2]]).astype(x.dtype)
    return solve(f, start, t1=2.0, dt=0.01, args=x, **options).y1[1]


def exactly_thrown(x, t=2.0):
    limit = jnp.sqrt(x[1] / x[0])
    return -limit * jnp.tanh(t * x[1] / limit - jnp.arctanh(x[2] / limit))


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-4)])
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_zero_times_infinity_at_the_first_state_is_taken_from_inside(mode, dtype, tolerance):
    x = np.array([[0.3, 2, 0], [0.3, 2, -0.4]], dtype)
    assert_close(jax.vmap(mode(thrown))(x), jax.vmap(jax.grad(exactly_thrown))(x), tolerance)


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_dense_output_takes_it_from_inside_too(mode):
    def f(t, v, x):
        return -x[1] - x[0] * jnp.sqrt(v**2) * v + 1e-12 * jnp.sqrt(x[0] * t)

    def early(x):
        return solve(f, x[2], t1=2.0, dt=0.01, args=x, dense=True).evaluate([0.005, 2.0]).sum()

    def wanted(x):
        return exactly_thrown(x) + exactly_thrown(x, 0.005)

    x = np.array([0.3, 2, 0])
    assert_close(mode(early)(x), jax.grad(wanted)(x), 1e-7)


@pytest.mark.exhaustive
def test_second_derivative_is_taken_from_inside_too():
    x = np.array([0.3, 2.0])
    found = jax.hessian(lambda x: thrown(jnp.append(x, 0)))(x)
    wanted = jax.hessian(lambda x: exactly_thrown(jnp.append(x, 0)))(x)
    assert_close(found, wanted, 1e-6)


def tanks(y0, rate=1.0, **options):
    def f(t, y, rate):
        flows = rate * jnp.sqrt(y)
        return [-flows[0], flows[0] - flows[1]]

    return solve(f, y0, t1=1.0, dt=0.1, args=rate, **options).y1[1]


@pytest.mark.exhaustive
def test_derivative_that_is_infinite_at_the_start_is_not_made_finite():
    y0 = np.array([4.0, 0])
    full, empty = jax.grad(tanks)(y0)
    assert np.isinf(empty)
    assert_close(full, central_differences(lambda x: tanks([x[0], 0.0]), y0[:1]), 1e-7)
    with pytest.raises(Exception, match="a derivative is not finite"):
        jax.block_until_ready(jax.jvp(tanks, (y0,), (np.ones(2),)))


@pytest.mark.parametrize("mode", [jax.grad, exhaustive(jax.jacfwd)])
@pytest.mark.parametrize("steps", [{"dt": 0.1}, exhaustive({"rtol": 1e-4})])
def test_nan_derivative_of_finite_inputs_raises(mode, steps):
    def final(k, throw=True):
        def f(t, y, k):
            return jnp.where(t < 0.5, jnp.sqrt(k * (0.5 - t)), 0) - y

        return solve(f, 1.0, t1=1.0, args=k, throw=throw, **steps).y1

    assert np.isfinite(final(1.0))
    if mode is jax.grad:
        assert np.isnan(mode(final)(1.0, throw=False))
        with pytest.raises(Exception, match=r"not finite.*unused branch"):
            mode(final)(1.0).block_until_ready()
    with pytest.raises(Exception, match="a derivative is not finite"):
        mode(lambda k: tanks([0.0, 0.0], k) + tanks([k - 1, 0.0]))(1.0).block_until_ready()


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_nan_derivative_of_a_save_raises(mode):
    def speed(y0):
        own = {"saveat": [0.5], "save_fn": lambda t, y, _: jnp.linalg.norm(y)}
        return solve(decay, y0, t1=1.0, dt=0.1, **own).ys[0]

    assert_close(mode(speed)(np.array([3.0, 4])), np.exp(-0.5) * np.array([0.6, 0.8]), 1e-6)
    with pytest.raises(Exception, match="a derivative is not finite"):
        mode(speed)(np.zeros(2)).block_until_ready()
