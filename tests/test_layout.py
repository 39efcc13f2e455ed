"""The rules of docs/architecture.md."""

import ast
import collections
import contextlib
import graphlib
import re
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, swing

import relaxad
from relaxad import problems
from relaxad._backends import choice
from relaxad._backends.xla.tuning import tuned_for

PACKAGE = Path(relaxad.__file__).parent
SOURCES = {path.relative_to(PACKAGE): path.read_text() for path in PACKAGE.rglob("*.py")}


def test_imports_point_down_the_table():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    cells = re.findall(r"^(`.*?) \|", page.split("## Layout")[1].split("\n## ")[0], re.M)
    level = {name: i for i, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}
    imports = [
        (Path(path.parts[0]).stem, node.module.split(".")[0])
        for path, text in SOURCES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.ImportFrom) and node.module and node.level == len(path.parts)
        if not path.parts[0].startswith("__")
    ]
    assert imports and [(a, b) for a, b in imports if level[a] > level[b]] == []


def imported_by(path):
    """The package's files that one imports, also for its types alone."""
    for node in ast.walk(ast.parse(SOURCES[path])):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = Path(*path.parts[: -node.level], *(node.module or "").split("."))
            names = (base / x.name for x in node.names)
            yield from SOURCES.keys() & {Path(f"{x}.py") for x in (base, *names)}


def test_no_files_of_the_solver_import_each_other():
    """A target of the native compiler and the code that it writes do, for their types."""
    solver = {x: set(imported_by(x)) for x in SOURCES if x.parts[:2] != ("_backends", "native")}
    assert Path("_stepping/plan.py") in solver[Path("_stepping/attempt.py")]
    graphlib.TopologicalSorter(solver).prepare()


def test_a_class_name_means_one_thing():
    inner = (text for path, text in SOURCES.items() if path.parts[0].startswith("_"))
    names = collections.Counter(
        x for text in inner for x in re.findall(r"^class ([A-Z]\w*)", text, re.M)
    )
    assert names and [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize(
    ("pattern", "home"),
    [
        (r"lax\.(optimization_barrier|empty)|xla_metadata|__version_info__", "_backends/xla"),
        (r"ffi_call", ("_backends/xla", "_backends/native/cuda/entry.py")),
        (r"nvvm|nvptx|__nv_", "_backends/native/cuda"),
        (r"import llvmlite", "_backends/native/llvm.py"),
        (r"\.(eps|tiny)\b", "_core/roundoff.py"),
        (r"cost_of", ("_backends", "_binding/sweep.py")),
        (r"_backends\.xla", "_core/traced.py"),  # It runs the user's functions.
        (r"events\.(triggers|has_\w+|size|num_switches)", ("_events", "_stepping/plan.py")),
    ],
)
def test_each_concern_has_one_home(pattern, home):
    inner = {path: text for path, text in SOURCES.items() if path.parts[0].startswith("_")}
    found = [str(path) for path, text in inner.items() if re.search(pattern, text)]
    assert found and all(path.startswith(home) for path in found), found


@pytest.mark.parametrize("page", ["architecture.md", "paper.md", "scheme.md", "../CONTRIBUTING.md"])
def test_files_that_the_docs_name_exist(page):
    root = Path(__file__).parents[1]
    files = [f"/{path}" for path in (*SOURCES, *root.glob("tests/**/*.py"))]
    named = re.findall(r"[\w/]+\.py\b", (root / "docs" / page).read_text())
    assert named and [x for x in named if not any(path.endswith(f"/{x}") for path in files)] == []


def test_each_map_of_a_package_names_its_files_and_no_others():
    maps = {path.parent: text for path, text in SOURCES.items() if "| files | job |" in text}
    assert maps
    for package, text in maps.items():
        named = re.findall(r"`(\w+)", "".join(re.findall(r"^\|(.*?)\|", text, re.M)))
        inside = (path.relative_to(package) for path in SOURCES if package in path.parents)
        assert {"__init__", *named} == {Path(path.parts[0]).stem for path in inside}, package


ON_XLA = {"backend": "xla", "throw": False}


def ensemble(x):
    """Sines and a long entropy."""

    def entropy(y, gravity):
        return y[0] ** 2 / 2 - gravity * sum(jnp.cos(y[1]) for _ in range(8)) / 8

    def one(y0):
        given = {"method": "RK2", "saveat": [0.5], **ON_XLA}
        sol = swing(y0, x[2], entropy=entropy, **given)
        return jnp.sum(sol.y1 * sol.ys[0])

    return jax.vmap(one)(jnp.stack([x[:2], x[:2] / 2])).sum()


def top(x):
    given = problems.rigid_body() | {"y0": x, "t1": 3.0}
    return relaxad.solve(**given, **ON_XLA).y1[0]


def wave(x):
    """Arrays large enough for the barriers that depend on size."""
    given = problems.burgers(4096) | {"t1": 0.002, "args": x[2]}
    return jnp.sum(relaxad.solve(**given | {"y0": x[0] * given["y0"]}, **ON_XLA).y1 ** 3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("loss", [ensemble, wave, top])
def test_tuning_for_xla_changes_no_result(loss):
    def run():
        x = np.array([*Y0, 1.1])
        lowered = jax.jit(lambda x: (jax.jvp(loss, (x,), (x,)), jax.grad(loss)(x))).lower(x)
        marks = re.findall("optimization_barrier|inlineable", lowered.as_text())
        return marks, lowered.compile()(x)

    with tuned_for("native"), mock.patch.object(choice, "tuned_for", contextlib.nullcontext):
        no_marks, wanted = run()
    marks, found = run()
    assert marks and not no_marks
    assert_close(found, wanted)
