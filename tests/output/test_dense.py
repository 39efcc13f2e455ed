"""Dense output: its accuracy, its laws and its derivatives, by a polynomial and by side steps."""

import copy
import pickle

import equinox as eqx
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
    pendulum,
    swing,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import relaxad
from relaxad import Conserved, Event, problems

pytestmark = pytest.mark.optimized
P = np.array([0.15, 0.4, 0.9])


def true_states(f, y0, args, times):
    given = {"args": (args,), "rtol": 1e-13, "atol": 1e-14, "t_eval": times}
    return solve_ivp(jax.jit(f), (0, times[-1]), y0, "DOP853", **given).y.T


@pytest.mark.parametrize(
    ("method", "relaxation", "dt"),
    [
        ("RK4", "rrk", 0.1),
        exhaustive("RK2", "none", 0.05),
        exhaustive("Tsit5", "projection", 0.08),
        exhaustive("Verner8", "none", 0.3),
        exhaustive("Radau5", "rrk", 0.1),
    ],
)
def test_order_is_the_methods(method, relaxation, dt):
    times = np.linspace(0, 3, 401)

    @jax.jit
    def states(dt):
        given = {"method": method, "relaxation": relaxation, "max_steps": 300, "dense": True}
        return swing(Y0, P, f=driven, entropy=driven_energy, t1=3, dt=dt, **given).evaluate(times)

    steps, wanted = dt / np.array([1, 2, 4]), true_states(driven, Y0, P, times)
    errors = [np.abs(states(step) - wanted).max() for step in steps]
    assert observed_order(steps, errors) > getattr(relaxad, method).order - 0.4


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["BS3", "BS5", "Tsit5", "Verner8", "ESDIRK4"])
def test_adaptive_error_is_that_of_the_steps(method):
    orbit, times = problems.kepler(0.7) | {"t1": 7.0, "dt": None}, np.linspace(0, 7, 1001)

    @jax.jit
    def solve(tolerance):
        given = {"method": method, "relaxation": "projection", "rtol": tolerance, "atol": tolerance}
        sol = relaxad.solve(**orbit, **given, dense=True, saveat="steps")
        return sol.evaluate(times), sol.ts, sol.ys, sol.num_steps

    for tolerance in (1e-5, 1e-8):
        found, ts, ys, count = solve(tolerance)
        between, at_steps = (
            np.abs(y - true_states(orbit["f"], orbit["y0"], 1.0, t)).max()
            for y, t in ((found, times), (ys[: count + 1], np.asarray(ts[: count + 1])))
        )
        assert between <= 2 * at_steps + 10 * tolerance


@jax.jit
def swung(amplitude, dt, t1, times):
    def shifted(y, gravity):
        return y[0] ** 2 / 2 + gravity * (1 - jnp.cos(y[1]))

    given = {"entropy": shifted, "dt": dt, "t1": t1, "max_steps": 400, "saveat": "steps"}
    sol = swing([0, amplitude], dense=True, **given)
    states, rates = jax.jvp(sol.evaluate, (times,), (jnp.ones_like(times),))
    return sol, states, rates, sol.evaluate(sol.ts)


@settings(max_examples=40)
@given(
    amplitude=st.sampled_from([0.0, 1e-9, 1e-6, 1e-3, 0.5, 1.5]),
    dt=st.floats(0.02, 0.5),
    t1=st.sampled_from([-5.0, -1e-3, 0.0, 0.9, 5.0]),
)
def test_law_is_kept_and_the_steps_are_met(amplitude, dt, t1):
    sol, states, rates, at_steps = swung(amplitude, dt, t1, np.linspace(0, t1, 200))
    assert np.abs(energy(states.T, 1.0) + np.cos(amplitude)).max() < 2e-14
    assert np.abs(at_steps - sol.ys).max() <= 1e-14 * amplitude
    assert np.abs(rates - pendulum(0, states.T, 1.0).T).max() <= (0.1 * dt**3 + 1e-9) * amplitude


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (problems.kepler(0.9), {"relaxation": "projection", "dt": 0.01, "t1": 7.0}),
        (
            problems.pendulum(),
            {"y0": [2.2, 0.0], "relaxation": "projection", "t1": 20.0, "dt": 0.4},
        ),
        (problems.rigid_body(), {"t1": 9.0}),
        (problems.lotka_volterra(), {"method": "Tsit5", "dt": None, "rtol": 1e-3, "atol": 1e-3}),
        (problems.burgers(32), {}),
    ],
    ids=["kepler", "over the top", "two laws", "loose tolerance", "burgers"],
)
def test_conserved_laws_hold_to_roundoff(problem, options):
    given = problem | options
    states = relaxad.solve(**given, dense=True).evaluate(np.linspace(0, given["t1"], 2000))
    laws = given["entropy"] if isinstance(given["entropy"], list | tuple) else [given["entropy"]]
    for law in laws:
        values = jax.vmap(law, (0, None))(states, given["args"])
        assert_close(values, np.broadcast_to(values[0], values.shape), 1e-12)
    if problem.x is not None:  # RRK keeps a linear invariant unasked.
        assert np.ptp(states.sum(axis=1)) < 1e-13 * len(problem.x)


@pytest.mark.exhaustive
@pytest.mark.parametrize("relaxation", ["rrk", "projection"])
def test_law_that_falls_steeply_does_not_spoil_it(relaxation):
    @jax.jit
    def error(rate):
        given = {"entropy": relaxad.SquaredNorm(), "relaxation": relaxation, "t1": 3, "dt": 0.1}
        given |= {"on_no_root": "unrelaxed", "dense": True, "saveat": "steps"}
        sol = relaxad.solve(lambda t, y, _: -np.array([1, 0.5]) * rate * y, [1, 1], **given)
        times = np.linspace(0, 3, 900)
        pairs = (sol.evaluate(times), times), (sol.ys, sol.ts)
        return [abs(y - jnp.exp(-rate * jnp.outer(t, np.array([1, 0.5])))).max() for y, t in pairs]

    for rate in (1e-6, 1.0, 10.0, 20.0, 27.0):
        between, at_steps = error(rate)
        assert between <= 2 * at_steps + 1e-15


def sampled(x, count=70, **options):
    kick = Event(lambda t, y, p: y[1] - 0.1 * p[1], action=lambda t, y, p: [-p[2] * y[0], y[1]])
    given = {"f": driven, "entropy": driven_energy, "t0": x[5], "t1": 2.9, "dt": x[6]}
    given |= {"event": kick, "max_events": 3, "max_steps": 200, "dense": True}
    times = x[7] + np.linspace(0, 2.3, count)[::-1]
    return swing(x[:2], x[2:5], **given | options).evaluate(times)


X = np.array([*Y0, *P, 0.1, 0.33, 0.47])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"relaxation": "projection", "count": 3, "jump_ts": [1.0], "throw": False},
        {"method": "Gauss4", "count": 3, "event": None, "max_events": None},
    ],
    ids=["rrk", "projection", "implicit"],
)
def test_derivatives_match_differences(options):
    def states(x):
        return sampled(x, **options).ravel()

    forward, reverse = jax.jit(lambda x: (jax.jacfwd(states)(x), jax.jacrev(states)(x)))(X)
    assert_close(forward, central_differences(jax.jit(states), X, 1e-5), 1e-8)
    assert_close(reverse, forward, 1e-12)


@pytest.mark.exhaustive
def test_second_derivatives_match_differences():
    gradient = jax.jit(jax.grad(lambda x: jnp.sum(jnp.sin(sampled(x, 3, method="RK2")))))
    assert_close(jax.jit(jax.jacfwd(gradient))(X), central_differences(gradient, X, 1e-5), 1e-8)


def pushed(force, stiffness=25.0, **options):
    given = {"method": "BS5", "rtol": 1e-8, "atol": 1e-10, "max_steps": 4000} | options
    return relaxad.solve(
        lambda t, y, _: [y[1], force - stiffness * y[0]], [0, 0], t1=9, dense=True, **given
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("mode", "method"), [(jax.jacrev, "BS5"), (jax.jacfwd, "BS5"), (jax.jacrev, "ESDIRK4")]
)
def test_derivative_from_rest_meets_the_tolerance(mode, method):
    times = np.array([0.3, 4.0, 8.0])
    found = jax.jit(mode(lambda force: pushed(force, method=method).evaluate(times)[:, 0]))(0.0)
    assert_close(found, (1 - np.cos(5 * times)) / 25, 2e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_mixed_derivatives_in_time_and_parameters(outer):
    def position(x):
        return pushed(x[0]).evaluate(x[1])[0]

    def true_position(x):
        return x[0] * (1 - jnp.cos(5 * x[1])) / 25

    x = jnp.array([0.7, 3.3])
    assert_close(jax.jit(outer(jax.grad(position)))(x), jax.hessian(true_position)(x), 1e-5)


@pytest.mark.exhaustive
def test_gradient_of_a_time_derivative():
    def speed(force):
        return jax.jacfwd(pushed(force).evaluate)(3.3)[0]

    assert_close(jax.jit(jax.grad(speed))(0.7), np.sin(5 * 3.3) / 5, 1e-5)


@pytest.mark.parametrize("steps", [{"rtol": None, "atol": None, "dt": 0.01}, exhaustive({})])
def test_vmap_of_evaluate(steps):
    times, forces = jnp.linspace(0, 9, 12).reshape(2, 3, 2), jnp.array([0.5, 2.0])

    def positions(force):
        return jax.vmap(jax.vmap(pushed(force, **steps).evaluate, 1, 1))(times)[..., 0]

    wanted = forces[:, None, None, None] * (1 - np.cos(5 * times)) / 25
    assert_close(jax.jit(jax.vmap(positions))(forces), wanted, 1e-6)


@pytest.mark.exhaustive
def test_vmap_over_times_members_and_derivatives():
    times, forces = jnp.linspace(0, 9, 6).reshape(2, 3), jnp.array([0.5, 2.0])
    shape = (1 - np.cos(5 * times)) / 25
    members = jax.jit(jax.vmap(pushed))(forces)
    assert_close(members.evaluate(times)[..., 0], forces[:, None, None] * shape, 1e-6)

    def position(force, t):
        return pushed(force).evaluate(t)[0]

    for derivative in (jax.jacfwd, jax.grad):
        each = jax.vmap(jax.vmap(derivative(position), (None, 0)), (None, 0))
        assert_close(jax.jit(each)(0.5, times), shape, 1e-6)
    rates = jax.jit(jax.vmap(jax.grad(position, 1)))(forces, times[1, :2])
    assert_close(rates, forces * np.sin(5 * times[1, :2]) / 5, 1e-6)


@pytest.mark.exhaustive
def test_large_state_at_many_times():
    """This takes the loop over the polynomial's terms, and one fit for each step."""
    rates, times = np.linspace(0.1, 1, 64), np.linspace(0, 2, 600)

    def total(rates):
        given = {"t1": 2, "dt": 0.05, "method": "BS5", "max_steps": 100, "dense": True}
        return relaxad.solve(lambda t, y, _: -rates * y, np.ones(64), **given).evaluate(times).sum()

    decay = np.exp(-np.outer(times, rates))
    assert_close(jax.jit(jax.value_and_grad(total))(rates), (decay.sum(), -times @ decay), 1e-8)


@pytest.mark.exhaustive
def test_sliver_of_a_last_step_has_the_derivatives_of_the_one_before():
    sol = relaxad.solve(lambda t, y, _: t**2, 1.0, t1=0.9, dt=0.3, dense=True)
    assert sol.num_steps == 4
    assert_close([jax.grad(sol.evaluate)(0.9), jax.hessian(sol.evaluate)(0.9)], [0.81, 1.8])


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["RK4", "Gauss4"])
def test_jumps_events_and_saves_agree_with_it(method):
    times = np.array([0.0, 0.6, 1.0, 1.001, 1.99, 2.0, 2.5])
    dose = Event(lambda t, y, _: t - 2, action=lambda t, y, _: y + 5)
    given = {"jump_ts": [1.0], "event": dose, "saveat": times, "dense": True, "method": method}
    sol = relaxad.solve(lambda t, y, _: jnp.where(t <= 1, t**2, -1), 0.0, t1=3, dt=0.3, **given)
    wanted = np.where(times <= 1, times**3 / 3, 4 / 3 - times) + 5 * (times >= 2)
    assert_close((sol.evaluate(times), sol.ys), (wanted, wanted))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [{"dt": 0.05}, {"method": "BS3", "rtol": 1e-6, "atol": 1e-9}],
    ids=["fixed", "adaptive"],
)
def test_failed_members_change_no_other_gradient(options):
    times = np.linspace(0, 1, 100)

    def total(rate, starts):
        def one(y0):
            given = {"t1": 1, "dense": True, "throw": False, "max_steps": 300} | options
            sol = relaxad.solve(lambda t, y, r: r * y**2, y0, args=rate, **given)
            return jnp.where(sol.success, sol.evaluate(times), 0).sum()

        return jax.vmap(one)(starts).sum()

    found = jax.jit(jax.grad(total))(1.0, jnp.array([0.5, 4.0, np.nan]))
    assert_close(found, np.sum(times / (2 - times) ** 2), 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("x64", [True, False])
def test_float32_pytree(x64):
    with jax.enable_x64(x64):
        law = Conserved(lambda y, _: jnp.abs(y["z"]) ** 2)
        given = {"t1": 7.3, "dt": 0.1, "entropy": law, "dense": True}
        sol = relaxad.solve(lambda t, y, _: {"z": 1j * y["z"]}, {"z": np.complex64(1)}, **given)
        times = np.linspace(0, 7.3, 100)
        found, end = sol.evaluate(times)["z"], sol.evaluate(sol.t1)
    assert found.dtype == np.complex64 and np.abs(np.abs(found) - 1).max() < 2e-6
    assert_close((found, end), (np.exp(1j * times), sol.y1), 2e-5)


def test_time_outside_the_interval_is_refused():
    sol = swing(dense=True)
    for t in (-0.1, 2.06, np.nan):
        with pytest.raises(ValueError, match=r"outside the interval.*Got t=.* for 0.0 to 2.05"):
            sol.evaluate(t)
    with pytest.raises(Exception, match="outside the interval"):
        jax.jit(jax.grad(lambda t: sol.evaluate(t)[0]))(3.0).block_until_ready()
    with pytest.raises(ValueError, match="Pass `dense=True`"):
        swing().evaluate(1.0)


@pytest.mark.exhaustive
def test_throw_decides_between_an_error_and_nan():
    def state(t, **options):
        return swing(dense=True, max_steps=5, **options).evaluate(t)

    lenient = jax.jit(lambda t: state(t, throw=False))
    assert np.isfinite(lenient(0.2)).all() and np.isnan(lenient(1.0)).all()
    with pytest.raises(Exception, match="used up `max_steps`"):
        jax.jit(state)(0.2).block_until_ready()


def test_solution_is_copied_and_serialised_but_not_pickled(tmp_path):
    sol = swing(dense=True)
    eqx.tree_serialise_leaves(tmp_path / "sol.eqx", sol)
    again = eqx.tree_deserialise_leaves(tmp_path / "sol.eqx", swing(Y0 / 2, dense=True))
    assert_close(again.evaluate(1.0), copy.deepcopy(sol).evaluate(1.0), 0)
    assert "dense" not in repr(sol)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(sol)


@pytest.mark.exhaustive
@pytest.mark.parametrize("saveat", [None, "steps"])
def test_gradient_of_a_solve_with_events_that_leaves_it_unused(saveat):
    def final(y0, dense):
        kick = relaxad.Event(lambda t, y, p: y[0] - 1, action=lambda t, y, p: y / 2)
        given = {"dt": None, "rtol": 1e-9, "entropy": None, "max_steps": 128, "max_events": 2}
        return swing(y0, event=kick, dense=dense, saveat=saveat, **given).y1[0]

    wanted = central_differences(jax.jit(lambda y0: final(y0, False)), Y0)
    assert_close(jax.grad(final)(Y0, True), wanted, 1e-5)


@pytest.mark.exhaustive
def test_gradient_with_an_event_and_a_switch_of_the_state():
    """It rises at `rate` to one, at twice that to three, and then starts again from zero."""

    def heights(rate):
        def f(t, y, _):
            return jnp.where(y < 1, rate, 2 * rate)

        reset = Event(lambda t, y, _: y - 3, action=lambda t, y, _: 0 * y)
        given = {"t1": 3.8, "rtol": 1e-8, "event": reset, "max_events": 2, "max_steps": 128}
        return relaxad.solve(f, 0.0, dense=True, **given).evaluate(jnp.array([0.5, 1.5, 2.5, 3.5]))

    assert_close(jax.jit(jax.jacrev(heights))(1.0), [0.5, 3, 2.5, 7], 1e-6)
