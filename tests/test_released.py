"""A program written against a release keeps working, and what it stored still opens."""

import dataclasses
import json
import pickle
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
import surface
from helpers import assert_close, pendulum, swing

import relaxad

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


@pytest.mark.parametrize("name", [name for name in RELEASED if name.startswith("relaxad.")])
def test_name_keeps_its_signature_and_fields(name):
    now, then = surface.names()[name], RELEASED[name]
    for key in ("members", "bases", "fields"):
        assert now.get(key, [])[: len(then.get(key, []))] == then.get(key, [])
    assert set(now.get("attributes", [])) >= set(then.get("attributes", []))
    np.testing.assert_allclose(now.get("coefficients", []), then.get("coefficients", []), 1e-15)

    old, new = then.get("parameters", []), now.get("parameters", [])
    assert [parameter for parameter in new if parameter in old] == old
    positional = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional
    assert all(parameter in old or parameter[2] is not None for parameter in new)


@pytest.mark.parametrize("name", surface.SOLVES)
def test_fixed_step_values_and_gradients(name):
    for found, wanted in zip(surface.results(name), RELEASED[name], strict=True):
        assert_close(found, wanted)


def test_python_names_solve_when_it_refuses_a_call():
    with pytest.raises(TypeError, match=r"solve\(\) got an unexpected keyword argument 'dt0'"):
        swing(dt0=0.1)


def test_what_the_release_stored_opens(tmp_path):
    """They are a failed solve with NumPy arrays, a method and an entropy."""
    sol, method, entropy = pickle.loads(Path(__file__).with_name("released.pickle").read_bytes())
    now = swing(max_steps=3, saveat=[0.1], throw=False)
    assert_close((sol.y1, sol.ys, sol.num_steps), (now.y1, now.ys, now.num_steps))
    assert sol.result == relaxad.RESULTS.max_steps_reached and "max_steps_reached" in repr(sol)
    eqx.tree_serialise_leaves(tmp_path / "sol.eqx", sol)
    like = dataclasses.replace(now, num_inflections=None)
    assert_close(eqx.tree_deserialise_leaves(tmp_path / "sol.eqx", like), sol, 0)
    assert (method, entropy) == (relaxad.RK3, relaxad.Conserved(relaxad.SquaredNorm(2.0)))


def dense_solution(gravity, length):
    kick = relaxad.Event(lambda t, y, p: y[0] - p[1], action=lambda t, y, p: y / 2)
    given = {"f": lambda t, y, p: pendulum(t, y, p[0] / p[1]), "entropy": None, "event": kick}
    given |= {"t1": 0.5, "max_steps": 8, "max_events": 2, "jump_ts": [0.25], "dense": True}
    return swing(args=(gravity, length), **given)


def test_dense_solution_that_the_release_stored_opens():
    """It brings its own floats."""
    path = Path(__file__).with_name("released_dense.eqx")
    sol, now = eqx.tree_deserialise_leaves(path, dense_solution(1.0, 1.0)), dense_solution(2.0, 1.3)
    assert sol.num_events == 1
    assert_close(
        (sol.evaluate([0.03, 0.4]), sol.event_ys), (now.evaluate([0.03, 0.4]), now.event_ys)
    )
