"""The relaxation parameter of one step."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._fusion import computed_once, total
from .._implicit_function import implicit_function
from .._methods.stages import Stages
from .._model import Model
from .._results import Status, first_failure
from .._vector import Count, Flag, Scalar, Vector, select
from .line import Line, Sample, is_harmless, is_unresolved
from .partials import divide, production
from .root_finders import Root, no_root, quick_newton, safe_root


@dataclass(frozen=True)
class Relaxer:
    """How to find `γ`."""

    conserved: bool
    quadratic: bool
    """Is the entropy a `SquaredNorm`? Its gradient is then linear in the state."""
    order: int
    bisect: bool
    bounds: tuple[float, float]
    skip_without_root: bool


class Relaxation(NamedTuple):
    gamma: Scalar
    relaxed: Flag
    """Does `γ` solve `r(γ) = 0`? If not, it is the constant one."""
    delicate: Flag
    skipped: Flag
    """Was a root needed and missing, and the step allowed to go on without?"""
    iterations: Count
    status: Count


def unrelaxed(like: Scalar) -> Relaxation:
    gamma, never, *_, zero = no_root(like)
    return Relaxation(gamma, never, never, never, zero, zero)


def relax(
    relaxer: Relaxer, model: Model, stages: Stages, d: Vector, active: Flag, lands: Flag
) -> Relaxation:
    """Find `γ` for the `active` members. `lands` marks a last or side step."""
    y, eps = stages.y, stages.y.eps
    start, gradient = model.entropy_and_gradient(y)
    if relaxer.quadratic and not relaxer.bisect:
        size, finite = 2 * jnp.abs(start), jnp.isfinite(start)
        root, scale = _closed_form(relaxer, model, stages, d, size)
    else:
        e = jnp.zeros_like(start) if relaxer.conserved else production(model, stages, stages.values)
        size, scale = abs(gradient).dot(abs(y)), abs(gradient).dot(abs(d))
        finite = jnp.isfinite(start + size + e)
        # Noise in γ reaches the derivatives times h, but that in the target time undiminished.
        strictness = jnp.where(lands, eps ** (-1 / 6), jnp.ones_like(size))
        line = jax.lax.stop_gradient(Line(model, y, d, e, start, gradient, size, strictness))
        root = _iterate(relaxer, line, stages, active & finite)

    produces = jnp.zeros_like(active)
    if relaxer.conserved:
        first = gradient if stages.offset(0) is None else model.gradient(stages.values[0])
        roundoff = 64 * eps * (size + jnp.abs(start)) + eps ** (2 / 3) * scale
        tiny = float(jnp.finfo(y.dtype).tiny) / eps
        produces = jnp.abs(stages.h * first.dot(stages.slope(0))) > roundoff + tiny

    missing = ~root.found & ~root.needless
    status = first_failure(
        (~finite, Status.nonfinite_entropy),
        (produces, Status.not_conserved),
        (missing & (not relaxer.skip_without_root), Status.no_root),
        otherwise=Status.successful,
    )
    gamma = jax.lax.stop_gradient(jnp.where(root.found, root.gamma, 1))
    gamma, status = computed_once((gamma, status))
    return Relaxation(gamma, root.found, root.delicate, missing, root.iterations, status)


def _iterate(relaxer: Relaxer, line: Line, stages: Stages, active: Flag) -> Root:
    quick = no_root(line.e) if relaxer.bisect else quick_newton(line, relaxer.bounds, active)
    remaining = active & ~quick.found
    if relaxer.conserved:
        # In a tiny step, even the production that is roundoff of `f` would move the root.
        e = jax.lax.cond(
            remaining.any(),
            lambda: jax.lax.stop_gradient(production(line.model, stages, stages.values)),
            lambda: line.e,
        )
        line = line._replace(e=e)
    safe = safe_root(line, relaxer.bounds, remaining, relaxer.order, relaxer.bisect)
    iterations = quick.iterations + safe.iterations
    return select(quick.found, quick, safe)._replace(iterations=iterations)


def _closed_form(
    relaxer: Relaxer, model: Model, stages: Stages, d: Vector, size: Scalar
) -> tuple[Root, Scalar]:
    """`q(γ) = ½ γ ⟨d, d⟩ - gain`. Also returns the size of the terms of `⟨y, d⟩`."""
    eps, curvature = d.eps, model.gradient(d).dot(d) / 2
    # gain = e - ⟨y, d⟩ = h² Σ b_i a_ij ⟨F_i, F_j⟩, in which nothing cancels.
    products = [
        b * model.gradient(stages.slope(i)).map(jnp.multiply, offset)
        for i, b in enumerate(stages.schedule.b)
        if b and (offset := stages.offset(i)) is not None
    ]
    gain = stages.h * (stages.h * total(products))
    length = jnp.sqrt(2 * jnp.abs(curvature))
    scale = length * (jnp.sqrt(size) + length)
    q = Sample(
        curvature - gain, curvature, eps * scale, scale, by_quadrature=jnp.zeros_like(size, bool)
    )
    unresolved = is_unresolved(q, relaxer.order, eps)
    gamma = gain / jnp.where(curvature == 0, 1, curvature)
    found = ~unresolved & (relaxer.bounds[0] <= gamma) & (gamma <= relaxer.bounds[1])
    needless = ~found & (unresolved | is_harmless(q, size, eps))
    return no_root(size)._replace(gamma=gamma, found=found, needless=needless), scale


def with_implicit_derivative(
    relaxer: Relaxer, model: Model, stages: Stages, d: Vector, relaxation: Relaxation
) -> Scalar:
    """Give `γ` the derivative that `r(γ) = 0` implies."""

    def residual(gamma: Scalar, given: tuple) -> Scalar:
        model, y, d, e, _ = given
        return model.entropy(y + gamma * d) - model.entropy(y) - gamma * e

    def solve(gamma: Scalar, given: tuple, rhs: Scalar) -> Scalar:
        model, y, d, e, relaxed = given
        return divide(rhs, model.gradient(y + gamma * d).dot(d) - e, relaxed)

    e = jnp.zeros_like(stages.h) if relaxer.conserved else production(model, stages, stages.values)
    given = (model, stages.y, d, e, relaxation.relaxed)
    return implicit_function(residual, solve, relaxation.gamma, given)
