"""`solve` under JAX's transforms, judged by finite differences and by each other."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    Y0,
    assert_close,
    central_differences,
    driven,
    driven_energy,
    energy,
    exhaustive,
    flat,
    pendulum,
    random_like,
    swing,
)

import relaxad
from relaxad._sweeps import orders

# y0, args, t0, t1, dt, two save times
X = jnp.array([1.2, 0.8, 0.15, 0.4, 0.9, 0.3, 1.73, 0.2, 0.61, 1.4])


def outputs(x, **options):
    given = {"saveat": x[8:], "entropy": driven_energy, "method": "RK3", "max_steps": 12} | options
    sol = relaxad.solve(driven, x[:2], args=x[2:5], t0=x[5], t1=x[6], dt=x[7], **given)
    return jnp.concatenate([sol.y1, sol.t1[None], sol.ts, sol.ys.ravel(), sol.gammas])


@pytest.mark.parametrize(
    "options",
    [
        {},
        exhaustive({"saveat": "steps"}),
        exhaustive({"saveat": "steps", "relaxation": "idt"}),
        {"relaxation": "none"},
    ],
    ids=str,
)
def test_every_output_in_every_input(options):
    def function(x):
        return outputs(x, **options)

    @jax.jit
    def evaluate(x):
        value, pull_back = jax.vjp(function, x)
        return value, jax.vmap(pull_back)(jnp.eye(len(value)))[0], jax.jacfwd(function)(x)

    _, reverse, forward = evaluate(X)
    assert_close(forward, central_differences(lambda x: evaluate(x)[0], X), 1e-8)
    v, w = random_like(X, 0), random_like(forward[:, 0], 1)
    assert_close(w @ (forward @ v), (w @ reverse) @ v, 1e-12)


def test_jvp_linearize_and_transpose_outside_jit():
    def states(x):
        return outputs(x)[:-2]

    v = random_like(X, 0)
    value, pushed = jax.jvp(states, (X,), (v,))
    w = random_like(value, 1)
    _, linear = jax.linearize(states, X)
    assert_close(linear(v), pushed)
    assert_close(jax.linear_transpose(linear, X)(w)[0] @ v, w @ pushed, 1e-12)


@pytest.mark.parametrize(
    ("transform", "expected"), [(jax.jacfwd, "tangent_sweep"), (jax.jacrev, "adjoint_sweep")]
)
def test_each_mode_runs_its_own_sweep(transform, expected, monkeypatch):
    ran = []
    for name in ("tangent_sweep", "adjoint_sweep"):

        def spy(*arguments, name=name, sweep=vars(orders)[name], **options):  # noqa: B008
            ran.append(name)
            return sweep(*arguments, **options)

        monkeypatch.setattr(orders, name, spy)
    jax.clear_caches()
    jax.jit(transform(outputs)).lower(X)
    assert ran == [expected]


def test_reverse_mode_accepts_an_f_with_only_a_custom_vjp():
    @jax.custom_vjp
    def sine(x):
        return jnp.sin(x)

    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, bar: (bar * jnp.cos(x),))

    def gradient(f):
        return jax.grad(lambda y0: swing(y0, f=f).y1[0])(Y0)

    assert_close(gradient(lambda t, y, g: jnp.stack([-g * sine(y[1]), y[0]])), gradient(pendulum))


def loss(x, **options):
    return jnp.sum(jnp.sin(outputs(x, **options)))


@pytest.fixture(scope="module")
def hessian_by_differences():
    return central_differences(jax.jit(jax.grad(loss)), X)


@pytest.mark.parametrize("outer", [jax.jacfwd, exhaustive(jax.jacrev)])
@pytest.mark.parametrize("inner", [exhaustive(jax.jacfwd), jax.jacrev])
def test_second_derivatives_in_every_order_of_modes(outer, inner, hessian_by_differences):
    assert_close(jax.jit(outer(inner(loss)))(X), hessian_by_differences, 1e-8)


@pytest.mark.parametrize(
    "options",
    [
        exhaustive({"method": "Gauss4", "checkpoints": 2}),
        {"entropy": relaxad.SquaredNorm(), "method": "RK2", "relaxation": "idt"},
    ],
    ids=["implicit", "closed form"],
)
def test_hessian_product(options):
    gradient, v = jax.grad(lambda x: loss(x, **options)), random_like(X, 0)
    evaluate = jax.jit(lambda s: jax.jvp(lambda s: gradient(X + s[0] * v), (s,), (jnp.ones(1),)))
    wanted = central_differences(lambda s: evaluate(s)[0], np.zeros(1))
    assert_close(evaluate(np.zeros(1))[1], wanted, 1e-8)


@pytest.mark.exhaustive
def test_third_derivative():
    def final(y0):
        entropy = relaxad.SquaredNorm()
        return relaxad.solve(
            lambda t, y, _: -(y**3), y0, t1=0.5, dt=0.2, method="RK2", entropy=entropy
        ).y1

    second = jax.grad(jax.grad(final))
    evaluate = jax.jit(jax.value_and_grad(second))
    assert_close(
        evaluate(1.0)[1], central_differences(lambda x: evaluate(x[0])[0], np.ones(1)), 1e-8
    )


def test_vmap_members_with_different_numbers_of_steps():
    def one(y0, gravity, t1):
        sol = swing(y0, gravity, t1=t1, max_steps=40, saveat=jnp.array([0.25, 0.5]) * t1)
        return jnp.sum(jnp.sin(sol.y1)) + jnp.sum(sol.ys**2), sol.num_steps

    y0s, t1s = Y0 * np.array([[1.0], [0.5], [0.8]]), jnp.array([0.05, 3.01, -1.23])
    single = jax.value_and_grad(one, (0, 1, 2), has_aux=True)
    looped = list(map(jax.jit(single), y0s, [1.1] * 3, t1s))
    (values, steps), gradients = wanted = jax.tree.map(lambda *x: np.stack(x), *looped)
    assert steps.tolist() == [1, 31, 13]
    assert_close(jax.jit(jax.vmap(single, (0, None, 0)))(y0s, 1.1, t1s), wanted)

    def total(y0s, gravity, t1s):
        return jax.vmap(one, (0, None, 0))(y0s, gravity, t1s)[0].sum()

    summed = (gradients[0], gradients[1].sum(), gradients[2])
    found = jax.jit(jax.value_and_grad(total, (0, 1, 2)))(y0s, 1.1, t1s)
    assert_close(found, (values.sum(), summed))


@pytest.mark.exhaustive
def test_nested_vmaps_around_and_inside_derivatives():
    def one(y0, gravity, damping):
        def f(t, y, g):
            return pendulum(t, y, g) - damping * y

        return swing(y0, gravity, f=f, method="RK2", t1=0.55).y1

    y0s, gravities = Y0 * np.array([[1.0], [0.5], [0.8]]), jnp.array([0.9, 1.2])

    def grid(gravities, damping):
        return jax.vmap(lambda g: jax.vmap(one, (1, None, None))(y0s.T, g, damping))(gravities)

    single = jax.jit(jax.jacfwd(one, (1, 2)))
    wanted = np.array([[single(y0, g, 0.1) for y0 in y0s] for g in gravities])
    for mode in (jax.jacrev, jax.jacfwd):
        in_gravity, in_damping = jax.jit(mode(grid, (0, 1)))(gravities, 0.1)
        assert_close(in_gravity.sum(axis=-1), wanted[:, :, 0])
        assert_close(in_damping, wanted[:, :, 1])
    outside = jax.vmap(jax.vmap(jax.jacrev(one, (1, 2)), (0, None, None)), (None, 0, None))
    assert_close(np.stack(jax.jit(outside)(y0s, gravities, 0.1), axis=2), wanted)


def test_inside_scan_cond_and_checkpoint():
    def leg(y, gravity):
        return swing(y, gravity, t1=0.55, method="RK2").y1

    def scanned(gravity):
        def body(y, go):
            return jax.lax.cond(go, jax.checkpoint(leg), lambda y, _: y, y, gravity), None

        return jax.lax.scan(body, jnp.asarray(Y0), jnp.array([True, False, True]))[0][0]

    wanted = central_differences(lambda g: leg(leg(Y0, g[0]), g[0])[0], np.ones(1))
    assert_close(jax.jit(jax.grad(scanned))(1.0), wanted, 1e-9)


def test_arrays_that_modules_hold_or_functions_close_over():
    class Field(eqx.Module):
        gravity: jax.Array

        def __call__(self, t, y, args):
            return pendulum(t, y, self.gravity)

    def held(g):
        return swing(f=Field(g), entropy=lambda y, _: energy(y, g), args=None).y1[0]

    assert_close(jax.grad(held)(jnp.array(1.1)), jax.grad(lambda g: swing(args=g).y1[0])(1.1))


def frozen_scheme(x, gammas=None, last_step=None):
    """The driven oscillator's RK2 steps by hand, with the given quantities held fixed."""
    y, t, found = np.array(x[:2]), 0.0, []
    p = np.array([x[2], 0, x[3]])

    def slope(y):
        return np.array([-p[0] * y[0] - p[2] * y[1] ** 3 - y[1], y[0]])

    for k in range(4):
        h = 0.3 if k < 3 else last_step or 1.1 - t
        other = y + h * slope(y)
        d, e = h * (slope(y) + slope(other)) / 2, -h * p[0] * (y[0] ** 2 + other[0] ** 2) / 2
        line = [np.polynomial.Polynomial([y[i], d[i]]) for i in range(2)]
        roots = np.polynomial.Polynomial(
            (driven_energy(line, p) - np.polynomial.Polynomial([0, e])).coef[1:]
        ).roots()
        found.append(gammas[k] if gammas else roots[np.argmin(abs(roots - 1))].real)
        y, t = y + found[k] * d, t + found[k] * h
    return y, found, h


@pytest.mark.parametrize("linearization", ["frozen_gamma", exhaustive("frozen_last_step")])
def test_improper_linearizations_freeze_what_they_name(linearization):
    x = np.array([1.2, 0.8, 0.15, 0.9])
    _, gammas, last_step = frozen_scheme(x)
    frozen = (gammas if linearization == "frozen_gamma" else None, last_step)
    wanted = central_differences(lambda x: frozen_scheme(x, *frozen)[0], x)
    proper = central_differences(lambda x: frozen_scheme(x)[0], x)
    assert np.abs(wanted - proper).max() > 1e-3

    def final(x):
        return relaxad.solve(
            driven, x[:2], t1=1.1, dt=0.3, args=jnp.stack([x[2], 0, x[3]]), entropy=driven_energy,
            method="RK2", linearization=linearization,
        ).y1  # fmt: skip

    for found in jax.jit(lambda x: (jax.jacfwd(final)(x), jax.jacrev(final)(x)))(x):
        assert_close(found, wanted, 1e-9)


def test_program_size_does_not_follow_max_steps():
    def lines(max_steps):
        gradient = jax.grad(lambda y0: swing(y0, max_steps=max_steps).y1[0])
        return len(jax.jit(gradient).lower(Y0).as_text().splitlines())

    assert lines(10**5) == lines(2 * 10**5)
    assert lines(10**7) == lines(10**9)  # Past the reserve, the adjoint can solve again.


def test_evaluations_of_f_follow_the_steps_taken():
    calls = []

    def counting(t, y, gravity):
        jax.debug.callback(lambda: calls.append(None))
        return pendulum(t, y, gravity)

    sol = swing(f=counting, max_steps=10**6)
    jax.block_until_ready(flat(sol.y1))
    assert 4 * 21 <= len(calls) <= 4 * 24
