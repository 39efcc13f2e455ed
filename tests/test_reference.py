"""Values and both Jacobians against the 70-digit oracle."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import oracle
import pytest
from helpers import (
    DRIVEN,
    SPLIT,
    assert_close,
    assert_matches_oracle,
    exhaustive,
    inputs_of,
    solver_of,
    value_and_jacobians,
    with_tableau,
)

import relaxad

pytestmark = pytest.mark.optimized

CASES = {c["name"]: c for c in json.loads(Path(__file__).with_name("cases.json").read_text())}
PENDULUM = {k: v for k, v in CASES["pendulum-RK4-rrk"].items() if k not in ("y1", "jacobian")}


@functools.cache
def _compiled(program):
    return value_and_jacobians(solver_of(json.loads(program)))


def compiled(case):
    """Cases that differ only in their numbers share a program."""
    program = {key: case[key] for key in ("f", "entropy", "method", "relaxation")}
    return _compiled(json.dumps(program | {"y0": [0] * len(case["y0"])}))


def sampled(name):
    """Each program compiles for seconds. These few hold most cases, and later tests share them."""
    programs = "pendulum-RK4-rrk pendulum-RK2-rrk driven-RK2-rrk exponential-RK4-flat-tail"
    quick = any(compiled(CASES[name]) is compiled(CASES[other]) for other in programs.split())
    return name if quick else exhaustive(name)


@pytest.mark.parametrize("name", list(map(sampled, CASES)))
def test_stored_case(name):
    assert_matches_oracle(compiled(CASES[name]), CASES[name], CASES[name]["tol"])


@pytest.mark.parametrize(
    "name", ["pendulum-RK2-gamma-overshoots-t1", exhaustive("pendulum-DIRK3-idt")]
)
def test_oracle_reproduces_stored_case(name):
    assert_close(oracle.complete(CASES[name])["jacobian"], CASES[name]["jacobian"], 1e-15)


@pytest.mark.parametrize("method", ["RK2", "RK4"])
@pytest.mark.parametrize("last_step", [1e-3, 3e-5, 5e-6, 1e-6, 3e-8, 1e-8])
def test_last_steps_across_the_roundoff_thresholds(method, last_step):
    case = PENDULUM | {"method": method, "t1": 0.35}
    grid = case["t1"] - oracle.complete(case)["last_step"]
    case = oracle.complete(case | {"t1": grid + last_step})
    assert_matches_oracle(compiled(case), case, 1e-8)


def test_tiny_steps_where_gamma_is_first_order_in_the_step():
    """Unlike the pendulum's, this problem's `gamma - 1` is as large as the step."""
    case = CASES["driven-RK2-rrk"]
    grid = case["t1"] - case["last_step"]
    for changes in [{"t1": grid + 1e-5}, {"t1": grid + 1e-6}, {"t1": 0.300205, "dt": 1e-5}]:
        assert_matches_oracle(compiled(case), oracle.complete(case | changes), 1e-8)


@pytest.mark.parametrize("t1", [4.02, 6.02, 9.02])
def test_flat_entropy_further_into_its_tail(t1):
    case = oracle.complete(CASES["exponential-RK4-flat-tail"] | {"t1": t1, "dt": 0.1})
    assert_matches_oracle(compiled(case), case, 1e-7)


@pytest.mark.parametrize(
    "entropy", ["y[0]**2/2 + p[0]*(1 - cos(y[1]))", exhaustive("y[0]**2/2 - cos(y[1]) + 1")]
)
def test_entropy_that_hides_a_cancellation(entropy):
    for amplitude in (1e-2, 1e-4, 1e-6, 1e-9):
        case = PENDULUM | {"entropy": entropy, "y0": [amplitude, 2 * amplitude], "t1": 0.65}
        assert_matches_oracle(compiled(case), oracle.complete(case), 1e-9)


def test_derivative_in_an_entropy_parameter_at_small_amplitude():
    """That column is as small as the amplitude, so a comparison of whole Jacobians misses it."""
    for amplitude in (1e-3, 1e-6, 1e-9):
        case = oracle.complete(PENDULUM | {"y0": [amplitude, 2 * amplitude], "t1": 0.65})
        reverse, _, forward = compiled(case)(inputs_of(case))
        assert_close([reverse[:, 2], forward[:, 2]], [np.array(case["jacobian"])[:, 2]] * 2, 1e-9)


def test_conserved_declaration_gives_the_same_derivatives():
    evaluate = value_and_jacobians(solver_of(PENDULUM, relaxad.Conserved))
    cases = [c for c in CASES.values() if compiled(c) is compiled(PENDULUM) and "dtype" not in c]
    assert len(cases) > 8
    for case in cases:
        assert_matches_oracle(evaluate, case, case["tol"])


def test_bisection_gives_the_same_derivatives():
    evaluate = value_and_jacobians(solver_of(PENDULUM, root_finder="bisection"))
    for name in ("rrk", "rrk-long-large-step", "round-numbers", "small-amplitude", "at-rest"):
        case = CASES[f"pendulum-RK4-{name}"]
        assert_matches_oracle(evaluate, case, case["tol"])


def test_closed_form_with_weights_that_are_differentiated():
    case = DRIVEN | {"entropy": "(y[0]**2 + p[2]*y[1]**2)/2", "method": "RK3"}

    def solve(x):
        norm = relaxad.SquaredNorm([1.0, x[4]])
        return solver_of(case, lambda _: norm)(x)

    evaluate = value_and_jacobians(solve)
    assert solve(inputs_of(case)).num_root_iterations == 0
    for t1, tolerance in [(1.13, 1e-10), (0.3 + 1e-5, 1e-8), (0.3 + 1e-11, 1e-8)]:
        assert_matches_oracle(evaluate, oracle.complete(case | {"t1": t1}), tolerance)


@pytest.mark.parametrize(
    "case",
    [
        exhaustive(with_tableau(DRIVEN, relaxad.Verner8)),
        exhaustive(with_tableau(DRIVEN | {"t0": 1.13, "t1": 1.96}, relaxad.ESDIRK4)),
        with_tableau(DRIVEN | {"relaxation": "idt"}, relaxad.Gauss4),
        exhaustive(with_tableau(DRIVEN, relaxad.Radau5)),
        exhaustive(with_tableau(SPLIT, relaxad.KenCarp4)),
    ],
    ids=lambda case: case["method"].name,
)
def test_each_family_of_methods(case):
    assert_matches_oracle(value_and_jacobians(solver_of(case)), oracle.complete(case), 1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "case",
    [
        with_tableau(DRIVEN, relaxad.Tsit5),
        with_tableau(DRIVEN | {"relaxation": "idt"}, relaxad.BS3),
        with_tableau(SPLIT, relaxad.KenCarp3),
    ],
    ids=lambda case: case["method"].name,
)
def test_adaptive_derivative_holds_the_accepted_steps(case):
    case = case | {"t1": 2.0, "dt": 1.5}
    suffices = case["method"] is not relaxad.BS3  # Its derivative would take finer steps.
    solve = solver_of(case, rtol=1e-3, atol=1e-5, saveat="steps", control_derivatives=suffices)

    def evaluate(x):
        return solve(x), value_and_jacobians(solve)(x)

    sol, found = jax.jit(evaluate)(inputs_of(case))
    assert sol.num_rejected > 0
    stretch = sol.gammas[1:] if case["relaxation"] == "rrk" else 1
    steps = (np.diff(sol.ts) / stretch)[: sol.num_steps - 1].tolist()
    assert_matches_oracle(lambda _: found, oracle.complete(case | {"steps": steps}), 1e-10)


@pytest.mark.exhaustive
def test_unrelaxed_steps_are_differentiated_as_taken():
    case = PENDULUM | {"method": "RK2", "y0": [2.1, 0.0], "t1": 4.0, "dt": 0.3}
    options = {"on_no_root": "unrelaxed", "gamma_bounds": (0.98, 1.02), "saveat": "steps"}
    solve = solver_of(case, **options)
    sol = solve(inputs_of(case))
    unrelaxed = np.flatnonzero(sol.gammas[1 : sol.num_steps + 1] == 1).tolist()
    assert 0 < len(unrelaxed) == sol.num_unrelaxed < sol.num_steps
    case = oracle.complete(case | {"unrelaxed": unrelaxed})
    assert_matches_oracle(value_and_jacobians(solve), case, 1e-10)
