"""Where the entropy's curvature changes sign, RRK warns, and the default projects."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, energy, exhaustive, pendulum, swing, true_flow
from jax.experimental import checkify

import relaxad

pytestmark = [pytest.mark.optimized, pytest.mark.filterwarnings("error:.*not convex")]
OVER_THE_TOP = np.array([2.2, 0.0])


def rotate(y0=OVER_THE_TOP, **options):
    return swing(y0, **{"t1": 20.0, "dt": 0.02, "relaxation": "rrk"} | options)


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

        given = {"max_steps": 600, "throw": False, "on_no_root": "unrelaxed", "relaxation": "rrk"}
        sol = relaxad.solve(f, p[0] + y0, t1=400.001 * dt, dt=dt, entropy=CONVEX[name], **given)
        return sol.num_inflections, sol.num_steps

    random, members = np.random.default_rng(0), 200
    y0 = random.normal(size=(members, 2)) * 10 ** random.uniform(-12, 0.3, (members, 1))
    p = np.column_stack([random.choice(x, members) for x in ([0, 0, 3], [0, 0.1, 1])])
    dt = 10 ** -random.exponential(2, members).clip(0.6)
    counts, steps = jax.jit(jax.vmap(count))(y0.astype(dtype), p.astype(dtype), dt)
    assert steps.min() > 300 and not counts.any()


KICK = relaxad.Event(lambda t, y, _: y[1] - 4, 1, lambda t, y, _: y * jnp.array([1.1, 1]))
FEATURES = {
    "fixed": {},
    "saves": {"saveat": np.linspace(0, 6, 5), "checkpoints": 6},
    "steps": {"saveat": "steps"},
    "dense": {"dense": True},
    "adaptive": {"dt": None, "rtol": 1e-6, "saveat": np.linspace(0, 6, 25)},
    "adaptive dense": {"dt": None, "rtol": 1e-6, "dense": True},
    "implicit dense": {"method": "Gauss4", "dense": True},
    "event": {"event": KICK, "entropy": relaxad.Conserved(energy)},
    "xla": {"backend": "xla"},
}


def outputs(x, **options):
    sol = rotate(x[:2], args=x[2], **{"t1": 6.0, "dt": 0.1} | options)
    between = sol.evaluate(np.array([0.55, 3.33])) if options.get("dense") else sol.ys
    values = jnp.append(sol.y1, jnp.sin(between).sum() if between is not None else sol.t1)
    return values, (values, sol.num_steps, sol.num_inflections)


@pytest.mark.parametrize(
    ("mode", "name"),
    [
        (jax.jacrev, "fixed"),
        *(exhaustive(jax.jacrev, x) for x in ("saves", "dense", "adaptive", "event", "xla")),
        *(exhaustive(jax.jacfwd, x) for x in ("steps", "adaptive dense", "implicit dense")),
    ],
)
def test_default_projects_the_members_that_meet_an_inflection(mode, name):
    def run(starts, relaxation):
        own = mode(lambda x: outputs(x, relaxation=relaxation, **FEATURES[name]), has_aux=True)
        return jax.vmap(own)(starts)

    starts = np.array([[2.2, 0, 1], [0.5, 0.3, 1]])
    found = run(starts, None)
    for i, relaxation in enumerate(["projection", "rrk"]):
        own = jax.tree.map(lambda x, i=i: x[i], found)
        for part, wanted in zip(own, run(starts[i : i + 1], relaxation), strict=True):
            assert_close(part, wanted, 1e-10)


@pytest.mark.exhaustive
def test_members_that_share_a_parameter_and_second_derivatives():
    def total(gravity, starts, relaxation):
        final = jax.vmap(lambda y0: rotate(y0, args=gravity, t1=4.0, dt=0.1, relaxation=relaxation))
        return jnp.sin(final(starts).y1).sum()

    both = jax.value_and_grad(jax.grad(total))
    starts = np.array([OVER_THE_TOP, [0.5, 0.3]])
    parts = both(1.0, starts[:1], "projection"), both(1.0, starts[1:], "rrk")
    assert_close(both(1.0, starts, None), np.sum(parts, axis=0), 1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_default_gradient_is_about_as_true_as_the_plain_one_at_every_step_size(dtype):
    def errors(**options):
        def final(y0, dt):
            return rotate(y0, dt=dt, max_steps=500, relaxation=None, **options).y1

        found = jax.vmap(jax.jacrev(final), (None, 0))(OVER_THE_TOP.astype(dtype), steps)
        return np.abs(found - wanted).max(axis=(1, 2))

    steps, wanted = np.geomspace(0.15, 0.5, 40), true_flow(pendulum, OVER_THE_TOP, 1.0, 20.0)[1]
    assert (errors() < 2 * errors(entropy=None)).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "speed", "steps"), [("RK2", 2.2, (0.1, 0.6)), ("RK4", 6.0, (0.1, 0.2))]
)
def test_gamma_that_is_lost_because_the_curvature_vanishes_is_projected(method, speed, steps):
    def ends(relaxation):
        def final(dt):
            own = {"dt": dt, "method": method, "max_steps": 300, "throw": False}
            return rotate(np.array([speed, 0]), **own, relaxation=relaxation)

        return jax.vmap(final)(np.linspace(*steps, 200))

    relaxed, projected, found = map(ends, ["rrk", "projection", None])
    assert (~relaxed.success & (relaxed.num_inflections == 0)).sum() > 3
    assert found.success.all()
    assert_close(found.y1[~relaxed.success], projected.y1[~relaxed.success])


def rod(t, y, _):
    return 400 * jnp.diff(jnp.pad(y, 1), 2)


@pytest.mark.parametrize(
    "given",
    [
        {"y0": Y0, "dt": 3.1},
        exhaustive({"y0": np.array([0.3, 0]), "dt": 3.5}),
        exhaustive(
            {
                "y0": np.sin(np.arange(1, 20) * np.pi / 20),
                "dt": 0.01,
                "f": rod,
                "entropy": CONVEX["cosh"],
            }
        ),
    ],
)
def test_step_that_is_simply_too_long_still_fails(given):
    found, wanted = (rotate(**given, throw=False, relaxation=x) for x in (None, "rrk"))
    assert found.result == relaxad.RESULTS.no_root
    assert_close((found.y1, found.t1), (wanted.y1, wanted.t1))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "option",
    [{"gamma_bounds": (0.1, 3)}, {"root_finder": "bisection"}, {"linearization": "frozen_gamma"}],
)
def test_option_about_gamma_asks_for_relaxation(option):
    with pytest.warns(UserWarning, match="not convex"):
        assert rotate(relaxation=None, **option).gamma_max > 1


@pytest.mark.exhaustive
def test_checkify_sees_the_steps_after_an_inflection():
    def f(t, y, gravity):
        checkify.check(t < 15, "too late")
        return pendulum(t, y, gravity)

    for t1, message in (10.0, None), (20.0, "too late"):
        error, _ = checkify.checkify(lambda t1=t1: rotate(f=f, t1=t1, relaxation=None).y1)()
        assert message in error.get() if message else error.get() is None
