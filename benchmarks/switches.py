"""What a found switch costs over a declared one, and how a gradient grows with a table."""

import jax
import jax.numpy as jnp
import numpy as np

import relaxad

from .measure import compiled, difference, interleave, table

PIECES = 500
CONTROL = np.sin(np.linspace(0, 9, PIECES + 1))
STEPS = {"fixed": {"dt": 0.01}, "adaptive": {"rtol": 1e-8}}


def _fed(rate):
    return lambda t, y, x: [rate(t, x) - y[0], y[0] - y[1] ** 2]


def _at(times):
    return lambda x: {"jump_ts": times(x), "switches": "ignore"}


def _where(condition):
    return lambda _: {"event": relaxad.Event(condition, action=lambda t, y, _: y)}


SWITCHES = {
    "infusion": (_fed(lambda t, x: 3.0 * (t < 7 * x)), _at(lambda x: [7 * x])),
    "duty cycle": (
        _fed(lambda t, x: 3.0 * (t % x < 0.25)),
        _at(lambda x: jnp.append(x * np.arange(11), x * np.arange(11) + 0.25)),
    ),
    f"{PIECES} pieces": (
        _fed(lambda t, x: 2 + jnp.asarray(CONTROL)[(t * PIECES / 10 / x).astype(int)]),
        _at(lambda x: x * np.linspace(0, 10, PIECES + 1)),
    ),
    "square wave": (
        _fed(lambda t, x: 3.0 * (jnp.sin(3 * x * t) > 0)),
        _at(lambda x: np.pi / 3 / x * np.arange(11)),
    ),
    "dry friction": (
        lambda t, y, x: [y[1], -x * y[0] - 0.05 * jnp.sign(y[1])],
        _where(lambda t, y, _: y[1]),
    ),
    "valve": (
        lambda t, y, x: [y[1], -y[0] - 0.3 * (y[0] > x / 2)],
        _where(lambda t, y, x: y[0] - x / 2),
    ),
}
"""Each `f`, and the options that declare its switches."""


def _over_declared(f, declare, steps, rounds):
    """The ratios for a solve, for a gradient, and for compiling that."""

    def end(options):
        return lambda x: relaxad.solve(f, [1, 0.1], t1=10, args=x, **steps, **options(x)).y1.sum()

    ends = end(lambda _: {}), end(declare)
    solves, gradients = ([compiled(mode(x), 1.003) for x in ends] for mode in (jax.jit, jax.grad))
    interleave(solves + gradients, 10 * rounds)
    assert difference(gradients[0].run(), gradients[1].run()) < 1e-5
    ratios = [found.seconds / declared.seconds for found, declared in (solves, gradients)]
    return *ratios, gradients[0].compile_seconds / gradients[1].compile_seconds


def _gradient_in_table(knots, is_adaptive, backend, members):
    """Adaptive steps interpolate the table, and fixed ones index it."""
    grid = np.linspace(0, 10, knots)
    steps = {"rtol": 1e-6, "jump_ts": grid} if is_adaptive else {"dt": 5 / knots}

    def f(t, y, u):
        push = jnp.interp(t, grid, u) if is_adaptive else u[(t * knots / 10).astype(int)]
        return [(1 - y[1] ** 2) * y[0] - y[1] + push, y[0], y[:2] @ y[:2] + push**2]

    def cost(u, start):
        return relaxad.solve(f, [0, start, 0], t1=10, args=u, backend=backend, **steps).y1[2]

    def total(u):
        return jax.vmap(cost, (None, 0))(u, np.linspace(0.5, 1, members)).sum()

    loss = total if members > 1 else lambda u: cost(u, 1)
    return compiled(jax.grad(loss), jnp.sin(grid))


def report(quick, rounds):
    some, costs, growths = slice(1 if quick else None), [], []
    for name, (f, declare) in list(SWITCHES.items())[some]:
        each = [_over_declared(f, declare, x, rounds) for x in list(STEPS.values())[some]]
        costs.append(
            [name, *("/".join(f"{x:.2f}" for x in own) for own in zip(*each, strict=True))]
        )
    for backend, members in [(x, n) for x in ("native", "xla") for n in (1, 16)][some]:
        growths.append([f"{backend}, {members} at once"])
        for is_adaptive in (False, True):
            pair = [_gradient_in_table(n, is_adaptive, backend, members) for n in (1000, 10_000)]
            interleave(pair, rounds)
            growths[-1].append(f"{pair[1].seconds / pair[0].seconds:.1f}")
    return (
        table(["found over declared, fixed/adaptive", "solve", "gradient", "compile"], costs)
        + "\n\n"
        + table(["ten times the knots", "indexed, fixed", "`interp`, adaptive"], growths)
    )
