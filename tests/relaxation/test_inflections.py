"""RRK counts where the entropy's curvature changes sign, and says what to do about it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, exhaustive, swing

import relaxad

pytestmark = [pytest.mark.roundoff, pytest.mark.filterwarnings("error:.*not convex")]
OVER_THE_TOP = np.array([2.2, 0.0])


def rotate(y0=OVER_THE_TOP, **options):
    return swing(y0, **{"t1": 20.0, "dt": 0.02} | options)


def test_count_is_that_of_the_true_curvature():
    sol = rotate(saveat="steps", throw=False)
    velocity, angle = sol.ys.T
    curvature = np.sin(angle) ** 2 + velocity**2 * np.cos(angle)
    assert sol.success and sol.num_inflections == np.count_nonzero(np.diff(np.sign(curvature))) > 4
    assert rotate(saveat=np.linspace(0, 20, 77), throw=False).num_inflections == sol.num_inflections


def in_ensemble(final):
    return lambda y0: jax.vmap(final)(jnp.stack([y0, Y0, y0]))


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        lambda f: jax.jit(jax.grad(f)),
        exhaustive(jax.jit),
        exhaustive(jax.grad),
        exhaustive(lambda f: jax.jit(jax.jacfwd(f))),
        in_ensemble,
    ],
    ids=["plain", "jit grad", "jit", "grad", "jit jacfwd", "vmap"],
)
def test_warns_once_and_names_projection(transform):
    run = transform(lambda y0: rotate(y0).y1[0])
    with pytest.warns(UserWarning, match='relaxation="projection"') as caught:
        assert np.all(jax.block_until_ready(run(OVER_THE_TOP)) != 0)
    assert len(caught) == 1
    jax.block_until_ready(run(Y0))


def test_a_loop_shows_the_warning_once():
    run = jax.jit(lambda y0: rotate(y0).y1)
    run(Y0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for speed in (2.1, 2.2, 2.3):
            run(np.array([speed, 0.0])).block_until_ready()
    assert len(caught) == 1


def test_projection_has_none_and_no_root_names_it():
    assert rotate(relaxation="projection").num_inflections == 0
    assert 'relaxation="projection"' in relaxad.RESULTS[relaxad.RESULTS.no_root]


CONVEX = {
    "cosh": lambda y, _: jnp.sum(jnp.cosh(y) - 1),
    "exponential": lambda y, _: jnp.sum(jnp.exp(y) - y),
    "quartic": lambda y, _: jnp.sum(y**4),
    "shifted": lambda y, _: jnp.sum((y - 3) ** 2) + 1e6,
    "linear": lambda y, _: y.sum(),
}


@pytest.mark.parametrize("dtype", [np.float32, exhaustive(np.float64)])
@pytest.mark.parametrize("name", [n if n == "exponential" else exhaustive(n) for n in CONVEX])
def test_convex_entropy_and_roundoff_never_count(name, dtype):
    def count(y0, p, dt):
        def f(t, y, _):
            return jnp.stack([p[0] - y[1], y[0] - p[0]]) - p[1] * (y - p[0])

        given = {"max_steps": 600, "throw": False, "on_no_root": "unrelaxed"}
        sol = relaxad.solve(f, p[0] + y0, t1=400.001 * dt, dt=dt, entropy=CONVEX[name], **given)
        return sol.num_inflections, sol.num_steps

    random, members = np.random.default_rng(0), 200
    y0 = random.normal(size=(members, 2)) * 10 ** random.uniform(-12, 0.3, (members, 1))
    p = np.column_stack([random.choice(x, members) for x in ([0, 0, 3], [0, 0.1, 1])])
    dt = 10 ** -random.exponential(2, members).clip(0.6)
    counts, steps = jax.jit(jax.vmap(count))(y0.astype(dtype), p.astype(dtype), dt)
    assert steps.min() > 300 and not counts.any()
