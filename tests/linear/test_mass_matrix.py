"""A regular mass matrix gives what `M⁻¹f` gives, however it is written."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from helpers import assert_close, central_differences, exhaustive
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

import relaxad
from relaxad import problems, solve

SIZE = 70
BANDS = np.linspace(2, 3, SIZE), np.full(SIZE - 1, 0.5), np.full(SIZE - 1, -0.3)
MATRIX = np.diag(BANDS[0]) + np.diag(BANDS[1], -1) + np.diag(BANDS[2], 1)
START = np.cos(np.arange(SIZE))


def one_step(mass, y0=START):
    """Euler's method with a constant slope solves with the matrix once."""
    euler = relaxad.Tableau([[0]], [1])
    zero = jax.tree.map(jnp.zeros_like, y0)
    return solve(
        lambda t, y, b: b, zero, t1=1.0, dt=1.0, args=y0, method=euler, mass_matrix=mass
    ).y1


@pytest.mark.parametrize(
    "form",
    [
        lambda: MATRIX,
        MATRIX.tolist,
        lambda: sparse.csr_matrix(MATRIX),
        lambda: BCOO.fromdense(MATRIX, nse=3 * SIZE + 5),
        lambda: BCSR.fromdense(MATRIX),
        lambda: lx.MatrixLinearOperator(jnp.asarray(MATRIX)),
        lambda: lx.TridiagonalLinearOperator(*map(jnp.asarray, BANDS)),
    ],
)
def test_each_form_of_a_matrix(form):
    assert_close(MATRIX @ one_step(form()), START)


@pytest.mark.exhaustive
def test_pytrees_complex_numbers_pivots_and_traced_indices():
    y0 = {"a": np.array([[1.0, 2], [3, 4]]), "b": np.array(5.0)}
    halved = jax.tree.map(lambda x: x / 2, y0)
    assert_close(one_step(jax.tree.map(lambda x: 2 + 0 * x, y0), y0), halved)
    assert_close(one_step(2 * np.eye(5)[::-1], y0), [2.5, 2, 1.5, 1, 0.5])
    assert_close(one_step(lx.DiagonalLinearOperator(jnp.full(5, 2.0)), y0), halved)
    turned = (1 + 2j) * MATRIX[::-1]
    assert_close(turned @ one_step(turned, START * 1j), START * 1j)
    assert_close(MATRIX @ jax.jit(one_step)(BCOO.fromdense(MATRIX)), START)


@pytest.mark.parametrize(
    ("mass", "message"),
    [
        (np.eye(3), r"shape \(70, 70\).*shape \(3, 3\)"),
        (np.ones(3), r"diagonal with the shape of `y0`"),
        (sparse.eye(4), r"shape \(70, 70\)"),
        ((START, START), "structure of `y0`|shape of `y0`"),
        (lambda t, y, args: MATRIX, "must be constant"),
        (MATRIX * np.nan, "must be finite"),
        (1j * MATRIX, "Make all of `y0` complex"),
    ],
)
def test_matrix_that_does_not_fit_is_refused(mass, message):
    with pytest.raises(ValueError, match=message):
        one_step(mass)


@pytest.mark.parametrize("mass", [np.ones((2, 2)), exhaustive(np.array([1.0, 0]))])
def test_traced_matrix_that_is_singular_fails(mass):
    with pytest.raises(Exception, match="stiffly accurate"):
        jax.block_until_ready(jax.jit(one_step)(mass, np.ones(2)))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "RK3"},
        exhaustive({"method": "Gauss4"}),
        exhaustive({"method": "KenCarp3", "relaxation": "projection"}),
        exhaustive({"method": "Radau5", "rtol": 1e-7, "atol": 1e-7, "saveat": [0.3]}),
    ],
    ids=str,
)
def test_law_and_derivatives_with_a_sparse_matrix(options):
    """Finite elements for Burgers' equation with a drift keep `uᵀMu`."""
    shift, u0 = np.roll(np.eye(SIZE), 1, 1), np.exp(np.sin(2 * np.pi * np.arange(SIZE) / SIZE))
    near, own = BCOO.fromdense(shift + shift.T), BCOO.fromdense(np.eye(SIZE))
    indices = np.vstack([own.indices, near.indices])

    def times_mass(u, x):
        return u + x[0] * (jnp.roll(u, 1) + jnp.roll(u, -1))

    def nonlinear(t, u, x):
        return (jnp.roll(u, 1) - jnp.roll(u, -1)) * (jnp.roll(u, 1) + u + jnp.roll(u, -1))

    def drift(t, u, x):
        return x[1] * (jnp.roll(u, 1) - jnp.roll(u, -1))

    def final(x):
        with jax.ensure_compile_time_eval():
            places = jnp.asarray(indices)
        mass = BCOO((jnp.append(own.data, x[0] * near.data), places), shape=near.shape)
        law = relaxad.Conserved(lambda u, x: u @ times_mass(u, x))
        given = {"t1": 0.5, "dt": 0.02, "args": x, "mass_matrix": mass, "entropy": law}
        return solve(relaxad.IMEX(nonlinear, drift), u0, **given | options).y1

    def divided(x):
        def f(t, u, x):
            return inverse @ (nonlinear(t, u, x) + drift(t, u, x))

        inverse = jnp.linalg.inv(np.eye(SIZE) + x[0] * (shift + shift.T))
        return solve(f, u0, t1=0.5, dt=0.002, args=x).y1

    def probe(x):
        u = final(x)
        return u[3], u

    x, evaluate = np.array([0.25, 2.0]), jax.jit(jax.value_and_grad(probe, has_aux=True))
    (_, u), slopes = evaluate(x)
    assert_close(u @ times_mass(u, x), u0 @ times_mass(u0, x), 1e-14)
    assert_close(slopes, central_differences(lambda x: evaluate(x)[0][0], x, 1e-3), 1e-6)
    assert_close(u, divided(x), 1e-4)


@pytest.mark.exhaustive
def test_members_have_their_own_sparse_matrix_on_any_device():
    matrix = BCOO.fromdense(MATRIX)
    solved = jax.jit(jax.vmap(jax.grad(lambda s: one_step(s * matrix).sum())))
    scales = np.array([1.0, 2, 4])
    wanted = -np.linalg.solve(MATRIX, START).sum() / scales**2
    assert_close(solved(scales), wanted)
    with jax.disable_jit():
        assert_close(MATRIX[:65, :65] @ one_step(MATRIX[:65, :65], START[:65]), START[:65])


@pytest.mark.exhaustive
def test_bbm_carries_its_solitary_wave_round():
    wave = problems.bbm()
    sol = solve(**wave)
    assert_close(sol.y1, wave.y0, 2e-2)
    assert_close(wave.entropy(sol.y1, wave.args), wave.entropy(wave.y0, wave.args), 1e-13)
