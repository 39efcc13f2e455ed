"""Stiff and dispersive equations, each beside what its users would take instead.

CVODES, through CasADi, gets the sparse Jacobian from its symbolic model, and gives the gradient by
its adjoint. relaxad is told nothing about the structure.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import relaxad

from .measure import Program, compiled, difference, interleave, table

TOLERANCE = 1e-6


class Reaction:
    """`y' = matrix y + reaction(y, p)`, with `stencil` for the matrix. The loss is `|y(t1)|²`."""

    def __init__(self, stencil, matrix, reaction, y0, p, t1):
        self.stencil, self.matrix, self.reaction = stencil, sparse.csc_matrix(matrix), reaction
        self.y0, self.p, self.t1 = y0, p, t1

    def f(self, t, y, p):
        return self.stencil(y) + jnp.concatenate(self.reaction(y, p))

    def by_relaxad(self, method="ESDIRK4", tolerance=TOLERANCE):
        def loss(p):
            given = {"method": method, "rtol": tolerance, "atol": tolerance, "args": p}
            return jnp.sum(relaxad.solve(self.f, self.y0, t1=self.t1, **given).y1 ** 2)

        return compiled(jax.grad(loss), jnp.asarray(self.p))

    def by_cvodes(self, tolerance=TOLERANCE):
        import casadi

        y, p = casadi.SX.sym("y", len(self.y0)), casadi.SX.sym("p", len(self.p))
        rates = casadi.DM(self.matrix) @ y + casadi.vertcat(*self.reaction(y, p))
        options = {"reltol": tolerance, "abstol": tolerance, "linear_solver": "csparse"}
        model, given = {"x": y, "p": p, "ode": rates}, casadi.MX.sym("p", len(self.p))
        flow = casadi.integrator("flow", "cvodes", model, 0, self.t1, options)
        loss = casadi.sumsqr(flow(x0=self.y0, p=given)["xf"])
        gradient = casadi.Function("gradient", [given], [casadi.gradient(loss, given)])
        return Program(lambda: gradient(self.p).full().ravel(), np.nan, 0)


def second_differences(cells, periodic=False):
    corners = [cells - 1, 1 - cells] * periodic
    return sparse.diags([1.0, -2, 1] + [1] * len(corners), [-1, 0, 1, *corners], (cells, cells))


def front(cells):
    """Fisher's equation, with a growth rate in each cell."""
    x, scale = np.linspace(0, 1, cells + 2)[1:-1], 0.01 * (cells + 1) ** 2
    return Reaction(
        lambda y: scale * jnp.diff(jnp.pad(y, 1), 2),
        scale * second_differences(cells),
        lambda y, p: [p * y * (1 - y)],
        y0=np.exp(-200 * (x - 0.3) ** 2),
        p=2 + np.sin(7 * x),
        t1=2.0,
    )


def brusselator(side):
    """Two species on a periodic square, in the two rates. From Hairer and Wanner, unforced."""
    x, y = (v.ravel() for v in np.meshgrid(*[np.arange(side) / side] * 2))
    line, scale, cells = second_differences(side, periodic=True), 0.1 * side**2, side**2

    def stencil(state):
        fields = state.reshape(2, side, side)
        around = sum(jnp.roll(fields, shift, axis) for shift in (1, -1) for axis in (1, 2))
        return scale * (around - 4 * fields).ravel()

    def reaction(state, p):
        u, v = state[:cells], state[cells:]
        return [p[0] + u**2 * v - (p[1] + 1) * u, p[1] * u - u**2 * v]

    matrix = scale * sparse.block_diag([sparse.kronsum(line, line)] * 2)
    y0 = np.concatenate([22 * (y * (1 - y)) ** 1.5, 27 * (x * (1 - x)) ** 1.5])
    return Reaction(stencil, matrix, reaction, y0, np.array([1, 3.4]), 11.5)


def forward_by_scipy(model):
    """BDF with the Brusselator's exact sparse Jacobian."""
    (_, b), cells = model.p, len(model.y0) // 2

    def jacobian(t, state):
        u, v = state[:cells], state[cells:]
        blocks = [[2 * u * v - b - 1, u**2], [b - 2 * u * v, -(u**2)]]
        return model.matrix + sparse.bmat([list(map(sparse.diags, row)) for row in blocks], "csc")

    def f(t, y):
        return model.matrix @ y + np.concatenate(model.reaction(y, model.p))

    given = {"jac": jacobian, "rtol": TOLERANCE, "atol": TOLERANCE, "t_eval": [model.t1]}
    return Program(lambda: solve_ivp(f, (0, model.t1), model.y0, "BDF", **given), np.nan, 0)


def wave_gradients(steps):
    """Of a Schrödinger soliton: ours, a hand-written integrating factor's, and a fine one."""
    wave = relaxad.problems.schrodinger()
    symbol, t1 = -1j * (2 * np.pi * np.fft.fftfreq(256, 40 / 256)) ** 2, steps / 100

    def loss(u):
        return jnp.sum(abs(u - wave.y0) ** 2)

    def by_hand(count, strength):
        half = np.exp(symbol * t1 / count / 2)

        def rate(modes):
            return t1 / count * jnp.fft.fft(wave.f.explicit(0, jnp.fft.ifft(modes), strength))

        def step(v, _):
            first = rate(v)
            second = rate(half * (v + first / 2))
            third = rate(half * v + second / 2)
            fourth = rate(half * (half * v + third))
            return half**2 * (v + first / 6) + half * (second + third) / 3 + fourth / 6, None

        end, _ = jax.lax.scan(jax.checkpoint(step), jnp.fft.fft(wave.y0), length=count)
        return loss(jnp.fft.ifft(end))

    def ours(strength):
        return loss(relaxad.solve(**wave | {"t1": t1, "dt": 0.01, "args": strength}).y1)

    losses = ours, *(functools.partial(by_hand, k * steps) for k in (1, 8))
    return [compiled(jax.grad(x), 2.0) for x in losses]


def report(quick, rounds):
    rows = []

    def add(name, ours, peer_name, peer, truth, rounds):
        errors = (
            ""
            if truth is None
            else ", ".join(f"{difference(x.run(), truth):.0e}" for x in (ours, peer))
        )
        interleave([ours, peer], rounds, warm=True)
        times = f"{1e3 * ours.seconds:.0f}", peer_name, f"{ours.seconds / peer.seconds:.2f}"
        rows.append([name, *times, errors, f"{ours.compile_seconds:.1f}"])

    ours, by_hand, fine = wave_gradients(20 if quick else 500)
    add("Schrödinger, 256 modes", ours, "integrating factor", by_hand, fine.run(), rounds)
    cells, sides = (100, (6, 8)) if quick else (2000, (16, 64))
    models = {
        f"front, {cells} cells": front(cells),
        f"Brusselator, 2×{sides[0]}²": brusselator(sides[0]),
    }
    for name, model in models.items():
        peer, truth = model.by_cvodes(), model.by_cvodes(1e-10).run()
        for method in ("ESDIRK4", "Radau5"):
            add(f"{name}, {method}", model.by_relaxad(method), "CVODES", peer, truth, 3)
    model, name = brusselator(sides[1]), f"Brusselator, 2×{sides[1]}², ESDIRK4"
    add(name, model.by_relaxad(), "SciPy's BDF, forward only", forward_by_scipy(model), None, 1)
    header = ["gradient", "ms", "peer", "over the peer", "errors: ours, the peer's", "compile, s"]
    return f"{table(header, rows)}\n\n{_scaling(cells, min(rounds, 7))}"


def _scaling(cells, rounds):
    small, large = programs = [front(n).by_relaxad() for n in (cells, 10 * cells)]
    interleave(programs, rounds)
    ratios = large.seconds / small.seconds, large.temporary_bytes / small.temporary_bytes
    row = [f"front, {cells} to {10 * cells}", *(f"{x:.1f}" for x in ratios)]
    return table(["ten times the cells", "time", "memory"], [row])
