"""The program that XLA gets for a GPU: what it leaves out or merges, and its results on a CPU."""

import functools
import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from helpers import (
    Y0,
    assert_close,
    assert_matches_oracle,
    exhaustive,
    inputs_of,
    solver_of,
    swing,
    value_and_jacobians,
)
from native.test_kernels import lowered
from native.test_native_rules import assert_same, random_program, sample
from relaxation.test_projection import PENDULUM, TOP
from test_reference import CASES

import relaxad
from relaxad._backends.xla import allocation, fields
from relaxad._backends.xla.launches import in_few_kernels


def as_for_cuda(function, *inputs):
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=anywhere)
    return jax.jit(export(*inputs).call)


def waves(t, w, gravity):
    """Three stacked fields, which share a cubic energy."""
    h, u, v = w
    slope = lambda x, axis: jnp.roll(x, -1, axis) - jnp.roll(x, 1, axis)  # noqa: E731
    spin, head = slope(v, 0) - slope(u, 1), (u * u + v * v) / 2 + gravity * h
    mass = -slope(h * u, 0) - slope(h * v, 1)
    return jnp.stack([mass, spin * v - slope(head, 0), -spin * u - slope(head, 1)])


def wave_energy(w, gravity):
    return jnp.mean(w[0] * (w[1] ** 2 + w[2] ** 2) + gravity * w[0] ** 2) / 2


def wave_loss(w0, gravity, **options):
    given = {"t1": 0.3, "dt": 0.1, "entropy": wave_energy, "method": "RK2", "throw": False}
    return jnp.sum(relaxad.solve(waves, w0, args=gravity, **given | options).y1 ** 3)


def ripples(side):
    x, y = np.meshgrid(*[2 * np.pi * np.arange(side) / side] * 2)
    return np.stack([1 + 0.2 * np.sin(x + y), 0.1 * np.sin(x), 0.1 * np.cos(y)])


def test_a_gpu_gets_none_of_the_rewrites_for_a_cpu():
    def f(t, y, matrix):
        return jnp.sin(matrix @ y) * (1 + y @ y) ** -1.5

    def final(y0):
        given = {"t1": 1.0, "dt": 0.1, "args": np.eye(2), "backend": "xla", "throw": False}
        return relaxad.solve(f, y0, **given, method="RK2").y1

    marks = "optimization_barrier", "stablehlo.dot_general", "stablehlo.power"
    found = [[x in lowered(final, Y0, platform=own) for x in marks] for own in ("cpu", "cuda")]
    assert found == [[True, False, False], [False, True, True]]


def test_totals_are_merged_and_fields_stay_apart():
    def step(w):
        after = w + 0.1 * waves(0, w, 1.0)
        scale = jnp.sum(after**2) / jnp.sum(w**2) * jnp.abs(after).max() * jnp.isfinite(w).all()
        return scale * after

    def steps(w):
        return jax.lax.while_loop(lambda x: x[0] < 3, lambda x: (x[0] + 1, step(x[1])), (0, w))[1]

    merged, w0 = functools.partial(in_few_kernels, steps, members=1), ripples(64)
    body = re.search(r"stablehlo.while.*?\n    \}\n", lowered(merged, w0), re.S)[0]
    assert body.count("stablehlo.reduce") == 1
    assert not re.search(r"stablehlo\.(add|multiply) .*3x64x64", body)
    assert_close(jax.jit(merged)(w0), jax.jit(steps)(w0), 1e-13)


@pytest.mark.parametrize("seed", [0, *map(exhaustive, range(1, 8))])
def test_random_programs_keep_their_results(seed, monkeypatch):
    monkeypatch.setattr(fields, "FEWEST_ENTRIES", 1)
    shape, dtype = (2, 9) if seed % 2 else (3, 4), ["float64", "float32"][seed // 2 % 2]
    inner = random_program(seed, (9, *shape))

    def program(given):
        x, y = inner(*given)
        stack = jnp.stack(list(x[0] - y[1]))
        total = jax.lax.cond(x.max() > 1, lambda: (stack * y[2]).max(), lambda: -stack.max())
        return x, y, stack[None] * total, (y > 0).any(), (x > -9).all()

    given = np.int32(2), *(sample((9, *shape), dtype, 2 * seed + k, special=0) for k in (0, 1))
    found = jax.jit(functools.partial(in_few_kernels, program, members=1))(given)
    for pair in zip(found, jax.jit(program)(given), strict=True):
        assert_same(*pair, str(seed), ulps=0, signed_zeros=False)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 1e-3)])
def test_derivatives_of_stacked_fields(dtype, tolerance, monkeypatch):
    monkeypatch.setattr(allocation, "skips_zeroing", lambda _: False)  # Only a GPU can do that.

    def derivatives(*inputs):
        return jax.grad(wave_loss, (0, 1))(*inputs), jax.jvp(wave_loss, inputs, inputs)

    inputs = ripples(64).astype(dtype), np.array(1.1, dtype)
    pairs = (
        jax.tree.leaves(x(*inputs))
        for x in (as_for_cuda(derivatives, *inputs), jax.jit(derivatives))
    )
    for pair in zip(*pairs, strict=True):
        assert_close(*pair, tolerance)


@functools.cache
def _compiled(program, dtype):
    case = json.loads(program) | {"t0": 0, "t1": 0, "dt": 0, "dtype": dtype}
    return as_for_cuda(value_and_jacobians(solver_of(case, throw=False)), inputs_of(case))


def compiled(case):
    """Cases that differ only in their numbers share a program."""
    program = {
        k: case[k] for k in ("f", "entropy", "conserved", "method", "relaxation") if k in case
    }
    program |= {key: [0] * len(case[key]) for key in ("y0", "args")}
    return _compiled(json.dumps(program), case.get("dtype", "float64"))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name in CASES if "DIRK" not in name])
def test_stored_case(name):
    assert_matches_oracle(compiled(CASES[name]), CASES[name], CASES[name]["tol"])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "case",
    [
        PENDULUM | {"t1": 3.0, "dt": 0.1},
        PENDULUM | {"t1": 2.5, "dt": 0.9},
        PENDULUM | {"t1": 0.5 + 1e-8, "dt": 0.25},
        PENDULUM | {"t1": 3e-6, "dt": 1e-7},
        TOP,
    ],
    ids=["usual", "long steps", "sliver", "tiny steps", "two laws"],
)
def test_projected_case(case):
    assert_matches_oracle(compiled(case), oracle.complete(case), 1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [{}, {"relaxation": "projection", "checkpoints": 7}])
def test_members_that_take_the_careful_path_at_different_steps_or_fail(options):
    def one(y0, gravity, t1):
        given = {"t1": t1, "saveat": t1 * jnp.array([0, 0.3, 0.3 + 1e-7, 0.9]), "max_steps": 90}
        sol = swing(y0, gravity, method="RK2", throw=False, **given | options)
        return jnp.where(sol.success, jnp.sin(sol.ys).sum(), 0), (sol.success, sol.num_steps)

    def total(*inputs):
        values, endings = jax.vmap(one, (0, None, 0))(*inputs)
        return values.sum(), endings

    def derivatives(*inputs):
        tangent = jax.jvp(total, inputs, inputs, has_aux=True)
        return jax.grad(total, (0, 1, 2), has_aux=True)(*inputs), tangent

    inputs = np.array([Y0, 1e-4 * Y0, Y0 / 2, Y0]), 1.0, np.array([8.0, 2.0, 5.0 + 1e-9, 30.0])
    wanted = jax.jit(derivatives)(*inputs)
    assert wanted[0][1][0].tolist() == [True, True, True, False]
    assert_close(as_for_cuda(derivatives, *inputs)(*inputs), wanted, 1e-10)
