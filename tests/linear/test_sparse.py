"""Patterns from traces, the sparse LU, and solves whose linear algebra is found or given."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from helpers import assert_close, exhaustive, is_native
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from jax.scipy.signal import convolve2d
from scipy import sparse

import relaxad
from relaxad._inputs.arguments import Arguments
from relaxad._inputs.prepare import prepare
from relaxad._linear.sparse import bands, lu
from relaxad._linear.sparse.colouring import colours_of
from relaxad._linear.sparse.elimination import eliminate
from relaxad._linear.sparse.pattern import jacobian_pattern

SIZE = 144
RANDOM = np.random.default_rng(0)
SCATTERED = (RANDOM.random((SIZE, SIZE)) < 0.02) * RANDOM.random((SIZE, SIZE))
INDEX, WEIGHTS = RANDOM.integers(-5, SIZE + 5, SIZE), RANDOM.random((3, 3))


def grid(y):
    return y.reshape(12, 12)


PROGRAMS = {
    "diff and pad": lambda y: jnp.diff(jnp.pad(y, 1, "reflect"), 2) * jnp.exp(y),
    "rolls": lambda y: jnp.roll(grid(y), 1, 0) * jnp.roll(grid(y), -2, 1).T,
    "convolution": lambda y: jnp.convolve(y, np.array([1.0, 0, 2, 3]), "same"),
    "convolution in two dimensions": lambda y: convolve2d(grid(y), WEIGHTS, "same"),
    "gather": lambda y: y.at[INDEX].get(mode="fill") + y[(jnp.arange(SIZE) * 7) % SIZE],
    "scatter": lambda y: y.at[INDEX].add(y[::-1] ** 2).at[3:9].set(y[20]),
    "matrix": lambda y: SCATTERED @ jnp.sin(y) + (grid(y) @ np.eye(12, k=1)).ravel(),
    "BCOO": lambda y, matrix=BCOO.fromdense(SCATTERED): matrix @ y + y @ matrix,  # noqa: B008
    "sums": lambda y: (grid(y) * grid(y).sum(0)).at[0, 0].add(y.mean()),
    "branches": lambda y: jax.lax.cond(y[0] > 0, lambda: y * y[::-1], lambda: y),
    "decisions": lambda y: jnp.where(y.max() > y, jax.nn.relu(y), 2 * y),
    "complex": lambda y: jnp.abs((y + 1j * jnp.roll(y, 1)) ** 2),
}


def pattern_of(function):
    closed = jax.make_jaxpr(lambda y: function(y).ravel())(np.ones(SIZE))
    jaxpr = relaxad._inputs.constants.OpenProgram.of(closed, [])
    return jacobian_pattern(jaxpr.jaxpr, jaxpr.held)


@pytest.mark.parametrize("name", PROGRAMS)
def test_pattern_is_that_of_the_jacobian(name):
    wanted = jax.jit(jax.jacfwd(PROGRAMS[name]))(1 + RANDOM.random(SIZE)).reshape(SIZE, SIZE) != 0
    found = pattern_of(PROGRAMS[name])
    assert (found.toarray() == wanted).all()
    colours = colours_of(found)
    assert (wanted @ np.eye(SIZE)[colours]).max() == 1


@pytest.mark.parametrize(
    "function",
    [lambda y: y * y.sum(), lambda y: jnp.fft.fft(y).real, lambda y: y[y.astype(int)], jnp.cumsum],
)
def test_dense_couplings_have_no_pattern(function):
    assert pattern_of(function) is None


@pytest.mark.native
@settings(max_examples=6)
@given(st.integers(0, 1000), st.integers(1, 40), st.booleans(), st.booleans())
def test_lu_solves_a_matrix_with_shuffled_rows_and_its_transpose(seed, size, is_complex, compiled):
    random = np.random.default_rng(seed)
    matrix = (random.random((size, size)) < 3 / size) * random.normal(size=(size, size))
    matrix = (matrix * (1j if is_complex else 1) + 9 * np.eye(size))[random.permutation(size)]
    plan, rhs = (
        eliminate(matrix != 0, abs(matrix) > 5),
        random.normal(size=size).astype(matrix.dtype),
    )

    def both(values):
        factors = lu.factor(plan, values)
        return lu.solve(plan, factors, rhs), lu.solve(plan, factors, rhs, transpose=True)

    values = matrix[plan.rows, plan.columns]
    run = jax.jit(both) if compiled else jax.export.export(jax.jit(both))(values).call
    found = run(values)
    assert_close([matrix @ found[0], matrix.T @ found[1]], [rhs, rhs])


@pytest.mark.parametrize("most_in_loop", [1000, exhaustive(1), exhaustive(2**19)])
@settings(max_examples=3)
@given(st.integers(0, 1000), st.integers(1, 12), st.integers(1, 30), st.booleans())
@example(0, 9, 25, True)
def test_bands_solve_a_shuffled_grid(most_in_loop, seed, rows, columns, is_complex):
    random, size = np.random.default_rng(seed), rows * columns
    near = sum(np.eye(size, k=k) for k in (-rows, -1, 1, rows)) * random.normal(size=(size, size))
    matrix = near * (1j if is_complex else 1) / 2 + 9 * np.eye(size)
    matrix = matrix[random.permutation(size)][:, random.permutation(size)]
    plan, rhs = eliminate(matrix != 0, abs(matrix) > 5), random.normal(size=size) + 0 * matrix[0]

    def both(values):
        factors = bands.factor.__wrapped__(plan, values)  # Its `jit` would recall another limit.
        return [bands.solve(plan, factors, rhs, transpose) for transpose in (False, True)]

    with mock.patch.object(bands, "MOST_IN_LOOP", most_in_loop):
        found = jax.jit(both)(matrix[plan.rows, plan.columns])
    assert_close([matrix @ found[0], matrix.T @ found[1]], [rhs, rhs])
    assert bands.band_of(plan).width <= 2 * max(rows, bands.NARROWEST)


def front(t, u, p):
    """Periodic, with a drift, so that its Jacobian is not symmetric."""
    left, right = jnp.roll(u, 1), jnp.roll(u, -1)
    return p[0] * SIZE**2 * (left - 2 * u + right) + SIZE * (left - u) + p[1] * u * (1 - u)


BUMP, RATES = np.exp(-30 * np.linspace(-1, 1, SIZE) ** 2), np.array([0.05, 3.0])
STEPS = {"t1": 0.2, "dt": 0.05, "method": "DIRK3"}


def inverse_for(f, y0=BUMP, **options):
    plan = prepare(Arguments(f, y0, args=RATES, **STEPS | options)).plan
    return type(plan.linear_solver.inverse).__name__, plan.linear_solver.jacobian_reads


def test_default_follows_the_structure():
    assert inverse_for(front) == ("BySparseSplit", "state")
    assert inverse_for(lambda t, u, p: -(t * SCATTERED.T + jnp.diag(t + BUMP)).T @ u) == (
        "BySparseSplit",
        "time",
    )
    assert inverse_for(front, BUMP[:20]) == ("ByLineax", "state")
    assert inverse_for(lambda t, u, p: jnp.sin(t) - u.mean() + 0 * u) == ("ByLineax", "nothing")
    assert inverse_for(lambda t, u, p: t * jnp.roll(u, 1)) == ("BySparseSplit", "time")
    assert inverse_for(lambda t, u, p: jnp.sign(u) - u)[1] == "state"
    assert inverse_for(lambda t, u, p: u * u.sum(), jac_sparsity=np.eye(SIZE))[0] == "BySparseSplit"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jac_sparsity": np.eye(3)}, r"shape \(144, 144\)"),
        ({"jac_sparsity": np.eye(SIZE), "method": "RK4"}, "serves implicit stages"),
        ({"jac_sparsity": np.eye(SIZE), "linear_solver": lx.LU()}, "Remove one"),
        ({"linear_solver": lx.LU}, "Unknown `linear_solver`"),
        ({"linear_solver": lambda t, y, v: v}, r"linear_solver\(t, y, args, shift, v\)"),
        ({"linear_solver": lambda *x: x[-1][1:]}, "value of `linear_solver`"),
        ({"linear_solver": lambda *x: x[-1], "preconditioner": lambda *x: x[-1]}, "Remove one"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        inverse_for(front, **options)


def probe(p, f=front, y0=BUMP, **options):
    return relaxad.solve(f, y0, args=p, **STEPS | options).y1[80]


def gradient(**options):
    return jax.jit(jax.value_and_grad(functools.partial(probe, **options)))(RATES)


@functools.cache
def by_dense_lu(method="DIRK3"):
    return gradient(method=method, linear_solver=lx.LU())


@pytest.mark.parametrize(
    "options", [{}, exhaustive({"method": "Radau5"}), exhaustive({"backend": "xla"})], ids=str
)
def test_sparse_lu_agrees_with_the_dense_one(options):
    assert_close(gradient(**options), by_dense_lu(options.get("method", "DIRK3")), 1e-10)


@pytest.mark.exhaustive
def test_pattern_that_is_wrong_costs_only_iterations():
    for pattern in (sparse.eye(SIZE), sparse.diags([1.0, 1, 1], [-1, 0, 1], (SIZE, SIZE))):
        assert_close(gradient(jac_sparsity=pattern), by_dense_lu(), 1e-9)


@pytest.mark.exhaustive
def test_members_and_second_derivatives():
    def hessians(**options):
        return jax.jit(jax.vmap(jax.hessian(functools.partial(probe, **options))))

    rates = RATES * np.array([[1.0], [0.1], [2]])
    assert_close(hessians()(rates), hessians(linear_solver=lx.LU())(rates), 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["DIRK3", "Radau5"])
def test_other_devices_do_without_native_code(method):
    run = jax.jit(jax.value_and_grad(functools.partial(probe, method=method, throw=False)))
    text = run.trace(RATES).lower(lowering_platforms=("cuda",)).as_text()
    assert "relaxad" not in text and "9x16x16xf64" in text and "144x144xf64" not in text
    assert_close(jax.export.export(run)(RATES).call(RATES), by_dense_lu(method), 1e-10)


@pytest.mark.exhaustive
def test_a_band_that_is_cut_still_guides_to_the_solution(monkeypatch):
    def f(t, u, p):
        around = sum(jnp.roll(u, s) for s in (1, -1, 37, -37, 61, -61))
        return 1e3 * p[0] * (around - 6 * u) + p[1] * u * (1 - u)

    monkeypatch.setattr(bands, "MOST_ENTRIES", 1)
    solver = prepare(Arguments(f, BUMP, args=RATES, **STEPS)).plan.linear_solver
    assert solver.without_native_code(True).inverse.quality(((1.0,),)) == "rough"
    run = jax.jit(jax.value_and_grad(functools.partial(probe, f=f, throw=False)))
    wanted = gradient(f=f, linear_solver=lx.LU())
    assert_close(jax.export.export(run)(RATES).call(RATES), wanted, 1e-9)


@pytest.mark.exhaustive
def test_factors_that_outlive_a_stiff_phase_are_not_believed():
    """With those of a rate of 1e12, each update would be too small to see."""

    def f(t, u, p):
        around = sum(jnp.roll(grid(u), s, axis) for s in (1, -1) for axis in (0, 1)).ravel()
        return jnp.where(t < 0.1, 1e12 * (1 - u**3), 1e-3 * p[1] * u**2) + p[0] * (around - 4 * u)

    given = {"f": f, "y0": 1 + BUMP / 9, "jump_ts": [0.1]}
    assert_close(gradient(**given), gradient(**given, linear_solver=lx.LU()), 1e-10)


WAVENUMBERS = np.fft.rfftfreq(SIZE, 1 / SIZE)


def diffusion(t, u, p):
    return jnp.fft.irfft(-p[0] * WAVENUMBERS**2 * jnp.fft.rfft(u))


def fourier_inverse(t, u, p, shift, v, error=0.0):
    return jnp.fft.irfft(jnp.fft.rfft(v) / (1 + (1 + error) * shift * p[0] * WAVENUMBERS**2))


SPLIT = {"f": relaxad.IMEX(lambda t, u, p: p[1] * u * (1 - u), diffusion), "method": "KenCarp3"}


@pytest.mark.exhaustive
def test_users_inverse_may_be_exact_or_nearly_but_not_far_off():
    def with_error(p, error, scale):
        def inverse(*given):
            return scale * fourier_inverse(*given, error)

        return probe(p, linear_solver=inverse, **SPLIT)

    run, wanted = jax.jit(jax.value_and_grad(with_error)), gradient(**SPLIT)
    for error in (0.0, 1e-9, 0.2):
        assert_close(run(RATES, error, 1.0), wanted, 1e-10)
    for error, scale in (-1.0, 1.0), (0.0, 0.0), (0.0, 1e-20), (0.0, -1.0):
        with pytest.raises(Exception, match="function given as `linear_solver`"):
            jax.block_until_ready(run(RATES, error, scale))


@pytest.mark.exhaustive
def test_users_inverse_serves_coupled_stages_and_runs_natively():
    given = {"f": diffusion, "method": "Radau5"}
    assert_close(gradient(**given, linear_solver=fourier_inverse), gradient(**given), 1e-10)
    run = functools.partial(probe, linear_solver=fourier_inverse, backend="native", **SPLIT)
    assert is_native(jax.jit(jax.grad(run)).lower(RATES))


def test_linear_stage_takes_one_solve():
    calls = []

    def counted(*given):
        jax.debug.callback(lambda _: calls.append(1), given[-1])
        return fourier_inverse(*given)

    sol = relaxad.solve(y0=BUMP, args=RATES, linear_solver=counted, **STEPS | SPLIT)
    jax.effects_barrier()
    assert len(calls) == 3 * sol.num_steps


@pytest.mark.exhaustive
def test_constant_matrix_is_factored_once_in_each_sweep():
    calls = []

    class Counted(lx.LU):
        def init(self, operator, options):
            jax.debug.callback(lambda _: calls.append(1), operator.as_matrix())
            return super().init(operator, options)

    gradient(**SPLIT, linear_solver=Counted(), t1=0.5, dt=0.125, backend="xla")
    jax.effects_barrier()
    assert len(calls) == 2


@pytest.mark.exhaustive
def test_matrix_that_is_filled_entry_by_entry():
    """Its chain of scatters is longer than Python's stack is deep."""
    k = np.linspace(1, 2, SIZE)

    def f(y):
        rates = jnp.zeros((SIZE, SIZE))
        for i in range(SIZE - 1):
            rates = rates.at[i, i].add(-k[i]).at[i + 1, i].add(k[i])
        return rates @ y

    np.testing.assert_array_equal(pattern_of(f).toarray(), jax.jacfwd(f)(k) != 0)
