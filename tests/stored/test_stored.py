"""What a release has stored opens, whole."""

import dataclasses
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import assert_close, pendulum, swing
from solves import FOLDER, adaptive

import relaxad
from relaxad import _solution


def test_pickle_of_format_1(tmp_path):
    """They are a failed solve with NumPy arrays, a method and an entropy."""
    sol, method, entropy = pickle.loads((FOLDER / "format1.pickle").read_bytes())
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


def test_dense_solution_of_fixed_steps():
    """It brings its own floats."""
    path = FOLDER / "format2_fixed.eqx"
    sol, now = eqx.tree_deserialise_leaves(path, dense_solution(1.0, 1.0)), dense_solution(2.0, 1.3)
    assert sol.num_events == 1
    assert_close(
        (sol.evaluate([0.03, 0.4]), sol.event_ys), (now.evaluate([0.03, 0.4]), now.event_ys)
    )


@pytest.mark.exhaustive
def test_pickle_and_dense_solution_of_format_2():
    plain, method = pickle.loads((FOLDER / "format2.pickle").read_bytes())
    with (FOLDER / "format2_adaptive.eqx").open("rb") as file:
        dense = eqx.tree_deserialise_leaves(file, adaptive(0.3, dense=True))
        assert not file.read()
    now, times = adaptive(1.2, dense=True), np.linspace(0, 0.8, 12)
    assert method == relaxad.KenCarp3 and plain.num_events == dense.num_events == 2
    for sol in plain, dense:
        assert_close(
            (sol.ys, sol.event_ts, sol.event_ys), (now.ys, now.event_ts, now.event_ys), 1e-4
        )
    assert_close(dense.evaluate(times), now.evaluate(times), 1e-4)
    assert_close(dense.evaluate(dense.ts), plain.ys, 1e-4)


def test_a_pickle_names_its_format_and_a_later_one_is_refused(monkeypatch):
    sol = jax.device_get(swing(max_steps=3, saveat=[0.1], throw=False))
    again = pickle.loads(pickle.dumps(sol))
    assert vars(again).keys() == vars(sol).keys()
    assert_close(again, sol, 0)
    with monkeypatch.context() as patch:
        patch.setattr(_solution, "FORMAT", _solution.FORMAT + 1)
        later = pickle.dumps(sol)
    with pytest.raises(ValueError, match=r"stored in format 3.*Upgrade relaxad"):
        pickle.loads(later)
