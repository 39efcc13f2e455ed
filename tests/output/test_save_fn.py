"""`save_fn` gives what a function of the saved states would, in the memory of its own results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, exhaustive, swing

import relaxad
from relaxad import problems

TIMES = np.array([0.0, 0.33, 0.33, 1.2, 2.05])
ADAPTIVE = {"method": "BS3", "rtol": 1e-5, "atol": 1e-8}


def observe(t, y, gravity):
    """The lookup is right only if `t` is the save time to the last bit."""
    weight = jnp.asarray(TIMES + 1)[jnp.searchsorted(TIMES, t)]
    return {"cost": weight * gravity * jnp.sin(t * y[0]), "both": (y * y[0], y[0] + 1j * y[1])}


@pytest.mark.parametrize(
    "options",
    [
        {},
        exhaustive({"saveat": "steps", "relaxation": "projection"}),
        exhaustive({"checkpoints": 3, "max_steps": 9, "throw": False}),
        exhaustive(ADAPTIVE),
        exhaustive({"dense": True}),
    ],
    ids=lambda options: "-".join(options),
)
def test_values_and_derivatives_are_those_of_a_map_over_the_states(options):
    def saved(x, inside):
        given = {"saveat": TIMES, "save_fn": observe if inside else None} | options
        sol = swing(x[:2], x[2], **given)
        ys = sol.ys if inside else jax.vmap(observe, (0, 0, None))(sol.ts, sol.ys, x[2])
        return ys["cost"], ys["both"][0], ys["both"][1].imag

    def results(x, inside):
        return saved(x, inside), *(mode(saved)(x, inside) for mode in (jax.jacfwd, jax.jacrev))

    x, compiled = np.array([*Y0, 1.1]), jax.jit(results, static_argnums=1)
    assert_close(compiled(x, True), compiled(x, False), 1e-11)


@pytest.mark.parametrize("x64", [True, exhaustive(False)])
def test_each_dtype_comes_back_exactly(x64):
    with jax.enable_x64(x64):
        kinds = [jnp.result_type(int), jnp.uint8, jnp.uint32]
        extremes = [np.array([np.iinfo(k).min + 1, np.iinfo(k).max - 2], k) for k in kinds]

        def save(t, y, args):
            return *extremes, t > 1, y.astype(jnp.float16), [t, 2], "name", None

        sol = swing(saveat=[0.5, 1.5], save_fn=save)
    *integers, flags, halves, table, name, nothing = sol.ys
    for found, wanted in zip(integers, extremes, strict=True):
        assert found.dtype == wanted.dtype and (np.asarray(found) == wanted).all()
    assert flags.tolist() == [False, True] and halves.dtype == np.float16
    assert table.tolist() == [[0.5, 2], [1.5, 2]] and (name, nothing) == ("name", None)


@pytest.mark.exhaustive
def test_it_is_differentiated_only_where_it_is_saved():
    """The root has no derivative at the start, at the end, or where the other member saves."""

    def total(scale, starts):
        def one(y0, time):
            given = {"saveat": time[None], "save_fn": lambda t, y, s: jnp.sqrt(s * y * (1 - y))}
            return relaxad.solve(lambda t, y, _: 1.0, y0, t1=2, dt=0.1, args=scale, **given).ys

        return jax.vmap(one)(starts, 0.5 - starts).sum()

    assert_close(jax.jit(jax.grad(total))(1.0, jnp.array([-0.1, -1.0])), 0.5)


@pytest.mark.exhaustive
def test_derivative_from_rest_meets_the_tolerance():
    times = np.array([2.0, 9.0])

    def cost(force):
        given = {"method": "BS5", "rtol": 1e-8, "atol": 1e-10, "saveat": times, "t1": 9}
        given["save_fn"] = lambda t, y, _: 1e6 * jnp.exp(y[0])
        return relaxad.solve(lambda t, y, _: [y[1], force - 25 * y[0]], [0, 0], **given).ys

    found = jax.jit(lambda force: (jax.jacrev(cost)(force), jax.jacfwd(cost)(force)))(0.0)
    assert_close(found, [1e6 * (1 - np.cos(5 * times)) / 25] * 2, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("mode", "backward", "wanted"),
    [(jax.jacfwd, lambda bar: 3 * bar, 3.0), (jax.grad, lambda bar: jnp.clip(bar, -0.5, 0.5), 0.5)],
    ids=["linear", "clipping"],
)
def test_custom_vjp_serves_the_saves_and_their_padding(mode, backward, wanted):
    rule = jax.custom_vjp(lambda y: y)
    rule.defvjp(lambda y: (y, None), lambda _, bar: (backward(bar),))

    def total(y0):
        given = {"saveat": [0.1, 0.9], "save_fn": lambda t, y, _: rule(y), "max_steps": 3}
        return relaxad.solve(lambda t, y, _: 1.0, y0, t1=1, dt=0.1, throw=False, **given).ys.sum()

    assert_close(jax.jit(mode(total))(0.0), 2 * wanted)


def test_memory_is_that_of_what_it_returns():
    wave = problems.burgers(4096)
    given = {"saveat": np.linspace(0, wave.t1, 5000), "save_fn": lambda t, u, _: u[7]}
    program = jax.jit(lambda u0: relaxad.solve(**wave | {"y0": u0}, **given).ys).lower(wave.y0)
    memory = program.compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 2e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"save_fn": observe}, "Pass `saveat`"),
        ({"save_fn": lambda y: y, "saveat": [1]}, r"save_fn\(t, y, args\)"),
        ({"save_fn": lambda t, y, _: None, "saveat": [1]}, "must return an array"),
        ({"dense": "yes"}, "Valid values are True, False"),
        ({"dense": True, "max_steps": 10**9}, "`dense=True` would keep.*smaller `max_steps`"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        swing(**options)
