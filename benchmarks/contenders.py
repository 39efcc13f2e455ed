"""Each contender maps a workload to `final_state(y0, args)`, by RK4 with the workload's steps.

For a workload with saves, it gives those, by adaptive Tsit5.
"""

from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import relaxad

DECLARED, PLAIN, PROJECTED = "relaxad", "relaxad, plain entropy", "relaxad, projection"
DEFAULT, EVERY_STEP = "diffrax, default", "diffrax, every step"
BY_HAND, SCAN = "by hand", "bare scan"
TOLERANCES = {"rtol": 1e-6, "atol": 1e-8}
MOST_ADAPTIVE_STEPS = 256


def ours(work, entropy, **options):
    steps = {"dt": work.dt}
    if work.saves:
        steps = {"saveat": work.times, "method": "Tsit5", "max_steps": MOST_ADAPTIVE_STEPS}
        steps |= TOLERANCES

    def final_state(y0, args):
        sol = relaxad.solve(work.f, y0, t1=work.t1, args=args, entropy=entropy, **steps | options)
        return sol.ys if work.saves else sol.y1

    return final_state


class DiffraxRK4(diffrax.AbstractERK):
    tableau: ClassVar = diffrax.ButcherTableau(
        c=np.array([0.5, 0.5, 1.0]),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms):
        return 4


def with_diffrax(work, adjoint):
    # Given only dt, diffrax would even the steps out, and ours end with a short one.
    grid = diffrax.StepTo(jnp.append(work.dt * jnp.arange(work.steps), work.t1))
    solver, steps = DiffraxRK4(), {"stepsize_controller": grid, "max_steps": work.steps}
    if work.saves:
        solver, steps = diffrax.Tsit5(), {"saveat": diffrax.SaveAt(ts=work.times)}
        steps["stepsize_controller"] = diffrax.PIDController(**TOLERANCES)
        steps["max_steps"] = MOST_ADAPTIVE_STEPS

    def final_state(y0, args):
        start = diffrax.ODETerm(work.f), solver, 0.0, work.t1, None, y0, args
        ys = diffrax.diffeqsolve(*start, adjoint=adjoint, **steps).ys
        return ys if work.saves else ys[0]

    return final_state


def _rk4_stages(f, t, y, h, args):
    values, slopes = [y], [f(t, y, args)]
    for c in (0.5, 0.5, 1.0):
        values.append(y + c * h * slopes[-1])
        slopes.append(f(t + c * h, values[-1], args))
    return values, slopes


def _weighted(terms):
    return (terms[0] + 2 * terms[1] + 2 * terms[2] + terms[3]) / 6


def _scanned(work, step):
    """`step(t, y, h, args)` returns the new state and the time that it advanced."""

    def final_state(y0, args):
        def advance(carry, is_last):
            t, y = carry
            y, duration = step(t, y, jnp.where(is_last, work.t1 - t, work.dt), args)
            return (t + duration, y), None

        is_last = jnp.arange(work.steps) == work.steps - 1
        return jax.lax.scan(advance, (jnp.zeros((), y0.dtype), y0), is_last)[0][1]

    return final_state


def bare_scan(work):
    def step(t, y, h, args):
        return y + h * _weighted(_rk4_stages(work.f, t, y, h, args)[1]), h

    return _scanned(work, step)


def by_hand(work):
    """Relaxation as one would write it in an afternoon: bisection under `lax.custom_root`."""

    def bisect(residual, guess):
        def halve(_, bracket):
            low, high = bracket
            middle = (low + high) / 2
            above = residual(middle) > 0
            return jnp.where(above, low, middle), jnp.where(above, middle, high)

        halvings = jnp.finfo(guess.dtype).nmant - 2
        return sum(jax.lax.fori_loop(0, halvings, halve, (guess - 0.25, guess + 0.25))) / 2

    def step(t, y, h, args):
        values, slopes = _rk4_stages(work.f, t, y, h, args)
        gradients = [jax.grad(work.entropy)(value, args) for value in values]
        d, e = h * _weighted(slopes), h * _weighted(list(map(jnp.vdot, gradients, slopes)))
        start = work.entropy(y, args)
        gamma = jax.lax.custom_root(
            lambda gamma: work.entropy(y + gamma * d, args) - start - gamma * e,
            jnp.ones_like(start),
            bisect,
            lambda linear, rhs: rhs / linear(jnp.ones_like(rhs)),
        )
        return y + gamma * d, gamma * h

    return _scanned(work, step)


def forward_mode_diffrax(work):
    return with_diffrax(work, diffrax.ForwardMode())


def contenders(work):
    steps = MOST_ADAPTIVE_STEPS if work.saves else work.steps
    found = {
        DECLARED: ours(work, work.declared),
        PLAIN: ours(work, work.entropy),
        PROJECTED: ours(work, work.declared, relaxation="projection"),
        DEFAULT: with_diffrax(work, diffrax.RecursiveCheckpointAdjoint()),
        EVERY_STEP: with_diffrax(work, diffrax.RecursiveCheckpointAdjoint(checkpoints=steps)),
    }
    if work.saves or jnp.iscomplexobj(work.y0):
        return found
    return found | {BY_HAND: by_hand(work), SCAN: bare_scan(work)}
