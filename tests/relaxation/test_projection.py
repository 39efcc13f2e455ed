"""Projection against the oracle, and against the true solution and its sensitivity."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from helpers import (
    DRIVEN,
    SPLIT,
    assert_close,
    assert_matches_oracle,
    central_differences,
    energy,
    exhaustive,
    inputs_of,
    observed_order,
    pendulum,
    random_like,
    solver_of,
    true_flow,
    value_and_jacobians,
    with_tableau,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import relaxad
from relaxad import Conserved, problems

pytestmark = pytest.mark.optimized

PROJECTED = {"relaxation": "projection", "method": "RK4", "t0": 0.0, "t1": 0.65, "dt": 0.2}
PENDULUM = PROJECTED | {
    "f": ["-p[0]*sin(y[1])", "y[0]"],
    "entropy": ["y[0]**2/2 + p[0]*(1 - cos(y[1]))"],
    "conserved": [0],
    "y0": [2.2, 1.7],
    "args": [1.1],
}
TOP = PROJECTED | {
    # A rigid body, damped and driven about its axes. The first law holds whatever they do.
    "f": [
        "(p[0] - 1)*y[1]*y[2] + cos(t)*y[1]",
        "(2 - p[0])*y[0]*y[2] - cos(t)*y[0] - p[1]*y[1]*y[2]**2",
        "-y[0]*y[1] + p[1]*y[1]**2*y[2]",
    ],
    "entropy": ["y[0]**2 + y[1]**2 + y[2]**2", "2*y[0]**2 + y[1]**2 + p[0]*y[2]**4"],
    "conserved": [0],
    "y0": [0.7, -0.4, 0.9],
    "args": [1.6, 0.3],
    "method": "RK3",
}
FORCED = DRIVEN | {"relaxation": "projection", "entropy": [DRIVEN["entropy"]]}


@functools.cache
def _compiled(program):
    return value_and_jacobians(solver_of(json.loads(program)))


def assert_exact(case, tolerance=1e-10):
    """Cases that differ only in their numbers share a program."""
    program = {key: case[key] for key in ("f", "entropy", "conserved", "method", "relaxation")}
    evaluate = _compiled(json.dumps(program | {"y0": [0] * len(case["y0"])}))
    case = oracle.complete(case)
    assert_matches_oracle(evaluate, case, tolerance)
    return evaluate(inputs_of(case)), np.array(case["jacobian"])


@pytest.mark.parametrize(
    "case",
    [
        PENDULUM,
        PENDULUM | {"t1": 2.5, "dt": 0.9},
        PENDULUM | {"t1": 0.0065, "dt": 1e-3},
        TOP,
        TOP | {"t0": 1.0, "t1": 1.1},
    ],
    ids=["over the top", "long steps", "short steps", "two laws", "one step"],
)
def test_value_and_both_jacobians(case):
    assert_exact(case)


@pytest.mark.parametrize("last_step", [1e-3, 1e-5, 3e-6, 1e-8, 1e-13])
def test_sliver_of_a_last_step(last_step):
    assert_exact(PENDULUM | {"dt": 0.25, "t1": 0.5 + last_step})
    assert_exact(TOP | {"dt": 0.25, "t1": 0.25 + last_step})


def test_tiny_steps():
    for dt in (1e-5, 1e-7, 1e-12):
        assert_exact(PENDULUM | {"dt": dt, "t1": 3.5 * dt})


@pytest.mark.parametrize("amplitude", [1e-1, 1e-2, 1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("start", [(1, 2), (1, 0)])
def test_law_that_hides_a_cancellation(amplitude, start):
    (reverse, _, forward), wanted = assert_exact(PENDULUM | {"y0": amplitude * np.array(start)})
    # The parameter's column is as small as the amplitude.
    assert_close([reverse[:, 2], forward[:, 2]], [wanted[:, 2]] * 2, 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "case",
    [
        with_tableau(FORCED, relaxad.RK2),
        with_tableau(FORCED, relaxad.Verner8),
        with_tableau(FORCED, relaxad.Gauss4),
        with_tableau(FORCED | {key: SPLIT[key] for key in ("f", "f_explicit")}, relaxad.KenCarp3),
    ],
    ids=lambda case: case["method"].name,
)
def test_each_family_of_methods(case):
    assert_matches_oracle(value_and_jacobians(solver_of(case)), oracle.complete(case), 1e-10)


@pytest.mark.exhaustive
def test_adaptive_derivative_holds_the_accepted_steps():
    case = with_tableau(TOP | {"t1": 1.5, "dt": 1.2}, relaxad.BS3)
    solve = solver_of(case, rtol=1e-3, atol=1e-3, saveat="steps", control_derivatives=False)
    sol, found = jax.jit(lambda x: (solve(x), value_and_jacobians(solve)(x)))(inputs_of(case))
    assert sol.num_rejected > 0 and (sol.gammas == 1).all()
    steps = np.diff(sol.ts)[: sol.num_steps - 1].tolist()
    assert_matches_oracle(lambda _: found, oracle.complete(case | {"steps": steps}), 1e-10)


def scalar_loss(case, **options):
    solve = solver_of(case, max_steps=8, **options)
    return lambda x: jnp.sum(jnp.sin(solve(x).y1))


@pytest.mark.parametrize(
    ("case", "inner"),
    [
        (PENDULUM | {"method": "RK2"}, jax.jacrev),
        exhaustive(TOP, jax.jacrev),
        exhaustive(TOP, jax.jacfwd),
    ],
    ids=["one law", "two laws", "forward mode"],
)
def test_second_derivatives(case, inner):
    gradient, x = inner(scalar_loss(case, checkpoints=2)), inputs_of(case)
    v = random_like(x, 0)
    evaluate = jax.jit(lambda s: jax.jvp(lambda s: gradient(x + s[0] * v), (s,), (jnp.ones(1),)))
    wanted = central_differences(lambda s: evaluate(s)[0], np.zeros(1))
    assert_close(evaluate(np.zeros(1))[1], wanted, 1e-9)


@pytest.mark.exhaustive
def test_third_derivative():
    loss, x = scalar_loss(PENDULUM | {"method": "RK2"}), inputs_of(PENDULUM)
    second = jax.grad(jax.grad(lambda s: loss(x + s * random_like(x, 0))))
    evaluate = jax.jit(jax.value_and_grad(second))
    wanted = central_differences(lambda s: evaluate(s[0])[0], np.zeros(1))
    assert_close(evaluate(0.0)[1], wanted, 1e-8)


@pytest.mark.parametrize("method", [relaxad.RK4, exhaustive(relaxad.RK3)], ids=repr)
def test_gradient_converges_at_the_method_s_order_on_the_rotating_pendulum(method):
    y0, steps = np.array([2.2, 0.0]), 0.05 / 2 ** np.arange(4)
    _, exact = true_flow(pendulum, y0, 1.0, 30.0)

    @jax.jit
    def jacobian(dt):
        given = {"t1": 30.0, "dt": dt, "args": 1.0, "method": method, "max_steps": 5000}
        return jax.jacrev(lambda y: relaxad.solve(pendulum, y, entropy=[energy], **given).y1)(y0)

    errors = [np.linalg.norm(jacobian(dt) - exact) for dt in steps]
    assert observed_order(steps, errors) == pytest.approx(method.order, abs=0.2)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (problems.kepler(0.9) | {"t1": 30.0, "dt": 0.004}, {}),
        (problems.kepler(0.9) | {"dt": None}, {"method": "BS5", "rtol": 1e-7, "atol": 1e-7}),
        (problems.outer_solar_system() | {}, {}),
    ],
    ids=["eccentric orbit", "adaptive", "solar system"],
)
def test_gradient_is_nearer_the_true_one_than_plain_rk_s(problem, options):
    _, exact = true_flow(problem["f"], problem["y0"], problem["args"], problem["t1"])

    def error(relaxation):
        def final(y0):
            return relaxad.solve(**problem | options | {"y0": y0}, relaxation=relaxation).y1

        return np.linalg.norm(jax.jit(jax.jacrev(final))(problem["y0"]).ravel() - exact.ravel())

    assert error("projection") < error("none") / 5


@pytest.mark.parametrize("name", ["rigid_body", exhaustive("outer_solar_system")])
def test_models_keep_their_laws(name):
    model = getattr(problems, name)()
    # The laws must hold for other parameters too, or derivatives in those would be wrong.
    args = model.args * (1 + 0.1 * random_like(model.args, 0))
    sol = relaxad.solve(**model | {"args": args})
    for law in model.entropy:
        assert_close(law(sol.y1, args), law(model.y0, args))
    assert sol.num_steps >= 800 and sol.num_unrelaxed == 0


@pytest.mark.exhaustive
def test_kdv_keeps_mass_momentum_and_energy():
    wave = problems.kdv(256)
    wavenumbers = 2 * np.pi / 80 * np.append(np.arange(128), 0)

    def hamiltonian(u, dispersion):
        slope = jnp.fft.irfft(1j * wavenumbers * jnp.fft.rfft(u))
        return jnp.sum(dispersion * slope**2 / 2 - u**3 / 6)

    laws = [lambda u, _: u.sum(), relaxad.SquaredNorm(), hamiltonian]
    two_solitons = jnp.roll(wave.y0, -30) + 0.7 / jnp.cosh((wave.x - 8) / 3) ** 2

    def drifts(y0, entropy):
        given = {"y0": y0, "t1": 10.0, "dt": 0.1, "entropy": entropy, "method": "KenCarp4"}
        y1 = relaxad.solve(**wave | given).y1
        return [abs(law(y1, 1.0) / law(y0, 1.0) - 1) for law in laws]

    assert min(drifts(two_solitons, None)[1:]) > 1e-7
    assert max(drifts(two_solitons, Conserved(laws))) < 1e-13
    # A soliton minimizes the energy at its momentum, so the level sets only touch.
    assert max(drifts(wave.y0, Conserved(laws))) < 1e-9


def nambu(t, y, args):
    """Normal to the gradients of both laws, less a damping that lowers only the second."""
    first, second = (jax.grad(law)(y, args) for law in (well, ripple))
    across = jnp.cross(first, second)
    return (1 + jnp.sin(t) / 2) * across + args["damping"] * jnp.cross(first, across)


def well(y, args):
    return jnp.sum(args["weights"] * jnp.cosh(y))


def ripple(y, args):
    return args["tilt"] @ jnp.sin(y)


@jax.jit
def both_modes(problem, v, w):
    def states(problem):
        sol = relaxad.solve(nambu, **problem, entropy=[Conserved(well), ripple], max_steps=32)
        return jnp.concatenate([sol.ys, sol.y1[None]])

    found, pull_back = jax.vjp(states, problem)
    return found, jax.jvp(states, (problem,), (v,))[1], pull_back(w)[0]


@pytest.mark.exhaustive
@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32 - 1),
    dt=st.floats(1e-6, 0.1),
    steps=st.one_of(st.integers(1, 30).map(float), st.floats(0.01, 30)),
    amplitude=st.sampled_from([1.0, 1e-2, 1e-6]),
    damping=st.sampled_from([0.0, 1e-3, 0.5]),
)
def test_laws_modes_and_saves_on_random_systems(seed, dt, steps, amplitude, damping):
    random = np.random.default_rng(seed)
    args = {"weights": random.uniform(0.5, 1.5, 3), "tilt": random.uniform(-1, 1, 3)}
    problem = {
        "y0": amplitude * random.uniform(-1, 1, 3),
        "args": args | {"damping": np.float64(damping)},
        "t1": np.float64(dt * steps),
        "dt": np.float64(dt),
        "saveat": dt * steps * np.sort(random.uniform(0, 1, 2)),
    }
    v = jax.tree.map(lambda x: np.abs(x).max() * random.standard_normal(np.shape(x)), problem)
    w = random.standard_normal((3, 3))
    states, pushed, pulled = both_modes(problem, v, w)

    path = np.vstack([problem["y0"], states])
    excess = np.sinh(path / 2) ** 2 @ args["weights"]  # (cosh - 1) / 2, free of cancellation
    assert np.abs(excess - excess[0]).max() <= 1e-13 * np.sqrt(excess[0])
    change = np.sin(path[1:]) @ args["tilt"] - np.sin(path[0]) @ args["tilt"]
    assert (np.abs(change) if damping == 0 else change).max() <= 1e-13 * amplitude

    products = np.concatenate(
        list(map(np.ravel, jax.tree.leaves(jax.tree.map(np.multiply, v, pulled))))
    )
    assert abs(np.vdot(w, pushed) - products.sum()) <= 1e-9 * np.abs(products).sum()
    alone = both_modes(problem | {"t1": problem["saveat"][1], "saveat": np.zeros(2)}, v, w)[0]
    assert_close(states[1], alone[-1], 1e-14)
