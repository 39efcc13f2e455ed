"""Adaptive saves and dense output, which come from the continuous extension of each step."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    Y0,
    assert_close,
    central_differences,
    driven,
    driven_energy,
    energy,
    exhaustive,
    observed_order,
    swing,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import checkify
from scipy.special import erf

import relaxad
from relaxad import Conserved, problems
from relaxad._methods.extension import extended
from relaxad._methods.lookup import as_tableau
from relaxad._methods.tableau import method_of

TSIT5 = {"method": "Tsit5", "rtol": 1e-8, "atol": 1e-8}


@pytest.mark.parametrize(
    ("method", "order"),
    [("BS3", 3), ("SSPRK104", 3), ("Tsit5", 4), ("Dopri5", 4), ("BS5", 5), ("Verner8", 7)],
)
def test_order_of_the_extension(method, order):
    """One step of `y' = y²` from one, in NumPy."""
    method, theta = extended(method_of(as_tableau(method))), np.linspace(0, 1, 9)

    def error(h):
        slopes = np.zeros(len(method.b))
        for i, row in enumerate(method.matrices[0]):
            slopes[i] = (1 + h * np.dot(row, slopes)) ** 2
        bend = np.polyval((np.array(method.bends) @ slopes)[::-1], 2 * theta - 1)
        found = 1 + theta * h * (np.dot(method.b, slopes) + (1 - theta) * bend)
        return np.abs(found - 1 / (1 - theta * h)).max()

    steps = np.array([4, 3, 2]) * (0.02 if order < 7 else 0.05)  # Well above roundoff.
    assert observed_order(steps, list(map(error, steps))) > order + 0.6


TIMES = np.linspace(0, 5, 400)


@functools.cache
def relaxing_program(method):
    def solve(rate, frequency, tolerance):
        def f(t, y, _):
            return frequency * jnp.cos(frequency * t) - rate * (y - jnp.sin(frequency * t))

        given = {"t1": 5.0, "method": method, "rtol": tolerance, "atol": tolerance}
        dense = relaxad.solve(f, 0.0, dense=True, saveat="steps", **given)
        at_steps = abs(dense.ys - jnp.sin(frequency * dense.ts)).max()
        return at_steps, relaxad.solve(f, 0.0, saveat=TIMES, **given).ys, dense.evaluate(TIMES)

    return jax.jit(solve)


@pytest.mark.parametrize(
    ("method", "stiffest"),
    [
        ("Tsit5", 1),
        *(exhaustive(name, 1) for name in ("BS3", "BS5", "Verner8")),
        exhaustive("ESDIRK4", 8),
        exhaustive(diffrax.Kvaerno5(), 8),
    ],
    ids=lambda x: type(x).__name__ if isinstance(x, diffrax.AbstractSolver) else str(x),
)
@settings(max_examples=30)
@given(share=st.floats(0, 1), frequency=st.floats(0.5, 5), tolerance=st.sampled_from([1e-4, 1e-7]))
def test_outputs_meet_the_tolerance(method, stiffest, share, frequency, tolerance):
    """Prothero and Robinson's equation. If it is stiff, a long step ends right on the solution."""
    program = relaxing_program(method if isinstance(method, str) else as_tableau(method))
    at_steps, *outputs = program(10 ** (share * stiffest), frequency, tolerance)
    for found in outputs:
        assert np.abs(found - np.sin(frequency * TIMES)).max() < 2 * at_steps + 20 * tolerance


@pytest.mark.parametrize("method", ["Tsit5", exhaustive("Verner8"), exhaustive("ESDIRK4")])
def test_saves_cost_no_steps(method):
    given = {"dt": None, "t1": 10.0, "entropy": None} | TSIT5 | {"method": method}
    sol, alone = swing(saveat=np.linspace(0, 10, 3000), **given), swing(**given)
    assert (sol.num_steps, sol.num_rejected) == (alone.num_steps, alone.num_rejected)


@pytest.mark.parametrize("padding", [exhaustive("sines"), "network"])
def test_saves_find_a_pulse_in_the_state_however_dear_f_is(padding):
    times, width = np.linspace(0, 2, 201), 0.01

    def f(t, y, weights):
        hidden = jnp.sin(weights * y[1]) if padding == "sines" else jnp.tanh(weights @ y)
        pulse = jnp.exp(-(((y[0] - 1.025) / width) ** 2)) / (width * np.sqrt(np.pi))
        return [1, pulse + 1e-20 * hidden.sum()]

    sol = relaxad.solve(f, [0, 0], t1=2.0, args=np.ones((256, 2)), saveat=times, **TSIT5)
    assert_close(sol.ys[:, 1], (1 + erf((times - 1.025) / width)) / 2, 1e-6)


@pytest.mark.exhaustive
def test_pulse_in_the_state_reaches_saves_dense_output_and_derivatives():
    times, width = np.linspace(0, 2, 201), 0.01

    def outputs(centre):
        def f(t, y, _):
            return [1, jnp.exp(-(((y[0] - centre) / width) ** 2)) / (width * np.sqrt(np.pi))]

        sol = relaxad.solve(f, [0, 0], t1=2.0, saveat=times, dense=True, **TSIT5)
        return jnp.stack([sol.ys[:, 1], sol.evaluate(times)[:, 1]])

    found, slopes = jax.jit(lambda x: jax.jvp(outputs, (x,), (1.0,)))(1.025)
    x = (times - 1.025) / width
    assert_close(found, np.stack([(1 + erf(x)) / 2] * 2), 1e-6)
    assert_close(slopes, np.stack([-np.exp(-(x**2)) / (width * np.sqrt(np.pi))] * 2), 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (problems.burgers(32), {}),
        (problems.pendulum(), {"method": "ESDIRK4", "t1": 9.0}),
        (problems.kepler(0.9), {"relaxation": "projection", "t1": 7.0}),
        (problems.rigid_body(), {"t1": 9.0}),
    ],
    ids=["burgers", "implicit", "kepler", "two laws"],
)
def test_conserved_laws_hold_to_roundoff(problem, options):
    given = problem | {"dt": None, "method": "Tsit5", "rtol": 1e-4, "atol": 1e-4} | options
    times = np.linspace(0, given["t1"], 500)
    sol = relaxad.solve(**given, saveat=times, dense=True)
    assert_close(sol.evaluate(times), sol.ys, 1e-11)
    laws = given["entropy"] if isinstance(given["entropy"], list | tuple) else [given["entropy"]]
    for law in laws:
        values = jax.vmap(law, (0, None))(sol.ys, given["args"])
        assert_close(values, np.broadcast_to(values[0], values.shape), 1e-12)
    if problem.x is not None:  # RRK keeps a linear invariant unasked.
        assert np.ptp(sol.ys.sum(axis=1)) < 1e-13 * len(problem.x)


def top(t, y, p):
    return jnp.cross(y, y / (1 + p))


@pytest.mark.parametrize(
    "options",
    [
        {"entropy": None},
        exhaustive({"method": "BS5"}),
        exhaustive({"method": "Verner8", "control_derivatives": True}),
        exhaustive({"save_fn": lambda t, y, p: p[0] * jnp.sin(t + y)}),
        exhaustive({"f": lambda t, y, p: driven(t, y, p * jnp.array([0, 0, 1]))}),
        exhaustive({"relaxation": "projection", "method": "ESDIRK4"}),
        exhaustive(
            {
                "f": top,
                "entropy": Conserved([lambda y, p: y @ y, lambda y, p: y**2 @ (1 / (1 + p))]),
            }
        ),
    ],
    ids=["plain", "dissipated", "extra stages", "save_fn", "conserved", "implicit", "two laws"],
)
def test_derivatives_are_exact_for_the_steps_taken(options):
    """`dtmax` sets the steps, and they are long, so that a missing term would show."""
    given = {"f": driven, "entropy": driven_energy, "method": "BS3", "rtol": 9.0, "atol": 9.0}
    given |= {"dt": 0.3, "dtmax": 0.3, "control_derivatives": False} | options

    def saves(x):
        y0 = x[:3] if given["f"] is top else x[:2]
        times = x[8] + np.array([0, 0.05, 0.4, 0.45, 1.3])
        return swing(y0, x[3:6], t0=x[6], t1=x[7], saveat=times, **given).ys.ravel()

    x = np.array([*Y0, 0.4, 0.15, 0.4, 0.9, 0.1, 1.57, 0.23])
    forward, reverse = jax.jit(lambda x: (jax.jacfwd(saves)(x), jax.jacrev(saves)(x)))(x)
    assert_close(forward, central_differences(jax.jit(saves), x, 1e-5), 1e-8)
    assert_close(reverse, forward, 1e-12)


@pytest.mark.exhaustive
def test_evaluate_has_one_value_and_takes_times_in_any_order():
    times = np.random.default_rng(0).uniform(-6, 0, 50)

    def states(y0):
        given = {"dt": None, "t1": -6.0, "dense": True} | TSIT5 | {"rtol": 1e-4}
        found = swing(y0, **given).evaluate(times)
        return energy(found.T, 1.0).mean(), found

    slope, found = jax.jit(jax.grad(states, has_aux=True))(Y0)
    assert_close(found, states(Y0)[1], 1e-11)
    assert_close(slope, jax.grad(energy)(Y0, 1.0), 1e-11)


@pytest.mark.exhaustive
def test_derivative_of_evaluate_beside_saves_needs_no_more_of_max_steps():
    def solve(y0, **options):
        given = {"dt": None, "t1": 30.0, "entropy": None, "saveat": [1.0]} | TSIT5
        return swing(y0, **given | options)

    sol = solve(Y0)
    tight = {"max_steps": int(sol.num_steps + sol.num_rejected), "dense": True}
    found = jax.grad(lambda y0: energy(solve(y0, **tight).evaluate(30.0), 1.0))(Y0)
    assert_close(found, jax.grad(energy)(Y0, 1.0), 1e-5)


@pytest.mark.parametrize("steps", [TSIT5, {"dt": 0.1}], ids=["adaptive", "fixed"])
def test_saves_beside_dense_output_take_one_solve(steps):
    def both(y0):
        given = {"saveat": [0.5], "dense": True, "backend": "native"} | steps
        return relaxad.solve(lambda t, y, _: -y, y0, t1=1.0, **given)

    assert jax.jit(both).lower(1.0).as_text().count("@relaxad_native") == 1


@pytest.mark.exhaustive
def test_checkify_sees_save_fn_at_the_save_times():
    def error(t):
        def save_fn(t, y, _):
            checkify.check(abs(y - 0.5) > 1e-3, "half")
            return y

        given = {"t1": 1.0, "saveat": [0.1, t], "save_fn": save_fn, "throw": False} | TSIT5
        return checkify.checkify(lambda: relaxad.solve(lambda *_: 1.0, 0.0, **given).ys)()[0].get()

    assert "half" in error(0.5) and error(0.6) is None


def follower(x, method="Tsit5", **options):
    """`z' = y - z` and `y' = x[0] - x[1] y`, solved one after the other."""
    given = TSIT5 | {"t1": 3.0, "max_steps": 500}
    inner = given | {"method": method, "dense": True} | options
    first = relaxad.solve(lambda t, y, x: x[0] - x[1] * y, 0.0, args=x, **inner)
    return relaxad.solve(lambda t, z, _: first.evaluate(t) - z, 0.0, **given).y1


def true_follower(x):
    return x[0] / x[1] * (1 + (jnp.exp(-3 * x[1]) - x[1] * jnp.exp(-3.0)) / (x[1] - 1))


@pytest.mark.exhaustive
@pytest.mark.parametrize(("mode", "method"), [(jax.jacrev, "ESDIRK4"), (jax.jacfwd, "Tsit5")])
def test_evaluate_inside_another_solve(mode, method):
    x = jnp.array([1.0, 4.0])
    assert_close(
        jax.jit(mode(follower), static_argnums=1)(x, method), jax.grad(true_follower)(x), 1e-6
    )


@pytest.mark.exhaustive
def test_inner_solution_whose_steps_are_too_long_for_its_derivative():
    gradient = jax.jit(jax.grad(lambda x, dtmax: follower(x, dtmax=dtmax)))
    at_rest = jnp.array([0.0, 4.0])
    with pytest.warns(UserWarning, match="derivative misses.*`dtmax`"):
        gradient(at_rest, 3.0).block_until_ready()
    assert_close(gradient(at_rest, 0.02), jax.grad(true_follower)(at_rest), 1e-6)
