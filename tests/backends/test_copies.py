"""XLA gets few copies of `f`, and the loops that make it so change no result."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, exhaustive, is_native

import relaxad

pytestmark = pytest.mark.native
RATES = np.array([30.0, 2.0, 0.5])


def reactions(t, y, k):
    """Its one `log1p` marks each copy."""
    flows = k * jnp.log1p(y * jnp.roll(y, 1)) * (1 + t)
    return jnp.roll(flows, 1) - flows


def forcing(t, y, k):
    return jnp.cos(k[2] * t) * y[::-1]


def with_constraint(t, y, k):
    return reactions(t, y, k).at[2].set(y.sum() - 3 - t * k[1])


SPLIT, MASS = relaxad.IMEX(forcing, reactions), np.array([1.0, 1, 0])


def loss_of(method, f=reactions, y0=(0.5, 1.0, 1.5), **options):
    options = options if "dt" in options else {"rtol": 1e-5, **options}
    given = {"t1": 1.0, "method": method, "backend": "xla"} | options

    def loss(k):
        sol = relaxad.solve(f, np.array(y0), args=k, **given)
        return jnp.sum((sol.y1 if sol.ys is None else sol.ys) ** 3)

    return loss


def copies(function, x):
    """How often `f` stands in the program once XLA has inlined every call."""
    text = jax.jit(function).lower(x).as_text()
    bodies = dict(re.findall(r"func\.func \w+ @(\S+?)\((.*?)(?=\n  func\.func|\Z)", text, re.S))

    @functools.cache
    def count(name):
        called = re.findall(r"\bcall @(\S+?)\(", bodies[name])
        return bodies[name].count("stablehlo.log_plus_one") + sum(map(count, called))

    return count("main")


@pytest.mark.parametrize(
    ("method", "options", "most"),
    [
        ("Tsit5", {}, 10),
        ("ESDIRK4", {}, 20),
        exhaustive("Verner8", {"saveat": [0.3, 0.7]}, 20),
        exhaustive("BS3", {}, 20),
        exhaustive("SSPRK104", {}, 20),
        exhaustive("RK4", {"dt": 0.01}, 20),
        exhaustive("DIRK3", {"dt": 0.01}, 20),
        exhaustive("Gauss4", {"dt": 0.01}, 20),
        exhaustive("KenCarp4", {"f": SPLIT}, 21),
        exhaustive("Radau5", {}, 23),
    ],
)
def test_a_gradient_has_few_copies_of_f(method, options, most):
    assert 3 <= copies(jax.grad(loss_of(method, **options)), RATES) <= most


def test_a_light_f_of_many_entries_stays_unrolled():
    def count(size):
        loss = loss_of("Tsit5", lambda t, y, k: -k * jnp.log1p(y), np.ones(size))
        return copies(loss, 1.0)

    assert count(4096) == count(4) + 5


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("Tsit5", {"dt": 0.02}),
        exhaustive("Verner8", {"saveat": [0.3, 0.7]}),
        exhaustive("Verner8", {"dt": 0.02, "jump_ts": [0.45]}),
        exhaustive("KenCarp4", {"f": SPLIT}),
        exhaustive("Radau5", {"saveat": [0.3, 0.7]}),
        exhaustive("Radau5", {"f": with_constraint, "mass_matrix": MASS}),
        exhaustive("Radau5", {"control_derivatives": False}),
    ],
)
def test_loops_over_stages_agree_with_native_code(method, options):
    """Native code takes the stages one by one."""

    def both_modes(backend):
        loss = loss_of(method, **options, backend=backend)
        return jax.jit(lambda k: (jax.jvp(loss, (k,), (jnp.cos(k),)), jax.grad(loss)(k))).lower(
            RATES
        )

    native, xla = both_modes("native"), both_modes("xla")
    assert is_native(native) and not is_native(xla)
    assert_close(xla.compile()(RATES), native.compile()(RATES), 1e-8)
