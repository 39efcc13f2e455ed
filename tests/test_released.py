"""A program written against a release keeps working."""

import json
from pathlib import Path

import numpy as np
import pytest
import surface
from helpers import assert_close, swing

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
