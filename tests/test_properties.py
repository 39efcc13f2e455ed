"""Random problems, tableaux, steps and end times. Numbers are traced, so draws share programs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, exhaustive
from hypothesis import given, settings
from hypothesis import strategies as st

import relaxad

pytestmark = pytest.mark.optimized

SIZE = 3


def random_tableau(seed):
    """A second-order method with positive weights: explicit for an even seed, else implicit."""
    random = np.random.default_rng(seed)
    stages = 2 + seed % 3
    a = np.tril(random.uniform(0.2, 1, (stages, stages)), seed % 2 - 1)
    b = random.dirichlet(4 * np.ones(stages))
    return relaxad.Tableau(a / (2 * b @ a.sum(axis=1)), b)


def entropy(y, args):
    return jnp.sum(args["weights"] * jnp.cosh(y))


def f(t, y, args):
    """(skew - damping) ∇η, which dissipates η at the rate damping |∇η|²."""
    gradient = args["weights"] * jnp.sinh(y)
    skew = args["mixing"] - args["mixing"].T
    return (1 + jnp.sin(t) / 2) * skew @ gradient - args["damping"] * gradient


@st.composite
def problems(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    dt = draw(st.floats(0.002, 0.1))
    # Whole multiples of dt leave RRK a sliver of a last step.
    t1 = dt * draw(st.one_of(st.integers(1, 30).map(float), st.floats(0.01, 30)))
    return {
        "y0": draw(st.sampled_from([1.0, 1e-2, 1e-6])) * random.uniform(-1, 1, SIZE),
        "args": {
            "weights": random.uniform(0.5, 1.5, SIZE),
            "mixing": random.uniform(-1, 1, (SIZE, SIZE)),
            "damping": np.float64(draw(st.sampled_from([0.0, 1e-3, 0.5]))),
        },
        "t1": np.float64(t1),
        "dt": np.float64(dt),
        "saveat": t1 * np.sort(random.uniform(0, 1, 3)),
    }


@functools.cache
def programs(seed, relaxation):
    def solve(problem):
        options = {"method": random_tableau(seed), "relaxation": relaxation, "max_steps": 48}
        sol = relaxad.solve(f, **problem, entropy=entropy, **options)
        return jnp.concatenate([sol.ys, sol.y1[None]])

    def both_modes(problem, v, w):
        states, pull_back = jax.vjp(solve, problem)
        return states, jax.jvp(solve, (problem,), (v,))[1], pull_back(w)[0]

    return jax.jit(both_modes)


@pytest.mark.parametrize(
    ("seed", "relaxation"),
    [exhaustive(0, "idt"), exhaustive(2, "rrk"), exhaustive(3, "rrk"), (4, "rrk")],
)
@settings(max_examples=40)
@given(problem=problems())
def test_entropy_law_modes_and_saves(seed, relaxation, problem):
    random, run = np.random.default_rng(0), programs(seed, relaxation)
    v = jax.tree.map(lambda x: np.abs(x).max() * random.standard_normal(np.shape(x)), problem)
    w = random.standard_normal((4, SIZE))
    states, pushed, pulled = run(problem, v, w)

    # cosh - 1, free of cancellation
    excess = np.sum(
        problem["args"]["weights"] * 2 * np.sinh(np.vstack([problem["y0"], states]) / 2) ** 2, 1
    )
    roundoff = 1e-13 * np.sqrt(excess[0])
    assert (excess[1:] <= excess[0] + roundoff).all()
    if problem["args"]["damping"] == 0:
        assert np.abs(excess - excess[0]).max() <= roundoff

    products = np.concatenate(
        [np.ravel(x) for x in jax.tree.leaves(jax.tree.map(np.multiply, v, pulled))]
    )
    assert abs(np.vdot(w, pushed) - products.sum()) <= 1e-9 * np.abs(products).sum()

    for t, state in zip(problem["saveat"], states, strict=False):
        alone = run(problem | {"t1": t, "saveat": np.zeros(3)}, v, w)[0][-1]
        assert_close(state, alone, 1e-14)


@pytest.mark.parametrize(
    "options",
    [
        {},
        exhaustive({"root_finder": "bisection"}),
        exhaustive({"on_no_root": "unrelaxed"}),
        exhaustive({"relaxation": "projection"}),
    ],
    ids=str,
)
def test_step_that_succeeds_beside_a_singularity_keeps_the_law(options):
    """Long steps of predators and prey, many of which end near a population of zero."""

    def law(y, k):
        return k[3] * y[0] - k[2] * jnp.log(y[0]) + k[1] * y[1] - k[0] * jnp.log(y[1])

    def step(y0, k, dt):
        def f(t, y, k):
            return jnp.array([k[0] - k[1] * y[1], k[3] * y[0] - k[2]]) * y

        given = {"args": k, "entropy": law, "max_steps": 2, "throw": False}
        sol = relaxad.solve(f, y0, t1=dt, dt=dt, **given | options)
        return sol, law(sol.y1, k) - law(y0, k)

    random, count = np.random.default_rng(0), 20_000
    y0, rates = np.exp(random.uniform(-3, 2, (count, 2))), random.uniform(0.5, 5, (count, 4))
    sol, drift = jax.jit(jax.vmap(step))(y0, rates, random.uniform(0.02, 0.4, count))
    assert 0.8 < sol.success.mean() < 1
    assert np.isfinite(drift[sol.success]).all()
    assert np.abs(drift[sol.success & (sol.num_unrelaxed == 0)]).max() < 1e-7
