"""Every tableau, from its coefficients; and diffrax's, as `method`."""

import functools
import itertools
from pathlib import Path

import diffrax
import numpy as np
import pytest
from helpers import Y0, assert_close, pendulum, swing

import relaxad
from relaxad._methods.implicit import PAIRS
from relaxad._methods.lookup import METHODS, as_tableau

# order, embedded order, no negative weight
EXPECTED = {
    "RK2": (2, None, True),
    "RK3": (3, None, True),
    "RK4": (4, None, True),
    "SSPRK104": (4, 3, True),
    "BS3": (3, 2, True),
    "BS5": (5, 4, True),
    "Tsit5": (5, 4, False),
    "Dopri5": (5, 4, False),
    "Verner8": (8, 7, True),
    "DIRK3": (3, None, False),
    "ESDIRK4": (4, 3, False),
    "Gauss4": (4, None, True),
    "Radau5": (5, None, True),
    "KenCarp3": (3, 2, False),
    "KenCarp4": (4, 3, False),
}


def defect(matrices, weights, order):
    """The worst order condition of this order, over trees whose edges take either matrix."""

    @functools.cache
    def forests(nodes):
        """(stage weights, density) of each ordered forest with this many nodes."""
        if not nodes:
            return [(np.ones(len(weights)), 1)]
        return [
            (np.array(a) @ below * rest, first * inner * outer)
            for first in range(1, nodes + 1)
            for (below, inner), (rest, outer), a in itertools.product(
                forests(first - 1), forests(nodes - first), matrices
            )
        ]

    return max(abs(weights @ w - 1 / (order * density)) for w, density in forests(order - 1))


def test_all_methods_are_public_and_tested():
    assert {name: getattr(relaxad, name) for name in EXPECTED} == METHODS


@pytest.mark.parametrize("name", EXPECTED)
def test_order_conditions(name):
    method, (order, embedded_order, nonnegative) = METHODS[name], EXPECTED[name]
    matrices = [a for a in (method.a, method.a_explicit) if a]
    for weights, p in [(method.b, order), (method.b_embedded, embedded_order)]:
        assert (weights is None) == (p is None)
        if p:
            assert max(defect(matrices, np.array(weights), k) for k in range(1, p + 1)) < 1e-13
            assert defect(matrices, np.array(weights), p + 1) > 1e-7
    assert method.order == order and (min(method.b) >= 0) == nonnegative
    assert as_tableau(name.upper()) is as_tableau(name.lower()) is method


def test_radau_s_estimate_has_order_three_and_shares_its_real_eigenvalue():
    pair = PAIRS[relaxad.Radau5]
    defects = [defect([pair.a], np.array(pair.b_embedded), k) for k in (1, 2, 3, 4)]
    assert max(defects[:3]) < 1e-13 < 1e-3 < defects[3] and pair.order == 5
    assert abs(np.linalg.eigvals(relaxad.Radau5.a) - pair.a[-1][-1]).min() < 1e-15


@pytest.mark.parametrize("name", EXPECTED)
def test_the_manual_states_each_method_rightly(name):
    page = (Path(__file__).parents[2] / "docs" / "methods.md").read_text()
    order, embedded_order, nonnegative = EXPECTED[name]
    sign = "≥0" if nonnegative else "mixed"
    adaptive = "yes" if embedded_order or METHODS[name] in PAIRS else "no"
    assert f"\n`{name}` | {order} | {len(METHODS[name].b)} | {sign} | {adaptive} |" in page


@pytest.mark.parametrize("name", ["DIRK3", "ESDIRK4", "Radau5", "KenCarp3"])
def test_l_stability(name):
    a, b = np.array(METHODS[name].a), np.array(METHODS[name].b)

    def growth(z):
        return abs(1 + z * b @ np.linalg.solve(np.eye(len(b)) - z * a, np.ones(len(b))))

    assert growth(-1e7) < 1e-5
    assert max(map(growth, 1j * np.logspace(-2, 4, 200))) <= 1 + 1e-11


@pytest.mark.parametrize(
    ("solver", "order"),
    [(diffrax.Heun(), 2), (diffrax.Dopri8(), 8), (diffrax.Kvaerno5(), 5), (diffrax.KenCarp4(), 4)],
)
def test_diffrax_tableaux_are_read_whole(solver, order):
    tableau = as_tableau(solver)
    assert tableau.order == order and tableau.b_embedded is not None
    assert (tableau.a_explicit is not None) == isinstance(solver, diffrax.KenCarp4)


def test_diffrax_solver_gives_diffrax_s_result():
    solver = diffrax.Tsit5()
    theirs = diffrax.diffeqsolve(diffrax.ODETerm(pendulum), solver, 0, 2, 0.25, Y0, 1.0).ys[0]
    assert_close(swing(method=solver, entropy=None, t1=2, dt=0.25).y1, theirs, 1e-14)


def test_any_method_integrates_the_sum_of_an_imex():
    def half(t, y, gravity):
        return pendulum(t, y, gravity) / 2

    own = relaxad.Tableau(np.array(relaxad.RK4.a), relaxad.RK4.b, [0, 0.5, 0.5, 1])
    assert_close(swing(f=relaxad.IMEX(half, half), method=own).y1, swing().y1)
