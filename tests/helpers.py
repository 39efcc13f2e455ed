"""Models and comparisons that several test files use."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import relaxad

Y0 = np.array([1.5, 1.0])


def exhaustive(*values, **options):
    """A case that runs only with `--exhaustive`."""
    return pytest.param(*values, marks=pytest.mark.exhaustive, **options)


def pendulum(t, y, gravity):
    return jnp.stack([-gravity * jnp.sin(y[1]), y[0]])


def energy(y, gravity):
    return y[0] ** 2 / 2 - gravity * jnp.cos(y[1])


def swing(y0=Y0, args=1.0, **options):
    """One law is relaxed, which compiles sooner than the default. `relaxation=None` gives that."""
    given = {"f": pendulum, "entropy": energy, "t1": 2.05, "dt": 0.1} | options
    law = given["entropy"]
    if callable(law.entropy if isinstance(law, relaxad.Conserved) else law):
        given.setdefault("relaxation", "rrk")
    return relaxad.solve(**given, y0=y0, args=args)


def driven(t, y, p):
    """A damped, forced oscillator. Its entropy has a parameter too."""
    return jnp.stack([-p[0] * y[0] - p[2] * y[1] ** 3 - y[1] + p[1] * jnp.cos(2 * t), y[0]])


def driven_energy(y, p):
    return y[0] ** 2 / 2 + y[1] ** 2 / 2 + p[2] * y[1] ** 4 / 4


DRIVEN = {
    "f": ["-p[0]*y[0] - p[2]*y[1]**3 - y[1] + p[1]*cos(2*t)", "y[0]"],
    "entropy": "y[0]**2/2 + y[1]**2/2 + p[2]*y[1]**4/4",
    "y0": [1.2, 0.8],
    "args": [0.15, 0.4, 0.9],
    "relaxation": "rrk",
    "t0": 0.3,
    "t1": 1.13,
    "dt": 0.2,
}
"""`driven` as a case for the oracle."""


def with_tableau(case, method):
    explicit = () if method.a_explicit is None else (method.a_explicit,)
    return case | {"method": method, "tableau": (method.a, method.b, *explicit)}


SPLIT = DRIVEN | {
    "f": ["-p[0]*y[0] - p[2]*y[1]**3 + sin(t)", "y[0]/2"],
    "f_explicit": ["-y[1] + p[1]*cos(2*t)", "y[0]/2"],
}


def inputs_of(case):
    inputs = [*case["y0"], *case["args"], case["t0"], case["t1"], case["dt"]]
    return jnp.array(inputs, dtype=case.get("dtype", "float64"))


def solver_of(case, declare=lambda entropy: entropy, **options):
    """The case's solve as a function of one vector: y0, args, t0, t1, dt."""
    n = len(case["y0"])
    functions = {name: getattr(jnp, name) for name in ("sin", "cos", "exp", "log", "sqrt")}

    def field(texts):
        return lambda t, y, p: jnp.stack(
            [eval(text, {**functions, "t": t, "y": y, "p": p}) for text in texts]
        )

    def law(text):
        return lambda y, p: eval(text, {**functions, "y": y, "p": p})

    if case["relaxation"] == "projection":
        entropy = list(map(law, case["entropy"]))
        for i in case.get("conserved", ()):
            entropy[i] = relaxad.Conserved(entropy[i])
    else:
        entropy = law(case["entropy"])
    f = field(case["f"])
    if "f_explicit" in case:
        f = relaxad.IMEX(field(case["f_explicit"]), f)
    given = {"method": case.get("method"), "relaxation": case["relaxation"], "max_steps": 600}
    return lambda x: relaxad.solve(
        f, x[:n], t0=x[-3], t1=x[-2], dt=x[-1], args=x[n:-3], entropy=declare(entropy),
        **given | options,
    )  # fmt: skip


def value_and_jacobians(solve):
    """A compiled function from the inputs to `y1` and its Jacobian in both modes."""

    def final(x):
        y1 = solve(x).y1
        return y1, y1

    def evaluate(x):
        return *jax.jacrev(final, has_aux=True)(x), jax.jacfwd(final, has_aux=True)(x)[0]

    return jax.jit(evaluate)


def assert_matches_oracle(evaluate, case, tolerance):
    reverse, y1, forward = evaluate(inputs_of(case))
    assert_close(y1, case["y1"], tolerance)
    assert_close(forward, case["jacobian"], tolerance)
    assert_close(reverse, case["jacobian"], tolerance)


def is_native(lowered):
    """Does native code run, and XLA no loop but the search that groups equal `jump_ts`?

    The loops that refine a derivative stand within a branch, and call the native sweeps.
    """
    functions = lowered.as_text().split("func.func")
    text = "".join(x for x in functions if "searchsorted" not in x.partition("(")[0])
    return "relaxad_native" in text and not re.search(r"^ {4}%.* stablehlo.while", text, re.M)


def flat(tree):
    return np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(tree)])


def assert_close(found, wanted, tolerance=1e-12):
    """Relative to the largest entry wanted."""
    found, wanted = flat(found), flat(wanted)
    assert found.shape == wanted.shape
    error = np.max(np.abs(found - wanted)) / (np.max(np.abs(wanted)) or 1)
    assert error <= tolerance, f"relative error {error:.2e}"


def central_differences(function, x, step=1e-4):
    """The Jacobian to fourth order, with the inputs on the last axis."""

    def column(unit):
        near, far = (
            flat(function(x + k * unit)) - flat(function(x - k * unit)) for k in (step, 2 * step)
        )
        return (8 * near - far) / (12 * step)

    return np.stack([column(unit) for unit in np.eye(len(x))], axis=-1)


@functools.cache
def _variational(f, shape):
    @jax.jit
    def rates(t, rows, args):
        state, *tangents = rows.reshape(-1, *shape)
        slope, push = jax.linearize(lambda y: f(t, y, args), state)
        return jnp.concatenate([slope.ravel(), jax.vmap(push)(jnp.stack(tangents)).ravel()])

    return rates


def true_flow(f, y0, args, t1):
    """The differential equation's own state at `t1`, and its Jacobian in `y0`, by SciPy."""
    rates, size = _variational(f, y0.shape), y0.size
    start, atol = np.append(y0, np.eye(size)), np.full(size + size**2, 1e-14)
    atol[:size] *= np.abs(y0).max() or 1
    given = {"args": (args,), "rtol": 1e-12, "atol": atol, "t_eval": [t1]}
    end = solve_ivp(rates, (0, t1), start, "DOP853", **given).y[:, 0]
    return end[:size].reshape(y0.shape), end[size:].reshape(size, size).T


def random_like(tree, seed):
    values, unravel = ravel_pytree(tree)
    return unravel(jnp.asarray(np.random.default_rng(seed).standard_normal(values.shape)))


def observed_order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]
