"""Switches that nobody declares, against closed forms, finite differences and declared ones."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, central_differences, exhaustive, observed_order
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.numpy import where

import relaxad
from relaxad import Event

pytestmark = pytest.mark.optimized
FIXED, ADAPTIVE = {"dt": 0.013}, {"rtol": 1e-9, "atol": 1e-11}
RADAU, ESDIRK = {"dt": 0.05, "method": "Radau5"}, ADAPTIVE | {"method": "ESDIRK4"}
STEPS = pytest.mark.parametrize("steps", [FIXED, ADAPTIVE], ids=["fixed", "adaptive"])


def derivatives(function):
    return jax.jit(lambda x: (function(x), jax.jacrev(function)(x), jax.jacfwd(function)(x)))


def assert_agree(found, true, points, tolerance=1e-6):
    found, true = derivatives(found), derivatives(true)
    for x in map(np.array, points):
        for own, wanted in zip(found(x), true(x), strict=True):
            assert_close(own, wanted, tolerance)


def tank(x, **options):
    """It fills at a rate that doubles at a level, until a time. `x` has those three."""

    def f(t, y, x):
        return where(t < x[2], where(y < x[1], x[0], 2 * x[0]), 0) - y

    return relaxad.solve(f, 0.0, **{"t1": 2.0, "args": x} | options)


def true_tank(x, t=2.0):
    rate, level, stop = x
    passed = jnp.minimum(-jnp.log1p(-level / rate), stop)
    first, second = jnp.minimum(t, passed), jnp.clip(t, passed, stop)
    return rate * (
        jnp.exp(first - t) - jnp.exp(-t) + 2 * (jnp.exp(second - t) - jnp.exp(passed - t))
    )


TANK, TIMES = np.array([1.0, 0.4, 1.2]), np.array([0.2, 0.5, 0.52, 1.19, 1.21, 2])


@pytest.mark.parametrize(
    "options",
    [
        FIXED,
        exhaustive(ADAPTIVE),
        exhaustive(RADAU),
        exhaustive(ESDIRK),
        exhaustive(FIXED | {"checkpoints": 4}),
        exhaustive(FIXED | {"backend": "xla"}),
    ],
    ids=str,
)
def test_values_saves_and_both_modes(options):
    points = [TANK, [2.0, 0.3, 0.7], [1.0, 0.9, 1.0]]
    assert_agree(
        lambda x: tank(x, saveat=TIMES, **options).ys, lambda x: true_tank(x, TIMES), points
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [FIXED, ADAPTIVE, RADAU], ids=str)
def test_dense_output(options):
    def evaluate(x):
        return tank(x, dense=True, **options).evaluate(TIMES)

    assert_agree(evaluate, lambda x: true_tank(x, TIMES), [TANK])


@pytest.mark.exhaustive
@STEPS
def test_second_derivatives_and_members_of_their_own(steps):
    points = TANK * np.random.default_rng(0).uniform(0.8, 1.2, (5, 3))
    found = jax.jit(jax.vmap(jax.hessian(lambda x: tank(x, **steps).y1)))(points)
    assert_close(found, jax.vmap(jax.hessian(true_tank))(points), 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-2), (False, 1e-3), (False, None)])
def test_loose_tolerances_and_float32(x64, rtol):
    with jax.enable_x64(x64):
        steps = {"rtol": rtol} if rtol else {"dt": 0.05}
        assert_agree(lambda x: tank(x, **steps).y1, true_tank, [TANK], rtol or 1e-5)


@pytest.mark.exhaustive
def test_order_is_kept():
    run, wanted = derivatives(lambda x: tank(x, dt=x[3], max_steps=999).y1), true_tank(TANK)
    steps = np.array([0.1, 0.05, 0.025, 0.0125])
    errors = [abs(run(np.append(TANK, dt))[0] - wanted) for dt in steps]
    assert observed_order(steps, errors) > 3.8


def rotor(x, **options):
    """It turns faster in one half of the plane, and backward after a time."""

    def f(t, y, x):
        speed = where(y[0] > x[2], 1 + y[1] ** 2, x[3]) * where(t < x[4], 1, -0.7)
        return speed * jnp.stack([-y[1], y[0]])

    law = relaxad.Conserved(lambda y, _: y @ y + (y @ y) ** 2)
    given = {"t0": x[5], "t1": x[6], "dt": x[7], "max_steps": 99, "args": x, "entropy": law}
    return relaxad.solve(f, x[:2], **given | options).y1


@pytest.mark.exhaustive
@pytest.mark.parametrize("relaxation", ["rrk", "projection"])
def test_derivatives_are_those_of_the_steps_and_the_law_is_kept(relaxation):
    run = derivatives(functools.partial(rotor, relaxation=relaxation))
    for times in ([0.1, 4.0], [4.0, 0.1]):
        x = np.array([0.9, 0.2, 0.3, 2.0, 2.2, *times, 0.17])
        value, reverse, forward = run(x)
        assert_close(value @ value, x[:2] @ x[:2])
        assert_close(reverse, central_differences(lambda x: run(x)[0], x, 1e-5), 1e-8)
        assert_close(forward, reverse)


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [RADAU, ESDIRK], ids=str)
def test_constraint_that_switches(options):
    def saves(x):
        def f(t, y, x):
            return [
                y[1] - y[0],
                y[1] - where((t > 0) & (t < x[2]), where(y[0] < x[1], x[0], 2 * x[0]), 0),
            ]

        given = {"t1": 2.0, "args": x, "mass_matrix": [1, 0], "saveat": TIMES}
        return relaxad.solve(f, [0, 5], **given | options).ys.T

    def true(x):
        return jnp.stack([true_tank(x, TIMES), x[0] * np.array([1, 1, 2, 2, 0, 0])])

    assert_agree(saves, true, [TANK])


def pieces(edges, rates, t=2.0):
    """The end of `y' = rate - y` from zero, with a rate between each two edges."""
    return rates @ jnp.diff(jnp.exp(jnp.clip(edges, 0, t) - t))


RATES = np.cos(np.arange(8.0))
TABLE = functools.partial(jnp.take, RATES, mode="clip")
WRITTEN = {
    "floor": lambda t, w: TABLE(jnp.floor(t / w).astype(int)),
    "cast": lambda t, w: TABLE((t / w).astype(int)),
    "quotient": lambda t, w: TABLE(((t - t % w) / w + 0.5).astype(int)),
    "round": lambda t, w: TABLE(jnp.round(t / w - 0.5).astype(int)),
    "clipped": lambda t, w: TABLE(jnp.clip(t / w, 0, 7.5).astype(int)),
    "searched": lambda t, w: TABLE(jnp.searchsorted(w * np.arange(1, 9), t)),
    "windows": lambda t, w: RATES @ ((t >= w * np.arange(8)) & (t < w * np.arange(1, 9))),
    "steps": lambda t, w: np.diff(RATES, prepend=0) @ jnp.heaviside(t - w * np.arange(8), 0.5),
    "nearest": lambda t, w: TABLE(jnp.argmin((t - w * (np.arange(8) + 0.5)) ** 2)),
    "branches": lambda t, w: jax.lax.switch((t // w).astype(int), [lambda x=x: x for x in RATES]),
    "nested": lambda t, w: jax.lax.cond(
        t < 4 * w,
        jax.jit(lambda: TABLE((t // w).astype(int))),
        lambda: TABLE(jnp.ceil(t / w).astype(int) - 1),
    ),
    "loop": lambda t, w: jax.lax.fori_loop(0, 8, lambda i, x: where(t >= i * w, TABLE(i), x), 0.0),
}


@pytest.mark.parametrize("name", [x if x == "nested" else exhaustive(x) for x in WRITTEN])
@pytest.mark.parametrize("clock", ["time", exhaustive("state")])
def test_each_way_to_write_a_schedule(name, clock):
    def end(width):
        def f(t, y, width):
            return [WRITTEN[name](t if clock == "time" else y[1], width) - y[0], 1]

        return relaxad.solve(f, [0, 0], t1=2.0, dt=0.02, args=width).y1[0]

    found = jax.jit(jax.value_and_grad(end))
    for width in (0.3, 0.271):
        wanted = jax.value_and_grad(lambda w: pieces(w * np.arange(9), RATES))(width)
        assert_close(found(width), wanted, 1e-8)


@functools.cache
def infusions(declared):
    def end(times):
        def f(t, y, times):
            return RATES[:3] @ ((t >= times[0]) & (t < times[0] + times[1])) - y

        jumps = jnp.append(times[0], times[0] + times[1]) if declared else None
        return relaxad.solve(f, 0.0, t1=2.0, dt=0.02, args=times, jump_ts=jumps).y1

    return derivatives(end)


def true_infusions(times):
    return RATES[:3] @ (jnp.exp(times[0] + times[1] - 2) - jnp.exp(times[0] - 2))


THREE = st.lists(st.sampled_from([0.25, 0.5, 0.75]) | st.floats(0.01, 0.9), min_size=3, max_size=3)


@pytest.mark.parametrize("declared", [True, exhaustive(False)])
@settings(max_examples=40)
@given(THREE, THREE)
def test_switches_that_coincide_each_have_their_derivative(declared, starts, lengths):
    times = np.array([starts, lengths])
    wanted = true_infusions(times), *[jax.grad(true_infusions)(times)] * 2
    assert_close(infusions(declared)(times), wanted, 1e-8)


@pytest.mark.exhaustive
@STEPS
def test_equal_thresholds_of_the_state_and_one_that_is_written_twice(steps):
    def end(levels):
        def f(t, y, levels):
            return (
                1.0 * (y < levels) + 3.0 * (y - levels >= 0) + 0.5 * (y > 9) - np.array([0, 0, 0.5])
            )

        return relaxad.solve(f, jnp.zeros(3), t1=2.0, args=levels, **steps).y1

    rates = np.array([[1, 1, 0.5], [3, 3, 2.5]])
    assert_agree(
        end, lambda x: x + rates[1] * (2 - x / rates[0]), [[0.6, 0.6, 0.3], [0.6, 0.2, 0.5]]
    )


@pytest.mark.exhaustive
@STEPS
def test_square_wave_and_a_short_pulse_from_rest(steps):
    def end(x):
        def f(t, y, x):
            return [where(jnp.sin(x[0] * t) > 0.5, 1, 0), where(abs(t - x[1]) < x[2], t, 0)]

        return relaxad.solve(f, [0, 0], t1=4.0, args=x, **steps).y1

    assert_agree(
        end, lambda x: jnp.stack([13 * 2 * np.pi / 3 / x[0], 2 * x[1] * x[2]]), [[20, 3.3, 1e-3]]
    )


@pytest.mark.exhaustive
@STEPS
def test_switches_that_fall_on_fixed_jumps_keep_their_derivatives(steps):
    def end(x):
        def f(t, y, x):
            return [where(abs(t - x[0]) < x[1], t, 0), where(y[2] < x[2], t, 0), 1]

        given = {"t1": 2.0, "args": x, "jump_ts": np.linspace(0, 2, 21)}
        return relaxad.solve(f, [0, 0, 0], **given | steps).y1[:2]

    points = [[0.7, 0.2, 0.5], [1.0, 0.5, 1.1], [0.65, 0.35, 0.3]]
    assert_agree(end, lambda x: jnp.stack([2 * x[0] * x[1], x[2] ** 2 / 2]), points)


@pytest.mark.exhaustive
@STEPS
def test_branch_that_has_no_value_beyond_its_switch(steps):
    """It fills until a level, at a rate with a root there, and then stays."""

    def end(level):
        def f(t, y, level):
            return where(y < level, 1 + where(y < level, level - y, 1) ** 2.5, 0)

        return relaxad.solve(f, 0.0, t1=3.0, args=level, **steps).y1

    assert_close(jax.jit(end)(0.7), 0.7, 1e-8)


@pytest.mark.exhaustive
@STEPS
def test_level_that_is_kept_above_a_floor(steps):
    """It rests on its switch, and leaves it with no speed."""

    def end(x):
        def f(t, y, x):
            rate = x[0] * jnp.cos(t) - 0.2
            return where((y <= x[1]) & (rate < 0), 0, rate)

        return relaxad.solve(f, x[1], t1=13.0, args=x, **steps).y1

    def true(x):
        left = -jnp.arccos(0.2 / x[0])
        return x[1] + x[0] * (jnp.sin(13.0) - jnp.sin(left)) - 0.2 * (13 - 4 * np.pi - left)

    points = [[1.0, 0], [1.3, 0], [1.5, -0.83], [1.1, 0.6]]
    assert_agree(end, true, points, 1e-6 if "rtol" in steps else 1e-4)


@pytest.mark.exhaustive
def test_actions_move_the_state_across_a_switch():
    """Doses lift a level past one, above which it falls twice as fast."""

    def end(x):
        doses = Event.at([0.0, 1.5], lambda t, y, x, _: y + x[0])
        given = {"t1": 3.0, "dt": 0.1, "args": x, "event": doses, "dense": True}
        sol = relaxad.solve(lambda t, y, x: where(y > x[1], -2, -1), 0.0, **given)
        return jnp.stack([sol.y1, sol.num_events, *sol.evaluate([0.1, 1.4])])

    def true(x):
        def fall(y, t):
            return x[1] - (t - (y - x[1]) / 2)

        return jnp.stack([fall(fall(x[0], 1.5) + x[0], 1.5), 2, x[0] - 0.2, fall(x[0], 1.4)])

    assert_agree(end, true, [[2.3, 1.0]], 1e-12)


def test_they_are_no_events_and_need_no_max_steps():
    def solve(**options):
        return relaxad.solve(lambda t, y, _: jnp.floor(100 * t), 0.0, t1=1, dt=0.5, **options)

    sol = solve(max_steps=2)
    assert sol.y1 == pytest.approx(49.5, rel=1e-14) and sol.num_steps == 100
    assert sol.num_events is None and solve(switches="ignore").num_steps == 2


def sticking(speed, rate=1.0, force=0.0):
    """Friction stops the first entry at `t = speed`. The last decays on its own."""

    def f(t, y, _):
        return [y[1], force - jnp.sign(y[1]), -rate * y[2]]

    return relaxad.solve(f, [0, speed, 1], t1=2.0, dt=0.002, saveat=[0.5, 2]).ys


@pytest.mark.parametrize("mode", [jax.grad, exhaustive(jax.jacfwd)])
def test_sliding_keeps_its_value_and_fails_a_derivative_that_would_move_it(mode):
    assert_close(sticking(1.0)[1], [0.5, 0, np.exp(-2)], 1e-2)
    slope = jax.jit(mode(lambda force: sticking(1.0, force=force)[1, 0]))
    for force in (0.0, 0.3):
        with pytest.raises(Exception, match="slides along the switch"):
            slope(force).block_until_ready()


@pytest.mark.exhaustive
def test_derivatives_that_move_no_sliding_switch_are_right():
    assert_close(jax.grad(lambda speed: sticking(speed)[0, 0])(1.0), 0.5)
    for mode in (jax.grad, jax.jacfwd):
        assert_close(mode(lambda rate: sticking(1.0, rate)[1].sum())(1.0), -2 * np.exp(-2), 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [{"dense": True}, {}], ids=str)
@pytest.mark.parametrize("clock", ["time", "state"])
def test_far_too_many_are_stepped_over(options, clock):
    def end(grain):
        def f(t, y, grain):
            return [grain * jnp.floor((t if clock == "time" else y[1]) / grain), 1]

        return relaxad.solve(f, [0, 0], t1=1.0, dt=0.1, args=grain, **options).y1[0]

    assert_close(end(1e-7), 0.5, 1e-6)
    with pytest.raises(Exception, match="much faster than the steps"):
        jax.block_until_ready(jax.grad(end)(1e-7))


@pytest.mark.exhaustive
def test_stored_dense_solution_has_the_arrays_that_it_had_without_switches(tmp_path):
    def solve(rate, switches):
        return tank((rate, 0.4, 1.201), dt=0.05, dense=True, switches=switches)

    old = solve(1.0, "ignore")
    eqx.tree_serialise_leaves(tmp_path / "old.eqx", old)
    opened = eqx.tree_deserialise_leaves(tmp_path / "old.eqx", solve(2.0, "find"))
    assert_close(opened.evaluate(TIMES), old.evaluate(TIMES))
