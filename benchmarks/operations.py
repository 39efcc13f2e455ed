"""The operations of one step, beside those of a hand-written step that has no guard.

They are counted in the traced programs, on scalars. A branch counts as its cheaper side, which is
the common path, and the body of an inner loop counts once.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params
from jax.interpreters import partial_eval as pe

from relaxad import Conserved
from relaxad._inputs.arguments import Arguments
from relaxad._inputs.prepare import prepare
from relaxad._native.rules import RULES, shapes
from relaxad._stepping.plan import Problem
from relaxad._sweeps.audit import Audit
from relaxad._sweeps.forward import forward_sweep
from relaxad._sweeps.sources import Sources
from relaxad._sweeps.tangent import tangent_sweep
from relaxad._xla.tuning import untuned

from .measure import table

Y0, DT = jnp.array([0.1, 0.2, 0.3, 0.1]), 0.1
FREE = {"stop_gradient", "convert_element_type", "relaxad_highest_in_lanes"}


def henon_heiles(t, y, _):
    q1, q2, p1, p2 = y
    return jnp.stack([p1, p2, -q1 - 2 * q1 * q2, -q2 - q1**2 + q2**2])


def energy(y, _):
    return jnp.sum(y**2) / 2 + y[0] ** 2 * y[1] - y[1] ** 3 / 3


def by_hand(y, relaxes):
    """RK4. γ takes two Newton updates."""
    k1 = henon_heiles(0, y, None)
    k2 = henon_heiles(0, y + DT / 2 * k1, None)
    k3 = henon_heiles(0, y + DT / 2 * k2, None)
    k4 = henon_heiles(0, y + DT * k3, None)
    d, gamma, start = DT / 6 * (k1 + 2 * (k2 + k3) + k4), 1.0, energy(y, None)
    for _ in range(2 * relaxes):
        value, gradient = jax.value_and_grad(energy)(y + gamma * d, None)
        gamma -= (value - start) / (gradient @ d)
    return y + gamma * d if relaxes else y + d


def _count(jaxpr):
    def of(equation):
        name, inner = equation.primitive.name, list(map(_count, jaxprs_in_params(equation.params)))
        if inner:
            return min(inner) if name == "cond" else sum(inner)
        is_free = name in FREE or RULES[name].function.__module__ == shapes.__name__
        return 0 if is_free else max(x.aval.size for x in (*equation.invars, *equation.outvars))

    return sum(map(of, jaxpr.eqns))


def _traced(function, *arguments):
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return pe.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0]


def _ours(relaxes, pushes):
    law = Conserved(energy) if relaxes else None
    prepared = prepare(Arguments(henon_heiles, Y0, t1=1.0, dt=DT, entropy=law))

    def sweep(inputs, limits):
        problem = Problem(prepared.plan, inputs, limits)
        if pushes:
            return tangent_sweep(problem, inputs.point([]), Audit(), Sources(), keeps_values=False)
        return forward_sweep(problem, record=False)

    with untuned():
        equations = _traced(sweep, *prepared.operands()).eqns
    (body,) = (x.params["body_jaxpr"].jaxpr for x in equations if x.primitive.name == "while")
    return _count(pe.dce_jaxpr(body, [True] * len(body.outvars))[0])


def _theirs(relaxes, pushes):
    def step(y):
        return by_hand(y, relaxes)

    return _count(_traced(lambda y: jax.jvp(step, (y,), (y,)) if pushes else step(y), Y0))


def report():
    names = "plain", "plain, with its tangent", "relaxed", "relaxed, with its tangent"
    counts = [(_ours(*x), _theirs(*x)) for x in [(0, 0), (0, 1), (1, 0), (1, 1)]]
    rows = [[name, a, b, f"{a / b:.2f}"] for name, (a, b) in zip(names, counts, strict=True)]
    return table(["one RK4 step of Hénon-Heiles", "relaxad", "by hand", "ratio"], rows)
