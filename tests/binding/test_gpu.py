"""A sample of every feature as CUDA kernels, beside the CPU's results.

With `--device gpu` the kernels run on a GPU. Otherwise their text runs on the host.
"""

import functools
import os
import re
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends.native.test_native_rules import ELEMENTARY, assert_same, named, pairs
from helpers import Y0, assert_close, exhaustive, flat, swing
from host_kernels import ON_HOST
from processes import run_python
from test_backends import FEATURES, X, blow_up, by_fft, decay, loss_of
from test_ensembles import exact, logistic, population, squared

import relaxad
from relaxad._backends.native.compiler import Ensemble, Program
from relaxad._backends.native.cpu.target import CPU
from relaxad._backends.native.cuda import target as cuda
from relaxad._backends.native.destination import TARGETS

pytestmark = [pytest.mark.native, pytest.mark.optimized]
MEMBERS = 37
"""One block of threads, and part of a second."""
STARTS, WEIGHTS = Y0 * np.linspace(0.4, 1.1, MEMBERS)[:, None], np.linspace(1, 2, MEMBERS)


class Device:
    """Runs functions under `jit`, with a target for their solves."""

    def __init__(self, platform, target):
        self.platform, self.target, self.devices = platform, target, jax.devices(platform)

    def compile(self, function, *arguments, sharding=None):
        """A function of no arguments, and the program's text."""
        placed = jax.device_put(arguments, sharding or self.devices[0])
        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(TARGETS, self.platform, self.target)
            lowered = jax.jit(lambda *x: function(*x)).lower(*placed)
        compiled = lowered.compile()
        return lambda: jax.device_get(compiled(*placed)), lowered.as_text()

    def __call__(self, function, *arguments):
        return self.compile(function, *arguments)[0]()


@pytest.fixture(scope="module")
def gpu(request):
    on_gpu = request.config.getoption("device")
    return Device("cuda", cuda.CUDA) if on_gpu else Device("cpu", ON_HOST)


@pytest.fixture(scope="module")
def cpu():
    return Device("cpu", CPU)


def test_the_trial_kernel_is_right(gpu):
    assert gpu.target.device is not None and gpu.target.why_unavailable() is None


def constrained(t, y, g):
    return jnp.stack([-g * y[1], y[0] + jnp.cos(t) - jnp.sinh(y[1])])


ALL = FEATURES | {
    "default law": {"relaxation": None},
    "dae": {"f": constrained, "mass_matrix": [1, 0], "method": "Radau5", "entropy": None},
    "adaptive float32": {"method": "Tsit5", "rtol": 1e-4, "dt": None, "dtype": "float32"},
    "adaptive events": FEATURES["adaptive"] | FEATURES["events"] | {"checkpoints": 6},
}


def tolerance_of(options):
    return 2e-4 if options.get("dtype") in ("float32", "complex64") else 1e-9


def of_ensemble(loss):
    return lambda x: jax.vmap(lambda y0: loss(jnp.append(y0, x[1])))(x[0]) @ WEIGHTS


def both_modes(loss):
    return lambda x: (*jax.jvp(loss, (x,), (jax.tree.map(jnp.cos, x),)), jax.grad(loss)(x))


def assert_agree(gpu, cpu, function, x, tolerance=1e-9):
    found, wanted = (jax.tree.leaves(device(function, x)) for device in (gpu, cpu))
    for pair in zip(found, wanted, strict=True):
        assert_close(*pair, tolerance)


@pytest.mark.parametrize("name", [x if x == "complex" else exhaustive(x) for x in ALL])
def test_values_and_first_derivatives_of_an_ensemble(name, gpu, cpu):
    function = both_modes(of_ensemble(loss_of("native", **ALL[name])))
    assert_agree(gpu, cpu, function, (STARTS, 1.1), tolerance_of(ALL[name]))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["adaptive", "dense", "checkpoints"])
def test_a_single_solve(name, gpu, cpu):
    assert_agree(gpu, cpu, both_modes(loss_of("native", **ALL[name])), X)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["events", "projection", "adaptive implicit"])
def test_hessians(name, gpu, cpu):
    each = jax.vmap(jax.hessian(loss_of("native", **ALL[name])))
    assert_agree(gpu, cpu, each, np.column_stack([STARTS, WEIGHTS]))


CELLS = 96
EDGES = np.random.default_rng(0).integers(0, CELLS, (2, 200))
LAYERS = [np.random.default_rng(n).normal(size=(n, m)) / 8 for n, m in [(40, CELLS), (CELLS, 40)]]


def advection(t, u, k):
    left, right = jnp.roll(u, 1), jnp.roll(u, -1)
    return k * (left - right) * (left + u + right)


def diffusion(t, u, k):
    return 30 * k * jnp.diff(jnp.pad(u, 1), 2) + jnp.tanh(u)


def on_a_graph(t, u, k):
    flows = k * jnp.sin(u[EDGES[0]] - u[EDGES[1]])
    return jnp.zeros_like(u).at[EDGES[0]].add(-flows).at[EDGES[1]].add(flows)


def spectral(t, u, k):
    return jnp.fft.irfft(1j * k * np.linspace(0, 2, CELLS // 2 + 1) * jnp.fft.rfft(u * u))


def network(t, u, k):
    return LAYERS[1].astype(u.dtype) @ jnp.tanh(k * LAYERS[0].astype(u.dtype) @ u)


ADAPTIVE = {"dt": None, "rtol": 1e-5, "method": "BS3", "saveat": [0.1, 0.3], "max_steps": 200}
LARGE = {
    "stencil": (advection, {"entropy": lambda u, _: jnp.sum(jnp.cosh(u)), "checkpoints": 2}),
    "graph": (on_a_graph, {"entropy": relaxad.SquaredNorm(), "relaxation": "projection"}),
    "fft": (spectral, {}),
    "network": (network, ADAPTIVE | {"rtol": 1e-3, "dtype": "float32"}),
    "sparse stages": (diffusion, {"method": "DIRK3"}),
    "dense stages": (diffusion, {"method": "DIRK3", "cells": 24}),
    "events": (
        advection,
        ADAPTIVE | {"event": relaxad.Event(lambda t, u, _: u.max() - 2 * t - 0.5)},
    ),
}


def gradient_of_large(name, members=3):
    f, options = LARGE[name]
    options = {"t1": 0.5, "dt": 0.125, "method": "RK2", "backend": "native"} | options
    cells, dtype = options.pop("cells", CELLS), options.pop("dtype", "float64")

    def loss(u, rate):
        return jnp.sum(relaxad.solve(f, u, args=rate, **options).y1 ** 3)

    starts = np.sin(np.outer(WEIGHTS[:members], np.linspace(0, 3, cells))).astype(dtype)
    return jax.grad(lambda x: jax.vmap(loss, (0, None))(*x).sum()), (starts, np.array(0.7, dtype))


@pytest.mark.parametrize("name", [x if x == "fft" else exhaustive(x) for x in LARGE])
def test_a_block_for_each_member(name, gpu, cpu):
    gradient, x = gradient_of_large(name)
    run, text = gpu.compile(gradient, x)
    assert gpu.platform == "cpu" or ".shared" in text
    for pair in zip(found := run(), cpu(gradient, x), strict=True):
        assert_close(*pair, tolerance_of(LARGE[name][1]))
    np.testing.assert_array_equal(flat(run()), flat(found))


@pytest.mark.exhaustive
def test_a_thread_for_each_member_with_arrays_in_scratch_memory(gpu, cpu, monkeypatch):
    monkeypatch.setattr(cuda, "CROWD", 1)
    assert_agree(gpu, cpu, *gradient_of_large("sparse stages", MEMBERS))


@pytest.mark.exhaustive
@pytest.mark.parametrize("tool", ["racecheck", "memcheck"])
def test_nvidias_sanitizer_finds_nothing(tool, gpu):
    if gpu.platform == "cpu":
        pytest.skip("It needs a GPU. On the host, `host_blocks.py` watches every block.")
    if not shutil.which("compute-sanitizer"):
        pytest.skip("`compute-sanitizer`, from the CUDA toolkit, is not on the PATH.")
    sanitizer = "compute-sanitizer", "--tool", tool, "--error-exitcode", "1"
    tests = __file__, "--device", "gpu", "-n", "0", "-k", "a_block_for and (stencil or graph)"
    own = os.environ | {"XLA_PYTHON_CLIENT_ALLOCATOR": "platform"}  # Each buffer gets its bounds.
    only_ours = "--kernel-name", "kne=sweep"
    subprocess.run(
        [*sanitizer, *only_ours, sys.executable, "-m", "pytest", *tests], check=True, env=own
    )


@pytest.mark.exhaustive
def test_sparse_stages_on_xla(gpu, cpu):
    def gradient(backend):
        def loss(x):
            given = {"t1": 0.5, "dt": 0.125, "method": "DIRK3", "backend": backend}
            return relaxad.solve(diffusion, x[0], args=x[1], **given).y1[9]

        return jax.grad(loss)

    x = np.sin(np.linspace(0, 3, 700)), 0.7
    assert_close(gpu(gradient("xla"), x), cpu(gradient("native"), x), 1e-9)


@pytest.mark.parametrize("members", [523, exhaustive(1), exhaustive(70_001)])
def test_any_number_of_members_gives_the_true_sensitivity_and_the_same_bits(members, gpu):
    x, loss = population(members), squared(functools.partial(logistic, backend="native"))
    run, _ = gpu.compile(jax.grad(loss), x)
    for pair in zip(found := run(), jax.grad(squared(exact))(x), strict=True):
        assert_close(*pair, 1e-6)
    np.testing.assert_array_equal([flat(run()) for _ in range(3)], [flat(found)] * 3)


@pytest.mark.exhaustive
def test_a_member_that_fails_or_is_refined_changes_no_other(gpu):
    def final(y0, k):
        given = {"method": "BS3", "rtol": 1e-5, "atol": 1e-5, "max_steps": 4000, "throw": False}
        f = lambda t, y, k: jnp.stack([y[1], -k * y[0] + y[0] ** 3 / 20])  # noqa: E731
        return relaxad.solve(f, y0, t1=6.0, args=k, backend="native", **given).y1[0]

    def slopes(starts):
        return jax.vmap(jax.grad(final), (0, None))(starts, 4.0)

    usual = np.linspace([0.1, 0], [1, 0], MEMBERS)
    mixed, odd = usual.copy(), [3, 4, 20, 33]
    mixed[odd, 0] = [0, np.nan, np.inf, 1e3]
    found, wanted = gpu(lambda *x: list(map(slopes, x)), mixed, usual)
    np.testing.assert_array_equal(np.delete(found, odd, 0), np.delete(wanted, odd, 0))
    assert_close(found[3], [np.cos(12), np.sin(12) / 2], 1e-3)


@pytest.mark.exhaustive
def test_members_sharded_over_all_devices(gpu, cpu):
    mesh = jax.sharding.Mesh(gpu.devices, "members")
    starts = np.tile(STARTS, (mesh.size, 1))
    gradient = jax.grad(lambda y0s: jax.vmap(lambda y: swing(y, backend="native").y1)(y0s).sum())
    run, _ = gpu.compile(gradient, starts, sharding=jax.NamedSharding(mesh, jax.P("members")))
    assert_close(run(), cpu(gradient, starts), 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_library_functions_on_edge_cases(dtype, gpu, cpu):
    functions = named([*ELEMENTARY, "erf_inv"], ["atan2", "pow", "rem", "div", "min", "max"])

    def run(x, y):
        return {name: function(x, y) for name, function in functions.items()}

    def by_kernel(x, y):
        program = Program.of(run, x[0], y[0])
        ensemble = Ensemble(len(x), [0, 0], [0] * len(functions), 1)
        return gpu.target.call_for_each(program, cuda.UNROLLED, [x, y], ensemble)

    found, wanted = gpu(by_kernel, *pairs(dtype)), cpu(run, *pairs(dtype))
    for name in functions:
        normal = ~(np.abs(found[name]) < np.finfo(dtype).tiny) | (found[name] == 0)
        assert_same(found[name][normal], wanted[name][normal], name, 64, name != "erf_inv")


@pytest.mark.exhaustive
def test_what_has_no_kernel_is_left_to_xla(gpu, monkeypatch):
    monkeypatch.setattr(cuda, "IS_DEFAULT", True)
    slowed = lambda t, y, _: -y * jax.scipy.special.i0e(0 * y)  # noqa: E731
    for f, is_kernel in (lambda t, y, _: -y, True), (by_fft, False), (slowed, False):
        run, text = gpu.compile(jax.vmap(functools.partial(decay, f=f)), STARTS)
        assert ("stablehlo.while" not in text) == is_kernel
        assert_close(run(), STARTS * np.exp(-1), 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "gradient"])
def test_errors_read_as_on_the_cpu(transform, gpu, cpu):
    def message(device):
        each = jax.vmap(transform(lambda k: blow_up(k, backend="native").y1))
        with pytest.raises(Exception, match="SolveError") as caught:
            device(each, np.array([0.1, 0.2, 100]))
        return re.findall(r"relaxad\.solve stopped.*", str(caught.value))[-1]

    assert message(gpu) == message(cpu) and "for vmap member 2" in message(gpu)


@pytest.mark.exhaustive
def test_errors_and_warnings_need_no_cpu_device(gpu):
    """Where the CPU is the only platform, JAX's own callback is kept from finding it."""
    before = f"import os; os.environ['JAX_PLATFORMS'] = '{gpu.platform}'"
    code = """
        import sys, warnings
        def without_cpu(*args, **kwargs):
            assert kwargs.get("backend") != "cpu", "There is no CPU device."
            return jax.local_devices(*args, **kwargs)
        sys.modules["jax._src.xla_bridge"].local_devices = without_cpu
        def final(y0, backend):
            f = lambda t, y, _: y * y
            return relaxad.solve(f, y0, t1=1.0, rtol=3e-8, atol=1e-12, backend=backend).y1
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for backend in sys.argv[1:]:
                jax.jit(final, static_argnums=1)(0.5, backend).block_until_ready()
                try:
                    jax.jit(final, static_argnums=1)(1e3, backend).block_until_ready()
                except Exception as error:
                    print(error)
        print(*(x.message for x in caught))
    """
    backends = ["xla", "native"] if gpu.platform == "cuda" else ["xla"]
    printed = run_python(code, *backends, before=before)
    assert printed.count("SolveError: relaxad.solve stopped at t") == len(backends)
    assert printed.count("relaxad.solve: float32 cannot meet") == len(backends)
