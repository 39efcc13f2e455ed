"""Derivatives through events: exact for the scheme, and near those of the differential equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, central_differences, driven, driven_energy, exhaustive, swing
from jax.experimental import checkify

import relaxad
from relaxad import Event

X = np.array([1.2, 0.8, 0.15, 0.4, 0.9, 0.1, 0.7, 0.2, 0.3, 3.0])


def kicked(x, **options):
    """Everything depends on time, state and parameters, and the second event ends the solve."""
    kick = Event(
        lambda t, y, p: y[1] + 0.1 * y[0] ** 2 - x[5] * jnp.cos(t),
        action=lambda t, y, p: jnp.stack([-x[6] * y[0] + 0.1 * t * p[1] * y[1], y[1]]),
    )
    stop = Event(lambda t, y, p: t + 0.1 * y[0] - 1.6 * x[9])
    given = {"entropy": driven_energy, "t0": x[7], "dt": x[8], "t1": 9.0, "max_steps": 60}
    given |= {"event": [kick, stop], "max_events": 6, "saveat": jnp.stack([1.0, x[9], 8.0])}
    sol = relaxad.solve(driven, x[:2], args=x[2:5], **given | options)
    outputs = sol.y1, sol.t1, sol.event_ts, sol.event_ys, sol.ts, sol.ys, sol.gammas
    return jnp.concatenate([jnp.ravel(output) for output in outputs])


@pytest.mark.parametrize(
    "options",
    [
        {},
        exhaustive({"relaxation": "projection", "checkpoints": 3}),
        exhaustive({"relaxation": "none", "saveat": "steps", "jump_ts": [2.1]}),
        exhaustive({"method": "DIRK3", "relaxation": "idt"}),
        exhaustive({"saveat": "steps", "save_fn": lambda t, y, p: t * p[0] * y[0] ** 2}),
    ],
    ids=lambda options: "-".join(options),
)
def test_both_modes_match_differences_of_the_scheme(options):
    def outputs(x):
        return kicked(x, **options)

    wanted = central_differences(jax.jit(outputs), X, 1e-5)
    forward, reverse = jax.jit(lambda x: (jax.jacfwd(outputs)(x), jax.jacrev(outputs)(x)))(X)
    assert_close(forward, wanted, 1e-8)
    assert_close(reverse, forward, 1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("outer", "inner", "options"),
    [
        (jax.jacfwd, jax.grad, {"checkpoints": 4, "method": "RK3"}),
        (jax.jacfwd, jax.jacfwd, {"relaxation": "projection", "method": "RK2"}),
        (jax.jacrev, jax.grad, {"relaxation": "none", "save_fn": lambda t, y, p: t * p[0] * y**2}),
    ],
    ids=["forward over reverse", "forward twice", "reverse twice"],
)
def test_second_derivatives(outer, inner, options):
    gradient = jax.jit(inner(lambda x: jnp.sum(jnp.sin(kicked(x, **options)))))
    assert_close(jax.jit(outer(gradient))(X), central_differences(gradient, X, 1e-5), 1e-8)


def impacts(x, **options):
    gravity, restitution, height = x
    bounce = Event(lambda t, y, _: y[0], -1, lambda t, y, _: [y[0], -restitution * y[1]])
    given = {"t1": 2.5, "dt": 0.1, "event": bounce, "max_events": 8} | options
    return relaxad.solve(lambda t, y, _: [y[1], -gravity], [height, 0], **given)


def true_impacts(x):
    return jnp.sqrt(2 * x[2] / x[0]) * jnp.array([1, 1 + 2 * x[1], 1 + 2 * x[1] + 2 * x[1] ** 2])


@pytest.mark.exhaustive
@pytest.mark.parametrize("order", [1, 2, 3])
def test_impact_times_to_any_order(order):
    found, wanted = (lambda x: impacts(x).event_ts[:3]), true_impacts
    for mode in [jax.jacrev, jax.jacfwd, jax.jacfwd][:order]:
        found, wanted = mode(found), mode(wanted)
    x = jnp.array([9.81, 0.8, 1.0])
    assert_close(jax.jit(found)(x), wanted(x), 1e-11)


@pytest.mark.exhaustive
def test_gradient_of_a_period_is_that_of_the_closed_form():
    def closed_form(x):
        a, b = 1.0, jnp.cos(x[0] / 2)
        for _ in range(8):  # The arithmetic-geometric mean.
            a, b = (a + b) / 2, jnp.sqrt(a * b)
        return 2 * jnp.pi / (a * jnp.sqrt(x[1]))

    def period(x):
        given = {"method": "BS5", "dt": None, "rtol": 1e-10, "atol": 1e-12, "t1": 99.0}
        turning = Event(lambda t, y, _: y[0], -1)
        return swing([0, x[0]], x[1], event=turning, relaxation="projection", **given).t1

    x = jnp.array([2.5, 1.3])
    assert_close(jax.jit(jax.grad(period))(x), jax.grad(closed_form)(x), 1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("checkpoints", [None, 5])
def test_members_meet_their_own_events(checkpoints):
    """One stops early, one bounces often, one meets nothing, and one fails."""

    def one(y0, gravity):
        events = [
            # Each has no derivative where another member's event is.
            Event(lambda t, y, g: y[0], -1, lambda t, y, g: [y[0], jnp.sqrt(-y[1] * g) * 0.5]),
            Event(lambda t, y, g: jnp.sqrt(jnp.maximum(y[0] - 5, 0) * g) - 3, 1),
        ]
        given = {"t1": 2.0, "dt": 0.1, "event": events, "throw": False, "checkpoints": checkpoints}
        sol = relaxad.solve(lambda t, y, g: [y[1], -g], y0, args=gravity, **given)
        value = sol.y1.sum() + sol.t1 + sol.event_ts[:2].sum()
        return jnp.where(sol.success, value, 0), sol.num_events

    starts = jnp.array([[4.0, 9], [1, 0], [50, 0], [np.nan, 0]])
    alone = jax.jit(jax.value_and_grad(one, (0, 1), has_aux=True))
    (values, counts), (y_bars, g_bars) = jax.tree.map(
        lambda *x: np.array(x), *(alone(y0, 9.81) for y0 in starts)
    )
    assert counts.tolist() == [1, 3, 0, 0]

    def total(starts, gravity):
        return jax.vmap(one, (0, None))(starts, gravity)[0].sum()

    together = jax.jit(jax.value_and_grad(total, (0, 1)))(starts, 9.81)
    assert_close(together, (values.sum(), (y_bars, g_bars.sum())))


def spring(t, y, args):
    return [y[1], -25 * y[0]]


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize("output", ["times", "steps", "dense"])
def test_kick_of_size_zero_to_a_system_at_rest(output, mode):
    """The state has no error to control, so the derivative needs steps of its own."""
    times = np.array([0.5, 1.0, 1.5, 4.0, 7.0, 8.0, 9.0])

    def states(kick):
        events = [
            Event(lambda t, y, _: t - 1, action=lambda t, y, _: [y[0], y[1] + kick]),
            Event(lambda t, y, _: t - 4, action=lambda t, y, _: 2 * y),
            Event(lambda t, y, _: t - 8),
        ]
        given = {"method": "BS5", "rtol": 1e-8, "atol": 1e-10, "event": events, "max_steps": 900}
        saveat = {"times": times, "steps": "steps", "dense": None}[output]
        sol = relaxad.solve(spring, [0, 0], t1=9, saveat=saveat, dense=output == "dense", **given)
        ts = times[:-1] if output == "dense" else sol.ts
        return sol.evaluate(ts) if output == "dense" else sol.ys, ts

    def total(kick):
        ys, ts = states(kick)
        return jnp.sum(ys[:40] * np.array([3, 1]), axis=1), ts[:40]

    found, ts = jax.jit(mode(total, has_aux=True))(0.0)
    phase = 5 * (ts - 1)
    assert_close(found, (ts >= 1) * (1 + (ts >= 4)) * (0.6 * np.sin(phase) + np.cos(phase)), 1e-6)


@pytest.mark.exhaustive
def test_derivative_at_a_jump_of_the_condition_is_refused():
    def stop(shift):
        wraps = Event(lambda t, y, _: (y + shift) % 1 - shift + 0.2, direction=-1)
        return relaxad.solve(lambda t, y, _: 1.0, 0.2, t1=2, dt=0.07, event=wraps).t1

    assert_close(stop(0.5), 0.3)
    with pytest.raises(Exception, match="must be continuous"):
        jax.grad(stop)(0.5).block_until_ready()


@pytest.mark.exhaustive
def test_checkify_sees_an_action_only_when_it_fires():
    def solve(level):
        def action(t, y, args):
            checkify.check(y < 0.6, "too high")
            return y

        event = Event(lambda t, y, _: y - level, action=action)
        return relaxad.solve(lambda t, y, _: 1.0, 0.0, t1=1, dt=0.1, event=event).y1

    checked = jax.jit(checkify.checkify(solve))
    assert checked(0.55)[0].get() is None and "too high" in checked(0.75)[0].get()
