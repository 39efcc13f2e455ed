"""RK4 on one grid: relaxad keeps a law, and diffrax and a hand-written loop keep none."""

from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .measure import compiled, difference, interleave, mean_without_best, table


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


def by_diffrax(work, adjoint):
    # Given only dt, diffrax would even the steps out, and ours end with a short one.
    grid = diffrax.StepTo(jnp.append(work.dt * jnp.arange(work.steps), work.t1))
    given = {"stepsize_controller": grid, "max_steps": work.steps, "adjoint": adjoint}

    def final_state(y0, args):
        term = diffrax.ODETerm(work.f)
        return diffrax.diffeqsolve(term, DiffraxRK4(), 0.0, work.t1, None, y0, args, **given).ys[0]

    return final_state


def by_scan(work, wrap):
    """With no guard of any kind. `wrap` may have the gradient recompute each step."""

    def final_state(y0, args):
        def step(y, t):
            h = jnp.minimum(work.dt, work.t1 - t)
            first = work.f(t, y, args)
            second = work.f(t + h / 2, y + h / 2 * first, args)
            third = work.f(t + h / 2, y + h / 2 * second, args)
            fourth = work.f(t + h, y + h * third, args)
            return y + h / 6 * (first + 2 * (second + third) + fourth), None

        return jax.lax.scan(wrap(step), y0, work.dt * jnp.arange(work.steps))[0]

    return final_state


def _jvp(loss):
    return lambda inputs: jax.jvp(loss, (inputs,), (jax.tree.map(jnp.cos, inputs),))


def _jacfwd(loss):
    """In four parameters, each of which moves all the inputs."""

    def moved(parameters, inputs):
        def move(x):
            return x + sum(p * jnp.cos(k * x) for k, p in enumerate(parameters))

        return loss(jax.tree.map(move, inputs))

    return lambda inputs: jax.jacfwd(moved)(jnp.zeros(4), inputs)


TRANSFORMS = {"gradient": jax.grad, "solve": lambda loss: loss, "JVP": _jvp, "`jacfwd`": _jacfwd}


def _contenders(work, mode):
    """Each with one or more ways, of which the fastest counts."""
    adjoints = [diffrax.RecursiveCheckpointAdjoint(x) for x in (None, work.steps)]
    if mode != "gradient":
        adjoints = [adjoints[0] if mode == "solve" else diffrax.ForwardMode()]
    found = {
        "RRK": [work.solver()],
        "projection": [work.solver(relaxation="projection")],
        "diffrax": [by_diffrax(work, adjoint) for adjoint in adjoints],
    }
    if mode == "gradient":
        found["undeclared"] = [work.solver(entropy=work.entropy)]
        found["scan"] = [by_scan(work, wrap) for wrap in (jax.checkpoint, lambda step: step)]
    return found


def _check(work, mode, programs):
    """The peers run one scheme, and so must agree to roundoff. A law changes it only a little."""
    wanted, is_double = programs["diffrax"][0].run(), jnp.finfo(work.y0.dtype).bits == 64
    for name, ways in programs.items():
        error = max(difference(way.run(), wanted) for way in ways)
        if not error <= (1e-7 if name in ("diffrax", "scan") and is_double else 5e-2):
            raise SystemExit(f"{work.name}: the {mode} of {name} is off by {error:.1e}")


def measure(work, rounds):
    """For each column, the ratios of RRK and perhaps of projection."""
    found = {}
    for mode, transform in TRANSFORMS.items():
        programs = {
            name: [compiled(transform(work.loss(way)), work.inputs) for way in ways]
            for name, ways in _contenders(work, mode).items()
        }
        _check(work, mode, programs)
        interleave([way for ways in programs.values() for way in ways], rounds, twice=True)
        seconds = {name: min(way.seconds for way in ways) for name, ways in programs.items()}
        found[mode] = [seconds[name] / seconds["diffrax"] for name in ("RRK", "projection")]
        if mode == "gradient":
            theirs = min(way.compile_seconds for way in programs["diffrax"])
            more = {
                "compile": [programs[x][0].compile_seconds / theirs for x in ("RRK", "projection")],
                "undeclared": [seconds["undeclared"] / seconds["diffrax"]],
                "over `scan`": [seconds["RRK"] / seconds["scan"]],
            }
    return found | more


def report(results):
    columns = list(next(iter(results.values())))
    means = {}
    for column in columns:
        ratios = zip(*(found[column] for found in results.values()), strict=True)
        means[column] = list(map(mean_without_best, ratios))
    rows = [
        [name, *("/".join(f"{x:.2f}" for x in found[column]) for column in columns)]
        for name, found in (results | {"mean": means}).items()
    ]
    return table(["RRK/projection", *columns], rows)
