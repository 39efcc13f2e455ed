"""Adaptive derivatives against the differential equation's own, where the state's steps fail."""

import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, energy, exhaustive, pendulum, swing, true_flow
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.fft import dst, idst
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import relaxad
from benchmarks import sensitivities
from benchmarks.races import odes
from relaxad._inputs.arguments import Arguments
from relaxad._inputs.prepare import prepare

pytestmark = pytest.mark.optimized
TIGHT = {"method": "BS5", "rtol": 1e-8, "atol": 1e-10}
MODES = [jax.jacrev, jax.jacfwd]
EXHAUSTIVE_MODES = list(map(exhaustive, MODES))


def spring(t, y, u):
    return jnp.stack([y[1], -25 * y[0] - 0.1 * y[1] + u * jnp.sin(3 * t)])


def response(t):
    """The spring's state at `t`, from rest and for `u = 1`."""
    rates = np.array([[0, 1, 0, 0], [-25, -0.1, 1, 0], [0, 0, 0, 3], [0, 0, -3, 0]])
    return expm(t * rates)[:2, 3]


def pushed(u, **options):
    return relaxad.solve(spring, [0.0, 0.0], args=u, **{"t1": 10.0} | TIGHT | options)


@functools.cache
def linear_program(mode):
    def final(y0, force, matrix, rtol):
        given = {"t1": 4.0, "method": "Tsit5", "rtol": rtol, "atol": rtol / 100, "args": force}
        return (relaxad.solve(lambda t, y, b: matrix @ y + b, y0, **given).y1,) * 2

    return jax.jit(mode(final, (0, 1), has_aux=True)), jax.jit(final)


@pytest.mark.parametrize("mode", MODES)
@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**16),
    amplitude=st.sampled_from([0.0, 1e-14, 1e-9, 1e-4]),
    partly=st.booleans(),
    rtol=st.sampled_from([1e-4, 1e-7, 1e-10]),
)
def test_linear_system_at_or_near_rest(mode, seed, amplitude, partly, rtol):
    """A fast pair is at rest. A slow pair beside it may move, and then sets the steps."""
    random = np.random.default_rng(seed)
    fast, slow = random.uniform(3, 30), random.uniform(0.1, 1)
    matrix = np.kron(np.diag([fast, slow]), [[0, 1], [-1, 0]]) - np.diag(random.uniform(0, 0.5, 4))
    y0 = random.normal(size=4) * np.repeat([amplitude, 1 if partly else amplitude], 2)
    derivative, value = linear_program(mode)
    (in_y0, in_force), y1 = derivative(y0, np.zeros(4), matrix, rtol)
    flow = expm(4 * matrix)
    assert_close(in_y0, flow, 200 * rtol)
    assert_close(in_force, np.linalg.solve(matrix, flow - np.eye(4)), 200 * rtol)
    # Two programs round differently. Finer steps would change the value by far more.
    assert_close(y1, value(y0, np.zeros(4), matrix, rtol)[0], 1e-11)


@pytest.mark.parametrize("mode", [exhaustive(jax.jacrev), jax.jacfwd])
def test_control_that_starts_at_zero(mode):
    """One member is at rest, one near it, and one needs no help."""
    times = np.linspace(0, 10, 7)
    slopes = jax.jit(jax.vmap(mode(lambda u: pushed(u, saveat=times).ys)))(np.array([0, 1e-9, 1]))
    for slope in slopes:
        assert_close(slope, np.array(list(map(response, times))), 1e-6)


@functools.cache
def spring_program(mode):
    def position(x, mass, unit, rest):
        def f(t, y, x):  # The speed has a unit of its own.
            push = (x[0] + x[1] * jnp.sin(30 * t)) / mass
            return [y[1] / unit, unit * (push - 25 * (y[0] - rest))]

        given = TIGHT | {"atol": 1e-10 * jnp.stack([1, unit])}
        return relaxad.solve(f, jnp.stack([rest, 0]), t1=9.0, args=x, **given).y1[0]

    return jax.jit(mode(position))


@pytest.mark.parametrize("mode", [jax.jacrev, exhaustive(jax.jacfwd)])
@settings(max_examples=25)
@given(
    mass=st.sampled_from([1e-20, 1.0, 1e6, 1e24]),
    unit=st.sampled_from([1e-12, 1.0, 1e9]),
    rest=st.sampled_from([0.0, 6.4e6]),
)
def test_units_do_not_matter(mode, mass, unit, rest):
    found = mass * spring_program(mode)(np.zeros(2), mass, unit, rest)
    wanted = [(1 - np.cos(45)) / 25, (6 * np.sin(45) - np.sin(270)) / 875]
    assert_close(found / np.array(wanted), np.ones(2), 1e-6)


@functools.cache
def swelling_program(mode):
    def end(y0, rate):
        given = {"t1": 2.0, "method": "Tsit5", "rtol": 1e-6, "atol": 1e-9}
        return relaxad.solve(lambda t, y, _: rate * (t - 1) * y, y0, **given).y1

    return jax.jit(mode(end))


@pytest.mark.parametrize("mode", EXHAUSTIVE_MODES)
@settings(max_examples=40)
@given(rate=st.floats(-80, 160))
def test_derivative_that_decays_and_regrows_or_swells_and_shrinks(mode, rate):
    assert_close(swelling_program(mode)(0.0, rate), 1.0, 1e-4)


@functools.cache
def timing_program(mode):
    def position(times, size, frequency):
        t0, switch, save, t1 = times

        def f(t, y, _):
            return [y[1], frequency**2 * (jnp.where(t < switch, 0, size) - y[0])]

        given = {"jump_ts": [switch], "saveat": [save], "method": "Tsit5"}
        sol = relaxad.solve(f, jnp.stack([size, 0]), t0=t0, t1=t1, rtol=1e-6, atol=1e-6, **given)
        return jnp.stack([sol.ys[0, 0], sol.y1[0]]) / (size * frequency)

    return jax.jit(mode(position))


@pytest.mark.parametrize("mode", EXHAUSTIVE_MODES)
@settings(max_examples=30)
@given(size=st.sampled_from([1e-9, 1e-4, 1.0]), frequency=st.floats(1, 8))
def test_derivatives_in_times_of_a_motion_below_atol(mode, size, frequency):
    times = np.array([0.0, 1.0, 6.3, 9.0])
    free, forced = (np.sin(frequency * (times[2:] - start)) for start in times[:2])
    wanted = np.column_stack([free, -forced, np.diag(forced - free)])
    assert np.abs(timing_program(mode)(times, size, frequency) - wanted).max() < 1e-4


@pytest.mark.parametrize("mode", EXHAUSTIVE_MODES)
def test_control_with_kinks_that_the_state_does_not_feel(mode):
    knots = np.linspace(0, 10, 41)

    def end(heights):
        def f(t, y, _):
            return jnp.interp(t, knots, heights) - 0.1 * y

        return relaxad.solve(f, 0.0, t1=10.0, method="Tsit5", rtol=1e-6, atol=1e-9).y1

    wanted = np.exp(0.1 * knots[1:-1] - 1) * 2 * (np.cosh(0.025) - 1) / 0.0025
    assert_close(mode(end)(jnp.ones(41))[1:-1], wanted, 1e-4)


@pytest.mark.parametrize("mode", EXHAUSTIVE_MODES)
def test_implicit_step_over_an_unstable_rest(mode):
    def end(y0):
        given = {"t1": 1.0, "dt": 1.0, "method": "ESDIRK4", "rtol": 1e-3, "atol": 1e-6}
        return relaxad.solve(lambda t, y, _: 200 * y * (1 - y), y0, **given).y1

    assert_close(mode(end)(0.0), np.exp(200), 0.1)


@pytest.mark.parametrize(("mode", "programs"), [(jax.grad, 2), (jax.jacfwd, 1)])
def test_refinement_is_inside_the_program(mode, programs):
    """A JVP has no solve beside its tangent sweep."""

    def loss(u):
        return jax.vmap(lambda u: pushed(u, method="BS3", backend="native").y1[0])(u).sum() ** 2

    text = jax.jit(mode(loss)).lower(np.zeros(3)).compile().as_text()
    assert len(re.findall(r"custom_call_target=.relaxad_native", text)) == programs
    assert " while(" not in text


@functools.cache
def hidden_spring(mode, method):
    """Only the derivative excites the spring. A fast follower reads it."""

    def reading(rest, frequency, damping):
        def f(t, y, rest):
            pull = frequency**2 * (rest - y[1]) - 2 * damping * frequency * y[2]
            return [-0.1 * y[0], y[2], pull, 1e5 * (y[1] - y[3])]

        given = {"t1": 10.0, "args": rest, "method": method, "rtol": 1e-4}
        return relaxad.solve(f, [1.0, 0, 0, 0], **given).y1[3]

    return jax.jit(mode(reading))


IMPLICIT_WAYS = [
    (jax.grad, "ESDIRK4"),
    exhaustive(jax.jacfwd, "ESDIRK4"),
    exhaustive(jax.grad, "Radau5"),
]


@pytest.mark.parametrize(("mode", "method"), IMPLICIT_WAYS)
def test_implicit_steps_keep_a_fast_oscillation(mode, method):
    for frequency in 20.0, 100.0, 300.0:
        found = hidden_spring(mode, method)(0.0, frequency, 0.0)
        assert abs(found - (1 - np.cos(10 * frequency))) < 0.1


@pytest.mark.parametrize(("mode", "method"), IMPLICIT_WAYS[:2])
def test_oscillation_too_fast_for_max_steps_warns(mode, method):
    for frequency in 1.3e4, 2.4e4, 3e4:
        with pytest.warns(UserWarning, match="derivative misses"):
            hidden_spring(mode, method)(0.0, frequency, 0.0).block_until_ready()


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_fast_mode_that_decays_takes_no_finer_steps(mode):
    def reading(drive, rate, control):
        def f(t, y, drive):
            return [-0.1 * y[0], rate * (drive * y[0] - y[1] + y[2]), -rate * (y[1] + y[2])]

        given = {"method": "ESDIRK4", "rtol": 1e-6, "control_derivatives": control}
        return relaxad.solve(f, [1.0, 0, 0], t1=10.0, args=drive, **given).y1[1]

    slope = jax.jit(mode(reading), static_argnums=2)
    for rate in 1e3, 1e6:
        assert_close(slope(0.0, rate, True), slope(0.0, rate, False), 1e-13)
        assert_close(slope(0.0, rate, True), np.exp(-1) / 2, 1e-3)


@pytest.mark.exhaustive
def test_stiff_fit_takes_no_finer_steps():
    """Each save excites the fast modes of the adjoint, and several steps take the errors back."""
    task, _ = odes.plant_growth()

    def gradient(control):
        given = {"t1": task.t1, "saveat": task.times, "method": "ESDIRK4", "rtol": 1e-6}
        solve = functools.partial(relaxad.solve, task.f, task.y0, atol=1e-9, **given)
        loss = lambda k: (solve(args=k, control_derivatives=control).ys ** 2).sum()  # noqa: E731
        return jax.grad(loss)(task.varied)

    assert_close(gradient(True), gradient(False), 1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_stiff_follower_of_an_explicit_force(mode):
    """KenCarp3's own estimate hardly shows that the follower lags."""
    f = relaxad.IMEX(
        lambda t, y, given: [given[0] * jnp.cos(2 * t), 0.0],
        lambda t, y, given: [0.0, given[1] * (y[0] - y[1])],
    )

    def follower(force, rate, rtol):
        given = {"args": (force, rate), "method": "KenCarp3", "rtol": rtol}
        return relaxad.solve(f, [0.0, 1.0], t1=10.0, **given).y1[1]

    slope = jax.jit(mode(follower))
    for rate, rtol in itertools.product([10.0, 2e3, 3e5], [1e-5, 1e-7]):
        exact = rate * (rate * np.sin(20) - 2 * np.cos(20)) / (2 * (rate**2 + 4))
        assert_close(slope(0.0, rate, rtol), exact, 1000 * rtol)


@pytest.mark.exhaustive
def test_kink_wherever_it_falls_within_a_step():
    """At some places, BS5's estimate shows a 400th of the error."""

    def end(y0, level):
        given = {"args": level, "method": "BS5", "rtol": 1e-3, "atol": 1e-6}
        return relaxad.solve(lambda t, y, c: -0.3 * jnp.maximum(y, c), y0, t1=10.0, **given).y1

    levels = np.linspace(0.1, 0.6, 200)
    slopes = jax.vmap(jax.grad(end), (None, 0))(1.0, levels)
    assert np.abs(slopes / levels - 1).max() < 0.1


@pytest.mark.exhaustive
def test_adjoint_that_overflows_on_the_first_steps():
    """Every step after the overflow has an infinite error, but only the long ones are to blame."""

    def position(rest):
        given = {"args": rest, "method": "Verner8", "rtol": 1e-5, "saveat": [9.0]}
        f = lambda t, y, rest: [y[1], 300**2 * (rest - y[0])]  # noqa: E731
        return relaxad.solve(f, [0.0, 0.0], t1=10.0, **given).ys[0, 0]

    assert abs(jax.grad(position)(0.0) - (1 - np.cos(2700))) < 0.01


@pytest.mark.parametrize(
    ("method", "mode", "dtype"),
    [
        ("Tsit5", "reverse, parameters alone", np.float32),
        exhaustive("Tsit5", "forward", np.float64),
        exhaustive("Verner8", "reverse", np.float64),
        exhaustive("ESDIRK4", "reverse", np.float64),
        exhaustive("KenCarp4", "reverse", np.float32),
    ],
)
def test_sample_of_the_sweep(method, mode, dtype):
    found = {seed: sensitivities.outcome(seed, method, mode, dtype) for seed in range(90)}
    assert {seed: x for seed, x in found.items() if x[1] > 1 or x[2]} == {}


@pytest.mark.parametrize(
    ("f", "options", "has_kinks"),
    [
        (lambda t, y, k: -abs(k) * jax.nn.softplus(y), {}, False),
        (lambda t, y, k: jax.nn.relu(y), {}, True),
        (lambda t, y, k: jax.nn.relu(y - jnp.arange(64.0)).sum(), {}, False),
        (lambda t, y, k: jnp.interp(t, jnp.arange(3.0), k * jnp.arange(3.0)), {}, True),
        (lambda t, y, k: jnp.maximum(t, k), {"jump_ts": [0.5]}, False),
    ],
)
def test_kinks_are_read_from_the_trace(f, options, has_kinks):
    given = Arguments(f, 1.0, t1=1.0, rtol=1e-3, args=jnp.array(0.5), **options)
    assert prepare(given).plan.control.may_kink == has_kinks


def test_without_control_it_is_the_derivative_of_the_steps_taken():
    assert abs(jax.grad(lambda u: pushed(u, control_derivatives=False).y1[0])(0.0)) > 1e3


@pytest.mark.parametrize("mode", [jax.jacrev, exhaustive(jax.jacfwd)])
def test_steps_that_suffice_are_kept(mode):
    def jacobian(control):
        options = TIGHT | {"dt": None, "t1": 10.0, "control_derivatives": control}
        return mode(lambda y0: swing(y0, **options).y1)(Y0)

    assert_close(jacobian(True), jacobian(False), 1e-13)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "second",
    [jax.hessian, lambda f: jax.jacfwd(jax.jacfwd(f)), lambda f: jax.jacrev(jax.grad(f))],
    ids=["forward over reverse", "forward twice", "reverse twice"],
)
def test_second_derivative_when_the_first_is_at_rest_too(second):
    def loss(u):
        def f(t, y, u):
            return spring(t, y, u[0] + u[1] ** 2)

        position = relaxad.solve(f, [0, 0], t1=3, args=u, method="BS3", rtol=1e-6, atol=1e-9).y1[0]
        return position + position**2

    unit = response(3)[0]
    assert_close(second(loss)(np.zeros(2)) / np.array([unit**2, unit]), 2 * np.eye(2), 1e-4)


@pytest.mark.exhaustive
def test_shared_parameter_of_members_that_differ():
    """The last member blows up, and is masked."""

    def total(u):
        def one(y0, growth):
            def f(t, y, u):
                return spring(t, y, u) + growth * y**3

            sol = relaxad.solve(f, y0, t1=10.0, args=u, throw=False, **TIGHT)
            return jnp.where(sol.success, sol.y1[0], 0)

        return jax.vmap(one)(np.array([[0, 0], [1, 0], [9, 9.0]]), np.array([0, 0, 9.0])).sum()

    assert_close(jax.grad(total)(0.0), 2 * response(10)[0], 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"relaxation": "rrk", "checkpoints": 20, "t1": -20.0},
        exhaustive({"relaxation": "idt"}),
        exhaustive({"relaxation": "projection"}),
        exhaustive({"method": "ESDIRK4"}),
    ],
    ids=str,
)
@pytest.mark.parametrize("mode", EXHAUSTIVE_MODES)
def test_pendulum_at_and_near_the_bottom(mode, options):
    options = TIGHT | {"dt": None, "t1": 20.0} | options
    jacobian = jax.jit(mode(lambda y0: swing(y0, entropy=relaxad.Conserved(energy), **options).y1))
    for amplitude in (0.0, 1e-12, 1e-9, 1e-6):
        wanted = true_flow(pendulum, amplitude * Y0, 1.0, options["t1"])[1]
        assert_close(jacobian(amplitude * Y0), wanted, 2e-6)


@pytest.mark.parametrize("mode", EXHAUSTIVE_MODES)
def test_forcing_that_only_the_derivative_feels(mode):
    """The state is smooth and on the move. The sensitivity has a kink that nobody declared."""

    def final(u):
        def f(t, y, u):
            return u * jnp.maximum(t - 1.234, 0) - y

        return relaxad.solve(f, 1.0, t1=3.0, args=u, **TIGHT).y1

    assert_close(mode(final)(0.0), 1.766 + np.expm1(-1.766), 1e-6)


@pytest.mark.parametrize("mode", EXHAUSTIVE_MODES)
def test_saved_steps_keep_their_times(mode):
    def saved(u):
        sol = pushed(u, saveat="steps", max_steps=2000, jump_ts=[4.0])
        return sol.ys[:16], sol

    slopes, sol = mode(saved, has_aux=True)(0.0)
    assert 3 < sol.num_steps < 15
    assert_close(slopes, np.array(list(map(response, np.asarray(sol.ts[:16])))), 1e-6)


@pytest.mark.parametrize("mode", EXHAUSTIVE_MODES)
def test_single_precision(mode):
    with jax.enable_x64(False):
        slope = mode(lambda u: pushed(u, rtol=1e-5, atol=1e-7).y1)(0.0)
    assert slope.dtype == np.float32
    assert_close(slope, response(10), 1e-3)


@pytest.mark.parametrize("mode", EXHAUSTIVE_MODES)
def test_derivative_that_is_only_roundoff_is_not_chased(mode):
    def final(p):
        def f(t, y, p):
            return pendulum(t, y, 1.0) * (jnp.sin(p * y) ** 2 + jnp.cos(p * y) ** 2)

        return relaxad.solve(f, Y0, t1=10.0, args=p, **TIGHT).y1

    assert np.abs(mode(final)(1.3)).max() < 1e-12


@pytest.mark.exhaustive
def test_derivative_that_runs_out_of_steps_warns_or_is_nan():
    def position(u, throw):
        return pushed(u, max_steps=40, throw=throw).y1[0]

    assert position(0.0, True) == 0
    assert np.isnan(jax.jacfwd(position)(0.0, False))
    with pytest.warns(UserWarning, match=r"derivative misses .* near t = \d.*raise `max_steps`"):
        jax.grad(position)(0.0, True).block_until_ready()


@pytest.mark.parametrize("mode", EXHAUSTIVE_MODES)
def test_modes_that_an_explicit_heat_solve_never_excites(mode):
    n = 24
    rates = -0.1 * (2 * (n + 1) * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2))) ** 2

    def final(u0):
        def f(t, u, _):
            return (n + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2)

        return relaxad.solve(f, u0, t1=0.1, method="Tsit5", rtol=1e-6, atol=1e-8).y1

    found = mode(final)(np.sin(np.pi * np.arange(1, n + 1) / (n + 1)))
    assert_close(found, idst(dst(np.eye(n), 1) * np.exp(rates), 1), 1e-5)


@pytest.mark.parametrize("mode", EXHAUSTIVE_MODES)
def test_van_der_pol_through_its_fast_transitions(mode):
    def f(t, y, mu):
        return [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]

    def theirs(mu):
        return solve_ivp(f, (0, 2000), [2, 0], "Radau", args=(mu,), rtol=1e-10, atol=1e-12).y[0, -1]

    def ours(mu):
        given = {"args": mu, "method": "ESDIRK4", "rtol": 1e-6, "atol": 1e-8}
        return relaxad.solve(f, [2, 0], t1=2000.0, **given).y1[0]

    assert_close(mode(ours)(1000.0), (theirs(1000.1) - theirs(999.9)) / 0.2, 1e-3)
