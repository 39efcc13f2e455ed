"""Benchmark relaxad against its peers: `python -m benchmarks`, from the repository's root."""

import argparse
import json
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path

import jax

from . import (
    accuracy,
    backends,
    compare,
    derivative_control,
    doses,
    ensembles,
    figures,
    operations,
    orbits,
    output_times,
    scaling,
    stiff,
    work_precision,
)
from .systems import long_runs
from .workloads import WORKLOADS

PARTS = (
    "compare",
    "backends",
    "ensembles",
    "doses",
    "stiff",
    "accuracy",
    "orbits",
    "derivative-control",
    "output-times",
    "operations",
    "scaling",
    "work-precision",
)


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
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument("--quick", action="store_true", help="short runs that only try the code")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS, help="parts to run")
    parser.add_argument("--workloads", choices=WORKLOADS, nargs="+", default=list(WORKLOADS))
    parser.add_argument("--out", type=Path, default=Path("results"), help="default results")
    options = parser.parse_args()
    # The contenders are checked against each other, which settles both of these.
    warnings.filterwarnings(
        "ignore", "Complex dtype support in Diffrax|Tsit5 has a negative weight"
    )
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    jax.config.update("jax_platform_name", options.device)
    try:
        machine = describe_machine(options.dtype)
    except RuntimeError as error:
        parser.error(f"JAX finds no {options.device}. Install its build for that device. {error}")
    options.out.mkdir(parents=True, exist_ok=True)
    rounds, sections, numbers = 3 if options.quick else 21, [], {"machine": machine}

    def add(section):
        print(section, end="\n\n", flush=True)
        sections.append(section)

    add(machine)
    sizes = {"steps": 20} if options.quick else {}
    works = [WORKLOADS[name](**sizes) for name in options.workloads]
    if "compare" in options.only:
        numbers["compare"] = {work.name: compare.measure(work, rounds) for work in works}
        add(compare.report(numbers["compare"]))
        figures.comparison(numbers["compare"], machine, options.out / "comparison.png")
    parts = set(options.only)
    if options.dtype == "float32" and parts - {"compare", "scaling"}:
        add("All but `compare` and `scaling` need float64 for their references, and are left out.")
        parts &= {"scaling"}
    if "backends" in parts:
        add(backends.report(options.quick, rounds))
    if "ensembles" in parts:
        add(ensembles.report(options.quick, rounds))
    if "doses" in parts:
        add(doses.report(options.quick, rounds))
    if "stiff" in parts:
        add(stiff.report(options.quick, rounds))
    if "accuracy" in parts:
        add(
            accuracy.report(dict(list(long_runs().items())[: 1 if options.quick else None]), rounds)
        )
    if "orbits" in parts:
        add(orbits.report(options.quick))
    if "derivative-control" in parts:
        add(derivative_control.report(options.quick, rounds))
    if "output-times" in parts:
        add(output_times.report(options.quick, rounds))
    if "operations" in parts:
        add(operations.report())
    if "scaling" in parts:
        add(scaling.report(options.quick, rounds))
    if "work-precision" in parts:
        numbers["work-precision"] = work_precision.measure(options.quick, rounds)
        figures.work_precision(
            numbers["work-precision"], machine, options.out / "work-precision.png"
        )
    (options.out / "benchmark.md").write_text("\n\n".join(sections) + "\n")
    (options.out / "benchmark.json").write_text(json.dumps(numbers, indent=1))


if __name__ == "__main__":
    main()
