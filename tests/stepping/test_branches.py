"""A DAE finds a root of its constraints from a poor guess, and then stays on that branch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, exhaustive

import relaxad
from relaxad import RESULTS, Event, solve

FORMS = {
    "pole": lambda free, total, k: free + free / (k + free) - total,
    "polynomial": lambda free, total, k: (free - total) * (k + free) + free,
}


def binding(form):
    """Drugs in equilibrium with their targets. The other root is negative."""
    return lambda t, y, k: (-0.1 * y[0], FORMS[form](y[1], y[0], k))


def free_part(total, k):
    return 2 * k * total / (1 + k - total + jnp.sqrt((1 + k - total) ** 2 + 4 * k * total))


def bound(k, form, **options):
    """The two drugs jump together, which a determinant would not show."""
    start, mass = (np.full(2, 10.0), np.full(2, 9.0)), (np.ones(2), np.zeros(2))
    return solve(binding(form), start, t1=40.0, args=k, mass_matrix=mass, **options)


@pytest.mark.parametrize("form", ["pole", exhaustive("polynomial")])
@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["Radau5", "ESDIRK4"])
def test_adaptive_steps_stay_on_the_branch(method, form):
    def free(k, rtol):
        return bound(k, form, method=method, rtol=rtol, atol=1e-12).y1[1][0]

    k, rtol = (x.ravel() for x in np.meshgrid([1e-2, 1e-4, 1e-7], [1e-2, 1e-3, 1e-4, 1e-6]))
    found = jax.jit(jax.vmap(free))(k, rtol)
    np.testing.assert_allclose(found, free_part(10 * np.exp(-4), k), 0.05)


@pytest.mark.parametrize("form", ["pole", exhaustive("polynomial")])
def test_fixed_steps_stay_on_the_branch_or_say_so(form):
    def run(dt):
        return bound(1e-4, form, method="DIRK3", dt=dt, max_steps=5000, throw=False)

    sol = jax.vmap(run)(np.geomspace(0.01, 4, 24))
    wanted = free_part(sol.y1[0], 1e-4)
    np.testing.assert_allclose(sol.y1[1], wanted, 1e-8)
    assert sol.success[0] and (sol.result == RESULTS.left_branch).any()
    assert "another root" in RESULTS[RESULTS.left_branch]


@pytest.mark.exhaustive
def test_state_after_an_action_stays_on_the_branch():
    dialysis = Event.at([1.0], lambda t, y, k, i: (y[0] / 100, y[1]))
    sol = bound(1e-4, "pole", rtol=1e-6, event=dialysis)
    assert_close(sol.y1[1], free_part(sol.y1[0], 1e-4), 1e-8)


HARMLESS = {
    "removable": (lambda t, x, z: z - x / jnp.expm1(x), lambda x: x / np.expm1(x)),
    "other equation": (lambda t, x, z: jnp.where(x > 0, z - x, 2 * x - z), lambda x: 2 * x),
    "unused pole": (lambda t, x, z: z - jnp.where(abs(x) > 0.5, 1 / x, 4 * x), lambda x: 1 / x),
    "diode": (lambda t, x, z: z + jnp.expm1(20 * z) - x - jnp.expm1(20 * x), lambda x: x),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", HARMLESS)
def test_change_of_sign_on_one_branch_is_no_failure(name):
    constraint, root = HARMLESS[name]

    def final(dt):
        def f(t, y, _):
            return [-1, constraint(t, *y)]

        return solve(f, [1.0, 1], t1=2.0, dt=dt, max_steps=200, mass_matrix=[1, 0]).y1[1]

    assert_close(jax.vmap(final)(np.geomspace(0.0131, 0.31, 40)), np.full(40, root(-1.0)), 1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [{}, {"jac_sparsity": np.ones((2, 2))}])
def test_flow_guessed_as_zero(options):
    def final(head, unit):
        def f(t, y, _):
            return [-y[1] / unit, y[0] - y[1] * abs(y[1]) / unit**2]

        sol = solve(f, [head, 0], t1=1.0, dt=0.1, mass_matrix=[1, 0], **options)
        return sol.y1 / jnp.array([1, unit])

    found = jax.vmap(final)(np.array([4.0, -4, 4, 4]), np.array([1, 1, 1e-12, 1e12]))
    assert_close(found, np.outer([1, -1, 1, 1], [2.25, 1.5]), 1e-10)


@pytest.mark.exhaustive
def test_index_two_is_named_in_any_unit():
    def result(unit):
        def f(t, y, _):
            return [y[1] / unit, y[0] - jnp.sin(t)]

        return solve(f, [0.0, 0], t1=1.0, dt=0.1, mass_matrix=[1, 0], throw=False).result

    assert (
        jax.vmap(result)(np.array([1e-12, 1, 1e12])) == relaxad.RESULTS.inconsistent_state
    ).all()
