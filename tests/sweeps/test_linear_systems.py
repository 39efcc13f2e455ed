"""The paper's global matrix, assembled densely, and its four theorems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, energy, exhaustive, pendulum, random_like
from scipy.optimize import fsolve

import relaxad
from relaxad import problems

DT, T1, N = 0.4, 1.45, 2


def jacobian(y):
    return np.array([[0, -np.cos(y[1])], [1, 0]])


def gradient(y):
    return np.array([y[0], np.sin(y[1])])


def hessian(y):
    return np.diag([1, np.cos(y[1])])


def slopes(stages):
    return np.stack([-np.sin(stages[:, 1]), stages[:, 0]], axis=1)


def global_matrix(method, sol, relaxation, linearization):
    """The appendix's E', the rows that give each rho_k, and the row that gives xi_star."""
    a, b, s, steps = np.array(method.a), np.array(method.b), len(method.b), int(sol.num_steps)
    size = N + N * (s + 1) * steps
    matrix, rho_rows, star_row = np.eye(size), np.zeros((steps, size)), np.zeros(size)
    for k in range(steps):
        start = k * N * (s + 1)
        before, inner = slice(start, start + N), slice(start + N, start + N * (s + 1))
        after = slice(inner.stop, inner.stop + N)
        y, new, gamma = map(np.asarray, (sol.ys[k], sol.ys[k + 1], sol.gammas[k + 1]))
        h = DT if k < steps - 1 else T1 - float(sol.ts[k])

        def residual(flat, y=y, h=h):
            return flat - (y + h * a @ slopes(flat.reshape(s, N))).ravel()

        stages = fsolve(residual, np.tile(y, s), xtol=1e-14, full_output=True)[0].reshape(s, N)
        f = slopes(stages)
        jacobians = np.asarray(jax.scipy.linalg.block_diag(*map(jacobian, stages)))
        matrix[inner, before] = -np.tile(np.eye(N), (s, 1))
        matrix[inner, inner] -= h * np.kron(a, np.eye(N)) @ jacobians
        matrix[after, before] = -np.eye(N)
        matrix[after, inner] = -gamma * h * np.kron(b, np.eye(N)) @ jacobians
        if relaxation != "none" and linearization != "frozen_gamma":
            changes = [gradient(new) - gradient(stage) for stage in stages]
            dr_dgamma = h * np.einsum("i,ij,ij", b, changes, f)
            dr_dstages = [
                gamma * b[i] * h * (changes[i] @ jacobian(stages[i]) - f[i] @ hessian(stages[i]))
                for i in range(s)
            ]
            rho_rows[k, before] = -(gradient(new) - gradient(y)) / dr_dgamma
            rho_rows[k, inner] = -np.ravel(dr_dstages) / dr_dgamma
            matrix[after] -= np.outer(h * b @ f, rho_rows[k])
    follows = relaxation == "rrk" and linearization == "proper"
    star_row[inner] = follows * DT * (a @ f).ravel()
    matrix += np.outer(star_row, rho_rows[:-1].sum(axis=0))
    return matrix, rho_rows, star_row, follows


def interleaved(steps, stages):
    count = len(stages)
    rows = np.hstack([np.reshape(stages, (count, -1)), steps[1 : count + 1]])
    return np.concatenate([steps[0], rows.ravel()])


@pytest.mark.parametrize(
    ("method", "relaxation", "linearization"),
    [
        (relaxad.RK3, "rrk", "proper"),
        exhaustive(relaxad.DIRK3, "rrk", "proper"),
        exhaustive(relaxad.RK2, "rrk", "frozen_gamma"),
        exhaustive(relaxad.RK2, "rrk", "frozen_last_step"),
        exhaustive(relaxad.RK2, "idt", "proper"),
        (relaxad.RK2, "none", "proper"),
    ],
    ids=str,
)
def test_against_the_dense_global_matrix(method, relaxation, linearization):
    options = {"t1": T1, "dt": DT, "args": 1.0, "entropy": energy, "method": method}
    options |= {"relaxation": relaxation, "linearization": linearization}
    sol = relaxad.solve(pendulum, Y0, saveat="steps", **options)
    matrix, rho_rows, star_row, follows = global_matrix(method, sol, relaxation, linearization)
    steps = int(sol.num_steps)
    # Two rows more than needed.
    w, stage_w = random_like((np.zeros((steps + 3, N)), np.zeros((steps + 2, len(method.b), N))), 0)
    rhs = interleaved(w, stage_w[:steps])

    tangent, wanted = (
        relaxad.solve_tangent(pendulum, Y0, w, stage_w, **options),
        np.linalg.solve(matrix, rhs),
    )
    assert_close(interleaved(tangent.delta, tangent.Delta[:steps]), wanted, 1e-11)
    assert_close(tangent.rho, [*(rho_rows @ wanted), 0, 0], 1e-11)
    assert_close(tangent.rho_star, follows * (rho_rows[:-1] @ wanted).sum(), 1e-11)
    assert tangent.num_steps == steps and not tangent.delta[steps + 1 :].any()

    adjoint, wanted = (
        relaxad.solve_adjoint(pendulum, Y0, w, stage_w, **options),
        np.linalg.solve(matrix.T, rhs),
    )
    assert_close(interleaved(adjoint.lam, adjoint.Lam[:steps]), wanted, 1e-11)
    directions = np.diff(sol.ys[: steps + 1], axis=0) / sol.gammas[1 : steps + 1, None]
    assert_close(
        adjoint.xi, [*np.sum(directions * adjoint.lam[1 : steps + 1], axis=1), 0, 0], 1e-11
    )
    assert_close(adjoint.xi_star, star_row @ wanted, 1e-11)


@pytest.mark.parametrize("relaxation", [exhaustive("idt"), "rrk"])
@pytest.mark.parametrize("method", ["RK4", exhaustive("DIRK3")])
def test_the_four_theorems_on_a_skew_symmetric_system(method, relaxation):
    given = problems.skew_symmetric() | {"t1": 3.03, "dt": 0.05}
    given |= {"method": method, "relaxation": relaxation}
    sol = relaxad.solve(**given, saveat="steps")
    states = sol.ys[: sol.num_steps + 1]
    nothing = jnp.zeros_like(states)

    # Theorems 1 and 3: the linearized scheme is the scheme.
    tangent = relaxad.solve_tangent(w=nothing.at[0].set(states[0]), **given)
    assert_close(tangent.delta, states, 1e-13)
    assert np.abs([*tangent.rho, tangent.rho_star]).max() < 1e-12
    # Theorems 2 and 4: the adjoint retraces the solve.
    adjoint = relaxad.solve_adjoint(w=nothing.at[-1].set(states[-1]), **given)
    assert_close(adjoint.lam, states, 1e-13)
    assert np.abs([*adjoint.Lam.ravel(), adjoint.xi_star]).max() < 1e-12


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"w": np.zeros((3, 2))}, relaxad.SolveError, "one row for `y0` and one for each step"),
        ({"w": np.zeros((9, 3))}, ValueError, "shape of `y0`"),
        ({"W": np.zeros((8, 3, 2))}, ValueError, "8 rows of 4 stages"),
        ({"saveat": [1.0]}, TypeError, "not an option"),
    ],
)
def test_bad_sources(changes, error, message):
    with pytest.raises(error, match=message):
        relaxad.solve_tangent(
            pendulum, Y0, **{"w": np.zeros((9, 2))} | changes, t1=T1, dt=DT, args=1.0
        )


@pytest.mark.exhaustive
def test_one_law_is_relaxed_by_default():
    given = {"w": np.ones((9, 2)), "t1": T1, "dt": DT, "args": 1.0, "entropy": energy}
    default = relaxad.solve_tangent(pendulum, Y0, **given)
    relaxed = relaxad.solve_tangent(pendulum, Y0, **given, relaxation="rrk")
    assert default.rho.any()
    np.testing.assert_array_equal(default.delta, relaxed.delta)
