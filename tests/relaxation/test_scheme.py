"""Orders of accuracy, the entropy law, saves and time keeping."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    Y0,
    assert_close,
    driven,
    driven_energy,
    energy,
    exhaustive,
    observed_order,
    swing,
)
from scipy.integrate import solve_ivp

import relaxad
from relaxad import problems

pytestmark = pytest.mark.optimized

P = np.array([0.15, 0.4, 0.9])


def drive(**options):
    given = {"t1": 2.0, "args": P, "entropy": driven_energy} | options
    return relaxad.solve(driven, [1.2, 0.8], **given)


@pytest.fixture(scope="module")
def exact():
    def f(t, y):
        return [-P[0] * y[0] - P[2] * y[1] ** 3 - y[1] + P[1] * np.cos(2 * t), y[0]]

    return solve_ivp(f, (0, 2), [1.2, 0.8], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


@pytest.mark.parametrize(
    "method",
    [relaxad.RK2, exhaustive(relaxad.RK3), relaxad.RK4, exhaustive(relaxad.DIRK3)],
    ids=repr,
)
@pytest.mark.parametrize(("relaxation", "lost"), [("rrk", 0), ("idt", 1)])
def test_order(method, relaxation, lost, exact):
    steps = 2 / (np.array([200, 400, 800]) + 0.5)
    errors = [
        np.linalg.norm(drive(dt=dt, method=method, relaxation=relaxation).y1 - exact)
        for dt in steps
    ]
    assert observed_order(steps, errors) == pytest.approx(method.order - lost, abs=0.25)


@pytest.mark.parametrize("declare", [lambda entropy: entropy, relaxad.Conserved])
def test_entropy_does_not_drift_over_100000_steps(declare):
    sol = swing(t1=10_000.0, entropy=declare(energy), saveat="steps")
    assert sol.num_steps >= 100_000
    assert np.max(np.abs(energy(sol.ys.T, 1.0) / energy(Y0, 1.0) - 1)) <= 1e-12


@pytest.mark.parametrize("dt", [2e-5, 5e-6, 1e-6, 1e-8])
def test_entropy_does_not_drift_where_gamma_is_barely_resolved(dt):
    sol = swing(t1=100_000 * dt, dt=dt, method="RK2", relaxation="idt")
    assert abs(energy(sol.y1, 1.0) / energy(Y0, 1.0) - 1) <= 1e-12


def test_roundoff_that_a_step_leaves_does_not_add_up():
    """Where the guess for γ is good, the first update is accepted with a bias of a few `eps`."""

    def drift(dt):
        sol = swing(t1=1e6 * dt, dt=dt, entropy=relaxad.Conserved(energy), max_steps=1_100_000)
        return energy(sol.y1, 1.0) - energy(Y0, 1.0)

    assert max(abs(jax.jit(drift)(dt)) for dt in (0.03, 0.1, 0.2, 0.3)) <= 2e-14


@pytest.mark.parametrize(("dt", "most"), [(0.02, 1.05), (0.1, 1.05), (0.5, 3)])
def test_gamma_takes_few_iterations(dt, most):
    sol = swing(t1=1000 * dt, dt=dt)
    assert 1 <= sol.num_root_iterations / sol.num_steps <= most


def test_law_holds_in_each_step_while_the_entropy_collapses():
    """Each step's leftover is then far larger than the next one's roundoff."""

    def f(t, y, _):
        return jnp.stack([-y[0] - y[1], y[0] - y[1]])

    found, wanted = (
        relaxad.solve(f, Y0, t1=200.0, dt=0.5, entropy=entropy).y1
        for entropy in (lambda y, _: y @ y / 2, relaxad.SquaredNorm())
    )
    assert np.abs(wanted).max() < 1e-80
    assert_close(found, wanted, 1e-11)


def test_state_in_mixed_units_is_relaxed():
    units = np.array([1e25, 1e-9])
    sol = swing(
        Y0 * units,
        f=lambda t, y, g: units * jnp.stack([-jnp.sin(y[1] / units[1]), y[0] / units[0]]),
        entropy=lambda y, g: energy(y / units, g),
    )
    assert_close(sol.y1 / units, swing().y1)


def test_dissipated_entropy_never_grows():
    def growth(relaxation):
        # Plain RK2 amplifies an oscillation faster than this damping removes it.
        sol = drive(
            args=np.array([1e-3, 0, 1]), t1=10.0, dt=0.3, method="RK2", relaxation=relaxation,
            saveat="steps",
        )  # fmt: skip
        return np.diff(driven_energy(sol.ys.T, [0, 0, 1])).max()

    assert growth("rrk") <= 1e-15
    assert growth("idt") <= 1e-15
    assert growth("none") > 1e-3


def test_saved_steps_start_at_y0_and_repeat_the_last_row():
    sol = swing(saveat="steps")
    last = int(sol.num_steps)
    assert last == 21 < len(sol.ts) - 1
    np.testing.assert_array_equal([sol.ts[0], *sol.ys[0], sol.gammas[0]], [0, *Y0, 1])
    np.testing.assert_allclose(np.diff(sol.ts[:last]), 0.1 * sol.gammas[1:last], rtol=1e-13)
    assert (sol.ts[last:] == 2.05).all() and (sol.ys[last:] == sol.y1).all()
    assert (sol.gammas[last:] == sol.gammas[last]).all()
    assert (sol.gamma_min, sol.gamma_max) == (sol.gammas[1:].min(), sol.gammas[1:].max())


def test_saves_equal_separate_solves_even_where_gamma_passes_them():
    options = {"method": "RK2", "dt": 0.3, "t1": 4.5}
    grid = swing(saveat="steps", **options)
    k = int(np.argmax(grid.gammas))
    assert grid.gammas[k] > 1.001
    passed = (grid.ts[k - 1] + 0.3 + grid.ts[k]) / 2
    times = sorted([0.0, 0.0, 0.1, float(passed), float(passed) + 1e-6, 3.0, 3.0, 4.5, 4.5])
    sol = swing(saveat=times, **options)
    np.testing.assert_array_equal(sol.ts, times)
    assert_close(sol.ys, [swing(**options | {"t1": t}).y1 for t in times], 1e-14)
    assert_close(sol.y1, grid.y1, 1e-14)
    assert sol.num_steps == grid.num_steps
    assert_close(energy(sol.ys.T, 1.0), [energy(Y0, 1.0)] * len(times), 1e-14)


@pytest.mark.parametrize(
    ("dt", "t1"), [(0.1, 1.0), (0.3, 0.9), (0.25, 1.0), (0.1, 0.3), (5.0, 1.0)]
)
def test_last_step_is_decided_in_exact_arithmetic(dt, t1):
    assert swing(dt=dt, t1=t1, entropy=None).num_steps == -(-Fraction(t1) // Fraction(dt))


def test_large_t0_changes_nothing():
    assert_close(swing(t0=1e9, t1=1e9 + 20.25).y1, swing(t1=20.25).y1, 1e-13)


@pytest.mark.parametrize("x64", [False, True])
def test_float32_time_does_not_drift(x64):
    with jax.enable_x64(x64):
        dt = float(np.float32(0.1))
        sol = swing(Y0.astype(np.float32), t1=10_000.0, dt=dt, saveat="steps")
        assert sol.y1.dtype == sol.ys.dtype == sol.ts.dtype == sol.gammas.dtype == np.float32
        gradient = jax.grad(lambda y0: swing(y0).y1[0])(Y0.astype(np.float32))
        assert gradient.dtype == np.float32
    last = int(sol.num_steps)
    summed = np.cumsum(np.asarray(sol.gammas[1:last], float) * dt)
    # Adding in float32 would be off by about 1.
    assert np.max(np.abs(np.asarray(sol.ts[1:last], float) - summed)) < 2e-3
    assert abs(energy(np.asarray(sol.y1, float), 1.0) / energy(Y0, 1.0) - 1) < 2e-4


def test_backward_solve_is_the_forward_solve_of_the_reversed_field():
    def backward(x):
        sol = relaxad.solve(
            driven, x[:2], t0=x[2], t1=x[3], dt=x[4], args=P, entropy=driven_energy,
            saveat=x[5:], max_steps=32,
        )  # fmt: skip
        return sol.y1, sol.ys

    def reversed_field(x):
        sol = relaxad.solve(
            lambda t, y, p: -driven(-t, y, p), x[:2], t0=-x[2], t1=-x[3], dt=abs(x[4]), args=P,
            entropy=driven_energy, saveat=-x[5:], max_steps=32,
        )  # fmt: skip
        return sol.y1, sol.ys

    found, wanted = (
        jax.jit(lambda x, f=f: (f(x), jax.jacrev(f)(x))) for f in (backward, reversed_field)
    )
    for dt in (0.1, -0.1):
        x = jnp.array([1.2, 0.8, 1.0, -0.55, dt, 0.7, -0.2])
        assert_close(found(x), wanted(x))


def test_empty_interval():
    def final(t1):
        sol = swing(t0=1.0, t1=t1, max_steps=4)
        return sol.y1, sol

    slope, sol = jax.jacrev(final, has_aux=True)(1.0)
    assert sol.success and sol.num_steps == 0 and (sol.y1 == Y0).all()
    assert_close(slope, [-np.sin(1.0), 1.5])


def exchange(t, y, rate):
    flow = rate * y[0] * y[1]
    return jnp.stack([-flow, flow - y[1], y[1]])


@pytest.mark.parametrize(
    "entropy", [lambda y, _: y.sum(), relaxad.Conserved(lambda y, _: y.sum()), lambda y, _: 3]
)
def test_linear_or_constant_entropy_gives_the_plain_method(entropy):
    def final(rate, entropy):
        return relaxad.solve(
            exchange, [0.9, 0.1, 0], t1=20.0, dt=0.1, args=rate, entropy=entropy
        ).y1

    found, wanted = (jax.jvp(lambda r, e=e: final(r, e), (3.0,), (1.0,)) for e in (entropy, None))
    assert_close(found, wanted)


@pytest.mark.parametrize("entropy", [relaxad.SquaredNorm(), lambda y, _: jnp.sum((y - 0.3) ** 2)])
def test_decay_to_rest(entropy):
    def final(rest):
        def f(t, y, _):
            return jnp.stack([-(y[0] - rest) + (y[1] - rest), -(y[1] - rest) - (y[0] - rest)])

        return relaxad.solve(f, [1.0, 2.0], t1=900.0, dt=0.2, entropy=entropy).y1.sum()

    evaluate = jax.jit(jax.value_and_grad(final))
    for rest in (0.0, 0.3, 7.0):
        value, slope = evaluate(rest)
        assert value == pytest.approx(2 * rest, abs=1e-13)
        assert slope == pytest.approx(2, abs=1e-9)


def test_noisy_roots_are_never_missed():
    """Near a rest that is not the entropy's minimum, `q` is often right at its own noise."""

    def f(t, y, _):
        return jnp.stack([y[1] - y[0], -y[1] - y[0]])

    @jax.jit
    def succeeds(dt):
        given = {"entropy": lambda y, _: jnp.sum((y - 0.3) ** 2), "max_steps": 1000}
        return relaxad.solve(f, [1.0, 2.0], t1=40.0, dt=dt, throw=False, **given).success

    assert all(map(succeeds, np.linspace(0.05, 0.3, 200)))


def test_relaxation_beats_plain_rk_on_a_long_orbit():
    orbit = problems.kepler()
    relaxed, plain = (
        np.linalg.norm(relaxad.solve(**orbit | {"t1": 200 * np.pi}, relaxation=r).y1 - orbit.y0)
        for r in ("rrk", "none")
    )
    assert relaxed < plain / 5
