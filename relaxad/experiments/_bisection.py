"""Beyond the paper: what `jax.grad` returns when it is simply run through a bisection.

A bisection only compares and halves constants, so JAX finds no dependence of `γ` on anything.
"""

import timeit
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import problems, solve
from ._report import (
    FROZEN_GAMMA,
    LINEARIZATIONS,
    PROPER,
    THROUGH_BISECTION,
    Claim,
    Panel,
    Report,
    Track,
    relative_error,
)


def _naive_solve(problem: problems.Problem, y0: Array, dt: float, steps: int) -> Array:
    """Relaxed RK4 in plain JAX, with no derivative rule. It is told the number of steps."""

    def step(carry: tuple[Array, Array], is_last: Array) -> tuple[tuple[Array, Array], None]:
        t, y = carry
        h, slopes = jnp.where(is_last, problem.t1 - t, dt), [problem.f(t, y, problem.args)]
        for c in (0.5, 0.5, 1.0):
            slopes.append(problem.f(t + c * h, y + c * h * slopes[-1], problem.args))
        d = h * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
        start = problem.entropy(y, problem.args)

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            above = problem.entropy(y + middle * d, problem.args) > start
            return jnp.where(above, bracket[0], middle), jnp.where(above, middle, bracket[1])

        gamma, _ = jax.lax.fori_loop(0, 52, halve, (jnp.array(0.5), jnp.array(1.5)))
        return (t + gamma * h, y + gamma * d), None

    return jax.lax.scan(step, (jnp.zeros(()), y0), jnp.arange(steps) == steps - 1)[0][1]


def _gradient(final: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return jax.jit(jax.grad(lambda y0: jnp.sum(final(y0) ** 2) / 2))


def study(quick: bool, track: Track) -> Report:
    report = Report("jax.grad through a bisection, pendulum, RK4, T = 200")
    pendulum, steps = problems.pendulum(), [0.2] if quick else [0.8, 0.4, 0.2, 0.1]
    y0, found, seconds = pendulum.y0, [], {}
    for dt in track(steps):

        def ours(y0: Array, dt: float = dt, label: str = PROPER) -> Array:
            return solve(**pendulum | {"y0": y0, "dt": dt}, **LINEARIZATIONS[label]).y1

        count = int(solve(**pendulum | {"dt": dt}, relaxation="rrk").num_steps)
        gradients = {
            PROPER: _gradient(ours),
            FROZEN_GAMMA: _gradient(lambda y0, dt=dt: ours(y0, dt, FROZEN_GAMMA)),
            THROUGH_BISECTION: _gradient(
                lambda y0, dt=dt, n=count: _naive_solve(pendulum, y0, dt, n)
            ),
        }
        costs = [np.sum(ours(y0 + h) ** 2 - ours(y0 - h) ** 2) / 2 for h in 1e-6 * np.eye(2)]
        values = {label: gradient(y0) for label, gradient in gradients.items()}
        found.append({k: relative_error(v, np.array(costs) / 2e-6) for k, v in values.items()})
        found[-1]["gap"] = relative_error(values[THROUGH_BISECTION], values[FROZEN_GAMMA])
        for label in (PROPER, THROUGH_BISECTION):
            run = gradients[label]
            seconds[label] = min(
                timeit.repeat(lambda run=run: run(y0).block_until_ready(), number=1, repeat=20)
            )

    errors = {label: [row[label] for row in found] for label in found[0]}
    gap = errors.pop("gap")
    report.claims += [
        Claim("our gradient matches finite differences (error)", max(errors[PROPER]), high=1e-6),
        Claim(
            "through the bisection it does not (error)", min(errors[THROUGH_BISECTION]), low=1e-4
        ),
        Claim("what comes out is the γ-frozen gradient (difference)", max(gap), high=1e-7),
    ]
    curves = {label: (steps, values) for label, values in errors.items()}
    costs = {label: ([steps[-1]], [1e3 * value]) for label, value in seconds.items()}
    ratio = seconds[THROUGH_BISECTION] / seconds[PROPER]
    report.panels += [
        Panel("Error", "dt", "error against finite differences", curves),
        Panel(
            f"Cost at dt = {steps[-1]}: ratio {ratio:.1f}",
            "gradient",
            "milliseconds",
            costs,
            "bars",
        ),
    ]
    report.notes.append(f"through the bisection it takes {ratio:.1f} times as long as ours")
    return report
