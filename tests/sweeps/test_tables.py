"""Gradients in long tables, against forward mode, which has no patches, and the true ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, exhaustive, random_like

import relaxad
from relaxad._backends import choice
from relaxad._core.patches import split_tables
from relaxad._inputs.arguments import Arguments
from relaxad._inputs.prepare import prepare
from relaxad._jaxprs.programs import all_equations

N = 97
KNOTS = np.linspace(0, 2, N)
U = np.sin(np.linspace(0, 9, N))


def piece(t):
    return jnp.floor(t * (N - 1) / 2).astype(int)


READS = {
    "index": lambda t, y, u: u[piece(t)],
    "interp": lambda t, y, u: jnp.interp(t, KNOTS, u),
    "window": lambda t, y, u: jax.lax.dynamic_slice(u, [piece(t)], [3]) @ np.array([1, -2, 3.0]),
    "gather": lambda t, y, u: (
        u.at[piece(t) + np.array([0, 0, 5])].get(mode="fill", fill_value=1).sum()
    ),
    "of the state": lambda t, y, u: jnp.interp(1 + y / 2, KNOTS, u).sum(),
    "computed": lambda t, y, u: jnp.interp(t, jnp.linspace(0, 2, N), jnp.tanh(u)),
    "columns": lambda t, y, u: jax.vmap(jnp.interp, (None, None, 1))(
        t, KNOTS, jnp.c_[u, u**2]
    ).prod(),
    "rows": lambda t, y, u: u[:-1].reshape(-1, 2)[piece(t) // 2] @ y,
}


def steered(read):
    return lambda t, y, u: jnp.stack([y[1], read(t, y, u) * (1 + y[1] ** 2 / 9) - y[0]])


def end(u, read="interp", y0=(0.5, 0.0), **options):
    given = {"t1": 2.0, "dt": 0.03, "args": u} | options
    sol = relaxad.solve(given.pop("f", steered(READS[read])), jnp.asarray(y0), **given)
    return sol.y1[0] + (0 if sol.ys is None else (sol.ys**2).sum())


def assert_modes_agree(function, x, tolerance=1e-11):
    direction = random_like(x, 0)
    both = jax.jit(lambda x: (jax.grad(function)(x), jax.jvp(function, (x,), (direction,))[1]))
    gradient, slope = both(x)
    assert_close(np.sum(gradient * direction), slope, tolerance)


@pytest.mark.parametrize("read", [x if x == "gather" else exhaustive(x) for x in READS])
def test_each_way_to_read(read):
    assert_modes_agree(lambda u: end(u, read), U)


@pytest.mark.parametrize("read", READS)
def test_each_way_to_read_is_patched(read):
    given = Arguments(steered(READS[read]), np.zeros(2), t1=2.0, dt=0.1, args=jnp.asarray(U))
    model = prepare(given).operands()[0].model
    long = [i for i, x in enumerate(model.parameters) if x.size >= N - 1]
    read_by_f = (model.functions.held or model.functions.parts)[0].reads
    assert set(split_tables(model, long)[0]) == set(long) & set(read_by_f) != set()


STIFF = {
    "f": relaxad.IMEX(steered(READS["index"]), lambda t, y, u: -y * jnp.interp(t, KNOTS, u) ** 2)
}


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [
        {"method": "ESDIRK4", "jump_ts": KNOTS},
        {"method": "Radau5", "checkpoints": 5},
        STIFF,
        {
            "method": "ESDIRK4",
            "mass_matrix": [1, 0],
            "read": "index",
            "y0": (0.1, 1),
            "saveat": [0.3],
            "f": lambda t, y, u: [y[1] - y[0], y[1] + y[1] ** 3 - u[piece(t)]],
        },
        {"entropy": lambda y, u: y @ y * (2 + u[3]), "relaxation": "rrk"},
        {
            "saveat": [0.31, 1.7],
            "save_fn": lambda t, y, u: y * u[piece(t)],
            "rtol": 1e-6,
            "control_derivatives": False,
        },
        {
            "event": relaxad.Event(
                lambda t, y, u: y[0] - 0.4 * u[9], action=lambda t, y, u: y + u[5] / 9
            )
        },
        {"backend": "xla", "read": "index"},
    ],
    ids=lambda x: "-".join(x),
)
def test_with_the_other_features(options):
    assert_modes_agree(lambda u: end(u, **options), U, 1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize("steps", [{}, {"rtol": 1e-9, "jump_ts": KNOTS}], ids=["fixed", "adaptive"])
@pytest.mark.native
def test_members_that_share_a_table_along_one_axis(backend, steps):
    def total(tables):
        one = lambda u, y0: end(u, y0=y0, backend=backend, **steps)  # noqa: E731
        each = jax.vmap(jax.vmap(one, (0, None)), (None, 0))
        return jnp.sin(each(tables, np.array([[0.5, 0], [0, 1], [1, 1]]))).sum()

    assert_modes_agree(total, np.stack([U, U**2]), 1e-7)


@pytest.mark.exhaustive
def test_second_derivatives_and_jacobians():
    direction = random_like(U, 1)
    assert_modes_agree(lambda u: jax.jvp(end, (u,), (direction,))[1], U)
    pair = lambda u: relaxad.solve(steered(READS["index"]), [1, 0], t1=2, dt=0.1, args=u).y1  # noqa: E731
    assert_close(jax.jacrev(pair)(U), jax.jacfwd(pair)(U))


@pytest.mark.parametrize("method", ["Tsit5", exhaustive("ESDIRK4")])
def test_first_gradient_of_a_control_is_held_to_the_tolerance(method):
    """The state is at rest, so only the audit of the table can ask for short steps."""
    fine = np.linspace(0, 2, 960 * 40 + 1)
    wanted = [np.trapezoid(np.exp(fine - 2) * np.interp(fine, KNOTS, x), fine) for x in np.eye(N)]

    def level(u):
        f = lambda t, y, u: jnp.interp(t, KNOTS, u) - y  # noqa: E731
        return relaxad.solve(f, 0.0, t1=2.0, args=u, rtol=1e-4, method=method).y1

    assert_close(jax.grad(level)(jnp.zeros(N)), wanted, 0.05)


@pytest.mark.parametrize("steps", [{}, exhaustive({"rtol": 1e-6, "saveat": [1.0]})], ids=str)
def test_no_step_of_the_adjoint_makes_an_array_as_long_as_the_table(steps, monkeypatch):
    made, by_xla = [], choice._by_xla

    def noting(sweep, operands, where):
        program = jax.make_jaxpr(lambda x: by_xla(sweep, x, where))(operands)
        loops = [
            x.params["body_jaxpr"].jaxpr
            for x in all_equations(program.jaxpr)
            if x.primitive.name == "while"
        ]
        patching = [x for x in loops if any(y.primitive.name == "scatter-add" for y in x.eqns)]
        inner = (y for x in patching for y in all_equations(x))
        made.extend(x.primitive.name for x in inner if any(y.aval.shape == (N,) for y in x.outvars))
        return by_xla(sweep, operands, where)

    monkeypatch.setattr(choice, "_by_xla", noting)
    jax.jit(jax.grad(lambda u: end(u, "computed", backend="xla", **steps))).lower(U)
    assert "scatter-add" in made and set(made) <= {
        "scatter-add",
        "scatter",
        "while",
        "stop_gradient",
    }
