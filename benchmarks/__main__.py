"""Measure every figure of the manual: `python -m benchmarks`, from the repository's root."""

import argparse
import json
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path

import jax

from relaxad.experiments._reproduce import STUDIES, reproduce

from . import (
    backends,
    compiling,
    derivative_control,
    equal_steps,
    figures,
    gpu,
    laws,
    processor,
    scaling,
    sensitivities,
    switches,
    xla_tuning,
)
from .races import contest
from .races.catalogue import RACES
from .workloads import WORKLOADS


def _races(options, rounds):
    chosen = {name: make for name, make in RACES.items() if make.__name__ in options.races}
    results = {}
    for name, make in chosen.items():
        results[name] = contest.measure(make(), rounds)
        (options.out / "races.json").write_text(json.dumps(results, indent=1))
    figures.headline(results, options.out / "headline.png")
    return contest.report(results)


def _equal_steps(options, rounds):
    works = [WORKLOADS[x](**{"steps": 20} if options.quick else {}) for x in options.workloads]
    return equal_steps.report({work.name: equal_steps.measure(work, rounds) for work in works})


def _paper(options, _):
    holds = reproduce(list(STUDIES), options.out, options.quick)
    return f"{'Each' if holds else 'NOT each'} of the paper's claims holds."


def _report_of(module):
    return lambda options, rounds: module.report(options.quick, rounds)


PARTS = {
    "races": _races,
    "equal-steps": _equal_steps,
    "processor": _report_of(processor),
    "derivative-control": _report_of(derivative_control),
    "sensitivities": _report_of(sensitivities),
    "switches": _report_of(switches),
    "scaling": _report_of(scaling),
    "backends": _report_of(backends),
    "xla-tuning": _report_of(xla_tuning),
    "compiling": _report_of(compiling),
    "laws": lambda options, _: laws.report(options.quick),
    "paper": _paper,
}
ON_GPU = {"gpu": lambda options, rounds: gpu.report(options.quick, rounds, options.out)}


def describe_machine(dtype):
    device = jax.devices()[0]
    name = device.device_kind
    if device.platform == "cpu":
        info = Path("/proc/cpuinfo")
        lines = info.read_text().splitlines() if info.exists() else []
        models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
        name = f"{models[0] if models else platform.processor()}, {os.cpu_count()} cores"
    packages = ", ".join(f"{p} {version(p)}" for p in ("relaxad", "jax", "diffrax", "equinox"))
    return f"{name}; {dtype}; Python {platform.python_version()}, {packages}"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--device", choices=["cpu", "gpu"], default="cpu", help="each has its own suite"
    )
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument("--quick", action="store_true", help="short runs that only try the code")
    parser.add_argument("--only", choices=PARTS, nargs="+", help="parts to run; default all")
    races = [make.__name__ for make in RACES.values()]
    parser.add_argument("--races", choices=races, nargs="+", default=races)
    parser.add_argument("--workloads", choices=WORKLOADS, nargs="+", default=list(WORKLOADS))
    parser.add_argument("--out", type=Path, default=Path("results"), help="default results")
    options = parser.parse_args()
    usual = PARTS if options.dtype == "float64" else ["equal-steps"]
    parts = options.only or (ON_GPU if options.device == "gpu" else usual)
    if options.dtype == "float32" and set(parts) != {"equal-steps"}:
        parser.error("Only `equal-steps` runs in float32. The others need float64 references.")
    # The contenders are checked against each other, which settles both of these.
    warnings.filterwarnings(
        "ignore", "Complex dtype support in Diffrax|Tsit5 has a negative weight"
    )
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    if not (options.quick and options.device == "gpu"):  # That tries it on whatever there is.
        jax.config.update("jax_platform_name", options.device)
    try:
        machine = describe_machine(options.dtype)
    except RuntimeError as error:
        parser.error(f"JAX finds no {options.device}. Install its build for that device. {error}")
    options.out.mkdir(parents=True, exist_ok=True)
    sections = [machine]
    print(machine, flush=True)
    for part in parts:
        sections.append(
            f"## {part}\n\n{(PARTS | ON_GPU)[part](options, 3 if options.quick else 21)}"
        )
        print(f"\n{sections[-1]}", flush=True)
        (options.out / "benchmark.md").write_text("\n\n".join(sections) + "\n")


if __name__ == "__main__":
    main()
