"""What the compiled programs keep, and that checkpoints change no gradient."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, exhaustive, swing

import relaxad
from relaxad import problems
from relaxad._sweeps import tape

CELLS = 4096
STATE = 8 * CELLS


def states_kept(transform, steps, **options):
    wave = problems.burgers(CELLS)

    def loss(y0):
        return relaxad.solve(**wave | {"y0": y0, "t1": steps * wave.dt}, **options).y1[0]

    compiled = jax.jit(transform(loss)).lower(wave.y0).compile()
    return compiled.memory_analysis().temp_size_in_bytes / STATE


def test_solve_and_jvp_keep_nothing_per_step():
    assert states_kept(lambda f: f, 100_000) < 40
    assert states_kept(lambda f: lambda y: jax.jvp(f, (y,), (y,)), 100_000) < 60


def test_adjoint_keeps_one_state_a_step():
    assert states_kept(jax.grad, 5000, max_steps=5001) < 5100


def test_700_checkpoints_keep_100000_steps_in_900_states():
    assert states_kept(jax.grad, 100_000, checkpoints=700) < 900


def test_checkpoints_serve_more_than_one_pull():
    """The adjoint sweep overwrites them."""

    def twice(y0, **options):
        pull = jax.vjp(lambda y0: swing(y0, method="RK2", **options).y1, y0)[1]
        return pull(Y0), pull(Y0[::-1])

    assert_close(jax.jit(lambda y0: twice(y0, checkpoints=10))(Y0), twice(Y0))
    assert_close(twice(Y0, checkpoints=10), twice(Y0))


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ({}, [3]),
        exhaustive({}, [1, 30]),
        exhaustive({"method": "BS3", "rtol": 1e-4, "atol": 1e-6, "max_steps": 400}, [6]),
    ],
    ids=["fixed", "few and many", "adaptive"],
)
def test_checkpoints_change_no_gradient(options, counts):
    def gradient(checkpoints):
        def one(y0, gravity, t1):
            given = {"method": "RK2", "max_steps": 150, "saveat": t1 * jnp.array([0, 0.4, 0.41])}
            sol = swing(y0, gravity, t1=t1, checkpoints=checkpoints, **given | options)
            return jnp.sum(jnp.sin(sol.ys)) + sol.y1[0]

        def total(*inputs):
            return jax.vmap(one, (0, None, 0))(*inputs).sum()

        return jax.jit(jax.grad(total, (0, 1, 2)))(
            np.array([Y0, Y0 / 2]), 1.0, np.array([12.3, 3.0])
        )

    wanted = gradient(None)
    for count in counts:
        assert_close(gradient(count), wanted, 1e-11)


@pytest.mark.parametrize(("checkpoints", "most_replays"), [(100, 1), (16, 5)])
def test_replay_work_is_near_the_binomial_optimum(checkpoints, most_replays):
    calls = []

    def f(t, y, _):
        jax.debug.callback(lambda: calls.append(None))
        return -y

    def final(y0):
        method = relaxad.Tableau([[0]], [1])
        return relaxad.solve(f, y0, t1=1.0, dt=1e-3, method=method, checkpoints=checkpoints).y1

    assert jax.grad(final)(1.0) == pytest.approx(0.999**1000, rel=1e-12)
    # One call a step in the solve and two in the adjoint; the rest are replays.
    assert 3000 < len(calls) <= 1000 * (3 + most_replays)


@pytest.mark.exhaustive
def test_adaptive_gradient_does_not_copy_its_tape():
    wave = problems.burgers(512)

    def loss(y0):
        steps = {"dt": None, "method": "BS3", "rtol": 1e-4, "atol": 1e-6, "max_steps": 1000}
        return relaxad.solve(**wave | {"y0": y0} | steps).y1[0]

    text = jax.jit(jax.grad(loss)).lower(wave.y0).compile().as_text()
    tape = re.search(r"f64\[10\d\d,512\]", text)
    assert tape and not re.search(rf"= {re.escape(tape[0])}\S* copy\(", text)


def decayed(rate, y0, **options):
    return relaxad.solve(lambda t, y, rate: -rate * y, y0, t1=1.0, args=rate, **options).y1.mean()


@pytest.mark.parametrize("steps", [{"rtol": 1e-6}, exhaustive({"dt": 0.01, "checkpoints": 50})])
def test_unused_max_steps_reserve_no_more(steps):
    def compiled(max_steps):
        gradient = jax.grad(functools.partial(decayed, y0=1.0, max_steps=max_steps, **steps))
        return jax.jit(gradient).lower(1.0).compile()

    some, many = compiled(10**7), compiled(10**9)
    assert many.memory_analysis().temp_size_in_bytes == some.memory_analysis().temp_size_in_bytes
    assert_close(many(1.0), -np.exp(-1), 1e-5)


@pytest.mark.parametrize("backend", ["auto", exhaustive("xla")])
@pytest.mark.parametrize("grad_inside", [exhaustive(False), True])
def test_large_ensemble_at_the_defaults(backend, grad_inside):
    one = functools.partial(decayed, rtol=1e-6, backend=backend)

    def slope(rate, starts):
        if grad_inside:
            return jax.vmap(jax.grad(one), (None, 0))(rate, starts).mean()
        return jax.grad(lambda rate: jax.vmap(one, (None, 0))(rate, starts).mean())(rate)

    given = 1.0, np.ones((10_000, 6))
    compiled = jax.jit(slope).lower(*given).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * tape.RESERVE
    assert_close(compiled(*given), -np.exp(-1), 1e-5)


def bounce(t, y, _):
    return y.at[0].multiply(0.9)


WINDOWED = {
    "fixed": {"method": "RK2", "max_steps": 400, "saveat": [0.0, 4.0, 4.1]},
    "adaptive": {"dt": None, "method": "BS3", "rtol": 1e-5, "saveat": [0.0, 4.0, 4.1]},
    "refined": {"dt": None, "method": "BS3", "rtol": 1e-3, "atol": 10.0},
    "events": {"max_steps": 400, "event": relaxad.Event(lambda t, y, _: y[1], action=bounce)},
    "thinned": {"method": "RK2", "max_steps": 400, "checkpoints": 3},
    "implicit": {"dt": None, "method": "ESDIRK4", "rtol": 1e-5},
    "xla": {"dt": None, "method": "BS3", "rtol": 1e-5, "backend": "xla"},
}


@pytest.mark.parametrize(
    "name", ["adaptive", *(exhaustive(x) for x in WINDOWED if x != "adaptive")]
)
def test_windows_change_no_gradient(name, monkeypatch):
    """The second member goes over the top, where its law has an inflection."""

    def gradient():
        def one(y0, gravity, t1):
            sol = swing(y0, gravity, t1=t1, **WINDOWED[name])
            return sol.y1[0] + (0 if sol.ys is None else jnp.sin(sol.ys).sum())

        def total(*inputs):
            return jax.vmap(one, (0, None, 0))(*inputs).sum()

        inputs = np.array([Y0 / 2, 2 * Y0]), 1.0, np.array([24.3, 5.0])
        jax.clear_caches()
        return jax.jit(jax.grad(total, (0, 1) if name == "refined" else (0, 1, 2)))(*inputs)

    wanted = gradient()
    monkeypatch.setattr(tape, "RESERVE", 0)
    # Several steps then share a cell of the log, so the finer steps differ.
    assert_close(gradient(), wanted, 1e-2 if name == "refined" else 1e-10)
    jax.clear_caches()
