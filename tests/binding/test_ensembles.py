"""Members in SIMD lanes and threads: each gets what it would alone, however they are grouped."""

import concurrent.futures
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, exhaustive, flat, is_native, swing
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import run_python
from test_backends import FEATURES, loss_of

import relaxad
from relaxad._backends import choice
from relaxad._backends.native.code import Unsupported
from relaxad._backends.native.cpu.threads import most_workers

pytestmark = [pytest.mark.native, pytest.mark.optimized]


def logistic(y0, rate, capacity=2.0, **options):
    def f(t, y, args):
        return args[0] * y * (1 - y / args[1])

    options = {"t1": 1.0, "dt": 0.02} | options
    return relaxad.solve(f, y0, args=(rate, capacity), **options).y1


def exact(y0, rate, capacity=2.0):
    return capacity / (1 + (capacity / y0 - 1) * jnp.exp(-rate))


def squared(final):
    """A loss of starts and rates that differ, and of a capacity that is shared."""
    return lambda x: jnp.sum(jax.vmap(final, (0, 0, None))(*x) ** 2)


def population(members, size=()):
    generator = np.random.default_rng(0)
    return generator.uniform(0.2, 3, (members, *size)), generator.uniform(0.5, 2, members), 2.0


@pytest.mark.parametrize(
    ("members", "size"),
    [(3, ()), (523, ()), (3, (301,)), *(exhaustive(*x) for x in [(1, ()), (64, ()), (9, (37,))])],
)
def test_any_number_of_members_gives_the_true_sensitivity(members, size):
    x = population(members, size)
    lowered = jax.jit(jax.value_and_grad(squared(logistic))).lower(x)
    assert is_native(lowered)
    found, wanted = lowered.compile()(x), jax.value_and_grad(squared(exact))(x)
    for pair in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert_close(*pair, 1e-6)


@pytest.mark.parametrize("transform", [jax.jacrev, exhaustive(jax.jacfwd)])
def test_nested_members_that_share_along_one_axis_each(transform):
    def table(final):
        inner = jax.vmap(final, (0, 0, None))
        return lambda x: jax.vmap(inner, (0, None, 0))(*x).sum(0)

    starts, rates, _ = population(5, (3,))
    x = starts.T, rates, np.array([1.5, 2, 2.5])
    found = jax.jit(transform(table(logistic)))(x)
    for pair in zip(found, transform(table(exact))(x), strict=True):
        assert_close(*pair, 1e-6)


@pytest.mark.parametrize("name", [exhaustive(x) for x in FEATURES])
def test_lanes_agree_with_one_member_at_a_time(name):
    loss = loss_of("native", **FEATURES[name])

    def alone(y0, gravity):
        return loss(jnp.append(y0, gravity))

    starts = Y0 * np.linspace(0.4, 1.1, 6)[:, None]
    weights = np.arange(1.0, 7)
    in_lanes = jax.value_and_grad(lambda *x: jax.vmap(alone, (0, None))(*x) @ weights, (0, 1))
    in_turn = jax.jit(jax.value_and_grad(alone, (0, 1)))
    value, (slopes, shared) = jax.tree.map(
        lambda *x: np.stack(x), *(in_turn(y, 1.1) for y in starts)
    )
    wanted = value @ weights, (slopes * weights[:, None], shared @ weights)
    tolerance = 2e-5 if name in ("float32", "complex64") else 1e-10
    assert_close(jax.jit(in_lanes)(starts, 1.1), wanted, tolerance)


@jax.jit
def springs(starts, stiffness, weights):
    """The gradient of a weighted sum. One that starts at rest needs finer steps than its solve."""

    def final(y0, k):
        def f(t, y, k):
            return jnp.stack([y[1], -k * y[0] + y[0] ** 3 / 20])

        given = {"method": "BS3", "rtol": 1e-5, "atol": 1e-5, "max_steps": 4000, "throw": False}
        return relaxad.solve(f, y0, t1=6.0, args=k, **given).y1[0]

    finals, pull = jax.vjp(jax.vmap(final, (0, None)), starts, stiffness)
    return finals, *pull(weights)


@settings(max_examples=20)
@given(st.integers(0, 10), st.sampled_from([0.0, np.nan, np.inf, 1e3, 3.0]))
def test_no_member_changes_another(position, start):
    starts, others = np.linspace([0.1, 0], [1, 0], 11), np.arange(11) != position
    usual = springs(starts, 4.0, 1.0 * others)
    starts[position, 0] = start
    finals, slopes, shared = springs(starts, 4.0, 1.0 * others)
    np.testing.assert_array_equal(
        flat((finals[others], slopes[others], shared)),
        flat((usual[0][others], usual[1][others], usual[2])),
    )
    assert np.isfinite(shared) and shared != 0


def test_a_member_at_rest_is_refined_alone():
    starts = np.linspace([0, 0], [1, 0], 11)
    slopes = springs(starts, 4.0, np.ones(11))[1]
    assert_close(slopes[0], [np.cos(12), np.sin(12) / 2], 1e-3)
    starts[0, 0] = 0.5
    np.testing.assert_array_equal(springs(starts, 4.0, np.ones(11))[1][1:], slopes[1:])


@pytest.mark.exhaustive
@pytest.mark.parametrize("checkpoints", [None, 5])
@pytest.mark.parametrize("native_adjoint", [False, True])
def test_either_back_end_reads_the_tape_of_the_other(native_adjoint, checkpoints, monkeypatch):
    """Each block of lanes ends its tape at another row."""

    def final(t1, rate, capacity):
        return logistic(0.5, rate / t1, capacity, t1=t1, max_steps=160, checkpoints=checkpoints)

    def only_one(sweep, operands, where, by_native=choice._by_native):
        if (sweep.name(operands) == "adjoint sweep") != native_adjoint:
            raise Unsupported("the test leaves it to XLA")
        return by_native(sweep, operands, where)

    monkeypatch.setattr(choice, "_by_native", only_one)
    jax.clear_caches()
    x = population(13)
    lowered = jax.jit(jax.grad(squared(final))).lower(x)
    assert "relaxad_native" in lowered.as_text() and not is_native(lowered)
    wanted = jax.grad(squared(lambda t1, *args: exact(0.5, *args)))(x)
    assert_close(lowered.compile()(x), wanted, 1e-5)
    jax.clear_caches()


@pytest.mark.parametrize(
    ("depth", "options"),
    [(2, {}), exhaustive(1, {}), exhaustive(2, {"rtol": 1e-9, "method": "ESDIRK4"})],
    ids=["members", "cells", "stiff members"],
)
def test_an_explicit_mesh_of_one_device(depth, options):
    def gradient(final):
        one = jax.grad(lambda y0: final(y0, 1.0).sum())
        return functools.reduce(lambda f, _: jax.vmap(f), range(depth), one)

    mesh = jax.make_mesh((1,), ("members",), (jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(mesh):
        starts = jax.device_put(np.ones((3, 5)), jax.P(None, "members"))
        lowered = jax.jit(gradient(functools.partial(logistic, **options))).lower(starts)
        found = lowered.compile()(starts)
    assert is_native(lowered)
    assert_close(found, gradient(exact)(np.ones((3, 5))), 1e-6)


def workers(lowered):
    """Each has a row of scratch memory."""
    return max(map(int, re.findall(r"tensor<(\d+)x\d+xui8>", lowered.as_text())))


def test_only_long_work_is_shared_between_threads():
    def lowered(members):
        return jax.jit(jax.vmap(swing)).lower(np.ones((members, 2)))

    assert workers(lowered(16)) == 1
    assert workers(lowered(4096)) == min(most_workers(), 64)


def test_callers_share_the_pool_and_get_the_same_bits():
    gradient, x = jax.jit(jax.grad(squared(logistic))), population(2001)
    with concurrent.futures.ThreadPoolExecutor(5) as pool:
        first, *others = pool.map(lambda _: flat(gradient(x)), range(60))
    np.testing.assert_array_equal(others, [first] * 59)


@pytest.mark.exhaustive
def test_results_do_not_depend_on_the_threads():
    """Some members underflow, which each thread must treat alike."""
    code = """
        import hashlib, re
        def loss(y0, rate):
            solve = lambda y: relaxad.solve(lambda t, y, k: -k * y, y, t1=9.0, dt=0.01, args=rate)
            return jax.numpy.sin(finals := jax.vmap(solve)(y0).y1).sum(), finals
        x = np.geomspace(1e-37, 3, 3001, dtype="float32")[np.arange(3001) * 7 % 3001], 0.7
        lowered = jax.jit(jax.grad(loss, (0, 1), has_aux=True)).lower(*x)
        found = b"".join(np.asarray(y).tobytes() for y in jax.tree.leaves(lowered.compile()(*x)))
        workers = re.findall(r"<(\\d+)x\\d+xui8", lowered.as_text())
        print(hashlib.sha256(found).hexdigest(), max(workers))
    """
    limits = [
        "environ['NPROC'] = '1'",
        "environ['NPROC'] = '7'; os.sched_getaffinity = lambda _: range(7)",
        "environ['XLA_FLAGS'] = '--xla_cpu_multi_thread_eigen=false'",
    ]
    digests, counts = zip(
        *(run_python(code, before=f"import os; os.{x}").split() for x in limits), strict=True
    )
    assert len(set(digests)) == 1 and counts[1:] == ("7", "1")
