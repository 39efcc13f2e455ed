"""The two back ends agree on every feature, and `backend` chooses between them or explains."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import Y0, assert_close, energy, exhaustive, is_native, pendulum, swing

import relaxad
from relaxad import Conserved, Event, SquaredNorm
from relaxad._backends import choice
from relaxad._backends.native.code import current
from relaxad._backends.native.cpu import ffi
from relaxad._backends.native.rules import RULES
from relaxad.experiments._cli import main

pytestmark = [pytest.mark.native, pytest.mark.optimized]
X = np.array([*Y0, 1.1])
TOLERANCES = {"rtol": 1e-6, "atol": 1e-6, "dt": None}
BOUNCE = Event(lambda t, y, g: y[1] - 1.3, 1, lambda t, y, g: y * jnp.array([-0.9, 1]))
IN_TWO_PARTS = relaxad.IMEX(
    lambda t, y, g: pendulum(t, y, g) * jnp.array([1, 0]), lambda t, y, g: jnp.array([0, y[0]])
)


def rotation(t, y, g):
    return 1j * g * y[::-1] * jnp.sum(jnp.abs(y) ** 2)


def kicked(t, y, g):
    return pendulum(t, y, g) + jnp.where(t < 0.75, 0.3, 0)


FEATURES = {
    "rrk": {"saveat": [0.55, 1.0], "method": "RK4"},
    "projection": {"relaxation": "projection", "entropy": Conserved(energy)},
    "implicit": {"method": "DIRK3", "relaxation": "none"},
    "complex": {"f": rotation, "entropy": Conserved(SquaredNorm()), "dtype": "complex128"},
    "float32": {"dtype": "float32"},
    # At the usual `t1` this loss is near zero, and float32 leaves it only four digits.
    "complex64": {"f": rotation, "entropy": SquaredNorm(), "dtype": "complex64", "t1": 1.05},
    "idt": {"relaxation": "idt", "root_finder": "bisection"},
    "two laws": {"entropy": [energy, lambda y, g: 2 * energy(y, g)]},
    "adaptive": {"method": "BS3", "saveat": [0.55, 1.0], **TOLERANCES},
    "adaptive implicit": {"method": "ESDIRK4", "entropy": None, **TOLERANCES},
    "coupled stages": {"method": "Gauss4"},
    "imex": {"f": IN_TWO_PARTS, "method": "KenCarp3"},
    "jumps": {"f": kicked, "jump_ts": [0.75]},
    "events": {"event": BOUNCE, "max_events": 3},
    "listed times": {"event": Event.at([0.9, 0.0], lambda t, y, g, i: y + i), "entropy": None},
    "dense": {"dense": True},
    "adaptive dense": {"dense": True, "method": "BS3", **TOLERANCES},
    "checkpoints": {"checkpoints": 4},
    "save_fn": {"saveat": "steps", "save_fn": lambda t, y, g: t * y[0] * g},
}


def loss_of(backend, dtype="float64", method="RK2", **options):
    def loss(x):
        sol = swing(x[:2].astype(dtype), x[2], backend=backend, method=method, **options)
        between = sol.evaluate(jnp.array([0.33, 1.5])) if options.get("dense") else None
        parts = jax.tree.leaves((sol.y1, sol.ys, sol.event_ts, between))
        return sum(jnp.sum(jnp.where(jnp.isfinite(x), x, 0).real ** 3) for x in parts)

    return loss


def assert_backends_agree(transform, options):
    native, xla = (
        jax.jit(transform(loss_of(backend, **options))).lower(X) for backend in ("auto", "xla")
    )
    assert is_native(native) and not is_native(xla)
    is_single = options.get("dtype") in ("float32", "complex64")
    for found, wanted in zip(native.compile()(X), xla.compile()(X), strict=True):
        assert_close(found, wanted, 2e-5 if is_single else 1e-11)


@pytest.mark.parametrize("name", [x if x == "rrk" else exhaustive(x) for x in FEATURES])
def test_value_and_first_derivatives_agree(name):
    def both_modes(loss):
        return lambda x: (*jax.jvp(loss, (x,), (jnp.cos(x),)), jax.grad(loss)(x))

    assert_backends_agree(both_modes, FEATURES[name])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "names", [["events", "dense"], ["projection", "complex"], ["implicit"]], ids="-".join
)
def test_hessians_agree(names):
    assert_backends_agree(jax.hessian, {k: v for x in names for k, v in FEATURES[x].items()})


@pytest.fixture
def xla_sweeps(monkeypatch):
    """The sweeps that are left to XLA from here on."""
    seen, by_xla = [], choice._by_xla
    monkeypatch.setattr(choice, "_by_xla", lambda *x: seen.append(x[0]) or by_xla(*x))
    jax.clear_caches()
    return seen


@pytest.mark.exhaustive
def test_demo_and_readme_run_natively(xla_sweeps):
    assert main(["demo"]) == 0
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    exec(re.search(r"^```python\n(.*?)^```", readme, re.S | re.M)[1], {})
    assert not xla_sweeps
    swing(entropy=None, method="RK2", backend="xla")
    assert xla_sweeps


def decay(y0, f=lambda t, y, args: -y, **options):
    return relaxad.solve(f, y0, t1=1.0, dt=0.1, **options).y1


def test_large_work_is_left_to_xla_unless_asked():
    def lowered(y0, members=(), **options):
        solve = jnp.vectorize(lambda y0: decay(y0, **options), signature="(n)->(n)")
        return jax.jit(solve).lower(np.broadcast_to(y0, (*members, len(y0))))

    def mixing(size):
        return lowered(np.ones(size), f=lambda t, y, matrix: matrix @ y, args=np.eye(size))

    assert is_native(lowered(Y0, (500,))) and is_native(mixing(100))
    assert not is_native(lowered(np.ones(100_000))) and not is_native(mixing(300))
    forced = lowered(np.ones(100_000), backend="native")
    assert is_native(forced)
    assert_close(forced.compile()(np.ones(100_000)), np.full(100_000, np.exp(-1)), 1e-6)


def test_the_gradient_in_a_shared_table_far_longer_than_the_solve_is_left_to_xla():
    def lowered(knots):
        def final(y0, table):
            return decay(y0, lambda t, y, table: table[jnp.int32(9 * t)] * y, args=table)

        gradient = jax.grad(lambda table: jax.vmap(final, (0, None))(np.ones(9), table).sum())
        return jax.jit(gradient).lower(np.ones(knots))

    assert is_native(lowered(5000)) and not is_native(lowered(500_000))


def test_the_program_does_not_grow_with_the_arrays(monkeypatch):
    def lines(cells):
        texts, call = [], ffi.call
        monkeypatch.setattr(ffi, "call", lambda text, *x: texts.append(text) or call(text, *x))
        wave = relaxad.problems.burgers(cells) | {"t1": 0.01, "dt": 0.001}
        jax.jit(jax.grad(lambda y0: relaxad.solve(**wave | {"y0": y0}).y1[0])).lower(wave["y0"])
        return max("".join(own).count("\n") for own in texts)

    assert lines(51_200) < 1.02 * lines(512)


def by_fft(t, y, args):
    """Its length has a large prime factor."""
    return -jnp.fft.ifft(jnp.fft.fft(y, 11)).real[: len(y)]


def by_callback(t, y, args):
    return jax.pure_callback(np.negative, y, y)


def printing(t, y, args):
    jax.debug.callback(lambda: None)
    return -y


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"f": by_fft}, "fft"),
        ({"f": by_callback}, "callback"),
        ({"f": printing}, "callback"),
        ({"progress": True}, "progress"),
    ],
)
def test_auto_falls_back_and_native_says_why(options, reason):
    assert_close(decay(Y0, **options), Y0 * np.exp(-1), 1e-6)
    with pytest.raises(ValueError, match=f'backend="native".*{reason}.*backend="auto"'):
        decay(Y0, backend="native", **options)


def test_only_the_sweep_that_needs_xla_falls_back():
    @jax.custom_jvp
    def negated(y):
        return -y

    negated.defjvps(lambda y_dot, _, y: by_fft(0, y_dot, None))
    gradient = jax.jit(jax.grad(lambda y0: decay(y0, lambda t, y, _: negated(y))[0]))
    assert "relaxad_native" in (text := gradient.lower(Y0).as_text()) and "fft" in text
    assert_close(gradient(Y0), [np.exp(-1), 0], 1e-6)


def raises_by_mistake(*_, **__):
    raise IndexError("a slip")


def writes_nonsense(out, x, **_):
    current().write("no instruction")
    return x


@pytest.mark.parametrize("rule", [raises_by_mistake, exhaustive(writes_nonsense)])
def test_a_defect_of_the_writer_falls_back_with_one_warning(rule, monkeypatch):
    monkeypatch.setitem(RULES, "sinh", RULES["sinh"]._replace(function=rule))

    def slope(**options):
        return jax.grad(lambda y0: decay(y0, lambda t, y, _: -jnp.sinh(y), **options))(1.0)

    jax.clear_caches()
    with pytest.warns(UserWarning, match="native compiler failed") as caught:
        found = slope()
    assert len(caught) == 1
    assert_close(found, slope(backend="xla"))
    with pytest.raises((IndexError, RuntimeError)):
        slope(backend="native")


def test_a_flag_that_jax_has_dropped_is_no_error(monkeypatch):
    monkeypatch.delitem(jax.config._value_holders, "jax_disable_most_optimizations")
    assert_close(decay(Y0, lambda t, y, _: -2 * y / 2, backend="native"), Y0 * np.exp(-1), 1e-6)


def test_export_uses_xla():
    def exported(backend):
        return jax.export.export(jax.jit(lambda y: decay(y, throw=False, backend=backend)))(Y0)

    assert "relaxad_native" not in exported("auto").mlir_module()
    with pytest.raises(ValueError, match="exported"):
        exported("native")


@pytest.mark.parametrize("backend", ["llvm", None, 1])
def test_unknown_backend_is_refused(backend):
    with pytest.raises(ValueError, match=r"backend.*auto.*native.*xla"):
        decay(Y0, backend=backend)


def blow_up(rate, **options):
    """It is finite for a rate of 0.1, and not for one of 100."""
    return relaxad.solve(lambda t, y, k: k * y**2, 1.0, t1=1.0, dt=0.01, args=rate, **options)


def test_failures_read_alike():
    def message(backend, transform):
        with pytest.raises(Exception, match="SolveError") as caught:
            jax.jit(transform(lambda k: blow_up(k, backend=backend).y1))(100.0).block_until_ready()
        return caught.type, re.findall(r"relaxad\.solve stopped.*", str(caught.value))[-1]

    for transform in (lambda f: f, jax.grad):
        assert message("native", transform) == message("xla", transform)


@pytest.mark.parametrize(("parameters", "saves"), [(1, 1), (10, 10), (1, 500), (500, 1)])
def test_a_training_step_fails_before_it_replaces_the_parameters(parameters, saves):
    optimizer, times = optax.adam(0.01), np.linspace(1, 0, saves, endpoint=False)[::-1]

    @jax.jit
    def step(rates, state):
        gradient = jax.grad(lambda k: jnp.sum((blow_up(k.mean(), saveat=times).ys - 1) ** 2))(rates)
        change, state = optimizer.update(gradient, state)
        return rates + change, state

    good, bad = jnp.full(parameters, 0.1), jnp.full(parameters, 100.0)
    state = jax.block_until_ready((optimizer.init(good), bad))[0]
    with pytest.raises(Exception, match="SolveError"):
        step(bad, state)
