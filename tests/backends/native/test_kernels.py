"""CUDA kernels without a GPU: what threads touch, what XLA is asked to launch, and when."""

import ctypes
import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, exhaustive
from host_kernels import ON_HOST, OnHost, Watched, for_host
from hypothesis import given, settings
from hypothesis import strategies as st

import relaxad
from relaxad._backends.native.compiler import Ensemble, Program, natively
from relaxad._backends.native.cpu import ffi
from relaxad._backends.native.cpu.machine import MachineCode
from relaxad._backends.native.cuda import ptx
from relaxad._backends.native.cuda import target as cuda
from relaxad._backends.native.cuda.intrinsics import WARP
from relaxad._backends.native.destination import TARGETS

pytestmark = pytest.mark.native
STARTS = Y0 * np.linspace(0.1, 1, 40)[:, None]


def final(y0, k, f=lambda t, y, k: jnp.stack([y[1], -k * y[0] ** 3]), **options):
    """It calls no function of libdevice, which may not be installed."""
    given = {"t1": 1.0, "dt": 0.1, "method": "RK2", "throw": False, "backend": "native"}
    return relaxad.solve(f, y0, args=k, **given | options).y1.sum()


def lowered(function, *inputs, platform="cuda"):
    return jax.jit(function).trace(*inputs).lower(lowering_platforms=(platform,)).as_text()


def gradient(**options):
    each = jax.vmap(functools.partial(final, **options), (0, None))
    return jax.grad(lambda *x: each(*x).sum(), (0, 1))


def launches(text):
    return [line for line in text.splitlines() if "xla.gpu.ptx" in line]


@pytest.mark.parametrize("starts", [STARTS, STARTS[:1]], ids=["ensemble", "one member"])
def test_each_sweep_is_one_launch(starts):
    text = lowered(gradient(), starts, 2.0)
    sums = len(starts) > 1
    assert len(launches(text)) == 2 + sums and "stablehlo.while" not in text
    assert f"grid_x = {math.ceil(len(starts) / WARP)} : i32" in launches(text)[0]


def test_the_tape_is_written_in_place_with_the_members_fastest():
    def forward_and_scratch(max_steps):
        found = launches(lowered(gradient(max_steps=max_steps), STARTS, 2.0))
        return found[0], [re.findall(r"tensor<(\d+)xui8>", x) for x in found]

    (forward, scratch), (_, of_longer) = map(forward_and_scratch, (100, 10_000))
    assert scratch == of_longer
    layouts = re.findall(r"dense<(.*?)>", forward.partition("result_layouts")[2])
    shapes = re.findall(r"tensor<(.*?)>", forward.rpartition("->")[2])
    (states,) = (i for i, x in enumerate(shapes) if re.fullmatch(r"1\d\dx40x2xf64", x))
    assert layouts[states] == "[1, 2, 0]"  # MLIR lists the fastest axis first.


def test_the_adjoint_keeps_its_checkpoints_in_the_tape():
    def scratch(checkpoints):
        found = launches(lowered(gradient(max_steps=5000, checkpoints=checkpoints), STARTS, 2.0))
        assert "output_operand_aliases = [#" in found[1]
        return int(re.findall(r"tensor<(\d+)xui8>", found[1])[0])

    assert scratch(600) - scratch(100) < 500 * STARTS.nbytes


def mixed_types(x):
    """Blocks of equal size and unlike entries, which live one after another, and a call."""
    for dtype, repeats in (np.float32, 4), (np.complex128, 1), (np.int8, 16), (np.float64, 2):
        wide = jnp.cumsum(jnp.tile(x, repeats).astype(dtype), dtype=dtype)
        x = jnp.cumsum(wide.real.astype(x.dtype))[::repeats].astype(x.dtype) % 7
    long = jax.jit(lambda y: jnp.tanh(y) + jnp.sin(y) * jnp.exp(-y))
    return x, long(long(x[:3])) + 1j


@pytest.mark.parametrize("members", [5, exhaustive(WARP + 1)])
def test_no_two_threads_write_one_byte_and_neighbours_write_side_by_side(members):
    """Each thread runs alone on two backgrounds, between margins that none may touch."""
    target, x, margin = Watched(), np.arange(members * 20.0).reshape(members, 20) % 5, 512
    ensemble = Ensemble(members, [0], [0, 0], 1)
    program = Program.of(mixed_types, x[0])
    stage = functools.partial(target.call_for_each, program, cuda.WITH_LOOPS, ensemble=ensemble)
    assert_close(jax.jit(stage)([x]), jax.vmap(mixed_types)(x))
    code = MachineCode(for_host(target.text, target.grid)[:1], quickly=True)
    entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p, *[ctypes.c_int64] * 2)(code.address(ffi.ENTRY))
    sizes, given = [y.aval.size * y.aval.dtype.itemsize for y in target.outputs], x.T.copy()

    def written(thread, background):
        buffers = [np.full(size + 2 * margin, background, np.uint8) for size in sizes]
        pointers = np.array([given.ctypes.data, *(y.ctypes.data + margin for y in buffers)])
        entry(pointers.ctypes.data, target.threads - 1 - thread, 0)
        assert all(
            (y[:margin] == background).all() & (y[-margin:] == background).all() for y in buffers
        )
        return np.concatenate([y[margin:-margin] != background for y in buffers])

    touched = np.array([written(i, 0) | written(i, 255) for i in range(target.threads)])
    assert touched.sum(0).max() == 1 and not touched[members:].any()
    assert touched[0, -sizes[-1] :].any() and touched[:, : -sizes[-1]].any(0).all()
    places = np.array([np.flatnonzero(x) for x in touched[:members]])
    assert set(np.diff(places, axis=0).flat) == {1, 4, 8, 16}  # The sizes of an entry.


@settings(max_examples=5)
@given(st.integers(1, 700), st.integers(0, 3), st.sampled_from([[0], [1], [0, 2]]))
def test_sums_over_members(members, entries, axes):
    x = np.random.default_rng(members).integers(-99, 99, (members, 2, entries)) / 4
    np.testing.assert_array_equal(jax.jit(lambda x: ON_HOST.sum(x, axes))(x), x.sum(tuple(axes)))


def test_a_kernel_takes_the_branch_for_its_platform():
    choose = functools.partial(jax.lax.platform_dependent, cuda=jnp.negative, default=jnp.square)
    assert jax.jit(functools.partial(natively, ON_HOST, choose, style=cuda.UNROLLED))(3.0) == -3


class Tried(OnHost):
    """The GPU's own choice of what to take."""

    why_unsuited = cuda.Cuda.why_unsuited


class Misled(Tried):
    """As if XLA had come to ignore the layouts of a launch."""

    def launch(self, text, grid, arrays, inputs, outputs):
        plain = [x._replace(axis=None) for x in inputs]
        return super().launch(text, grid, arrays, plain, [x._replace(axis=None) for x in outputs])


class Absent(Tried):
    device = None


@pytest.mark.parametrize(
    ("target", "is_default", "takes_kernels"),
    [(Tried, False, False), (Tried, True, True), (Misled, True, False), (Absent, True, False)],
)
def test_auto_takes_kernels_only_if_they_are_tested_and_a_trial_is_right(
    target, is_default, takes_kernels, monkeypatch
):
    monkeypatch.setattr(cuda, "IS_DEFAULT", is_default)
    monkeypatch.setitem(TARGETS, "cuda", target())
    text = lowered(lambda y0: final(y0, 2.0, backend="auto"), Y0)
    assert ("stablehlo.while" not in text) == takes_kernels


def test_native_names_what_keeps_it_from_a_kernel(monkeypatch):
    def refusal(function, x=Y0, **options):
        with pytest.raises(ValueError, match='backend="native"') as caught:
            lowered(lambda x: function(x), x, **options)
        return str(caught.value)

    def with_slope(f):
        return lambda y0: final(y0, 1.0, lambda t, y, _: f(y))

    assert "rocm" in refusal(with_slope(jnp.negative), platform="rocm")
    assert "`digamma`" in refusal(with_slope(jax.lax.digamma))
    monkeypatch.setenv("CUDA_ROOT", "no such folder")
    monkeypatch.setattr(ptx, "sys", type("sys", (), {"path": []}))
    ptx._libdevice.cache_clear()
    assert "jax[cuda]" in refusal(with_slope(jnp.arctan))
    monkeypatch.setitem(TARGETS, "cuda", Misled())
    assert "wrong result" in refusal(with_slope(jnp.square))


@pytest.mark.exhaustive
def test_more_arrays_than_a_kernel_takes_are_refused():
    with pytest.raises(ValueError, match="separate arrays"):
        lowered(lambda x: final(Y0, x, lambda t, y, x: sum(x) * y), list(np.ones((600, 2))))
