"""The command line, the benchmark and the plot helpers."""

import json
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import pytest
from helpers import Y0, energy, exhaustive, swing
from matplotlib.figure import Figure

import relaxad
from relaxad.experiments._cli import main
from relaxad.experiments._report import Claim, Panel, Report
from relaxad.experiments._reproduce import STUDIES


def test_demo(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("gravity", "plain RK4", "finite differences"))


@pytest.mark.parametrize(
    "name", [name if name == "time-symmetry" else exhaustive(name) for name in STUDIES]
)
def test_reproduce_quickly(name, tmp_path):
    assert main(["reproduce", name, "--quick", "--out", str(tmp_path)]) == 0
    claims = json.loads((tmp_path / f"{name}.json").read_text())["claims"]
    assert claims and all(claim["holds"] for claim in claims)
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("measured", [2.0, float("nan")])
def test_a_claim_that_fails_fails_the_command(measured, tmp_path, monkeypatch, capsys):
    panel = Panel("", "x", "y", {"proper": ([1, 2], [1, 2])})
    report = Report("Doomed", [Claim("small", measured, high=1)], [panel])
    monkeypatch.setitem(STUDIES, "bisection", lambda *_: report)
    assert main(["reproduce", "bisection", "--out", str(tmp_path)]) == 1
    assert "FAIL  small" in capsys.readouterr().out


def test_reproduce_refuses_before_any_work(tmp_path, monkeypatch, capsys):
    with pytest.raises(SystemExit):
        main(["reproduce", "figure-9"])
    assert "choose from fd-pendulum" in capsys.readouterr().err
    (tmp_path / "taken").touch()
    assert main(["reproduce", "--out", str(tmp_path / "taken")]) == 2
    assert "--out" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["reproduce", "--out", str(tmp_path)]) == 2
    assert "[plot]" in capsys.readouterr().err


@pytest.mark.exhaustive
def test_benchmark_runs(tmp_path):
    command = ["-m", "benchmarks", "--quick", "--workloads", "pendulum", "--races", "fit", "--only"]
    command += ["races", "equal-steps", "processor", "derivative-control", "backends", "laws"]
    command += ["switches", "xla-tuning"]
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, *command, "--out", tmp_path], check=True, cwd=root)
    report = (tmp_path / "benchmark.md").read_text()
    headers = "over diffrax", "over `scan`", "over C", "change of the gradient", "native over XLA"
    assert [
        x for x in (*headers, "pendulum, swinging", "the knots", "expanded") if x not in report
    ] == []
    assert (tmp_path / "headline.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.exhaustive
def test_gpu_benchmark_runs_without_the_specialists(tmp_path):
    hidden = "import runpy, sys; sys.modules |= dict.fromkeys(['casadi', 'heyoka'])"
    command = ["-c", f"{hidden}; runpy.run_module('benchmarks', run_name='__main__')"]
    command += ["--device", "gpu", "--quick", "--out", tmp_path]
    subprocess.run([sys.executable, *command], check=True, cwd=Path(__file__).parents[2])
    rows = [x for x in (tmp_path / "benchmark.md").read_text().splitlines() if "Burgers" in x]
    assert [x.split(" | ")[2] for x in rows] == ["float64", "float32"]
    assert (tmp_path / "gpu.png").read_bytes().startswith(b"\x89PNG")


def test_taylor_test_tells_a_gradient_from_an_improper_one():
    def order(linearization):
        def loss(x):
            return jnp.sum(swing(x["y0"], method="RK2", linearization=linearization).y1 ** 2)

        return relaxad.plot.taylor_test(loss, {"y0": Y0}, ax=Figure().add_subplot())

    assert order("proper") == pytest.approx(2, abs=0.05)
    assert order("frozen_gamma") == pytest.approx(1, abs=0.05)


def test_drift_and_gamma_plots():
    sol, ax = swing(saveat="steps"), Figure().add_subplot()
    assert relaxad.plot.entropy_drift(sol, energy, 1.0, ax=ax) < 1e-14
    assert relaxad.plot.entropy_drift(sol, energy, 2.0, ax=ax) > 0.1
    assert relaxad.plot.entropy_drift(sol, [energy, lambda y, _: y], 1.0, ax=ax) > 1
    assert [line.get_label() for line in ax.lines[-2:]] == ["law 1", "law 2"]
    relaxad.plot.gammas(sol, ax=ax)
    assert (ax.lines[-1].get_ydata() == sol.gammas - 1).all()
    with pytest.raises(ValueError, match="saveat"):
        relaxad.plot.gammas(swing(), ax=ax)
