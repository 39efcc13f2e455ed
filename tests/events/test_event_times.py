"""Events at listed times, eager events, and the order of those that tie."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, central_differences, driven, driven_energy, exhaustive, swing
from hypothesis import given, settings
from hypothesis import strategies as st

import relaxad
from relaxad import RESULTS, Event

ADAPTIVE = {"method": "BS5", "dt": None, "rtol": 1e-9, "atol": 1e-11}
STEPS = [{"dt": 0.01}, exhaustive(ADAPTIVE)]
RATE, END = 0.4, 4.0


def decay(t, y, args):
    return -RATE * y


def dosed(times, amounts, saveat, **options):
    doses = Event.at(times, lambda t, y, amounts, index: y + amounts[index])
    given = {"t1": END, "args": amounts, "saveat": saveat, "event": doses} | options
    return relaxad.solve(decay, 0.0, **given)


def level(t, times, amounts):
    """After any dose at `t`."""
    taken = (times >= 0) & (times < END) & (times <= t)
    return jnp.sum(taken * amounts * jnp.exp(-RATE * jnp.where(taken, t - times, 0)))


@functools.cache
def levels_and_slopes(adaptive):
    def total(times, amounts, saveat):
        sol = dosed(times, amounts, saveat, **ADAPTIVE if adaptive else {"dt": 0.01})
        return sol.y1, sol

    return jax.jit(jax.grad(total, (0, 1), has_aux=True))


MOMENTS = st.sampled_from([0.0, 1.0, 2.5, END]) | st.floats(0.001, END)


@pytest.mark.parametrize("adaptive", [False, exhaustive(True)])
@settings(max_examples=40)
@given(
    times=st.lists(MOMENTS | st.sampled_from([-1.0, 9.0, np.inf]), min_size=5, max_size=5),
    saveat=st.lists(MOMENTS | st.just(np.inf), min_size=3, max_size=3),
)
def test_doses_in_any_order(times, saveat, adaptive):
    """At the start, at the end, outside, twice at once, and on a save."""
    times, amounts, saveat = np.array(times), np.arange(1.0, 6), np.sort(saveat)
    slopes, sol = levels_and_slopes(adaptive)(times, amounts, saveat)
    order = [i for i in np.argsort(times, kind="stable") if 0 <= times[i] < END]
    troughs = [level(times[i], times[order[:k]], amounts[order[:k]]) for k, i in enumerate(order)]
    assert sol.event_ts.tolist() == [*times[order], *[END] * (5 - len(order))]
    assert sol.num_events == len(order) and sol.ts.tolist() == np.minimum(saveat, END).tolist()
    wanted = [level(t, times, amounts) for t in (*sol.ts, END)]
    assert_close((sol.ys, sol.y1, sol.event_ys[: len(order)]), (wanted, troughs), 1e-8)
    assert_close(slopes, jax.grad(level, (1, 2))(END, times, amounts), 1e-8)


def test_each_time_costs_one_step():
    kicks = Event.at([0.55, 0.0, 1.25], lambda t, y, _, index: y * jnp.array([0.5, 1]))
    sol = swing(t1=2.0, dt=0.3, relaxation="idt", event=kicks, saveat="steps")
    wanted = [0, 0, 0.3, 0.55, 0.85, 1.15, 1.25, 1.55, 1.85, 2]
    assert_close(sol.ts[: sol.num_steps + 1], wanted)


X = np.array([1.2, 0.8, 0.15, 0.4, 0.9, 0.2, 0.6, 1.5, 0.7])


def kicked(x, **options):
    """`f` jumps at a kick, a save lies on one, and a condition fires between them."""

    def f(t, y, p):
        return driven(t, y, p) * jnp.where(t < x[7], 1, 0.5)

    kicks = Event.at([x[7], x[5], x[6], x[6]], lambda t, y, p, i: y + x[8] * jnp.sin(t * y + i) / 4)
    turn = Event(lambda t, y, p: y[0] + p[0], action=lambda t, y, p: [y[0], 1.1 * y[1]])
    given = {"entropy": driven_energy, "t0": x[5], "dt": 0.23, "t1": 2.0, "max_steps": 400}
    given |= {"event": [turn, kicks], "max_events": 8, "saveat": jnp.stack([x[6], 1.7, np.inf])}
    sol = relaxad.solve(f, x[:2], args=x[2:5], **given | options)
    between = sol.evaluate(jnp.stack([x[5], x[6], 1.0])) if options.get("dense") else 0.0
    outputs = sol.y1, sol.event_ts, sol.event_ys, sol.ts, sol.ys, between
    return jnp.concatenate([jnp.ravel(output) for output in outputs])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [{"checkpoints": 3, "method": "RK3"}, {"relaxation": "none", "dense": True, "method": "RK2"}],
    ids=lambda options: "-".join(options),
)
def test_both_modes_match_differences_of_the_scheme(options):
    outputs = functools.partial(kicked, **options)
    forward, reverse = jax.jit(lambda x: (jax.jacfwd(outputs)(x), jax.jacrev(outputs)(x)))(X)
    assert_close(forward, central_differences(jax.jit(outputs), X, 1e-5), 1e-8)
    assert_close(reverse, forward, 1e-12)


@pytest.mark.exhaustive
def test_members_have_their_own_records_and_second_derivatives():
    times = np.array([[0, 2, np.inf], [3, 1, 0.5], [np.inf] * 3, [1, 2, 3], [0.2, 9, 0.1]])
    saveat = np.array([[1.5, 2.5], [3.5, np.inf], [np.inf] * 2, [0.5, END], [0.3, 0.4]])
    amounts = np.array([1.0, 2, 3])

    def found(times, saveat):
        return jnp.sum(dosed(times, amounts, saveat, dt=0.002).ys ** 2)

    def wanted(times, saveat):
        return sum(level(jnp.minimum(t, END), times, amounts) ** 2 for t in saveat)

    found, wanted = (jax.jit(jax.vmap(jax.hessian(x)))(times, saveat) for x in (found, wanted))
    assert_close(found, wanted, 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("saveat", [[4.0, 0.5, np.inf, -np.inf], "steps"], ids=str)
def test_backward_from_rest_with_finer_steps_until_a_final_time(saveat):
    def states(kick):
        events = [
            Event.at([1.0, 0.5]),
            Event.at([9.0, 1.0], lambda t, y, _, index: y + kick * jnp.array([0, 1 + index])),
        ]
        given = ADAPTIVE | {"t0": 9.0, "t1": 0.0, "event": events, "max_steps": 900}
        sol = relaxad.solve(lambda t, y, _: [y[1], -4 * y[0]], [0, 0], saveat=saveat, **given)
        return sol.ys[:30, 1], sol

    slopes, sol = jax.jit(jax.jacfwd(states, has_aux=True))(0.0)
    assert sol.t1 == 1 and sol.event_indices.tolist() == [1, 0, 1, -1]
    wanted = np.cos(2 * (sol.ts[:30] - 9)) + 2 * (sol.ts[:30] == 1)
    if saveat == "steps":  # The rows before each kick share its time.
        wanted -= np.arange(30) == 0
        wanted -= 2 * (np.arange(30) == np.argmax(sol.ts == 1))
    assert_close(slopes, wanted, 1e-7)


def test_chained_solves_fire_each_time_once():
    doses = Event.at([0, 1, 2], lambda t, y, _, index: y + 1)
    first = relaxad.solve(decay, 0.0, t1=1.0, dt=0.02, event=doses)
    second = relaxad.solve(decay, first.y1, t0=1.0, t1=2.0, dt=0.02, event=doses)
    assert_close(second.y1, np.exp(-RATE) + np.exp(-2 * RATE), 1e-9)


# Ties


@pytest.mark.parametrize(
    "kinds", ["clock time", exhaustive("clock listed"), exhaustive("listed clock time")]
)
def test_ties_fire_in_the_order_of_the_list(kinds):
    """A clock in the state is off by the roundoff of its steps, to either side."""

    def event(digit, kind, at):
        def action(t, y, *_):
            return y.at[1].set(10 * y[1] + digit)

        if kind == "listed":
            return Event.at([at], action)
        return Event(lambda t, y, _: (y[0] if kind == "clock" else t) - at, action=action)

    @jax.jit
    def digits(dt, gap):
        events = [event(i + 1, x, 5 + gap * (i == 0)) for i, x in enumerate(kinds.split())]
        given = {"t1": 6.0, "dt": dt, "max_steps": 9000, "event": events, "saveat": [5.5]}
        return relaxad.solve(lambda t, y, _: [1, 0], [0, 0], **given).ys[0, 1]

    in_order, first_last = (123, 231) if len(kinds.split()) == 3 else (12, 21)
    for dt in (0.1, 0.07, 0.13, 0.01, 0.001, 0.0037, 1 / 3, 5.0):
        assert (digits(dt, 0.0), digits(dt, 1e-10)) == (in_order, first_last)


@pytest.mark.exhaustive
def test_ties_beside_a_final_event_and_after_a_reset():
    def solve(level):
        def reaches(action=None):
            return Event(lambda t, y, _: y[0] - level, action=action)

        events = [reaches(lambda t, y, _: 0 * y), reaches(), reaches(lambda t, y, _: y + t)]
        return relaxad.solve(lambda t, y, _: [2], [0], t1=5.0, dt=0.1, event=events, dense=True)

    (sol, dot) = jax.jit(lambda x: jax.jvp(solve, (x,), (1.0,)))(3.0)
    assert sol.event_indices[:4].tolist() == [0, 1, 2, -1]
    assert_close((sol.t1, sol.y1, sol.evaluate(sol.t1), dot.y1), (1.5, 1.5, 1.5, 0.5))


@pytest.mark.exhaustive
@pytest.mark.parametrize(("max_events", "wanted"), [(None, [0]), (2, [0, 1])])
def test_final_events_that_tie_are_recorded_as_far_as_there_is_room(max_events, wanted):
    events = [Event(lambda t, y, _: t - 0.7), Event(lambda t, y, _: y - 0.7)]
    sol = relaxad.solve(lambda *_: 1.0, 0.0, t1=5, dt=0.1, event=events, max_events=max_events)
    assert sol.event_indices.tolist() == wanted and sol.num_events == len(wanted)


# Eager events


@pytest.mark.parametrize("options", STEPS, ids=["fixed", "adaptive"])
def test_twin_neurons_both_spike(options):
    spike = Event(lambda t, y, _: y.max() - 0.5, 1, lambda t, y, _: y.at[y.argmax()].set(0), True)
    sol = relaxad.solve(lambda t, y, _: 1 - y, [0.0, 0.0], t1=3.0, event=spike, **options)
    assert_close(sol.event_ts[: sol.num_events], np.repeat(np.log(2) * np.arange(1, 5), 2), 1e-8)


@pytest.mark.exhaustive
def test_event_that_another_trips_has_the_time_of_its_cause():
    def outputs(x):
        events = [
            Event(lambda t, y, _: y[1] - 1, 1, lambda t, y, _: y - jnp.array([0, 1]), eager=True),
            Event(lambda t, y, _: y[0] - x[0], 1, lambda t, y, _: y + jnp.array([0, 2.5])),
            Event.at([x[1]], lambda t, y, _, index: y + jnp.array([0, 1])),
        ]
        sol = relaxad.solve(lambda t, y, _: [2, 0], [0, 1.25], t1=3.0, dt=0.4, event=events)
        return sol.event_ts[:6], sol

    slopes, sol = jax.jit(jax.jacrev(outputs, has_aux=True))(np.array([1.0, 2]))
    assert sol.event_indices[:7].tolist() == [0, 1, 0, 0, 2, 0, -1] and sol.y1[1] == 0.75
    assert_close(slopes, [[0, 0], *[[0.5, 0]] * 3, *[[0, 1]] * 2])


@pytest.mark.exhaustive
def test_start_at_a_steady_state_ends_there_unless_a_dose_comes_first():
    def solve(y0, time):
        steady = Event(lambda t, y, _: jnp.linalg.norm(y - 4) - 1e-6, -1, eager=True)
        events = [Event.at([time], lambda t, y, _, index: y + 1), steady]
        sol = relaxad.solve(lambda t, y, _: 4 - y, y0, t1=1e6, event=events, **ADAPTIVE)
        return sol.y1[0], sol.t1

    run = jax.jit(jax.value_and_grad(solve, has_aux=True))
    assert_close(run(np.array([4.0]), 1.0), (4, 0, 1))
    assert_close(run(np.array([4.0]), 0.0)[0][1], np.log(1e6), 1e-3)


@pytest.mark.exhaustive
def test_cascade_without_end_fails():
    endless = Event(lambda t, y, _: y - 1, 1, lambda t, y, _: 2 * y, eager=True)
    sol = relaxad.solve(lambda *_: 1.0, 0.0, t1=3.0, dt=0.3, event=endless, throw=False)
    assert sol.result == RESULTS.too_many_events and "`eager`" in RESULTS[sol.result]
    assert_close(sol.t1, 1)


def keep(t, y, args, index):
    return y


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"event": Event.at([1, np.nan], keep)}, "NaN. To pad them, use `inf`"),
        (lambda: {"event": Event.at([[1.0]], keep)}, "one-dimensional"),
        (lambda: {"event": Event.at("noon", keep)}, "`times` must be"),
        (lambda: {"event": Event.at([1], lambda t, y, _: y)}, r"action\(t, y, args, index\)"),
        (lambda: {"event": Event(keep, eager=True)}, "needs a `direction`"),
        (lambda: {"event": Event(keep, 1, eager=1)}, "Unknown `eager`"),
        (lambda: {"saveat": [np.inf, 1.0]}, "pad the end with `inf`"),
        (lambda: {"saveat": [1.0, -np.inf]}, "pad the end with `inf`"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        swing(**options())
