"""A singular mass matrix, beside closed forms, the same system as an ODE, and published values."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from helpers import assert_close, central_differences, exhaustive
from jax.experimental.sparse import BCOO

import relaxad
from relaxad import Event, solve

TIGHT = {"rtol": 1e-9, "atol": 1e-11}
MIX = np.array([[1.0, 2], [3, -1]])


def drive(t, x):
    return x[1] * jnp.cos(t) + jnp.where(t > x[5], 0.7, 0)


def turn(x):
    return jnp.array([[1, x[3]], [-0.5 * x[3], 2]])


def as_dae(x, **options):
    """`x₂ u' = -v` and `sinh v = x₁ cos t + u`, with mixed rows, in the unknowns `turn⁻¹ (u, v)`.

    So the null space of the mass matrix moves with `x₃`. The start of `v` is a wrong guess.
    """

    def f(t, y, x):
        u, v = turn(x) @ y
        return MIX @ jnp.stack([-v, drive(t, x) + u - jnp.sinh(v)])

    def kick(t, y, x, *index):
        return y + jnp.linalg.solve(turn(x), jnp.stack([x[1], 0.5]))

    events = {
        "listed": Event.at(jnp.stack([0.0, x[4] / 3]), kick),
        "root": Event(lambda t, y, x: (turn(x) @ y)[1] - 0.6, -1, kick),
    }
    sol = solve(
        f, jnp.linalg.solve(turn(x), jnp.stack([x[0], 2.0])), t1=x[4], args=x, jump_ts=x[5:],
        mass_matrix=MIX @ jnp.diag(jnp.stack([x[2], 0])) @ turn(x),
        **options | {"event": events.get(options.get("event"))},
    )  # fmt: skip
    return sol, lambda y: y @ turn(x).T


def algebraic(t, u, x):
    return jnp.arcsinh(drive(t, x) + u)


def as_ode(x, event=None, **options):
    def kick(t, u, x, *index):
        return u + x[1]

    events = {
        "listed": Event.at(jnp.stack([0.0, x[4] / 3]), kick),
        "root": Event(lambda t, u, x: algebraic(t, u, x) - 0.6, -1, kick),
    }
    given = {"t1": x[4], "args": x, "jump_ts": x[5:], "event": events.get(event)}
    return solve(lambda t, u, x: -algebraic(t, u, x) / x[2], x[0], **given | options)


X = np.array([1.0, 0.4, 0.8, 0.3, 1.5, 0.9])
TIMES = np.array([0, 0.35, 0.7, 1.2])


def outputs_of_dae(x, **options):
    if options.get("dense"):
        sol, back = as_dae(x, **options)
        return back(jnp.vstack([sol.evaluate(TIMES), sol.y1]))
    sol, back = as_dae(x, saveat=TIMES, **options)
    return back(jnp.vstack([sol.ys, sol.y1]))


def outputs_of_ode(x, event=None):
    sol = as_ode(x, event, saveat=TIMES, method="Tsit5", rtol=1e-12, atol=1e-13)
    t, u = jnp.append(sol.ts, sol.t1), jnp.append(sol.ys, sol.y1)
    return jnp.stack([u, algebraic(t, u, x)], axis=1)


@pytest.mark.parametrize(
    "options",
    [
        exhaustive({"method": "ESDIRK4", "event": "root", **TIGHT}),
        exhaustive({"method": "Radau5", "dense": True, **TIGHT}),
        exhaustive({"method": "Radau5", "event": "listed", "dt": 0.02, "checkpoints": 8}),
        exhaustive({"method": "ESDIRK4", "dt": 0.005}),
    ],
    ids=str,
)
def test_values_and_both_jacobians_are_those_of_the_ode(options):
    def twice(x):
        return (outputs_of_dae(x, max_steps=4000, **options),) * 2

    wanted = jax.jit(lambda x: outputs_of_ode(x, options.get("event")))
    slopes = central_differences(wanted, X, 1e-3)
    for mode in (jax.jacrev, jax.jacfwd):
        found, values = jax.jit(mode(twice, has_aux=True))(X)
        assert_close(values, wanted(X), 1e-7)
        assert_close(found, slopes, 1e-6)
        u, v = values.T
        assert_close(np.sinh(v), drive(np.append(TIMES, X[4]), X) + u, 1e-13)


@pytest.mark.exhaustive
def test_hessian_is_that_of_the_steps_taken():
    def final(x):
        sol, back = as_dae(x, method="DIRK3", dt=0.23, max_steps=20)
        return back(sol.y1)[1]

    wanted = central_differences(jax.jit(jax.grad(final)), X)
    assert_close(jax.jit(jax.hessian(final))(X), wanted, 1e-8)


def decay(t, y, p):
    return jnp.stack([-y[1], p * y[0] - y[1]])


def test_members_may_be_daes_odes_or_failures():
    def final(mass, p):
        given = {"mass_matrix": mass, "method": "DIRK3", "throw": False, "saveat": [0.0]}
        sol = solve(decay, [1.0, 7.0], t1=1.0, dt=0.01, args=p, **given)
        return sol.y1[1], (sol.y1, sol.ys[0], sol.result)

    masses, p = np.array([[2.0, 0], [1, 1], [1, np.nan], [0, 0]]), np.array([0.8, 0.16, 1, 0])
    slopes, (ends, starts, results) = jax.vmap(jax.grad(final, 1, has_aux=True))(masses, p)
    assert_close(starts[:2], [[1, 0.8], [1, 7]])
    assert_close(ends[0], np.exp(-0.4) * np.array([1, 0.8]), 1e-7)
    assert_close(slopes[0], 0.6 * np.exp(-0.4), 1e-7)
    slow, fast = -10.3333333333333 * np.exp(-0.2), 11.3333333333333 * np.exp(-0.8)
    assert_close(ends[1], [slow + fast, 0.2 * slow + 0.8 * fast], 1e-6)
    assert (results == relaxad.RESULTS.singular_mass_matrix).tolist() == [0, 0, 1, 0]
    assert (results == relaxad.RESULTS.inconsistent_state).tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "RK4"}, "stiffly accurate"),
        ({"method": "Gauss4"}, "stiffly accurate"),
        ({"method": "KenCarp4", "f": relaxad.IMEX(decay, decay)}, "stiffly accurate"),
        ({"entropy": relaxad.SquaredNorm()}, "off its constraints"),
    ],
)
def test_what_cannot_serve_a_dae_is_refused(options, message):
    given = {"f": decay, "y0": [1.0, 1], "method": "Radau5", "mass_matrix": [1, 0]} | options
    with pytest.raises(ValueError, match=message):
        solve(**given, t1=1.0, dt=0.1, args=1.0)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("constraint", "mix"),
    [
        (lambda t, y: y[0] - jnp.sin(t), np.eye(2)),
        (lambda t, y: y[0] - jnp.sin(t), MIX / 7),
        (lambda t, y: y[1] ** 2 + 1, np.eye(2)),
    ],
    ids=["index two", "hidden index two", "no solution"],
)
def test_start_that_cannot_be_made_consistent_is_named(constraint, mix):
    def f(t, y, _):
        return mix @ jnp.stack([y[1], constraint(t, y)])

    given = {"mass_matrix": mix @ np.diag([1.0, 0]), "method": "DIRK3", "dt": 0.1}
    with pytest.raises(relaxad.SolveError, match=r"index is higher than one.*no solution"):
        solve(f, [0.0, 0.9], t1=1.0, **given)


@pytest.mark.exhaustive
def test_guess_may_be_far_off():
    def start(guess):
        def f(t, y, _):
            return jnp.stack([-y[1], jnp.arctan(y[1]) - y[0], jnp.exp(y[2]) - 2])

        given = {"mass_matrix": [1, 0, 0], "method": "DIRK3", "dt": 0.1}
        return solve(f, jnp.append(0.5, guess), t1=0.0, **given).y1

    found = jax.vmap(start)(np.array([[30.0, 0], [0, -8], [-5, 20]]))
    assert_close(found, [[0.5, np.tan(0.5), np.log(2)]] * 3)


def akzo_nobel(t, y, k):
    root = jnp.sqrt(y[1])
    r = k[0] * y[0] ** 4 * root, k[1] * y[2] * y[3], k[1] / 34.4 * y[0] * y[4]
    r += 0.09 * y[0] * y[3] ** 2, 0.42 * y[5] ** 2 * root
    return [
        -2 * r[0] + r[1] - r[2] - r[3],
        -r[0] / 2 - r[3] - r[4] / 2 + 3.3 * (0.9 / 737 - y[1]),
        r[0] - r[1] + r[2],
        -r[1] + r[2] - 2 * r[3],
        r[1] - r[2] + r[4],
        k[2] * y[0] * y[3] - y[5],
    ]


def solve_akzo_nobel(x, **options):
    given = {"args": x * np.array([18.7, 0.58, 115.83]), "mass_matrix": [1, 1, 1, 1, 1, 0]}
    return solve(akzo_nobel, [0.444, 0.00123, 0, 0.007, 0, 0], t1=180.0, **given | options)


def amplifier(t, y, r):
    first, second = (1e-6 * jnp.expm1((y[i] - y[i + 1]) / 0.026) for i in (1, 4))
    return [
        (y[0] - 0.1 * jnp.sin(200 * np.pi * t)) / 1000,
        (2 * y[1] - 6) / r + 0.01 * first,
        y[2] / r - first,
        (y[3] - 6) / r + 0.99 * first,
        (2 * y[4] - 6) / r + 0.01 * second,
        y[5] / r - second,
        (y[6] - 6) / r + 0.99 * second,
        y[7] / r,
    ]


def solve_amplifier(x, **options):
    """The inputs scale the resistors, a floating capacitor and a grounded one."""
    ends = np.zeros((5, 8))
    ends[[0, 1, 2, 3, 4], [0, 2, 3, 5, 6]], ends[[0, 2, 4], [1, 4, 7]] = 1, -1
    capacities = 1e-6 * jnp.stack([x[1], 2 * x[2], 3, 4, 5])
    given = {"args": 9000 * x[0], "mass_matrix": -(ends.T * capacities) @ ends, "max_steps": 50_000}
    return solve(amplifier, [0.0, 3, 3, 6, 3, 3, 6, 0], t1=0.2, **given | options)


# From Mazzia and Magherini, Test Set for Initial Value Problem Solvers (2008).
PUBLISHED = {
    solve_akzo_nobel: [
        0.1150794920661702, 0.1203831471567715e-2, 0.1611562887407974, 0.3656156421249283e-3,
        0.1708010885264404e-1, 0.4873531310307455e-2,
    ],
    solve_amplifier: [
        -0.5562145012262709e-2, 3.006522471903042, 2.849958788608128, 2.926422536206241,
        2.704617865010554, 2.761837778393145, 4.770927631616772, 1.236995868091548,
    ],
}  # fmt: skip


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("problem", "method"), [(solve_akzo_nobel, "ESDIRK4"), (solve_amplifier, "Radau5")]
)
def test_problems_of_the_test_set(problem, method):
    def final(x):
        return problem(x, method=method, rtol=1e-8, atol=1e-10).y1

    values, ones = jax.jit(final), np.ones(3)
    np.testing.assert_allclose(values(ones), PUBLISHED[problem], rtol=1e-7, atol=1e-9)
    wanted = central_differences(lambda x: values(x)[-1], ones, 2e-3)
    assert_close(jax.grad(lambda x: final(x)[-1])(ones), wanted, 1e-6)


CELLS = 100
LAPLACIAN = (CELLS + 1) ** 2 * (np.eye(CELLS, k=1) - 2 * np.eye(CELLS) + np.eye(CELLS, k=-1))
ELEMENTS = np.eye(CELLS) + LAPLACIAN / (CELLS + 1) ** 2 / 6
MODE = np.sin(np.pi * np.arange(1, CELLS + 1) / (CELLS + 1))


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["diagonal", "sparse", "function", "Krylov"])
def test_field_with_an_elliptic_constraint(kind):
    """`m u' = -v` and `Δv = -p u`. One mode decays by itself."""
    matrix = ELEMENTS if kind == "sparse" else np.eye(CELLS)

    def f(t, y, p):
        return -y[1], p * y[0] + (CELLS + 1) ** 2 * jnp.diff(jnp.pad(y[1], 1), 2)

    def inverse(t, y, p, shift, v):
        second = jnp.linalg.solve(shift * (shift * p * matrix - LAPLACIAN), v[1] + shift * p * v[0])
        return v[0] - shift * second, second

    def final(x):
        mass = x[1] * BCOO.fromdense(np.pad(matrix, (0, CELLS)))
        mass = mass if kind == "sparse" else (jnp.ones(CELLS), jnp.zeros(CELLS))
        solver = {"function": inverse, "Krylov": lx.GMRES(1e-9, 1e-9, restart=100)}.get(kind)
        given = {"mass_matrix": mass, "method": "ESDIRK4", "linear_solver": solver}
        return solve(f, (MODE, 0 * MODE), t1=1.0, dt=0.1, args=x[0], **given).y1[1] @ MODE

    def exact(x):
        gain = -x[0] * MODE[0] / (LAPLACIAN @ MODE)[0]
        mass = x[1] * (matrix @ MODE)[0] / MODE[0] if kind == "sparse" else 1
        return gain * jnp.exp(-gain / mass) * (MODE @ MODE)

    x = np.array([3.0, 0.7])
    assert_close(jax.value_and_grad(final)(x), jax.value_and_grad(exact)(x), 1e-7)
