"""The program lowered for CUDA: how seldom it waits for the host, and its results on a CPU."""

import functools
import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from helpers import (
    Y0,
    assert_close,
    assert_matches_oracle,
    energy,
    exhaustive,
    inputs_of,
    solver_of,
    swing,
    value_and_jacobians,
)
from jax.extend.mlir import ir
from relaxation.test_projection import PENDULUM, TOP
from test_reference import CASES

import relaxad
from relaxad._stepping import attempt
from relaxad._xla.speculation import Mode, mode


def as_for_cuda(function, *inputs):
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=anywhere)
    return jax.jit(export(*inputs).call)


class Work(NamedTuple):
    """Of one pass through a region. A loop of unknown length counts as a test, and for no more."""

    calls: int = 0
    tests: int = 0


def loops_of(function, *inputs):
    """For each loop that ends on a computed value, the work of one pass, with its own test."""
    module = jax.jit(function).trace(*inputs).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions, loops = {ir.StringAttr(x.sym_name).value: x for x in module.body}, []

    def length(loop):
        """A `scan` counts up to a constant."""
        test = list(loop.regions[0].blocks[0])[:-1]
        if [x.operation.name for x in test] != ["stablehlo.constant", "stablehlo.compare"]:
            return None
        counts_up = "LT" in str(test[1].attributes["comparison_direction"])
        return ir.DenseIntElementsAttr(test[0].attributes["value"])[0] if counts_up else None

    def work_in(region):
        return Work(*np.sum([Work(), *map(work_of, region.blocks[0])], axis=0))

    def work_of(operation):
        name = operation.operation.name
        if name == "func.call":
            return work_in(functions[operation.attributes["callee"].value].regions[0])
        if name == "stablehlo.while":
            body, count = work_in(operation.regions[1]), length(operation)
            if count is not None:
                return Work(count * body.calls, count * body.tests)
            loops.append(Work(body.calls, body.tests + 1))
        is_test = name in ("stablehlo.while", "stablehlo.case", "stablehlo.if")
        return Work(name == "stablehlo.tan", is_test)

    work_in(functions["main"].regions[0])
    return loops


def marked(t, y, gravity):
    """One tangent for each call, and one more for each call of a derivative."""
    return jnp.stack([-gravity * jnp.sin(y[1]), y[0]]) * jnp.tan(jax.lax.stop_gradient(t) + 1)


def steps_per_test(transform, **options):
    """In each loop over steps, in the order in which they are tried."""

    def loss(x):
        # The test of a `Conserved` law at nearby parameters would add calls.
        gravity = 1.0 if "Conserved" in str(options) else x[2]
        given = {"f": marked, "method": "RK2", "saveat": [1.0], "throw": False, "relaxation": None}
        given |= options
        return swing(x[:2], gravity, **given).ys.sum()

    derivative = {
        "solve": loss,
        "tangent": lambda x: jax.jvp(loss, (x,), (x,)),
        "adjoint": jax.grad(loss),
    }[transform]
    loops = loops_of(derivative, np.array([*Y0, 1.0]))
    # The forward sweep comes first. The adjoint calls `f` for each of two stages, and for its pull.
    sweeps, calls = [loop for loop in loops if loop.calls], 4 if transform == "adjoint" else 2
    before = 0 if transform == "solve" else len(steps_per_test("solve", **options))
    return [loop.calls / calls / loop.tests for loop in sweeps[before:]]


@pytest.mark.parametrize("transform", ["solve", "tangent", "adjoint"])
@pytest.mark.parametrize(
    ("options", "modes_without_tests"),
    [
        ({"entropy": relaxad.Conserved(energy)}, 2),
        ({"entropy": [relaxad.Conserved(energy), lambda y, _: y @ y]}, 1),
        exhaustive({}, 2),
        exhaustive({"relaxation": "projection"}, 1),
        exhaustive({"entropy": relaxad.SquaredNorm()}, 1),
        exhaustive({"entropy": None}, 1),
    ],
    ids=["rrk", "two laws", "plain entropy", "projection", "closed form", "no law"],
)
def test_usual_path_has_at_most_one_test_in_eight_steps(transform, options, modes_without_tests):
    usual = steps_per_test(transform, **options)[:modes_without_tests]
    assert usual == [12] * modes_without_tests


def test_the_count_sees_the_tests_of_a_careful_step():
    assert max(steps_per_test("solve", root_finder="bisection")) < 1


@functools.cache
def _compiled(program, dtype):
    case = json.loads(program) | {"t0": 0, "t1": 0, "dt": 0, "dtype": dtype}
    return as_for_cuda(value_and_jacobians(solver_of(case, throw=False)), inputs_of(case))


def compiled(case):
    """Cases that differ only in their numbers share a program."""
    program = {
        k: case[k] for k in ("f", "entropy", "conserved", "method", "relaxation") if k in case
    }
    program |= {key: [0] * len(case[key]) for key in ("y0", "args")}
    return _compiled(json.dumps(program), case.get("dtype", "float64"))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name in CASES if "DIRK" not in name])
def test_stored_case(name):
    assert_matches_oracle(compiled(CASES[name]), CASES[name], CASES[name]["tol"])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "case",
    [
        PENDULUM | {"t1": 3.0, "dt": 0.1},
        PENDULUM | {"t1": 2.5, "dt": 0.9},
        PENDULUM | {"t1": 0.5 + 1e-8, "dt": 0.25},
        PENDULUM | {"t1": 3e-6, "dt": 1e-7},
        TOP,
    ],
    ids=["usual", "long steps", "sliver", "tiny steps", "two laws"],
)
def test_projected_case(case):
    assert_matches_oracle(compiled(case), oracle.complete(case), 1e-10)


@pytest.mark.parametrize("relaxation", ["rrk", exhaustive("projection")], ids=["rrk", "projection"])
def test_usual_steps_never_reach_the_careful_path(relaxation, monkeypatch):
    def final(y0, dt):
        given = {"t1": 40 * dt, "dt": dt, "max_steps": 50, "relaxation": relaxation}
        return swing(y0, method="RK2", **given, throw=False).y1

    wanted = jax.jit(final)
    steps = [0.1, 1e-5] if relaxation == "rrk" else [0.1]
    expected = [wanted(Y0, dt) for dt in steps]

    def spoiled(*arguments):
        tried = correct(*arguments)
        doubled = tried._replace(corrected=tried.corrected._replace(y=2.0 * tried.corrected.y))
        return doubled if mode.value is Mode.BRANCHING else tried

    correct = attempt._correct
    monkeypatch.setattr(attempt, "_correct", spoiled)
    found = as_for_cuda(final, Y0, 0.1)
    assert_close([found(Y0, dt) for dt in steps], expected, 1e-10)
    assert not np.allclose(found(Y0, 0.6), wanted(Y0, 0.6))
    jax.clear_caches()


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [{}, {"relaxation": "projection", "checkpoints": 7}])
def test_members_that_are_postponed_at_different_steps_or_fail(options):
    def one(y0, gravity, t1):
        given = {"t1": t1, "saveat": t1 * jnp.array([0, 0.3, 0.3 + 1e-7, 0.9]), "max_steps": 90}
        sol = swing(y0, gravity, method="RK2", throw=False, **given | options)
        return jnp.where(sol.success, jnp.sin(sol.ys).sum(), 0), (sol.success, sol.num_steps)

    def total(*inputs):
        values, endings = jax.vmap(one, (0, None, 0))(*inputs)
        return values.sum(), endings

    def derivatives(*inputs):
        tangent = jax.jvp(total, inputs, inputs, has_aux=True)
        return jax.grad(total, (0, 1, 2), has_aux=True)(*inputs), tangent

    inputs = np.array([Y0, 1e-4 * Y0, Y0 / 2, Y0]), 1.0, np.array([8.0, 2.0, 5.0 + 1e-9, 30.0])
    wanted = jax.jit(derivatives)(*inputs)
    assert wanted[0][1][0].tolist() == [True, True, True, False]
    assert_close(as_for_cuda(derivatives, *inputs)(*inputs), wanted, 1e-10)
