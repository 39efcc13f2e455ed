"""`jump_ts`, against closed forms and against a chain of solves that meet at the jumps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_close,
    central_differences,
    driven,
    driven_energy,
    exhaustive,
    observed_order,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import relaxad

pytestmark = pytest.mark.optimized
TIGHT = {"method": "BS5", "rtol": 1e-9, "atol": 1e-11}


def kicked(t, y, p, on):
    """`driven`, with a force that is switched on."""
    return driven(t, y, p) + on * p[1] * jnp.stack([jnp.exp(t / 2), 0.0])


def as_f(force, method):
    if getattr(relaxad, method).a_explicit is None:
        return force
    return relaxad.IMEX(force, lambda t, y, p: 0 * y)


def switched(x, method="RK4", **options):
    """`x` is y0, three parameters, t0, t1, and the times at which the force starts and ends."""

    def f(t, y, p):
        return kicked(t, y, p, (t >= x[7]) & (t <= x[8]))

    given = {"args": x[2:5], "t0": x[5], "t1": x[6], "entropy": driven_energy, "jump_ts": x[7:]}
    given |= {"dt": 0.13, "max_steps": 400}
    return relaxad.solve(as_f(f, method), x[:2], method=method, **given | options)


def chained(x, method="RK4", **options):
    def piece(y, ends_and_on):
        t0, t1, on = ends_and_on
        f = as_f(functools.partial(kicked, on=on), method)
        given = {"args": x[2:5], "entropy": driven_energy, "dt": 0.13, "max_steps": 400}
        return relaxad.solve(f, y, t0=t0, t1=t1, method=method, **given | options).y1, None

    ends = jnp.stack([x[5], x[7], x[8], x[6]])
    ends = jnp.where(x[5] < x[6], ends, ends[np.array([0, 2, 1, 3])])
    return jax.lax.scan(piece, x[:2], (ends[:-1], ends[1:], jnp.array([0.0, 1, 0])))[0]


FORWARD = np.array([1.2, 0.8, 0.15, 0.4, 0.9, 0.1, 1.5, 0.43, 1.07])
BACKWARD = FORWARD[[0, 1, 2, 3, 4, 6, 5, 7, 8]]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "RK3"},
        exhaustive({"method": "RK3", "relaxation": "projection", "checkpoints": 3}),
        exhaustive({"method": "Radau5", "relaxation": "idt"}),
        exhaustive({"method": "KenCarp3", "relaxation": "none"}),
    ],
    ids=lambda options: options["method"],
)
@pytest.mark.filterwarnings("ignore:.*negative weight")
def test_equals_a_chain_of_solves_in_both_modes(options):
    def final(x):
        return switched(x, **options).y1

    found = jax.jit(lambda x: (final(x), jax.jacrev(final)(x), jax.jacfwd(final)(x)))
    wanted = jax.jit(functools.partial(chained, **options))
    for x in (FORWARD, BACKWARD):
        value, reverse, forward = found(x)
        assert_close(value, wanted(x), 1e-13)
        assert_close(reverse, central_differences(wanted, x), 1e-9)
        assert_close(forward, reverse)


@pytest.mark.exhaustive
def test_second_derivatives_in_the_jumps():
    def final(x):
        return switched(x, "RK2").y1[0]

    wanted = central_differences(jax.jit(jax.grad(final)), FORWARD)
    assert_close(jax.jit(jax.hessian(final))(FORWARD), wanted, 1e-8)


def true_end(x):
    y = x[:2]
    for on, span in enumerate([x[[5, 7]], x[7:], x[[8, 6]]]):
        f = jax.jit(lambda t, y, on=on: kicked(t, y, x[2:5], on % 2))
        y = solve_ivp(f, span, y, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return y


@pytest.mark.parametrize("method", ["RK4", "ESDIRK4", exhaustive("BS5"), exhaustive("Gauss4")])
@pytest.mark.filterwarnings("ignore:.*negative weight")
def test_keeps_the_order(method):
    """ESDIRK4 has a node past the end of its step."""
    x = np.array([*FORWARD[:5], 0, 1.5, 0.5, 1])
    final = jax.jit(lambda dt: switched(x, method, dt=dt, relaxation="none").y1)
    steps, wanted = 0.5 ** np.arange(3, 7), true_end(x)
    errors = [np.abs(final(dt) - wanted).max() for dt in steps]
    assert observed_order(steps, errors) > getattr(relaxad, method).order - 0.2


@pytest.mark.exhaustive
def test_derivatives_of_a_stage_past_the_jump_are_exact():
    def final(x):
        return switched(x, "ESDIRK4", relaxation="none", dt=0.315).y1

    wanted = central_differences(jax.jit(final), FORWARD)
    assert_close(jax.jit(jax.jacrev(final))(FORWARD), wanted, 1e-9)
    assert_close(jax.jit(jax.jacfwd(final))(FORWARD), wanted, 1e-9)


@pytest.mark.parametrize("options", [{"dt": 0.3}, exhaustive(TIGHT)], ids=["fixed", "adaptive"])
def test_steps_end_at_the_jumps_and_keep_the_law(options):
    def turning(t, y, _):
        return jnp.where((t < 0.5) | (t > 1.25), 1, -3) * jnp.stack([-y[1], y[0]])

    given = {"entropy": relaxad.Conserved(lambda y, _: y @ y), "saveat": "steps"}
    sol = relaxad.solve(turning, [1, 0], t1=2, jump_ts=[1.25, 0.5, 0.5, 7], **given | options)
    times = np.asarray(sol.ts[: sol.num_steps + 1])
    assert {0.5, 1.25, 2} <= set(times) and (np.diff(times) > 0).all()
    assert_close((sol.ys**2).sum(axis=1), np.ones(len(sol.ys)), 1e-14)
    assert_close(sol.y1, [np.cos(1), -np.sin(1)], 1e-2)


SAVES = np.array([0, 0.5, 1, 1.5, 2])


def dosed(start, end, spare, **options):
    """`y' = 1 - y` between `start` and `end`, and `-y` elsewhere."""

    def f(t, y, _):
        return ((t > start) & (t - start < end - start)) - y

    jumps = jnp.stack([end, spare, start, end])
    return relaxad.solve(f, 0.0, t1=2.0, saveat=SAVES, jump_ts=jumps, **options).ys


def true_dose(start, end):
    begun, ended = (jnp.clip(t, 0, SAVES) for t in (start, end))
    return jnp.exp(ended - SAVES) - jnp.exp(begun - SAVES)


@functools.cache
def dose_program(adaptive):
    one = functools.partial(dosed, **TIGHT if adaptive else {"dt": 0.05, "method": "BS5"})
    return jax.jit(jax.vmap(lambda *x: (one(*x), jax.jacrev(one, (0, 1, 2))(*x))))


TIMES = st.sampled_from([-1, 0, 0.5, 1, 2, 3]) | st.floats(-0.5, 2.5).map(lambda t: round(t, 6))


@pytest.mark.parametrize("adaptive", [exhaustive(True), False])
@settings(max_examples=40)
@given(st.lists(st.tuples(TIMES, TIMES, TIMES), min_size=3, max_size=3))
def test_members_jumps_may_repeat_meet_a_save_or_lie_outside(adaptive, members):
    first, second, spare = np.array(members, float).T
    start, end = np.minimum(first, second), np.maximum(first, second)
    values, slopes = dose_program(adaptive)(start, end, spare)
    np.testing.assert_allclose(values, jax.vmap(true_dose)(start, end), atol=1e-8)
    # At a tie, the solution has a kink.
    times = np.array([start, end, spare])
    apart = np.diff(np.sort(times, axis=0), axis=0).all(axis=0) & ~np.isin(times, SAVES).any(axis=0)
    wanted = *jax.vmap(jax.jacfwd(true_dose, (0, 1)))(start, end), 0 * values
    np.testing.assert_allclose(np.array(slopes)[:, apart], np.array(wanted)[:, apart], atol=1e-7)


@pytest.mark.parametrize(
    ("switches", "shares"), [("find", [1, 0, 0]), exhaustive("ignore", [0.5, 0.5, 0])]
)
def test_equal_jumps_share_the_derivative_only_if_no_switch_claims_it(switches, shares):
    def final(jumps):
        given = {"t1": 2.0, "dt": 0.02, "jump_ts": jumps, "switches": switches}
        return relaxad.solve(lambda t, y, _: (t <= jumps[0]) - y, 0.0, **given).y1

    found = jax.grad(final)(jnp.array([1.3, 1.3, np.inf]))
    assert_close(found, np.exp(-0.7) * np.array(shares), 1e-7)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("before", [jnp.less, jnp.less_equal])
def test_either_comparison_works_in_float32_and_at_zero(x64, before):
    with jax.enable_x64(x64):
        jumps = jnp.float32([-0.3, 0, 0.7])

        def f(t, y, _):
            return jnp.sum(before(t, jumps), dtype=y.dtype)

        for t0, t1, area in [(-1, 1, 3.4), (0, 0.7, 0.7), (0.7, -0.3, -1.3)]:
            ends = {"t0": jnp.float32(t0), "t1": jnp.float32(t1)}
            sol = relaxad.solve(f, jnp.float32(0), dt=0.4, jump_ts=jumps, **ends)
            assert sol.y1 == pytest.approx(area, rel=1e-6)


def test_short_doses_are_not_stepped_over_and_cost_few_steps():
    starts = np.arange(1.0, 60, 6)

    def f(t, y, rate):
        return 100 * jnp.sum((t >= starts) & (t < starts + 0.01)) - rate * y

    jumps = np.append(starts, starts + 0.01)
    sol = relaxad.solve(f, 0.0, t1=60.0, args=0.1, jump_ts=jumps, **TIGHT)
    assert_close(sol.y1, np.sum(1000 * np.expm1(0.001) * np.exp(0.1 * (starts - 60))), 1e-8)
    undosed = relaxad.solve(lambda t, y, _: -0.1 * y, 1.0, t1=60.0, **TIGHT)
    assert sol.num_steps + sol.num_rejected < undosed.num_steps + 2 * len(jumps)


def test_more_jumps_than_steps_and_none():
    def solve(jumps):
        given = {"t1": 1, "dt": 0.5, "jump_ts": jumps, "switches": "ignore"}
        return relaxad.solve(lambda t, y, _: jnp.floor(100 * t), 0.0, **given)

    sol = solve(np.linspace(0, 1, 101))
    assert sol.num_steps == 100 and sol.y1 == pytest.approx(49.5, rel=1e-14)
    assert solve([]).y1 == solve(None).y1
