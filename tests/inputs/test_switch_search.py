"""Which comparisons and roundings in `f` count as switches."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.numpy import roll, where

import relaxad
from relaxad._inputs.arguments import Arguments
from relaxad._inputs.prepare import prepare

KNOTS = np.linspace(0, 1, 50)


def counts(f, y0=None, **options):
    """The numbers of timed and of watched switches. `f` also gets a table."""
    args, y0 = jnp.zeros(50), np.ones(8) if y0 is None else y0
    found = prepare(Arguments(f, y0, t1=1.0, dt=0.1, args=args, **options)).plan.switches
    return found.num_timed, found.size - found.num_timed


def muscl(t, y, _):
    back, ahead = y - roll(y, 1), roll(y, -1) - y
    slope = where(back * ahead > 0, jnp.sign(back) * jnp.minimum(abs(back), abs(ahead)), 0)
    left, right = y + slope / 2, roll(y - slope / 2, -1)
    flux = where(left + right > 0, left**2, right**2)
    return roll(flux, 1) - flux


def roe(t, y, _):
    flux = y**2 / 2
    return jnp.diff(where(y + roll(y, -1) > 0, flux, roll(flux, -1)), prepend=0.0)


def godunov(t, y, _):
    a, b = y, roll(y, -1)
    return where(a > b, where(a + b > 0, a**2, b**2), where(a > 0, a**2, where(b < 0, b**2, 0)))


def two_fields(t, y, _):
    speed, fields = y[:4] + y[4:], y.reshape(2, 4)
    upwind = where(speed > 0, fields, roll(fields, 1, axis=1))
    return jnp.concatenate([upwind[0] * speed, upwind[1] * speed])


def joined(t, y, _):
    speed = y[1:] + y[:-1]
    upwind = jnp.pad(where(speed > 0, y[:-1], y[1:]), 1)
    return roll(upwind, 1)[1:] * roll(jnp.pad(speed, 1), 1)[1:]


def hll(t, y, _):
    """Shallow water."""

    def flux(state):
        speed, wave = state[1] / state[0], jnp.sqrt(9.81 * state[0])
        return jnp.stack([state[1], state[1] * speed + wave**2 * state[0] / 2]), speed, wave

    left, right = y.reshape(2, 4), roll(y.reshape(2, 4), -1, axis=1)
    (a, u, c), (b, v, d) = flux(left), flux(right)
    slow, fast = jnp.minimum(u - c, v - d), jnp.maximum(u + c, v + d)
    between = (fast * a - slow * b + slow * fast * (right - left)) / (fast - slow)
    return where(slow >= 0, a, where(fast <= 0, b, between)).ravel()


def one_cell(t, y, _):
    """A site that is continuous in all cells but one."""
    sides = where(y > 0, 1.0, 2.0)
    return y * jnp.concatenate([sides[:2], sides[2:3] / y[2:3], sides[3:]])


def on_a_grid(t, y, u):
    i = jnp.floor(t / 0.1).astype(int)
    return u[i] + (t / 0.1 - i) * (u[i + 1] - u[i]) - y


def between_knots(t, y, u):
    knots = jnp.asarray(KNOTS)
    i = jnp.clip(jnp.searchsorted(knots, t), 1, 49)
    return u[i - 1] + (t - knots[i - 1]) / (knots[i] - knots[i - 1]) * (u[i] - u[i - 1]) - y


def periodic_box(t, y, _):
    apart = y.reshape(4, 1, 2) - y.reshape(1, 4, 2)
    apart -= 5 * jnp.round(apart / 5)
    overlap = jnp.maximum(4 - (apart**2).sum(-1, keepdims=True), 0)
    return (overlap * apart).sum(1).ravel()


@jax.custom_jvp
def spike(y):
    return 1.0 * (y > 0)


spike.defjvp(lambda y, dot: (spike(*y), dot[0]))

CONTINUOUS = {
    "upwind": lambda t, y, _: -y * where(y > 0, y - roll(y, 1), roll(y, -1) - y),
    "muscl": muscl,
    "roe": roe,
    "godunov": godunov,
    "two fields": two_fields,
    "joined": joined,
    "hll": hll,
    "on a grid": on_a_grid,
    "between knots": between_knots,
    "interp": lambda t, y, u: jnp.interp(t, KNOTS, u) + jnp.interp(y, KNOTS, u, period=2.0),
    "activations": lambda t, y, _: jax.nn.elu(y) + jax.nn.leaky_relu(y) + jax.nn.hard_tanh(y),
    "force": lambda t, y, _: jax.grad(lambda y: (jax.nn.elu(y) + jax.nn.relu(y) ** 2).sum())(y),
    "drag": lambda t, y, _: jnp.sign(y) * (y**2 + jnp.sqrt(abs(y))) + y / (1 + abs(y)),
    "guarded root": lambda t, y, _: where(y > 0, jnp.sqrt(where(y > 0, y, 1)), 0),
    "guarded quotient": lambda t, y, _: jnp.sinc(y) + where(abs(y) < 1e-8, 1, jnp.sin(y) / y),
    "wrapped": lambda t, y, _: abs(t % 2 - 1) + jnp.sin(y % (2 * np.pi)),
    "huber": lambda t, y, _: where(abs(y) < 0.1, y**2 / 2, 0.1 * (abs(y) - 0.05)),
    "ramp": lambda t, y, _: jax.lax.cond(t < 1, lambda: t * y, lambda: y),
    "select": lambda t, y, _: jnp.select([t < 1, t < 2], [t, 1.0], t - 1) - y,
    "hinge": lambda t, y, u: (y > u[:8]) * (y - u[:8]) + jnp.heaviside(y, 0.5) * y,
    "routines": lambda t, y, _: jax.scipy.linalg.expm(jnp.outer(y, y))[0] + jnp.nan_to_num(y),
    "at its word": lambda t, y, _: spike(y) + jax.lax.stop_gradient(jnp.round(y) - y),
    "periodic box": periodic_box,
    "checked": lambda t, y, _: eqx.error_if(y, (y > 9).any() | (t < 0), "out of range"),
    "unused": lambda t, y, _: [-y, (y > 0).sum()][0],
    "parameters alone": lambda t, y, u: where(u[0] > 0, y, 1),
}
JUMPS = {
    "step": (lambda t, y, _: where(t < 1, 3.0, 0) - y, 1, 0),
    "tiny step": (lambda t, y, _: where(t < 1, 1e-20, 0) - y, 1, 0),
    "duty cycle": (lambda t, y, _: (t % 1 < 0.25) - y, 2, 0),
    "table of zeros": (lambda t, y, u: u[(t / 0.1).astype(int)] - y, 1, 0),
    "searched": (lambda t, y, u: u[jnp.searchsorted(KNOTS, t)] - y, 1, 0),
    "quotient": (lambda t, y, _: t // 2 + jax.jit(jnp.ceil)(t) - y, 2, 0),
    "loop": (lambda t, y, u: jax.lax.fori_loop(0, 5, lambda i, x: x + (t > u[i]), y), 5, 0),
    "ends": (lambda t, y, u: jnp.interp(t, KNOTS, u, left=0, right=0) - y, 2, 0),
    "distant pulse": (lambda t, y, _: where(y > 0, jnp.exp(-((t - 300) ** 2)), 0) - y, 0, 8),
    "square wave": (lambda t, y, _: jnp.sign(jnp.sin(t)) - y, 0, 1),
    "far away": (lambda t, y, _: 1.0 * (y > 1e15), 0, 8),
    "direction": (lambda t, y, _: 2 * y / abs(y), 0, 8),
    "copysign": (lambda t, y, _: jnp.copysign(1.0, y), 0, 8),
    "winner": (lambda t, y, u: u[jnp.argmax(y)] - y, 0, 1),
    "branch": (lambda t, y, _: jax.lax.cond(y[0] < 1, lambda: y * (t < 2), lambda: 2 * y), 0, 2),
    "force of a relu": (lambda t, y, _: jax.grad(lambda y: jax.nn.relu(y).sum())(y), 0, 8),
    "one cell": (one_cell, 0, 8),
    "own knots": (
        lambda t, y, u: u[jax.vmap(jnp.searchsorted, (0, None))(jnp.outer(u[:8], KNOTS), t)],
        8,
        0,
    ),
    "one entry": (lambda t, y, _: where(y > 0, y * np.eye(8)[3] + np.eye(8)[5], 0), 0, 8),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_f_has_none(name):
    assert counts(CONTINUOUS[name]) == (0, 0)


@pytest.mark.parametrize("name", JUMPS)
def test_each_kind_of_jump_is_found(name):
    f, *wanted = JUMPS[name]
    assert counts(f) == tuple(wanted) and counts(f, switches="ignore") == (0, 0)


@pytest.mark.parametrize("x64", [True, False])
def test_euler_flux_compiles_as_if_switches_were_ignored(x64):
    def text(switches):
        given = relaxad.problems.euler(2, 4) | {"switches": switches, "entropy": None}
        return str(jax.make_jaxpr(lambda y: relaxad.solve(**given | {"y0": y}).y1)(given["y0"]))

    with jax.enable_x64(x64):
        assert prepare(Arguments(**relaxad.problems.euler(2, 4))).plan.switches.size == 0
        assert text("find") == text("ignore")


SIZES = st.floats(-6, 6).map(lambda x: 10**x)


@settings(max_examples=25)
@given(SIZES, SIZES, SIZES, st.floats(-6, 0).map(lambda x: 10**x))
def test_a_gap_is_found_in_any_units_and_any_window(level, slope, start, share):
    def hinge(gap):
        return lambda t, y, _: where(y > level, slope * (y - level) + gap(t), 0)

    def pulse(t):
        return slope * level * ((t > start) & (t < start * (1 + share)))

    assert counts(hinge(lambda t: 0), 1.0) == (0, 0)
    assert counts(hinge(lambda t: share * slope * level), 1.0) == (0, 1)
    assert counts(hinge(pulse), 1.0) == (2, 1)


def test_ignore_keeps_only_those_that_an_event_marks():
    def f(t, y, _):
        return (y[0] > 2) + (y[1] > 2) + (t < 1) - y

    mark = relaxad.Event(lambda t, y, _: y[0] / 2 - 1)
    assert counts(f, event=mark) == (1, 2) and counts(f, event=mark, switches="ignore") == (0, 1)


def test_unknown_choice_is_refused():
    with pytest.raises(ValueError, match=r"switches.*find.*ignore"):
        counts(muscl, switches=False)
