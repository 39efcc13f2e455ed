import gc
import os
import random
from collections import defaultdict

import jax
import pytest
from host_blocks import take_faults
from host_kernels import ON_HOST
from hypothesis import HealthCheck, settings

from relaxad._backends import choice
from relaxad._backends.native.destination import TARGETS

jax.config.update("jax_enable_x64", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="also run the tests so marked")
    parser.addoption("--draw", metavar="SEED", help="run a quarter of each test's exhaustive cases")
    parser.addoption("--xla", action="store_true", help="leave every solve to XLA")
    parser.addoption("--kernels", action="store_true", help="solve by CUDA kernels, on the host")
    parser.addoption("--device", choices=["gpu"], help="run only test_gpu.py, on a GPU")
    parser.addoption(
        "--optimized", action="store_true", help="compile the files so marked as for users"
    )


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """A GPU's time is scarce and the tests' time is compile time, so processes share the card."""
    if config.getoption("device"):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        config.option.exhaustive = config.option.optimized = True
        if config.option.numprocesses is None and not hasattr(config, "workerinput"):
            config.option.numprocesses, config.option.maxprocesses = "auto", 8
            config.option.dist = "load"


def pytest_ignore_collect(collection_path, config):
    if config.getoption("device") and collection_path.name.startswith("test_"):
        return collection_path.name != "test_gpu.py"


def pytest_configure(config):
    # Tracing makes millions of short-lived objects, and collecting them often is slow.
    gc.set_threshold(100_000)
    if not config.getoption("optimized"):
        # JAX 0.10 compiles faster with its older kernel emitters. Later releases ignore this.
        flag = "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true"
        os.environ.setdefault("XLA_FLAGS", flag)
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_modifyitems(config, items):
    sweeps = defaultdict(list)
    for item in items:
        if item.get_closest_marker("exhaustive"):
            sweeps[item.nodeid.partition("[")[0]].append(item)
    for name, cases in sweeps.items():
        if not config.getoption("exhaustive"):
            skipped, reason = cases, "needs --exhaustive"
        elif seed := config.getoption("draw"):
            skipped, reason = (
                random.Random(seed + name).sample(cases, 3 * len(cases) // 4),
                "--draw",
            )
        else:
            continue
        for item in skipped:
            item.add_marker(pytest.mark.skip(reason=reason))


@pytest.fixture(autouse=True, scope="module")
def _compiler(request):
    """The suite's time is compile time, so LLVM optimizes only the files that ask for it."""
    is_marked = request.node.get_closest_marker("optimized")
    optimize = is_marked and request.config.getoption("optimized")
    jax.config.update("jax_disable_most_optimizations", not optimize)
    chooses = request.node.get_closest_marker("native")
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("xla") and not chooses:
            patch.setattr(choice, "_why_unsuited", lambda *_: "the tests ask for it")
        if request.config.getoption("kernels") and not chooses:
            patch.setitem(TARGETS, "cpu", ON_HOST)
        yield
    jax.clear_caches()  # A process can map only so many compiled kernels.


@pytest.fixture(autouse=True)
def _no_sweeps_from_disk(monkeypatch):
    """Tests patch the source and watch it run, which the key of a kept sweep cannot know."""
    monkeypatch.setattr(choice, "kept_on_disk", lambda function, operands, _: function(operands))


@pytest.fixture(autouse=True)
def _no_races():
    yield
    assert not take_faults(), "The threads of a block raced, or parted ways."


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
