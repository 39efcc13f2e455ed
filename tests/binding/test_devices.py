"""Several devices, several processes, and lowering for a GPU."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from helpers import Y0, assert_close, energy, swing

import relaxad

HOST_CALL = re.compile(r"custom_call @(\w*callback|relaxad_host)")


def run_together(*argument_lists):
    command = [sys.executable, "-m", "binding.sharded"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    tests = Path(__file__).parents[1]
    processes = [subprocess.Popen([*command, *x], cwd=tests, **pipes) for x in argument_lists]
    try:
        for process in processes:
            output, _ = process.communicate(timeout=400)
            assert process.returncode == 0 and "all agree" in output, output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.exhaustive
def test_sharded_over_four_devices():
    run_together(["members"], ["cells"])


@pytest.mark.exhaustive
def test_native_code_on_four_devices():
    run_together(["native"], ["kernels"])


@pytest.mark.exhaustive
def test_sharded_over_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_together(["both", port, "0"], ["both", port, "1"])


def gradient(**options):
    given = {"saveat": [1.0], "max_steps": 50_000} | options
    return jax.jit(jax.value_and_grad(lambda y0: swing(y0, **given).ys.sum()))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"checkpoints": 9, "method": "BS3", "rtol": 1e-6, "atol": 1e-6},
        {"method": "DIRK3"},
        {"entropy": [energy, energy]},
        {"event": relaxad.Event(lambda t, y, _: y[0], action=lambda t, y, _: y / 2)},
    ],
    ids=["explicit", "adaptive", "implicit", "projection", "event"],
)
def test_lowers_for_cuda_without_a_host_callback(options):
    export = jax.export.export(gradient(throw=False, **options), platforms=["cuda"])
    assert not HOST_CALL.search(export(Y0).mlir_module())


def test_throwing_is_what_needs_the_callback():
    assert HOST_CALL.search(gradient().lower(Y0).as_text())


def test_exported_gradient_runs():
    exported = jax.export.export(gradient(throw=False))(Y0)
    assert_close(exported.call(Y0), gradient()(Y0))
