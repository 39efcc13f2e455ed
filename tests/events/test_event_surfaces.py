"""What lies at or beyond a condition's zero: a switch of `f`, a jump, a NaN, or the way back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, exhaustive, observed_order

import relaxad
from relaxad import RESULTS, Event

pytestmark = pytest.mark.optimized
ADAPTIVE = {"method": "Tsit5", "rtol": 1e-9, "atol": 1e-11}
EULER = relaxad.Tableau([[0.0]], [1.0])


def passing(t, y, args):
    return y


def both_modes(function):
    return jax.jit(lambda *x: (*jax.value_and_grad(function)(*x), jax.jacfwd(function)(*x)))


# Switches


def valve(level, after, closed, **options):
    """`y' = y` from one up to the `level`, and then `y' = after y`."""

    def f(t, y, _):
        return jnp.where(jnp.where(closed, y <= level, y < level), y, after * y)

    mark = Event(lambda t, y, _: y - level, action=passing)
    return relaxad.solve(f, 1.0, t1=2.0, event=mark, max_events=2, max_steps=999, **options)


def true_valve(level, after, t=2.0):
    return jnp.where(t < jnp.log(level), jnp.exp(t), level * jnp.exp(after * (t - jnp.log(level))))


@pytest.mark.parametrize(
    "options",
    [{"dt": 0.01}, exhaustive(ADAPTIVE), exhaustive({"dt": 0.02, "method": "Radau5"})],
    ids=str,
)
def test_f_may_switch_at_an_event(options):
    run = both_modes(lambda *x: valve(*x, **options).y1)
    for level in (1.03, 2.0, np.e):
        for after in (0.0, 0.25, 1.0, 1.5):
            value, slope = jax.value_and_grad(true_valve)(level, after)
            for closed in (True, False):
                assert_close(run(level, after, closed), (value, slope, slope), 2e-8)


@pytest.mark.exhaustive
def test_switch_keeps_the_order():
    run = jax.jit(jax.value_and_grad(lambda x, dt: valve(x, 0.5, False, dt=dt, method="BS5").y1))
    steps, wanted = (
        np.log(3) / np.array([11.9, 23.9, 47.9]),
        jax.value_and_grad(true_valve)(3.0, 0.5),
    )
    errors = np.abs(np.array([run(3.0, dt) for dt in steps]) - np.array(wanted))
    assert min(observed_order(steps, column) for column in errors.T) > 4.7


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["RK4", "Gauss4"])
def test_dense_output_beside_a_switch(method):
    times = np.log(2) + np.array([-0.015, -1e-7, 1e-7, 0.004, 0.015])
    sol = valve(2.0, 0.25, True, dt=0.02, method=method, dense=True)
    assert_close(sol.evaluate(times), true_valve(2.0, 0.25, times), 1e-8)


@pytest.mark.exhaustive
def test_second_derivative_across_a_switch_and_members_of_their_own():
    levels = np.array([1.5, 2.0, 3.0, 9.0, 5.0])
    found = jax.jit(jax.vmap(jax.hessian(lambda x: valve(x, 0.25, False, dt=0.0025).y1)))(levels)
    assert_close(found, jax.vmap(jax.hessian(true_valve), (0, None))(levels, 0.25), 1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [{"dt": 0.01}, ADAPTIVE], ids=["fixed", "adaptive"])
def test_dry_friction_until_it_sticks(options):
    """Each half turn takes twice the friction off the amplitude."""

    def solve(friction, t1):
        def f(t, y, _):
            return [y[1], -y[0] - friction * jnp.sign(y[1])]

        given = {"event": Event(lambda t, y, _: y[1], action=passing), "max_steps": 2000}
        sol = relaxad.solve(f, [1, 0], t1=t1, throw=False, **given | options)
        return sol.y1[0], sol

    run = jax.jit(jax.value_and_grad(solve, has_aux=True))
    (position, _), slope = run(0.12, 7.0)
    assert_close((position, slope), (0.12 + 0.4 * np.cos(7), 1 - 5 * np.cos(7)), 1e-7)
    (position, sol), _ = run(0.12, 15.0)
    assert sol.result == RESULTS.events_pile_up
    assert_close((sol.t1, position), (4 * np.pi, 0.04), 1e-8)


@pytest.mark.exhaustive
def test_stop_where_f_switches_in_time():
    def end(at, closed):
        def f(t, y, _):
            return jnp.where(jnp.where(closed, t <= at, t < at), 1.0, 0.0)

        return relaxad.solve(f, 0.0, t1=2.0, event=Event(lambda t, y, _: at - t), **ADAPTIVE).y1

    run = both_modes(end)
    for at, closed in ((0.98, True), (0.98, False), (1e-3, False)):
        assert_close(run(at, closed), (at, 1, 1))


@pytest.mark.exhaustive
def test_ignored_switches_are_still_held_where_an_event_marks_them():
    run = both_modes(lambda x: valve(x, 0.25, True, dt=0.01, switches="ignore").y1)
    value, slope = jax.value_and_grad(true_valve)(2.0, 0.25)
    assert_close(run(2.0), (value, slope, slope), 2e-8)


def test_event_at_a_switch_takes_one_step_for_both():
    sol = valve(2.0, 0.25, True, dt=0.01)
    assert (sol.num_events, sol.num_steps) == (1, 70 + 131)


# Jumps


@pytest.mark.parametrize("options", [exhaustive({"dt": 7.0}), exhaustive(ADAPTIVE)], ids=str)
def test_condition_that_crosses_at_a_jump_takes_its_time(options):
    def outputs(x, closed):
        def current(t):
            return x[0] * jnp.where(jnp.where(closed, t <= x[1], t < x[1]), 1, 5)

        cutoff = Event(lambda t, z, _: z - 0.1 * current(t) - 0.2, -1, lambda t, z, _: 2 * z)
        given = {"t1": 101.0, "jump_ts": [x[1]], "event": cutoff, "saveat": [x[1]]} | options
        sol = relaxad.solve(lambda t, z, _: -current(t) / 3600, 0.5, **given)
        return sol.event_ts[0] + sol.ys[0]

    run, x = both_modes(outputs), np.array([1.0, 100])
    slopes = [-2 * 100 / 3600, 1 - 2 / 3600]
    for closed in (True, False):
        assert_close(run(x, closed), (101 - 2 * 100 / 3600, slopes, slopes))


# Values that are not finite


@pytest.mark.parametrize("options", [{"dt": 0.3}, exhaustive(ADAPTIVE)], ids=["fixed", "adaptive"])
def test_nan_past_the_event_shortens_the_step(options):
    """It begins a little past the event, right at it, or too early. `f` or the condition has it."""

    def end(level, in_f, in_condition):
        def ends_at(y, edge):
            return jnp.where(y < edge, jnp.nan, 0)

        stop = Event(lambda t, y, _: y - level + ends_at(y, in_condition))
        given = {"t1": 9.0, "event": stop, "throw": False} | options
        sol = relaxad.solve(lambda t, y, _: -1 - y + ends_at(y, in_f), 3.0, **given)
        return sol.t1, sol.result

    run = jax.jit(jax.value_and_grad(end, has_aux=True))
    for edges in ((0.499, -1), (-1, 0.499), (0.5 - 1e-9, -1), (0.5, -1), (-1, 0.5)):
        (time, result), slope = run(0.5, *map(float, edges))
        assert result == RESULTS.successful
        assert_close(
            (time, slope), (np.log(4 / 1.5), -1 / 1.5), 1e-8 if "rtol" in options else 1e-4
        )
    causes = {(0.6, -1.0): RESULTS.nonfinite_state, (-1.0, 0.6): RESULTS.nonfinite_condition}
    for edges, cause in causes.items():  # Adaptive steps creep up to a NaN, as without an event.
        assert run(0.5, *edges)[0][1] == (RESULTS.max_steps_reached if "rtol" in options else cause)


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [{"dt": 0.05}, ADAPTIVE], ids=["fixed", "adaptive"])
def test_tank_drains_to_the_end_of_its_root(options):
    empty = Event(lambda t, y, _: y)
    sol = relaxad.solve(lambda t, y, _: -jnp.sqrt(y), 1.1, t1=9.0, event=empty, **options)
    assert_close(sol.t1, 2 * np.sqrt(1.1), 1e-4 if "rtol" in options else 1e-2)


# Dips


@pytest.mark.parametrize("method", ["BS5", exhaustive("Verner8")])
def test_flight_does_not_pass_through_a_disc(method):
    """From any distance, off centre, at a growing speed, and with a second disc behind."""

    def arrival(start, offset, pull):
        def distance(t, y, _):
            return jnp.hypot(jnp.minimum(abs(y[0]), abs(y[0] - 7)), offset) - 1

        given = ADAPTIVE | {"method": method, "t1": 1e5, "event": Event(distance)}
        return relaxad.solve(lambda t, y, _: [y[1], pull], [-start, 1], **given).t1

    grid = np.meshgrid(np.geomspace(2, 1e4, 36), [0, 0.5, 0.99, 1.01], [0, 1e-3, 1])
    start, offset, pull = map(np.ravel, grid)
    length = start - np.sqrt(np.maximum(1 - offset**2, 0))
    wanted = np.where(offset < 1, 2 * length / (1 + np.sqrt(1 + 2 * pull * length)), 1e5)
    np.testing.assert_allclose(jax.vmap(arrival)(start, offset, pull), wanted, 1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize("direction", [0, 1])
def test_dips_of_a_cosine(direction):
    def count(depth, t1):
        mark = Event(lambda t, y, _: jnp.cos(t) + depth, direction, passing)
        return relaxad.solve(lambda *_: 1.0, 0.0, t1=t1, event=mark, **ADAPTIVE).num_events

    depths = np.array([0.5, 0.9, 0.99, 0.9999, 1.0001])
    for t1 in (-62.0, 62.0):
        found = jax.vmap(count, (0, None))(depths, t1)
        assert found.tolist() == [20 // (1 + direction)] * 4 + [0]


@pytest.mark.parametrize("method", ["RK4", exhaustive("Euler"), exhaustive("Gauss4")])
def test_fixed_steps_find_a_dip_and_are_unchanged_by_a_near_miss(method):
    def flight(start, offset):
        disc = Event(lambda t, y, _: jnp.hypot(y, offset) - 0.1)
        given = {"t1": 3.0, "dt": 0.5, "method": EULER if method == "Euler" else method}
        sol = relaxad.solve(lambda t, y, _: 1.0, -start, event=disc, **given)
        return sol.t1, sol.num_steps

    grid = np.meshgrid(np.linspace(0.11, 2, 23), [0, 0.05, 0.0999, 0.1001, 0.3])
    start, offset = map(np.ravel, grid)
    times, steps = jax.vmap(flight)(start, offset)
    hits = offset < 0.1
    np.testing.assert_allclose(times[hits], start[hits] - np.sqrt(0.01 - offset[hits] ** 2), 1e-9)
    assert (times[~hits] == 3).all() and (steps[~hits] == 6).all()


@pytest.mark.exhaustive
def test_fixed_steps_are_unchanged_by_dips_of_their_cubic_alone():
    """The level stays above zero, but starts to rise in the midst of a step, time and again."""

    def solve(**options):
        def f(t, y, _):
            return [jnp.maximum(jnp.sin(np.pi * t - 2.2), 0) - 9 * y[0], 1]

        return relaxad.solve(f, [1e-9, 0], t1=900.0, dt=0.25, **options)

    watched, plain = solve(event=Event(lambda t, y, _: y[0] + 1e-9)), solve()
    assert (watched.num_events, watched.num_steps) == (0, plain.num_steps)
    assert_close(watched.y1, plain.y1)


@pytest.mark.exhaustive
@pytest.mark.parametrize("direction", [0, 1])
def test_fixed_steps_find_several_zeros_in_each(direction):
    mark = Event(lambda t, y, _: jnp.cos(20 * t) + 0.9, direction, passing)
    sol = relaxad.solve(lambda *_: 1.0, 0.0, t1=np.pi, dt=0.4, event=mark)
    assert sol.num_events == 20 // (1 + direction)
