"""Adaptive steps. test_reference.py holds their derivatives against the oracle."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, energy, exhaustive, swing
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import erf

import relaxad

pytestmark = pytest.mark.optimized


def adapt(y0=Y0, tolerance=1e-6, **options):
    given = {"dt": None, "method": "BS5", "rtol": tolerance, "atol": tolerance, "t1": 10.0}
    return swing(y0, **given | options)


def test_value_and_gradient_converge_to_the_true_ones():
    def variational(t, z):
        sensitivity = np.array([[0, -np.cos(z[1])], [1, 0]]) @ z[2:].reshape(2, 2)
        return [-np.sin(z[1]), z[0], *sensitivity.ravel()]

    exact = solve_ivp(variational, (0, 10), [*Y0, 1, 0, 0, 1], "DOP853", rtol=1e-13, atol=1e-13).y[
        :, -1
    ]
    evaluate = jax.jit(jax.jacrev(lambda y0, tol: (adapt(y0, tol).y1,) * 2, has_aux=True))
    for tolerance in (1e-4, 1e-7, 1e-10):
        jacobian, y1 = evaluate(Y0, tolerance)
        assert_close(y1, exact[:2], 10 * tolerance)
        assert_close(jacobian, exact[2:], 10 * tolerance)
        assert_close(energy(y1, 1.0), energy(Y0, 1.0), 1e-13)


def test_saves_leave_the_solve_alone():
    times = np.linspace(0, 10, 41)
    for tolerance in (1e-3, 1e-8):
        sol, alone = adapt(tolerance=tolerance, saveat=times), adapt(tolerance=tolerance)
        assert_close(sol.y1, alone.y1, 1e-12)
        assert (sol.num_steps, sol.num_rejected) == (alone.num_steps, alone.num_rejected)
        assert_close(energy(sol.ys.T, 1.0), [energy(Y0, 1.0)] * 41, 1e-13)
        separate = np.array([adapt(tolerance=tolerance, t1=t).y1 for t in times])
        assert_close(sol.ys, separate, 3 * tolerance)
        assert (sol.ys[-1] == sol.y1).all() and (sol.ys[0] == Y0).all()


def test_failed_root_is_retried_with_a_smaller_step():
    options = {"method": "BS3", "dt": 1.0, "gamma_bounds": (0.999, 1.001), "throw": False}
    assert swing(**options).result == relaxad.RESULTS.no_root
    sol = adapt(tolerance=1e3, **options)
    assert sol.success and sol.num_rejected > 0 and 0.999 <= sol.gamma_min < sol.gamma_max <= 1.001


def test_failed_stage_is_retried_with_a_smaller_step():
    given = {"f": lambda t, y, _: y**2, "y0": 1.0, "t1": 0.9, "dt": 0.9, "method": "ESDIRK4"}
    assert relaxad.solve(**given, throw=False).result == relaxad.RESULTS.stage_not_converged
    assert relaxad.solve(**given, rtol=1e-8, atol=1e-8).y1 == pytest.approx(10, rel=1e-6)


def test_f_is_not_needed_past_t1_or_finite_at_a_rejected_step():
    def final(y0):
        def f(t, y, _):
            return -jnp.sqrt(y) + 0 * jnp.sqrt(1.9001 - t)

        sol = relaxad.solve(f, y0, t1=1.9, dt=5.0, rtol=1e-9, atol=1e-12, method="BS5")
        return sol.y1, sol.num_rejected

    (value, rejected), slope = jax.value_and_grad(final, has_aux=True)(1.0)
    assert rejected > 0
    assert_close((value, slope), (0.05**2, 0.05), 1e-7)


def test_adjoint_does_not_revisit_rejected_steps():
    pulls = []

    @jax.custom_vjp
    def counted(y):
        return y

    def backward(_, bar):
        jax.debug.callback(lambda: pulls.append(None))
        return (bar,)

    counted.defvjp(lambda y: (y, None), backward)

    def final(y0):
        sol = relaxad.solve(
            lambda t, y, _: jnp.sign(jnp.sin(5 * t)) - counted(y), y0, t1=3.0, rtol=1e-6, atol=1e-6,
            method="BS3", control_derivatives=False, switches="ignore",
        )  # fmt: skip
        return sol.y1, sol

    _, sol = jax.block_until_ready(jax.grad(final, has_aux=True)(1.0))
    assert sol.num_rejected > 10
    # Three of BS3's four stages reach the new state.
    assert len(pulls) == 3 * sol.num_steps


def test_members_adapt_separately():
    def one(y0, tolerance, t1):
        sol = adapt(y0, tolerance, t1=t1, saveat=t1 * jnp.array([0.3, 0.31]), method="BS3")
        return sol.ys.sum() + sol.y1.sum(), sol.num_steps

    single = jax.value_and_grad(one, has_aux=True)
    inputs = (
        Y0 * np.array([[1.0], [0.3], [0.7]]),
        np.array([1e-2, 1e-6, 1e-4]),
        np.array([9.0, 4, -3]),
    )
    wanted = jax.tree.map(lambda *x: np.stack(x), *map(jax.jit(single), *inputs))
    (values, steps), gradients = jax.jit(jax.vmap(single))(*inputs)
    assert steps.tolist() == wanted[0][1].tolist() and len(set(steps.tolist())) == 3
    assert_close((values, gradients), (wanted[0][0], wanted[1]), 1e-9)


WIDTH, SAVES = 0.01, np.linspace(0, 2, 201)


@functools.cache
def pulse_program(method):
    def f(t, y, centre):
        return jnp.exp(-(((t - centre) / WIDTH) ** 2)) / (WIDTH * np.sqrt(np.pi)) - y

    options = {"t1": 2.0, "method": method, "rtol": 1e-6, "atol": 1e-6, "saveat": SAVES}
    return jax.jit(lambda centre: relaxad.solve(f, 1.0, args=centre, **options))


@pytest.mark.parametrize("method", ["Tsit5", exhaustive("Verner8"), exhaustive("ESDIRK4")])
@settings(max_examples=30)
@given(centre=st.floats(0.2, 1.8))
def test_main_step_is_retaken_when_a_side_step_finds_a_pulse(method, centre):
    risen = (1 + erf((SAVES - centre) / WIDTH - WIDTH / 2)) / 2
    wanted = np.exp(-SAVES) * (1 + np.exp(centre + WIDTH**2 / 4) * risen)
    sol = pulse_program(method)(centre)
    assert_close((sol.ys, sol.y1), (wanted, wanted[-1]), 1e-3)


def test_step_that_must_land_passes_the_error_test_too():
    """The first step stretches past `t1`, and its stages miss the spike that the next one hits."""

    def final(t1, height):
        def f(t, y, _):
            speed = 1 + height * jnp.exp(-(((t - t1) / 1e-5) ** 2))
            return speed * jnp.stack([-y[1], y[0]])

        law = {"entropy": relaxad.SquaredNorm(), "method": "BS3", "saveat": "steps"}
        return relaxad.solve(f, [1, 0], t1=t1, dt=0.3, rtol=1e-2, atol=1e-2, **law)

    stretched = final(1.0, 0.0).ts[1]
    assert stretched > 0.301
    t1 = (0.3 + stretched) / 2
    angle = t1 + 1e3 * 1e-5 * np.sqrt(np.pi) / 2
    assert_close(final(t1, 1e3).y1, [np.cos(angle), np.sin(angle)], 3e-2)


def test_dtmax_bounds_every_step_in_both_directions():
    def solve(t1, dtmax, **options):
        given = {"method": "BS5", "rtol": 1e-8, "atol": 1e-10, "dtmax": dtmax}
        return relaxad.solve(
            lambda t, y, _: jnp.exp(-((abs(t) - 400) ** 2)), 0.0, t1=t1, **given | options
        )

    traced = jax.jit(functools.partial(solve, dt=9.0, saveat="steps"))
    for sign in (1, -1):
        sol = traced(sign * 1000.0, 0.5)
        assert_close(sol.y1, sign * np.sqrt(np.pi), 1e-8)
        assert np.abs(np.diff(sol.ts)).max() <= 0.5 + 1e-12
    assert traced(1000.0, np.inf).num_steps < 10
    assert solve(1000.0, 0.01).num_steps >= 100_000  # The default `max_steps` allows for it.


def test_each_component_has_its_own_tolerance():
    def f(t, y, _):
        return {"large": -y["large"], "small": [-15j * y["small"][0], -y["small"][1]]}

    def solve(rtol, atol):
        y0 = {"large": 1e6, "small": np.array([1e-12, 1 + 0j])}
        sol = relaxad.solve(f, y0, t1=3.0, method="BS5", rtol=rtol, atol=atol)
        return abs(sol.y1["small"][0] / 1e-12 - np.exp(-45j)), sol.num_steps

    error, steps = solve(1e-7, 1e-3)
    assert error > 1e-2
    assert solve(1e-7, {"large": 1e-3, "small": [1e-19, 1e-3]})[0] < 1e-5
    assert (
        solve({"large": 1e-7, "small": np.full(2, 1e-7)}, {"large": 1e-3, "small": 1e-3})[1]
        == steps
    )
    atols = {"large": np.ones(2), "small": np.array([[1e-19, 1], [1, 1]])}
    errors, _ = jax.vmap(solve, (None, 0))({"large": 1e-3, "small": [1e-7, 1e-3]}, atols)
    assert errors[0] < 1e-5 < 1e-2 < errors[1]


@pytest.mark.parametrize(
    "options",
    [
        exhaustive({"method": "BS5", "rtol": 1e-8, "atol": 1e-10}),
        {"method": "Verner8", "dt": 0.3, "max_steps": 99},
        exhaustive({"method": "Radau5", "dt": 0.3, "max_steps": 99}),
    ],
    ids=lambda options: options["method"],
)
def test_f_is_called_only_inside_the_interval(options):
    def final(y0, t0, t1):
        def f(t, y, _):
            outside = (t < jnp.minimum(t0, t1)) | (t > jnp.maximum(t0, t1))
            return 1e-4 * eqx.error_if(y, outside, "outside the interval")

        return relaxad.solve(f, y0, t0=t0, t1=t1, **options).y1

    evaluate = jax.jit(jax.value_and_grad(final))
    for t0, t1 in [(0.0, 0.9), (0.5, 0.5), *np.random.default_rng(0).uniform(-3, 3, (100, 2))]:
        assert_close(evaluate(1.0, t0, t1), [np.exp(1e-4 * (t1 - t0))] * 2)
