"""A block of threads for each member: its barriers, its sums and scatters, and its memory."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, exhaustive
from host_blocks import take_faults
from host_kernels import Watched
from hypothesis import example, given, settings
from hypothesis import strategies as st

import relaxad
from relaxad._backends.native.compiler import Ensemble, Program
from relaxad._backends.native.cuda import barriers, shared_memory
from relaxad._backends.native.cuda.target import in_blocks
from relaxad._backends.native.destination import TARGETS

pytestmark = pytest.mark.native
RANDOM = np.random.default_rng(0)


def run(function, *inputs, threads=64):
    """The results of two members with these inputs, and the kernel's text."""
    target, program = Watched(), Program.of(function, *inputs)
    ensemble = Ensemble(2, [0] * len(inputs), [0] * len(program.out_avals), 1)
    stage = functools.partial(target.call_for_each, program, in_blocks(threads), ensemble=ensemble)
    found = jax.device_get(jax.jit(stage)([np.stack([x, x]) for x in inputs]))
    return jax.tree.map(lambda x: x[1], found), target.text


def count_barriers(text):
    return text.count("call void @llvm.nvvm.barrier0")


def steps(body):
    return lambda x: jax.lax.fori_loop(0, 3, lambda _, x: body(x), x)


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (steps(lambda x: x * x - 1), 0),
        (steps(lambda x: x + jnp.roll(x * x, 64)), 0),  # Each entry stays with its thread.
        (lambda x: jnp.roll(y := x * x, 1) + y, 1),
        (lambda x: x / x.sum(), 1),
        (steps(lambda x: x[::-1] * x), 2),
    ],
    ids=["entry by entry", "a whole turn", "a stencil", "a sum", "a loop"],
)
def test_a_barrier_stands_only_where_threads_meet(function, count):
    x = RANDOM.random(192)
    found, text = run(function, x)
    assert_close(found, function(x))
    assert count_barriers(text) == count


def test_a_loop_that_only_reads_waits_once():
    found, text = run(lambda x: (x * x).argmax(), x := RANDOM.random(192))
    after = text.partition("call void @llvm.nvvm.barrier0()\n")[2]
    assert found == x.argmax() and count_barriers(text) == 1 and " phi " in after


def test_each_barrier_is_missed_if_it_is_left_out(monkeypatch):
    """So the host does see races, and the barriers here are not spare."""
    x, needed = RANDOM.random(150), barriers.needed
    function = steps(lambda x: jnp.roll(x * x, 1) / x.sum())
    count = count_barriers(run(function, x)[1])
    assert count >= 2 and not take_faults()
    for i in range(count):

        def all_but_one(*given, i=i):
            found = sorted(needed(*given))
            return found[:i] + found[i + 1 :]

        monkeypatch.setattr(barriers, "needed", all_but_one)
        run(function, x)
        assert take_faults()


@settings(max_examples=6)
@given(st.integers(1, 70), st.integers(1, 300), st.sampled_from([32, 128, 512]))
@example(3, 700, 256)
def test_sums_of_any_shape(rows, columns, threads):
    def sums(x):
        return x.sum(), x.sum(0), x.sum(1), x @ x[0], (x + 1j).sum(1), (x > 3).any(1)

    x = RANDOM.integers(-4, 5, (rows, columns)).astype("float32")
    for pair in zip(run(sums, x, threads=threads)[0], sums(x), strict=True):
        np.testing.assert_array_equal(*pair)


@settings(max_examples=4)
@given(st.integers(17, 400), st.integers(17, 900), st.sampled_from([1, 5, 1000]))
def test_a_scatter_adds_in_the_order_of_its_updates(size, count, targets):
    index = RANDOM.integers(0, min(targets, size), count)
    updates = RANDOM.normal(size=count) * 10.0 ** RANDOM.integers(-9, 9, count)
    found, _ = run(
        lambda i, u: [f(u) for f in (jnp.zeros(size).at[i].add, jnp.zeros(size).at[i].set)],
        index,
        updates,
    )
    wanted = np.zeros((2, size))
    np.add.at(wanted[0], index, updates)
    wanted[1, index] = updates
    np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize(("size", "is_near"), [(100, True), exhaustive(7000, False)])
def test_brief_arrays_lie_in_shared_memory_if_they_fit(size, is_near):
    x, function = RANDOM.random(size), lambda x: jnp.roll(y := x * x, 1) + y
    found, text = run(function, x)
    assert_close(found, function(x))
    assert (f"{shared_memory.NAME} to i8*" in text) == is_near
    assert bool(re.search(r"start = getelementptr i8, i8\* %scratch", text)) != is_near


@pytest.mark.parametrize(
    ("members", "cells", "grid"),
    [
        (3, 8, (1, 32)),
        (3, 100, (3, 64)),
        exhaustive(1, 5000, (1, 512)),
        exhaustive(9000, 100, (282, 32)),
    ],
)
def test_the_size_of_a_block_follows_from_the_state(members, cells, grid, monkeypatch):
    def final(y0):
        f = lambda t, y, _: jnp.roll(y, 1) - y  # noqa: E731
        return relaxad.solve(f, y0, t1=1.0, dt=0.5, method="RK2", backend="native").y1

    monkeypatch.setitem(TARGETS, "cpu", target := Watched())
    jax.jit(jax.vmap(final)).lower(np.ones((members, cells)))
    assert target.grid == grid
