"""Events: their times and states against closed forms, and each way in which they can go wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, energy, exhaustive, swing
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ellipk

import relaxad
from relaxad import RESULTS, Event

pytestmark = pytest.mark.optimized
ADAPTIVE = {"method": "BS5", "dt": None, "rtol": 1e-9, "atol": 1e-11}
GRAVITY = 9.81


def fall(t, y, args):
    return jnp.stack([y[1], -GRAVITY + 0 * y[1]])


def impacts(height, restitution, count):
    flights = 2 * restitution ** np.arange(1, count)
    return np.sqrt(2 * height / GRAVITY) * np.cumsum([1, *flights])


@functools.partial(jax.jit, static_argnames=("method", "rtol", "atol", "direction"))
def bounce(height, restitution, t1, floor=0.0, dt=0.1, direction=0, **options):
    event = Event(
        lambda t, y, _: y[0] - floor, direction, lambda t, y, _: [y[0], -restitution * y[1]]
    )
    given = {"event": event, "max_steps": 1000, "throw": False} | options
    return relaxad.solve(fall, [floor + height, 0], t1=t1, dt=dt, **given)


@settings(max_examples=60)
@given(
    height=st.floats(1e-3, 10),
    restitution=st.floats(0.05, 0.95),
    floor=st.sampled_from([0.0, 1.0, -30.0]),
    dt=st.floats(0.05, 5),
    count=st.integers(1, 4),
)
def test_every_bounce_is_found_however_short(height, restitution, floor, dt, count):
    times = impacts(height, restitution, count + 1)
    sol = bounce(height, restitution, times[-2:].mean(), floor, dt)
    assert sol.success and sol.num_events == count
    assert_close(sol.event_ts[:count], times[:count], 1e-9 if floor else 1e-14)
    assert np.abs(sol.event_ys[:count, 0] - floor).max() <= 1e-14 * (height + abs(floor))
    assert (sol.event_ys[:count, 1] < 0).all()
    assert (sol.event_ts[count:] == sol.t1).all() and (sol.event_ys[count:] == sol.y1).all()
    assert sol.event_indices.tolist() == [0] * count + [-1] * (256 - count)


@pytest.mark.parametrize(
    "options", [{}, exhaustive(ADAPTIVE), exhaustive({"direction": -1})], ids=str
)
@pytest.mark.parametrize("floor", [0.0, 1.0, -30.0])
@pytest.mark.parametrize("restitution", [1e-9, 0.01, 0.5, 0.8, 0.95])
def test_ball_that_comes_to_rest_fails_and_does_not_fall_through(restitution, floor, options):
    sol = bounce(1.0, restitution, 30.0, floor, **{"dt": 0.1} | options)
    assert sol.result == (RESULTS.too_many_events if restitution > 0.9 else RESULTS.events_pile_up)
    assert sol.y1[0] >= floor - 1e-13 and "comes to rest" in RESULTS[sol.result]
    assert_close(sol.t1, impacts(1.0, restitution, 2000)[-1], 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [{"dt": 0.1}, ADAPTIVE], ids=["fixed", "adaptive"])
def test_advice_for_a_ball_that_comes_to_rest_works(options):
    def land(t, y, restitution):
        rests = -restitution * y[1] < 1e-3
        return [0, jnp.where(rests, 0, -restitution * y[1]), rests]

    def end(restitution):
        given = options | {"t1": 30.0, "args": restitution, "event": Event(height, -1, land)}
        sol = relaxad.solve(
            lambda t, y, _: (1 - y[2]) * jnp.append(fall(t, y, _), 0), [1, 0, 0], **given
        )
        return sol.y1, sol.event_ts[sol.num_events - 1]

    restitutions = np.array([0.0, 0.3, 0.8, 0.95])
    states, times = jax.vmap(end)(restitutions)
    assert (states == np.array([0, 0, 1])).all() and "flag" in RESULTS[RESULTS.events_pile_up]
    assert_close(times, [impacts(1.0, x, 2000)[-1] for x in restitutions], 3e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        exhaustive({"relaxation": "projection"}),
        exhaustive(ADAPTIVE),
        exhaustive({"method": "Gauss4"}),
        exhaustive({"t1": -20.0}),
    ],
    ids=str,
)
def test_period_of_a_pendulum(options):
    """It starts at a zero of the condition, which does not fire."""
    given, sign = {"t1": 20.0, "dt": 0.02} | options, np.sign(options.get("t1", 1))
    turning = Event(lambda t, y, gravity: y[0], direction=-int(sign))
    sol = swing([0.0, 2.0], 1.3, event=turning, **given)
    assert sol.success and sol.num_events == 1 and sol.event_ts.tolist() == [sol.t1]
    assert_close(sol.t1, sign * 4 * ellipk(np.sin(1.0) ** 2) / np.sqrt(1.3), 2e-8)
    assert abs(sol.y1[0]) < 1e-15
    assert_close(energy(sol.y1, 1.3), energy([0.0, 2.0], 1.3), 1e-13)
    if "rtol" not in options:  # The event lies on the scheme's own solution.
        assert_close(swing([0.0, 2.0], 1.3, **given | {"t1": sol.t1}).y1, sol.y1, 1e-14)


@pytest.mark.parametrize("method", ["Tsit5", exhaustive("ESDIRK4")])
def test_stop_at_a_steady_state(method):
    def f(t, y, args):
        return 0.7 * (2 - y)

    steady = Event(lambda t, y, args: jnp.abs(f(t, y, args)) - 1e-4)
    given = ADAPTIVE | {"method": method, "rtol": 1e-12, "atol": 1e-12}
    sol = relaxad.solve(f, 0.0, t1=1e9, event=steady, saveat=[1.0, 50.0], **given)
    assert_close(sol.t1, np.log(1.4e4) / 0.7, 1e-8)
    assert sol.ts.tolist() == [1.0, sol.t1] and sol.ys[1] == sol.y1


def dosed(t, times, dose=1.0, rate=0.4):
    return dose * sum(np.where(t >= at, np.exp(-rate * (t - at)), 0) for at in times)


@pytest.mark.parametrize("options", [{"dt": 0.01}, exhaustive(ADAPTIVE)], ids=["fixed", "adaptive"])
@pytest.mark.parametrize("jumps", [False, exhaustive(True)])
def test_doses_at_given_times(options, jumps):
    """On the grid, twice at once, within one step, at the start and at the end."""
    times, saves = [0.0, 1.0, 1.0, 2.503, 2.501, 4.0], np.array([0.5, 1.0, 2.502, 3.0, 4.0])
    doses = [Event(lambda t, y, _, at=at: t - at, 1, lambda t, y, _: y + 1) for at in times]
    given = options | {"event": doses, "saveat": saves, "jump_ts": times if jumps else None}
    sol = relaxad.solve(lambda t, y, _: -0.4 * y, 0.0, t1=4.0, max_events=5, **given)
    assert sol.event_indices.tolist() == [1, 2, 4, 3, 5]
    assert sol.event_ts.tolist() == sorted(times[1:])
    assert_close((sol.ys, sol.y1), (dosed(saves, times[1:]), dosed(4.0, times[1:])), 1e-9)


@pytest.mark.parametrize("method", ["Tsit5", exhaustive("Verner8")])
def test_steps_at_rest_do_not_outgrow_a_periodic_condition(method):
    @jax.jit
    def solve(period, phase):
        tick = Event(
            lambda t, y, _: jnp.sin(2 * np.pi * t / period - phase), 1, lambda t, y, _: y + 1
        )
        given = ADAPTIVE | {"method": method, "rtol": 1e-3, "event": tick}
        return relaxad.solve(lambda t, y, _: 0 * y, 0.0, t1=50.0, **given)

    for period, phase in np.random.default_rng(0).uniform([0.3, 0], [9, 6], (40, 2)):
        times, sol = np.arange(phase * period / (2 * np.pi), 50, period), solve(period, phase)
        assert sol.y1 == len(times)
        assert_close(sol.event_ts[: len(times)], times, 1e-14)


@pytest.mark.parametrize("dtype", [np.float64, exhaustive(np.float32)])
def test_event_at_a_given_time_is_exactly_there(dtype):
    """So a save or an evaluation at that time is always after the action."""

    def miss(time, dt):
        given = {"t1": 9.0, "dt": dt, "max_steps": 200, "event": Event(lambda t, y, _: t - time)}
        return swing(np.ones(2, dtype), **given).t1 - time

    cases = np.random.default_rng(0).uniform([0, 0.05], [[1e-2, 0.6], [9, 0.6]] * 250)
    assert not jax.jit(jax.vmap(miss))(*cases.T).any()


def test_earlier_event_wins_and_an_action_is_no_crossing():
    events = [
        Event(lambda t, y, _: y - 0.7),
        Event(lambda t, y, _: y - 0.4),
        Event(lambda t, y, _: y - 0.3, action=lambda t, y, _: y + 0.2),
    ]
    sol = relaxad.solve(lambda t, y, _: 1.0, 0.0, t1=5.0, dt=2.0, event=events, saveat="steps")
    assert sol.event_indices[:3].tolist() == [2, 0, -1] and sol.num_steps == 2
    assert_close((sol.event_ts[:2], sol.event_ys[:2]), ([0.3, 0.5], [0.3, 0.7]))
    assert_close((sol.ts[:4], sol.ys[:4]), ([0, 0.3, 0.5, 0.5], [0, 0.5, 0.7, 0.7]))


@pytest.mark.exhaustive
def test_events_that_tie_or_nearly_tie_all_fire():
    def ball(i):
        return Event(lambda t, y, _: y[0, i] - 1, 0, lambda t, y, _: y.at[1, i].multiply(-0.6))

    @jax.jit
    def solve(gap):
        y0 = jnp.array([[2, 2 + gap], [0, 0]])
        return relaxad.solve(fall, y0, t1=1.79, dt=0.3, event=[ball(0), ball(1)])

    count = (impacts(1.0, 0.6, 50) < 1.79).sum()
    for gap in [0.0, *(sign * 4.5e-16 * 2.0**k for k in range(12) for sign in (-1, 1))]:
        sol = solve(gap)
        assert sol.num_events == 2 * count and (sol.y1[0] > 1).all()


@pytest.mark.exhaustive
def test_opposite_event_on_the_same_surface_does_not_fire_at_a_bounce():
    events = [
        Event(lambda t, y, _: y[0] - 0.1, -1, lambda t, y, _: [y[0], -0.9 * y[1]]),
        Event(lambda t, y, _: y[0] - 0.1, 1),
    ]
    sol = relaxad.solve(fall, [1.1, 0], t1=6.0, dt=0.1, event=events)
    assert sol.t1 == 6 and sol.num_events == (impacts(1.0, 0.9, 50) < 6).sum()


@pytest.mark.exhaustive
@pytest.mark.parametrize("y0", [[0, 0], [0, -1], [0, 1e-17], [1e-18, -1], [-1e-18, 3]], ids=str)
def test_zero_at_the_start_does_not_fire(y0):
    sol = relaxad.solve(fall, y0, t1=1.0, dt=1.0, event=Event(lambda t, y, _: y[0]))
    assert_close(sol.t1, 6 / GRAVITY if y0[1] == 3 else 1.0)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "condition",
    [
        lambda y: jnp.maximum(0.3 - y, 0),
        lambda y: jnp.where(y < 0.3, -1.0, 1.0),
        lambda y: (y - 0.3) ** 3,
        lambda y: jnp.cbrt(y - 0.3),
        lambda y: jnp.expm1(300 * (y - 0.3)),
        lambda y: 1e-200 * (y - 0.3),
    ],
)
def test_awkward_conditions_are_found_to_roundoff(condition):
    event = Event(lambda t, y, _: condition(y))
    assert_close(relaxad.solve(lambda t, y, _: 1.0, 0.0, t1=1, dt=1, event=event).t1, 0.3, 1e-14)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "entropy", [energy, [energy], relaxad.Conserved(energy)], ids=["rrk", "list", "declared"]
)
def test_laws_start_afresh_after_an_action(entropy):
    kick = Event(lambda t, y, _: y[1], 0, lambda t, y, _: [0.8 * y[0], y[1]])
    sol = swing([0.0, 1.0], t1=12.0, dt=0.3, entropy=entropy, event=kick, saveat="steps")
    passed = (sol.event_ts[: sol.num_events] <= sol.ts[:, None]).sum(axis=1)
    assert sol.num_events == 4 and (sol.ys[sol.num_steps] == sol.y1).all()
    assert_close(energy(sol.ys.T, 1.0) + 1, (1 - np.cos(1.0)) * 0.64**passed, 1e-13)


@pytest.mark.exhaustive
@pytest.mark.parametrize("x64", [True, False])
def test_float32_pytree_with_complex_leaves(x64):
    with jax.enable_x64(x64):
        y0 = {"z": np.complex64(1), "turns": np.float32(0)}
        lap = Event(lambda t, y, _: y["z"].imag, 1, lambda t, y, _: y | {"turns": y["turns"] + 1})
        given = {"t1": 200.0, "dt": 0.05, "event": lap, "entropy": lambda y, _: abs(y["z"]) ** 2}
        sol = relaxad.solve(lambda t, y, _: {"z": 1j * y["z"], "turns": 0.0}, y0, **given)
    assert sol.y1["turns"] == 31 and sol.event_ys["z"].dtype == np.complex64
    assert_close(sol.event_ts[:31], 2 * np.pi * np.arange(1, 32), 1e-5)


@pytest.mark.parametrize(
    ("event", "result"),
    [
        (Event(lambda t, y, _: jnp.sqrt(y[0]) + 1), "nonfinite_condition"),
        exhaustive(Event(lambda t, y, _: 1 / y[1]), "nonfinite_condition"),
        exhaustive(Event(lambda t, y, _: y[0], 0, lambda t, y, _: y / 0), "nonfinite_action"),
        exhaustive(Event(lambda t, y, _: jnp.sin(9 * t), 0, lambda t, y, _: y), "too_many_events"),
    ],
)
def test_failures_keep_the_last_good_state(event, result):
    given = {"t1": 2.0, "dt": 0.1, "event": event, "max_events": 2}
    sol = relaxad.solve(fall, [1, 0], throw=False, **given)
    assert sol.result == getattr(RESULTS, result)
    assert_close(sol.y1, [1 - GRAVITY * sol.t1**2 / 2, -GRAVITY * sol.t1])


def height(t, y, args):
    return y[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": Event(lambda t, y, _: y)}, "real scalar.*shape.*one `Event` for each"),
        ({"event": Event(lambda t, y, _: y[0] > 0)}, "bool.*changes sign"),
        ({"event": Event(lambda t, y, _: None)}, "real scalar.*NoneType"),
        ({"event": Event(lambda y, _: y[0])}, r"condition\(t, y, args\)"),
        (
            {"event": Event(height, 0, lambda t, y, _: y[:1])},
            "`action` must have the shape of `y0`",
        ),
        ({"event": Event(height, 0, lambda t, y, _: {"y": y})}, "`action` must have the structure"),
        ({"event": height}, r"relaxad.Event\(condition\)"),
        ({"event": Event(height), "max_events": 0}, "`max_events` must be a whole number"),
        ({"event": Event(height), "max_events": 10**9}, "smaller `max_events`"),
        ({"max_events": 3}, "there is no `event`"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        swing(**options)


@pytest.mark.parametrize("direction", [2, True, "up", None])
def test_bad_direction_is_refused(direction):
    with pytest.raises(ValueError, match="Valid values are 1"):
        Event(height, direction)


def test_linear_systems_refuse_events():
    with pytest.raises(ValueError, match="Remove `event`"):
        relaxad.solve_tangent(fall, [1, 0], np.ones((9, 2)), t1=1, dt=0.2, event=Event(height))
