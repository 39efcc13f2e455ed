"""What is not compiled twice, and what the log says of the rest."""

import dataclasses
import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, exhaustive, is_native
from processes import run_python

import relaxad
from relaxad._backends.native import disk
from relaxad._backends.native.cpu import ffi
from relaxad._backends.sweep_cache import digest_of

pytestmark = pytest.mark.native


def decay(y0, f=lambda t, y, args: -y, **options):
    return relaxad.solve(f, y0, t1=1.0, dt=0.1, **options).y1.sum()


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({}, "to native code"),
        ({"backend": "xla"}, 'with XLA, because it was given `backend="xla"`'),
        ({"f": lambda t, y, _: jnp.fft.fft(y, 11).real[:2]}, "with XLA, because.*`fft`"),
        ({"f": lambda t, y, _: y.at[0].apply(jnp.sin)}, "with XLA, because.*apply"),
        exhaustive({"y0": np.ones(70_000)}, r"with XLA, because.*\(70,000, over 65,536\)"),
    ],
)
def test_the_log_names_the_back_end_the_reason_and_the_time(options, wanted, caplog):
    jax.clear_caches()
    with caplog.at_level(logging.INFO, "relaxad"):
        jax.jit(lambda: decay(**{"y0": np.ones(2)} | options))()
    assert re.search(f"Compiling the forward sweep {wanted}", caplog.text)
    done = "XLA compiled the program with" if "XLA" in wanted else "Compiled"
    assert re.match(rf"{done} the forward sweep .*in \d+\.\d\d s", caplog.messages[-1])


def test_the_log_names_each_sweep_and_is_silent_by_default(caplog):
    def sweeps(transform):
        jax.clear_caches()
        caplog.clear()
        jax.jit(transform(decay)).lower(np.ones(2))
        return re.findall(r"Compiled the (\w+) sweep", caplog.text)

    assert sweeps(jax.grad) == []
    with caplog.at_level(logging.INFO, "relaxad"):
        assert sweeps(jax.grad) == ["forward", "adjoint"]
        assert "tangent" in sweeps(jax.jacfwd)


def coupled(size):
    """A stiff system whose Jacobian is full."""
    mixing = np.random.default_rng(0).uniform(size=(size, size)) / size
    return lambda t, y, k: k * (mixing @ y**2 - 2 * y) + jnp.convolve(y, np.ones(3), "same")


def stiff_loss(size, **options):
    y0, f = np.linspace(0.5, 1, size), coupled(size)
    return lambda k: jnp.sum(relaxad.solve(f, y0, t1=0.2, args=k, **options).y1 ** 2)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("size", "options"),
    [
        (54, {"method": "Radau5", "rtol": 1e-6}),
        (60, {"method": "Gauss4", "dt": 0.02}),
        (300, {"method": "ESDIRK4", "rtol": 1e-6}),
    ],
)
def test_dense_systems_of_hundreds_stay_native(size, options):
    native, xla = (
        jax.jit(jax.value_and_grad(stiff_loss(size, backend=x, **options))).lower(20.0)
        for x in ("auto", "xla")
    )
    assert is_native(native)
    assert_close(native.compile()(20.0), xla.compile()(20.0), 1e-8)


def test_the_sweeps_of_a_gradient_share_newtons_method(monkeypatch):
    programs, call = [], ffi.call
    monkeypatch.setattr(ffi, "call", lambda texts, *x: programs.append(texts) or call(texts, *x))
    jax.jit(jax.grad(stiff_loss(30, method="ESDIRK4", dt=0.02))).lower(20.0)
    shared = "".join(set(programs[0]) & set(programs[1]))
    assert "relaxad.lapack.dgetrf" in shared and 3 * len(shared) > len("".join(programs[0]))


SECOND_PROCESS = """
    import sys
    from relaxad._backends.native.compiler import Program
    from relaxad._backends.native.cpu import machine

    jax.config.update("jax_compilation_cache_dir", sys.argv[1])
    gradient(0.1)(0.5)  # This runs the trial program.
    work, trace, optimize = set(), Program.of, machine.optimize
    Program.of = lambda *x: work.add("traced") or trace(*x)
    machine.optimize = lambda *x: work.add("compiled") or optimize(*x)

    @jax.custom_jvp
    def square(y):
        return y * y

    for rate, factor in (x.split(",") for x in sys.argv[2:]):
        work.clear()
        jax.clear_caches()
        square.defjvps(lambda dot, _, y: float(factor) * y * dot)

        def final(y0):
            f = lambda t, y, _: float(rate) * square(y)
            return relaxad.solve(f, y0, t1=1.0, rtol=1e-5, saveat=[0.5]).y1

        found = jax.jit(jax.grad(lambda y0: jax.vmap(final)(y0).sum()))(np.full(9, 0.5))[0]
        assert abs(found * (1 - float(rate) / 2) ** float(factor) - 1) < 1e-3, found
        print("+".join(sorted(work)) or "read")
"""


@pytest.mark.exhaustive
def test_a_second_process_reads_its_sweeps_and_their_machine_code(tmp_path):
    """Another constant, or another rule for a derivative, must not be taken for the first."""
    assert run_python(SECOND_PROCESS, tmp_path, "0.5,2").split() == ["compiled+traced"]
    found = run_python(SECOND_PROCESS, tmp_path, "0.5,2", "-1,2", "0.5,3").split()
    assert found == ["read", "compiled+traced", "compiled+traced"]
    for path in tmp_path.glob("relaxad-*-cache"):
        path.write_bytes(path.read_bytes()[:-9])
    assert run_python(SECOND_PROCESS, tmp_path, "0.5,2").split() == ["compiled+traced"]


def test_a_folder_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    disk.write(place := tmp_path / "file" / "entry", b"code")
    assert disk.read(place) is None


@dataclasses.dataclass
class OfTheUser:
    rate: float


@pytest.mark.parametrize("value", [object(), decay, lambda: 0, OfTheUser(1.0), [OfTheUser]])
def test_what_may_change_between_processes_has_no_digest(value):
    with pytest.raises(TypeError):
        digest_of((relaxad.Tsit5, value))


def test_digests_tell_values_apart():
    values = [0.0, -0.0, 0, False, "0", b"0", (0,), [0], {0}, {0: 0}, np.float32(0), None]
    values += [np.zeros(2), np.zeros((1, 2)), np.zeros(2, int), relaxad.Tsit5, relaxad.Dopri5]
    assert len(set(map(digest_of, values))) == len(values)
    assert digest_of({"a", "b"}) == digest_of({"b", "a"})
