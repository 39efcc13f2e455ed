"""The user's functions act inside a solve as they do when called directly."""

import functools
import gc
import math
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, energy, exhaustive, pendulum, swing
from jax.experimental import checkify, io_callback

import relaxad
from relaxad._core import cache

ADAPTIVE = {"method": "BS3", "rtol": 1e-6, "atol": 1e-8}


def decay(f, args=None, y0=1.0, **options):
    return relaxad.solve(f, y0, **{"t1": 1.0, "dt": 0.02, "args": args} | options).y1


# Floats


class Detuned(eqx.Module):
    drive: float
    resonance: float

    def __call__(self, t, y, _):
        return (self.resonance - self.drive) * y / 100


@pytest.mark.parametrize(
    "given",
    [
        lambda x: (lambda t, y, p: (p[1] - p[0]) * y / 100, (5e9 + 100 * x, 5e9)),
        lambda x: (Detuned(5e9 + 100 * x, 5e9), None),
        lambda x: (lambda t, y, p: (p[1] - p[0]) * y / 100, np.array([5e9 + 100 * x, 5e9])),
        lambda x: (lambda t, y, p: (5e9 - p) * y / 100, np.float64(5e9 + 100 * x)),
        lambda x: (lambda t, y, p: -(p[0] ** 2) / p[1] * y, (1e-34, 1e-68 / x)),
        lambda x: (lambda t, y, p: -math.log(p) * y, math.exp(x)),
        lambda x: (lambda t, y, p: -y * (p if isinstance(p, float) else 0), x),
        lambda x: (lambda t, y, p: -y * (p * 1e-60).imag, 1e60j * x),
    ],
    ids=["args", "module", "array", "scalar", "underflow", "math", "isinstance", "complex"],
)
def test_floats_keep_their_digits_in_float32_and_compile_nothing(given, compilations):
    with jax.enable_x64(False):
        assert_close(decay(*given(1.0)), np.exp(-1), 1e-6)
        compilations.clear()
        found = decay(*given(2.0))
    assert not compilations
    assert_close(found, np.exp(-2), 1e-6)


def test_floats_in_a_law_and_under_jit_and_grad():
    def final(y0):
        def f(t, y, p):
            return pendulum(t, y, p[0] - p[1])

        law = relaxad.Conserved(lambda y, p: energy(y, p[0] - p[1]))
        return swing(y0, (1e10 + 1, 1e10), f=f, entropy=law).y1[0]

    wanted = jax.grad(lambda y0: swing(y0).y1[0])(Y0)
    with jax.enable_x64(False):
        assert_close(jax.jit(jax.grad(final))(Y0), wanted, 1e-4)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y, p: -jax.jit(lambda y, p: p * y, static_argnums=1)(y, p),
        lambda t, y, p: -y * {1.0: 1, 2.0: 2}[p],
        lambda t, y, p: -y * float(f"{p:.1f}"),
        lambda t, y, p: -y * p.astype(y.dtype),
    ],
    ids=["static", "key", "format", "as an array"],
)
def test_float_that_is_not_used_as_a_number(f):
    assert_close([decay(f, 1.0), decay(f, 2.0)], np.exp([-1, -2]), 1e-7)


def in_a_branch(t, y, rate):
    return jax.lax.cond(t < 5, lambda: -rate * y, lambda: y)


def in_loops(t, y, rate):
    def add(_, total):
        more = jax.lax.while_loop(lambda x: x < rate / 2, lambda x: x + rate / 2, 0 * y)
        return total - more * y

    return jax.lax.fori_loop(0, 2, add, 0 * y)


def as_an_exponent(t, y, rate):
    return -y * jnp.log2((2 + 0 * y) ** rate)


@pytest.mark.parametrize("x64", [True, exhaustive(False)])
@pytest.mark.parametrize("f", [in_a_branch, exhaustive(in_loops), exhaustive(as_an_exponent)])
def test_float_in_other_places_compiles_nothing(f, x64, compilations):
    with jax.enable_x64(x64):
        decay(f, 1.0)
        compilations.clear()
        found = decay(f, 2.0)
    assert not compilations
    assert_close(found, np.exp(-2), 1e-6)


@pytest.mark.parametrize("transform", [lambda f: f, exhaustive(jax.grad)], ids=["value", "grad"])
@pytest.mark.parametrize(
    "g", [lambda t, y, p: -p * y, *map(exhaustive, [in_a_branch, as_an_exponent])]
)
def test_a_float_that_f_closes_over_compiles_nothing(g, transform, compilations):
    def final(rate):
        f = lambda t, y, _: g(t, y, rate)  # noqa: E731
        return transform(lambda y0: relaxad.solve(f, y0, t1=1.0, dt=0.01).y1)(1.0)

    final(1.0)
    compilations.clear()
    found = final(2.0)
    assert not compilations
    assert_close(found, np.exp(-2), 1e-6)


@pytest.mark.parametrize("how", ["plain", exhaustive("dense"), exhaustive("jit")])
@pytest.mark.parametrize(
    ("g", "args", "x64"),
    [
        (lambda n: (n / n.sum())[0], np.array([1_400_000_000] * 2), False),
        (lambda n: (n / 3)[0], np.array([1], np.int32), True),
        (lambda n: n * n / 1e19, np.int64(3_000_000_000), False),
        (lambda p: (p[0] > 0) + (p[1] > 0), (1.0, 2.0), True),
        (lambda p: 10 ** round(p), -2.2, True),
        (lambda p: p / 1000 if isinstance(p, float) else p, 3.0, True),
        (lambda p: (p**0.5).imag, -4.0, True),
        (lambda p: np.exp(p)[0] + p[p > 0].size, np.ones(2), True),
    ],
    ids=["sum", "int32", "square", "bools", "round", "isinstance", "root", "numpy"],
)
def test_numbers_act_as_in_a_direct_call(g, args, x64, how):
    def solve():
        given = {"t1": 1.0, "dt": 1.0, "args": args, "dense": how == "dense"}
        return relaxad.solve(lambda t, y, p: g(p) + 0 * y, 0.0, **given).y1

    with jax.enable_x64(x64):
        assert_close((jax.jit(solve) if how == "jit" else solve)(), g(args), 1e-15 if x64 else 2e-7)


def test_numpy_arithmetic_stays_beside_a_lookup():
    def f(t, y, counts):
        return -y * (2 * counts / counts.sum())[t.astype(int)]

    with jax.enable_x64(False):
        assert_close(decay(f, np.array([1_400_000_000] * 2)), np.exp(-1), 1e-6)


def test_float_that_only_a_custom_rule_reads():
    def f(t, y, gain):
        through = jax.custom_vjp(lambda x: x)
        through.defvjp(lambda x: (x, None), lambda _, bar: (gain * bar,))
        return -through(y)

    slopes = [jax.grad(functools.partial(decay, f, gain))(1.0) for gain in (1.0, 2.0)]
    assert_close(slopes, np.exp([-1, -2]), 1e-7)


def test_numpy_array_may_be_changed_or_indexed_by_f():
    def doubling(t, y, rates):
        rates *= 2
        return -rates[0] * y

    rates = np.ones(2)
    with jax.enable_x64(False):
        assert_close(decay(doubling, rates), np.exp(-2), 1e-6)
        assert_close(decay(lambda t, y, p: -p[t.astype(int)] * y, rates), np.exp(-1), 1e-6)
    assert rates.tolist() == [1, 1]


# The cache


@pytest.mark.parametrize("make", [float, exhaustive(jnp.array), exhaustive(np.array)])
@pytest.mark.parametrize("kind", ["vjp", "jvp"])
def test_rule_that_changes_while_the_function_does_not(kind, make, compilations):
    held = {}
    if kind == "vjp":
        through = jax.custom_vjp(lambda x: x)
        through.defvjp(lambda x: (through(x), None), lambda _, bar: (held["gain"] * bar,))
    else:
        through = jax.custom_jvp(lambda x: x)
        through.defjvps(lambda dot, _, x: held["gain"] * dot)

    def f(t, y, _):
        return -through(y)

    slope = jax.grad(lambda y0: decay(f, y0=y0))
    for gain in (1.0, 2.0):
        held["gain"] = make(gain)
        assert_close(slope(1.0), np.exp(-gain), 1e-7)
    compilations.clear()
    slope(2.0)
    assert not compilations


@pytest.mark.exhaustive
def test_rule_of_a_rule_that_changes():
    held = {}
    inner, outer = jax.custom_jvp(lambda x: x), jax.custom_jvp(lambda x: x**2 / 2)
    inner.defjvps(lambda dot, _, x: held["gain"] * dot)
    outer.defjvps(lambda dot, _, x: inner(x) * dot)

    def f(t, y, p):
        return outer(p)

    for held["gain"] in (1.0, 2.0):
        assert_close(jax.hessian(functools.partial(decay, f))(3.0), held["gain"])


def test_fresh_lambda_with_library_rules_compiles_nothing(compilations):
    for _ in range(2):
        compilations.clear()
        found = decay(lambda t, y, _: -jax.nn.relu(y) + 0 * jax.nn.softplus(y))
    assert not compilations
    assert_close(found, np.exp(-1), 1e-7)


def test_callback_that_changes(compilations):
    held, seen = {}, ([], [])

    def f(t, y, _):
        jax.debug.callback(held["log"].append, t)
        return -jax.pure_callback(held["rate"], jax.ShapeDtypeStruct((), y.dtype), y)

    for log, rate in zip(seen, (1, 2), strict=True):
        held.update(log=log, rate=functools.partial(np.multiply, rate))
        assert_close(decay(f), np.exp(-rate), 1e-7)
    jax.effects_barrier()
    assert len(seen[0]) == len(seen[1]) > 0
    compilations.clear()
    decay(f)
    assert not compilations


@pytest.mark.parametrize("change", [{"method": "RK4"}, exhaustive({"f": lambda t, z, _: -2 * z})])
def test_nested_solve_that_changes(change):
    inner = {"f": lambda t, z, _: -z, "method": "RK2", "dt": 0.5}

    def f(t, y, _):
        return -decay(y0=y, **inner)

    for _ in range(2):
        assert_close(decay(f), np.exp(-decay(**inner)), 1e-7)
        inner |= change


@pytest.mark.parametrize("backend", ["native", exhaustive("xla")])
@pytest.mark.parametrize("transform", [lambda f: f, exhaustive(jax.grad)], ids=["plain", "grad"])
def test_programs_of_fresh_closures_are_freed(transform, backend, monkeypatch):
    few = functools.lru_cache(2)(cache._jit_for.__wrapped__)
    monkeypatch.setattr(cache, "_jit_for", few)

    def programs_after(power):
        transform(lambda y0: decay(lambda t, y, _: -(y**power), y0=y0, backend=backend))(1.0)
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    counts = [programs_after(power) for power in (4, 5, 6, 7)]
    assert counts[0] < counts[1] >= counts[3]
    assert (counts[1] - counts[0]) * cache.MOST_KEPT <= 128


# Exporting


@pytest.mark.parametrize(
    ("transform", "options"),
    [
        (lambda f: f, {}),
        exhaustive(jax.grad, ADAPTIVE | {"saveat": [0.5], "event": relaxad.Event.at([1.9])}),
    ],
    ids=["plain", "grad"],
)
def test_export_with_a_symbolic_batch(transform, options):
    ends = jax.jit(jax.vmap(transform(lambda y0: swing(y0, throw=False, **options).y1[0])))
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members, 2"), float)
    starts = Y0 * np.array([[0.2], [0.3], [0.4]])
    assert_close(jax.export.export(ends)(shape).call(starts), ends(starts), 1e-10)


# Effects


@pytest.mark.parametrize("transform", [lambda f: f, exhaustive(jax.grad), exhaustive(jax.hessian)])
def test_ref_made_inside_f(transform):
    def f(t, y, rate):
        ref = jax.new_ref(y)
        ref[...] = -2 * rate * ref[...]
        jax.ref.addupdate(ref, ..., rate * y)
        return jax.freeze(ref)

    assert_close(abs(transform(functools.partial(decay, f))(1.0)), np.exp(-1), 1e-7)


@pytest.mark.parametrize(
    "call",
    [
        functools.partial(jax.debug.callback, ordered=True),
        jax.debug.callback,
        exhaustive(lambda log, t: io_callback(log, None, t, ordered=True)),
    ],
    ids=["ordered", "unordered", "io"],
)
def test_callbacks_happen_once_though_the_result_is_unused(call):
    times = []

    def f(t, y, _):
        call(lambda t: times.append(float(t)), t)
        return -y

    jax.jit(lambda y0: (decay(f, y0=y0, dt=0.25, method="RK2", throw=False), None)[1])(1.0)
    jax.effects_barrier()
    times = times if hasattr(call, "keywords") else sorted(times)
    assert times[:8] == [0, 0.25, 0.25, 0.5, 0.5, 0.75, 0.75, 1]


@pytest.mark.parametrize(
    ("transform", "options"),
    [
        (jax.grad, {}),
        exhaustive(jax.hessian, {}),
        exhaustive(jax.jacfwd, {"method": "DIRK3"}),
        exhaustive(jax.grad, ADAPTIVE | {"checkpoints": 5}),
        exhaustive(lambda f: lambda x: jax.vmap(jax.grad(f))(jnp.stack([x, x]))[0], {}),
    ],
)
def test_ordered_callback_under_a_derivative(transform, options):
    times = []

    def f(t, y, rate):
        jax.debug.callback(times.append, t, ordered=True)
        return -rate * y

    found = transform(functools.partial(decay, f, **options))(1.0)
    jax.effects_barrier()
    assert times
    assert_close(abs(found), np.exp(-1), 1e-4)


def test_effects_that_cannot_work_are_refused():
    def checked_and_logged(t, y, _):
        checkify.check(y > 0, "positive")
        return -io_callback(np.abs, jax.ShapeDtypeStruct((), y.dtype), y)

    with pytest.raises(ValueError, match="error_if"):
        decay(checked_and_logged)
    calls = jax.new_ref(0.0)
    with pytest.raises(ValueError, match="Pass its value in `args`"):
        decay(lambda t, y, _: -calls[...] * y)
    noisy = jax.custom_vjp(lambda x: x)
    noisy.defvjp(lambda x: (x, None), lambda _, g: (jax.debug.print("", ordered=True), (g,))[1])
    with pytest.raises(ValueError, match="ordered=False"):
        jax.grad(functools.partial(decay, lambda t, y, p: -noisy(p * y)))(1.0)


def table_lookup(t, y, speed):
    return -y * jnp.ones(3)[(speed * t).astype(int)]


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        jax.grad,
        exhaustive(lambda f: lambda x: jax.vmap(f)(jnp.stack([0 * x, x]))),
        exhaustive(jax.jacfwd),
    ],
    ids=["plain", "grad", "vmap", "jacfwd"],
)
def test_checkify_finds_an_index_out_of_bounds(transform):
    final = transform(functools.partial(decay, table_lookup, throw=False))
    checked = jax.jit(checkify.checkify(final, checkify.index_checks))
    assert checked(2.0)[0].get() is None
    assert "out-of-bounds" in checked(4.0)[0].get()


@pytest.mark.parametrize(
    "options", [{}, exhaustive(ADAPTIVE | {"saveat": [0.5], "jump_ts": [0.2]})]
)
def test_checkify_finds_checks_and_nans_and_nothing_else(options):
    def f(t, y, p):
        checkify.check(t <= p[0], "too late: {}", t)
        return pendulum(t, y, 1.0) + 0 * jnp.sqrt(p[1] - t)

    def final(p):
        return swing(args=p, f=f, entropy=lambda y, _: energy(y, 1.0), throw=False, **options).y1

    checked = jax.jit(checkify.checkify(final, checkify.all_checks))
    error, y1 = checked(np.array([9.0, 9]))
    assert error.get() is None
    assert_close(y1, swing(**options).y1)
    assert "too late: 1." in checked(np.array([1.0, 9]))[0].get()
    assert "sqrt" in checked(np.array([9.0, 1]))[0].get()


def test_solve_without_checkify_has_one_loop_over_steps():
    def loops(function):
        return jax.jit(function).lower(1.0).as_text().count("stablehlo.while")

    final = functools.partial(decay, table_lookup, throw=False, backend="xla", switches="ignore")
    assert loops(final) == 1
    assert loops(jax.vmap(final, None, axis_size=2)) == 1


@pytest.mark.parametrize("options", [{}, exhaustive({"checkpoints": 3}), exhaustive(ADAPTIVE)])
def test_adjoint_calls_f_only_where_the_solve_did(options):
    def f(t, y, rate):
        off_course = jnp.min(jnp.abs(y * jnp.exp(rate * t) - jnp.array([1, 2]))) > 0.1
        return -rate * eqx.error_if(y, off_course, "a state that no member had")

    def loss(rate, weights):
        def one(y0):
            given = {"t1": 1.0, "dt": 0.1, "saveat": [0.25, 1.0]} | options
            return relaxad.solve(f, y0, args=rate, **given).ys[0]

        return weights @ jax.vmap(one)(jnp.array([1.0, 2.0]))

    slope = jax.jit(jax.grad(loss))
    assert slope(1.0, np.zeros(2)) == 0
    assert_close(slope(1.0, np.array([0, 1.0])), -np.exp(-0.25) / 2, 1e-4)


# Reverse-mode rules


@jax.custom_vjp
def sine(x):
    return jnp.sin(x)


@jax.custom_vjp
def clipped(x):
    return x


sine.defvjp(lambda x: (sine(x), x), lambda x, bar: (bar * jnp.cos(x),))
clipped.defvjp(lambda x: (x, None), lambda _, bar: (jnp.clip(bar, -100, 100),))


@pytest.mark.parametrize(
    ("transform", "options"),
    [
        exhaustive(jax.hessian, {}),
        (jax.jacfwd, {"relaxation": "projection"}),
        exhaustive(lambda f: jax.jacrev(jax.grad(f)), {}),
        exhaustive(jax.grad, {"method": "Gauss4"}),
        exhaustive(jax.grad, ADAPTIVE),
    ],
)
def test_custom_vjp_under_every_derivative(transform, options):
    def derivative(sin):
        def final(x):
            law = relaxad.Conserved(lambda y, g: y[0] ** 2 / 2 + 2 * g * sin(y[1] / 2) ** 2)
            f = lambda t, y, g: jnp.stack([-g * sin(y[1]), y[0]])  # noqa: E731
            return swing(x[:2], x[2], f=f, entropy=law, **options).y1[0]

        return transform(final)(np.append(Y0, 1.2))

    assert_close(derivative(sine), derivative(jnp.sin), 1e-10)


def test_rule_that_clips_serves_reverse_mode_alone():
    def final(force, **options):
        return decay(lambda t, y, force: force - 9 * clipped(y), force, 0.0, **options)

    # From rest, this needs the finer steps.
    assert_close(jax.grad(final)(0.0, **ADAPTIVE), -np.expm1(-9) / 9, 1e-5)
    with pytest.raises(TypeError, match="cannot be transposed"):
        jax.hessian(final)(0.0)


@pytest.mark.exhaustive
def test_rule_that_calls_back_needs_no_batching_with_adaptive_steps():
    def on_host(x):
        return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    negative = jax.custom_vjp(on_host)
    negative.defvjp(lambda x: (negative(x), None), lambda _, bar: (on_host(bar),))

    def final(force):
        return decay(lambda t, y, force: force + negative(y), force, np.zeros(32), **ADAPTIVE)[0]

    assert_close(jax.grad(final)(0.0), -np.expm1(-1), 1e-5)


# Matrix products


def products_for_cuda(**options):
    """The precision of each matrix product in a float32 gradient."""
    turn = jax.custom_vjp(lambda matrix, y: matrix @ y)
    turn.defvjp(lambda m, y: (m @ y, m), lambda m, bar: (None, bar @ m))

    def loss(y0, matrix):
        def f(t, y, matrix):
            return jax.jit(jnp.dot)(matrix, y) + turn(matrix, y)

        return decay(f, matrix, y0, throw=False, **options).sum()

    with jax.enable_x64(False):
        traced = jax.jit(jax.grad(loss)).trace(jnp.ones(600), jnp.eye(600))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    return {"HIGHEST" in product for product in products}


@pytest.mark.parametrize(
    "options",
    [
        {"entropy": relaxad.Conserved(lambda y, _: y @ y)},
        exhaustive({"entropy": [lambda y, _: y @ y, lambda y, _: y.sum()]}),
        {"method": "Gauss4"},
    ],
    ids=["rrk", "projection", "implicit"],
)
def test_products_are_in_full_precision_where_roundoff_matters(options):
    assert products_for_cuda(**options) == {True}


def test_precision_is_left_alone_otherwise():
    assert products_for_cuda() == {False}
    with jax.default_matmul_precision("bfloat16"):
        assert products_for_cuda(entropy=relaxad.SquaredNorm()) == {False}


def test_callback_may_close_over_a_float():
    def f(t, y, rate):
        return jax.pure_callback(lambda y: np.asarray(-rate * y), jax.typeof(y), y)

    assert_close(relaxad.solve(f, 1.0, t1=1.0, dt=0.1, args=0.5).y1, np.exp(-0.5), 1e-7)
