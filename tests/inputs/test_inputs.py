"""Problems as users write them give the result of the tidy form."""

import collections
import functools
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, central_differences, energy, exhaustive, pendulum, swing

import relaxad

Pair = collections.namedtuple("Pair", "p q")


class State(eqx.Module):
    p: jax.Array
    q: jax.Array
    label: str = "swing"


@pytest.fixture(scope="module")
def tidy():
    return swing(jnp.array([1.0, 1.0]), saveat=jnp.array([0.0, 1.0, 1.0, 2.0]), t1=2.0)


@pytest.mark.parametrize(
    "y0", [[1.0, 1.0], [1, 1], np.ones(2), np.ones(2, int), jnp.ones(2, int), [np.float64(1), 1]]
)
def test_array_like_states(y0, tidy):
    sol = swing(y0, saveat=[0, 1, 1.0, np.float32(2)], t0=0, t1=np.int64(2), dt=np.float64(0.1))
    assert sol.y1.dtype == np.float64 and sol.ys.shape == (4, 2)
    assert_close((sol.y1, sol.ts, sol.ys), (tidy.y1, tidy.ts, tidy.ys), 0)


@pytest.mark.parametrize(
    ("build", "read"),
    [
        (lambda p, q: {"p": p, "q": q}, lambda y: (y["p"], y["q"])),
        (Pair, tuple),
        (lambda p, q: ({"a": [jnp.reshape(p, 1)]}, None, q), lambda y: (y[0]["a"][0][0], y[2])),
        (lambda p, q: [[p, 0], [0, q]], lambda y: (y[0, 0], y[1, 1])),
        (State, lambda y: (y.p, y.q)),
    ],
    ids=["dict", "named tuple", "nested", "matrix", "module"],
)
def test_pytree_states(build, read, tidy):
    sol = swing(
        build(1, 1.0),
        f=lambda t, y, g: build(*pendulum(t, read(y), g)),
        entropy=lambda y, g: energy(read(y), g),
        saveat=tidy.ts,
        t1=2.0,
    )
    assert_close(read(sol.y1), tidy.y1)
    assert_close(eqx.filter_vmap(lambda y: jnp.stack(read(y)))(sol.ys), tidy.ys)


@pytest.mark.parametrize("y0", [[1.0, 1.0], (1.0, 1.0)])
def test_f_that_returns_a_list(y0, tidy):
    sol = swing(y0, f=lambda t, y, g: [-g * jnp.sin(y[1]), y[0]], t1=2.0, method="rk4")
    assert_close(sol.y1, tidy.y1)


def test_scalar_state():
    sol = relaxad.solve(lambda t, y, _: -y, 1, t1=1, dt=0.01, entropy=relaxad.SquaredNorm())
    assert sol.y1.shape == () and sol.y1 == pytest.approx(np.exp(-1), rel=1e-9)


def test_each_leaf_keeps_its_dtype():
    y0 = {
        "a": np.float32(1),
        "b": np.ones(2),
        "c": jnp.ones((), jnp.bfloat16),
        "d": np.complex64(1),
    }
    sol = relaxad.solve(lambda t, y, _: y, y0, t1=1.0, dt=0.1)
    assert {k: v.dtype for k, v in sol.y1.items()} == {k: v.dtype for k, v in y0.items()}


@pytest.mark.exhaustive
def test_args_of_mixed_kinds():
    def f(t, y, args):
        assert args["name"] == "swing"
        push = 0 * sum(jax.random.normal(args[key], (args["size"],)) for key in ("key", "old key"))
        gravity = args["gravity"] * args["scale"] * args["counts"][0]
        return jnp.stack([-gravity * args["sine"](y[1]), y[0]]) + push

    def final(gravity):
        args = {
            "gravity": gravity, "scale": 1.0, "size": 2, "name": "swing", "sine": jnp.sin,
            "key": jax.random.key(0), "old key": jax.random.PRNGKey(0), "counts": np.ones(2, int),
            "unhashable": {1, 2}, "labels": np.array(["a"]), "nothing": None,
        }  # fmt: skip
        return swing(f=f, args=args, entropy=lambda y, a: energy(y, a["gravity"])).y1[0]

    wanted = jax.value_and_grad(lambda g: swing(args=g).y1[0])(1.1)
    assert_close(jax.value_and_grad(final)(1.1), wanted)


def test_python_float_in_args_may_steer_python_code():
    def f(t, y, gravity):
        return pendulum(t, y, gravity if gravity > 0 else 0.0)

    assert_close(swing(f=f).y1, swing().y1)


def test_schroedinger_equation():
    hamiltonian = np.array([[1.0, 0.5 - 0.2j], [0.5 + 0.2j, -0.3]])

    def final(psi, strength):
        return relaxad.solve(
            lambda t, y, s: -1j * s * jnp.cos(t) * (hamiltonian @ y), psi, t1=5.05, dt=0.25,
            args=strength, entropy=relaxad.Conserved(relaxad.SquaredNorm()),
        ).y1  # fmt: skip

    def loss(psi, strength):
        return jnp.real((1 + 2j) * final(psi, strength)[0])

    psi = np.array([0.6, 0.8j])
    assert np.linalg.norm(final(psi, 1.0)) == pytest.approx(1, abs=1e-14)
    wanted = central_differences(
        lambda x: loss(x[:2] + 1j * x[2:4], x[4]), np.array([*psi.real, *psi.imag, 1.0])
    )[0]
    # JAX's gradient of a real loss is ∂/∂x - i ∂/∂y.
    assert_close(jax.grad(loss, (0, 1))(psi, 1.0), (wanted[:2] - 1j * wanted[2:4], wanted[4]), 1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"y0": Y0.astype(np.float32), "t0": 0, "t1": np.float64(1.0)},
        exhaustive(
            {"y0": Y0, "method": "ESDIRK4", "rtol": 1e-3, "atol": 1e-6, "max_steps": 50_000}
        ),
        exhaustive({"y0": Y0.astype(np.float32), "relaxation": "projection", "checkpoints": 3}),
        exhaustive({"y0": Y0, "rtol": 1e-3, "method": "BS5", "switched": True}),
    ],
    ids=["float32", "adaptive implicit", "projection", "switches"],
)
def test_under_every_strict_setting(options):
    def loss(y0, gravity):
        def f(t, y, _):
            rate = jnp.where((t % 1.0 < 0.3) | (y[0] < 1.3), 1.0, 0.5) if switched else jnp.cos(t)
            return pendulum(t, y, gravity) * rate

        given = options | {"y0": y0, "f": f, "entropy": lambda y, _: energy(y, gravity)}
        switched = given.pop("switched", False)
        return swing(**given, saveat=[0.0, 0.5]).ys.sum()

    with (
        jax.debug_nans(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        value, gradients = jax.value_and_grad(loss, (0, 1))(jnp.asarray(options["y0"]), 1.0)
    assert np.isfinite([value, *gradients[0], gradients[1]]).all() and gradients[1] != 0


def test_new_values_compile_nothing(compilations):
    def run(y0, gravity, t1, dt):
        given = {"f": lambda t, y, g: jnp.where(t < 99, pendulum(t, y, g), 0), "t1": t1, "dt": dt}
        swing(y0, gravity, **given)
        swing(y0, gravity, **given, saveat="steps")
        jax.grad(lambda g: swing(y0, g, **given).y1[0])(gravity)

    run([1.5, 1.0], 1.0, 10.0, 0.1)
    assert compilations
    compilations.clear()
    run([0.3, 0.2], 1.3, 10.7, 0.095)
    assert not compilations


def test_nearby_times_compile_nothing(compilations):
    swing(t1=20.0)
    compilations.clear()
    swing(t1=2000.0, dt=0.13)
    assert not compilations


def test_a_changed_global_is_not_stale():
    settings = {"gravity": 1.0, "push": np.zeros(2)}

    def f(t, y, _):
        return pendulum(t, y, settings["gravity"]) + settings["push"]

    swing(f=f, entropy=None)
    settings.update(gravity=2.0, push=np.ones(2))
    wanted = swing(f=lambda t, y, g: pendulum(t, y, g) + 1, args=2.0, entropy=None)
    assert_close(swing(f=f, entropy=None).y1, wanted.y1)


def test_functions_that_differ_only_in_a_custom_rule_are_told_apart():
    def slope(factor):
        @jax.custom_jvp
        def identity(x):
            return x

        identity.defjvp(lambda x, dot: (x[0], factor * dot[0]))
        f = functools.partial(lambda t, y, p: identity(p) + 0 * y)
        return jax.grad(lambda p: relaxad.solve(f, 0.0, t1=1.0, dt=1.0, args=p).y1)(1.0)

    assert (slope(2.0), slope(3.0)) == pytest.approx((2, 3))


def test_solution_prints_readably():
    text = repr(swing(saveat="steps"))
    for expected in ("successful", "num_steps           21", "gamma_min", "float64[65, 2]"):
        assert expected in text
    batch = jax.vmap(lambda dt: swing(dt=dt, max_steps=30, throw=False))(jnp.array([0.1, 0.01]))
    assert "successful (1 of 2); max_steps_reached (1 of 2)" in repr(batch)


def test_progress_bars(capfd):
    def gradient(progress):
        return jax.block_until_ready(jax.grad(lambda y: swing(y, progress=progress).y1[0])(Y0))

    assert_close(gradient(True), gradient(False))
    shown = capfd.readouterr().err
    assert "solve: 100%" in shown and "adjoint: 100%" in shown


def test_import_changes_no_setting_and_loads_no_optional_package():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import relaxad, relaxad.plot
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert before[1] == dict(os.environ)
assert not {"matplotlib", "diffrax"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True)
