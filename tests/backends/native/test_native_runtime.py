"""Native code in caches, threads and other processes, and solves where there can be none."""

import concurrent.futures
import gc

import jax
import numpy as np
import pytest
from helpers import Y0, assert_close, exhaustive, swing
from processes import run_python

from relaxad._backends.native.arrays import Array
from relaxad._backends.native.code import Module, Style, writing
from relaxad._backends.native.compiler import natively
from relaxad._backends.native.cpu import ffi
from relaxad._backends.native.cpu.target import CPU
from relaxad._backends.native.equations import evaluate

pytestmark = pytest.mark.native


@pytest.mark.exhaustive
def test_persistent_cache_pairs_each_program_with_its_own_code(tmp_path):
    code = """
        import sys
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        for rate in map(float, sys.argv[2:]):
            lowered, events = gradient(rate, backend="native").lower(0.5), []
            jax.monitoring.register_event_listener(lambda name, to=events, **_: to.append(name))
            check(lowered.compile()(0.5), rate)
            print("hit" if any(name.endswith("cache_hits") for name in events) else "miss")
    """
    assert run_python(code, tmp_path, 0.5, -1).split() == ["miss", "miss"]
    assert run_python(code, tmp_path, -1, 0.25, 0.5).split() == ["hit", "miss", "hit"]


UNKNOWN_JAX = "import jax; jax.ffi.include_dir = lambda: 'no such folder'"


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("before", "first"),
    [("", ""), (UNKNOWN_JAX, "gradient(0.25, backend='native')(0.5)")],
    ids=["after the import", "on an unknown JAX after a solve"],
)
def test_a_serialized_executable_runs_and_fails_in_another_process(tmp_path, before, first):
    """If a new JAX fails only the first case, compare its header and raise `abi._NEWEST_SEEN`."""
    start = """
        import pathlib, pickle, sys
        from jax.experimental import serialize_executable as executables
        path = pathlib.Path(sys.argv[1])"""
    store = """
        compiled = gradient(0.5, backend="native").lower(0.5).compile()
        path.write_bytes(pickle.dumps(executables.serialize(compiled)))
    """
    load = f"""
        {first}
        compiled = executables.deserialize_and_load(*pickle.loads(path.read_bytes()))
        check(compiled(0.5), 0.5)
        try:
            compiled(1e3).block_until_ready()
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            print(error)
    """
    path = tmp_path / "executable"
    run_python(start + store, path)
    assert "relaxad.solve stopped" in run_python(start + load, path, before=before)


@pytest.mark.exhaustive
def test_on_an_unknown_jax_the_first_solves_register_once_though_in_threads():
    slowly = """
import time
names, register = [], jax.ffi.register_ffi_target
def register_slowly(name, *arguments):
    names.append(name)
    time.sleep(1)  # The other threads catch up.
    register(name, *arguments)
jax.ffi.register_ffi_target = register_slowly
"""
    code = """
        import concurrent.futures
        assert not names  # A refusal at this time would keep JAX from starting.
        def run(rate):
            check(gradient(rate, backend="native")(0.5), rate)
        with concurrent.futures.ThreadPoolExecutor(3) as pool:
            list(pool.map(run, [0.25, 0.5, -1.0]))
        print(*names)
    """
    assert run_python(code, before=UNKNOWN_JAX + slowly).split() == [ffi.TARGET, ffi.HOST_TARGET]


NO_LLVM = "import sys; sys.modules['llvmlite'] = None"
REFUSED = """
    import jax
    def refuse(*args, **kwargs):
        raise jax.errors.JaxRuntimeError("not this version")
    jax.ffi.register_ffi_target = refuse
"""
IGNORED = "import jax; jax.ffi.register_ffi_target = lambda *args, **kwargs: None"


@pytest.mark.parametrize(
    ("before", "reason"),
    [(NO_LLVM, "llvmlite"), exhaustive(REFUSED, "refused"), exhaustive(IGNORED, "refused")],
    ids=["no llvmlite", "refused at once", "refused when called"],
)
def test_solves_run_on_xla_where_native_code_cannot(before, reason):
    code = """
        check(gradient(0.5)(0.5), 0.5)
        try:
            gradient(0.5, backend="native")(0.5)
        except ValueError as error:
            print(error)
    """
    assert reason in run_python(code, before=before)


@pytest.mark.exhaustive
@pytest.mark.parametrize("handler", ["instantiate", "host"])
def test_ctrl_c_beside_a_handler_is_a_keyboard_interrupt(handler):
    """The signal comes while XLA is in our handler, which compiles or reports a failure."""
    code = """
        import signal, sys
        from relaxad._backends.native.cpu import abi
        signal.signal(signal.SIGINT, signal.default_int_handler)
        check(gradient(0.25)(0.5), 0.25)
        lowered = gradient(0.5).lower(0.5)
        compiled = lowered.compile() if sys.argv[1] == "host" else None
        start = abi.CallFrame.__init__
        def interrupt(*given):
            abi.CallFrame.__init__ = start
            signal.raise_signal(signal.SIGINT)
            start(*given)
        abi.CallFrame.__init__ = interrupt
        try:
            try:
                compiled(1e3).block_until_ready() if compiled else lowered.compile()
            finally:
                time.sleep(0.1)
        except KeyboardInterrupt:
            print("interrupted")
        check(gradient(0.5)(0.5), 0.5)
    """
    assert run_python(code, handler, before="import time").split() == ["interrupted"]


def test_threads_compile_and_run_at_once():
    def gradient(t1):
        return jax.jit(jax.grad(lambda y0: swing(y0, t1=t1, method="RK2", backend="native").y1[0]))

    starts = Y0 * np.linspace(0.5, 1, 200)[:, None]
    programs = [gradient(20.0), gradient(30.0)]

    def run_all(program):
        return np.array(list(map(program, starts)))

    with concurrent.futures.ThreadPoolExecutor(6) as pool:
        together = list(pool.map(run_all, 3 * programs))
    np.testing.assert_array_equal(together, 3 * list(map(run_all, programs)))


def test_code_outlives_its_executables_and_does_not_pile_up():
    def scaling(factor):
        return jax.jit(lambda x: natively(CPU, lambda x: factor * x, x)).lower(1.0).compile()

    jax.clear_caches()
    gc.collect()
    kept, programs = scaling(0.5), ffi.register().programs
    before = len(programs)
    for factor in range(2, 5 * ffi.MOST_IDLE):
        assert scaling(factor)(1.0) == factor
        jax.clear_caches()
    assert len(programs) <= before + ffi.MOST_IDLE + 2
    assert_close(kept(3.0), 1.5, 0)


def test_an_equation_without_results_is_skipped():
    """JAX 0.11 leaves such an `unstack` in each gradient."""
    program = jax.make_jaxpr(lambda x: -x)(np.zeros(0))
    (negation,) = program.jaxpr.eqns
    equations = [negation.replace(outvars=[]), negation]
    with writing(Module(CPU, Style())):
        (found,) = evaluate(program.jaxpr.replace(eqns=equations), [Array.of(np.zeros(0))])
    assert found.shape == (0,)
