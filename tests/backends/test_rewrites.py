"""What the solver does to a user's program for speed changes only its roundoff."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import Y0, assert_close, central_differences, exhaustive, swing
from hypothesis import given, settings
from hypothesis import strategies as st

import relaxad
from relaxad._backends.xla.rewrite import evaluate

pytestmark = pytest.mark.optimized


def rewritten(function, members=1):
    def run(*inputs):
        return evaluate(jax.make_jaxpr(function)(*inputs).jaxpr, inputs, members)[0]

    return run


def holds(name, function, *inputs):
    return name in jax.jit(function).lower(*inputs).as_text()


@pytest.mark.exhaustive
@settings(max_examples=40)
@given(st.data(), st.sampled_from([1, 16]), st.booleans())
def test_small_products_of_any_layout(data, members, is_complex):
    roles = data.draw(st.lists(st.sampled_from(["ab", "ac", "bc", "abc"]), max_size=4))
    sizes = {name: data.draw(st.integers(1, 2)) for name, _ in zip("ijkl", roles, strict=False)}
    left, right, result = (
        "".join(
            data.draw(st.permutations([x for x, r in zip(sizes, roles, strict=True) if o in r]))
        )
        for o in "abc"
    )
    random = np.random.default_rng(0)
    a, b = (random.normal(size=(*map(sizes.get, axes), 2)) @ [1, 1j] for axes in (left, right))
    a, b = (a, b) if is_complex else (a.real, b.real)
    formula = f"{left},{right}->{result}"
    product = rewritten(functools.partial(jnp.einsum, formula), members)
    assert not holds("dot_general", product, a, b)
    assert_close(product(a, b), np.einsum(formula, a, b), 1e-14)


@pytest.mark.parametrize(
    ("function", "a"),
    [
        (lambda a: a @ a, np.ones((16, 16))),
        (lambda a: a[:2, :2] @ (a @ a)[:2, :2], np.ones((16, 16))),
        (lambda a: a @ a, np.ones((2, 2), np.int8)),
        (lambda a: jnp.dot(a, a, precision="F32_F32_F32"), np.ones((2, 2), np.float32)),
        (lambda a: a @ a.T, np.ones((2, 0))),
    ],
    ids=["large", "one of two large", "integers", "an algorithm", "empty"],
)
def test_other_products_are_left_alone(function, a):
    assert holds("dot_general", rewritten(function), a)
    assert np.array_equal(rewritten(function)(a), function(a))


def test_matrix_state_against_the_exponential():
    random = np.random.default_rng(0)
    terms = random.normal(size=(2, 4, 4)) + 1j * random.normal(size=(2, 4, 4))
    terms += terms.conj().swapaxes(1, 2)

    def entry(strengths):
        f = jax.jit(lambda t, u, strengths: -1j * jnp.tensordot(strengths, terms, 1) @ u)
        given = {"t1": 0.3, "dt": 1e-3, "args": strengths, "entropy": relaxad.SquaredNorm()}
        return relaxad.solve(f, jnp.eye(4) + 0j, **given).y1[0, 1].real

    def exact(strengths):
        return scipy.linalg.expm(-0.3j * np.tensordot(strengths, terms, 1))[0, 1].real

    x = np.array([1.0, 0.5])
    assert not holds("dot_general", jax.grad(entry), x)
    found = jax.jit(lambda x: (jax.grad(entry)(x), jax.jacfwd(entry)(x)))(x)
    assert_close(found, [central_differences(exact, x)] * 2, 1e-8)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_many_sines_agree_with_the_library(name):
    series, exact = jax.jit(rewritten(getattr(jnp, name))), getattr(np, name)
    random = np.random.default_rng(0).uniform(-1, 1, 5000)
    assert holds("round_nearest_even", series, random)
    scales = 1e-200, 1, 30, 1e8, 1e12, 1e300, np.geomspace(1, 1e30, 5000)
    for x in [*(scale * random for scale in scales), np.pi / 2 * np.arange(5000)]:
        assert np.all(np.abs(series(x) - exact(x)) <= 3 * np.spacing(np.abs(exact(x))))
    assert np.isnan(series(np.resize([np.inf, -np.inf, np.nan], 5000))).all()
    assert np.all(series(np.zeros(5000)) == exact(0))


def test_many_sines_have_their_derivatives():
    def slopes(function):
        first = jax.grad(lambda x: function(x).sum())
        return first(x), jax.jvp(first, (x,), (x,))

    def wave(x):
        return jnp.sin(x) * jnp.cos(3 * x)

    x = np.linspace(-9, 9, 200)
    assert_close(slopes(rewritten(wave)), slopes(wave), 1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("exponent", [-8.0, -7.5, -1.5, -0.5, 0.0, 0.5, 1.0, 1.5, 3.0, 7.5])
def test_powers_agree_with_the_library(exponent, dtype):
    power = jax.jit(rewritten(lambda x: x**exponent))
    x = np.geomspace(1e-4, 1e4, 2000).astype(dtype)
    assert not holds("stablehlo.power", power, x) and power(x).dtype == dtype
    np.testing.assert_allclose(power(x), x.astype(float) ** exponent, 5 * np.finfo(dtype).eps)
    special = np.array([0.0, -0.0, -2.0, np.inf, -np.inf, np.nan], dtype)
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(power(special), np.power(special, np.full(6, exponent)))


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_powers_hold_up_to_the_largest_float(backend):
    exponents = np.array([-8.0, -7.5, -2.0, -1.5, 1.5, 8.0])
    results = np.array([1e-306, 1e307, 5e307, 1.7e308])
    bases = results ** (1 / exponents[:, None])

    def f(t, y, bases):
        return jnp.stack([x ** float(e) for x, e in zip(bases, exponents, strict=True)])

    given = {"method": relaxad.Tableau([[0.0]], [1.0]), "backend": backend, "t1": 1.0, "dt": 1.0}
    # One member for each result, because their sum would overflow.
    ends = jax.vmap(lambda x: relaxad.solve(f, 0 * exponents, args=x, throw=False, **given).y1)
    found = ends(np.where(np.eye(6)[:, None], bases.T, 1).reshape(-1, 6)).reshape(6, 4, 6)
    np.testing.assert_allclose(np.einsum("iji->ij", found), bases ** exponents[:, None], 2e-15)


@pytest.mark.parametrize(
    "power",
    [lambda x: x**1.4, lambda x: x**8.5, lambda x: x**x, lambda x: (1j * x) ** 1.5],
    ids=["no half", "large", "not constant", "complex"],
)
def test_other_powers_are_left_alone(power):
    assert holds("stablehlo.power", rewritten(power), np.ones(2))


def test_powers_have_their_derivatives_at_zero_too():
    force = jax.grad(lambda x: x**3.5 + x**2.0)
    assert not holds("stablehlo.power", rewritten(force), 1.0)
    slope = jax.grad(rewritten(force))
    for x in (0.0, 0.7):
        assert_close([slope(x), jax.grad(slope)(x)], [8.75 * x**1.5 + 2, 13.125 * x**0.5], 1e-15)


def saves(x):
    return swing(x, method="RK2", saveat=[0.5, 1.0], throw=False).ys


def value_and_tangent(x, direction):
    return jax.jvp(saves, (x,), (direction,))


def test_jvp_solves_once_and_gives_the_same_solution():
    def loops(function):
        compiled = jax.jit(function).lower(Y0).compile()
        return len(re.findall(r' while\(|="relaxad_native', compiled.as_text())), compiled(Y0)

    (alone, wanted), (both, found) = loops(saves), loops(lambda x: value_and_tangent(x, x))
    assert both == alone > 0
    assert_close(found[0], wanted, 1e-14)


@pytest.mark.parametrize("count", [0, exhaustive(1), exhaustive(3)])
def test_directions_share_the_solution(count):
    push = jax.vmap(functools.partial(value_and_tangent, Y0), out_axes=(None, 0))
    value, tangents = push(np.ones((count, 2)))
    assert tangents.shape == (count, 2, 2)
    assert_close(value, saves(Y0), 1e-14)


def scaled_tangent(direction):
    """Linear in the direction, with the solution as a coefficient."""
    value, tangent = value_and_tangent(Y0, direction)
    return jnp.sum(value * tangent)


def in_a_loop(direction):
    return jax.lax.scan(lambda total, _: (total + scaled_tangent(direction), None), 0.0, length=1)[
        0
    ]


@pytest.mark.parametrize(
    "linear",
    [scaled_tangent, exhaustive(jax.checkpoint(scaled_tangent)), exhaustive(in_a_loop)],
    ids=["plain", "remat", "scan"],
)
def test_solution_of_a_jvp_does_not_depend_on_its_direction(linear):
    wanted = central_differences(jax.jit(lambda x: jnp.sum(saves(x) ** 2) / 2), Y0)[0]
    assert_close(jax.jit(jax.grad(linear))(Y0), wanted, 1e-9)
    if linear is scaled_tangent:
        assert_close(jax.linear_transpose(linear, Y0)(1.0), wanted, 1e-9)
