"""Finding the relaxation parameter of one step."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._backends.constructs.control_flow import fall_back
from ..._core import roundoff
from ..._core.model import Model
from ..._core.vector import Count, Flag, Scalar, Vector, select, total
from ..._methods.stages import Stages, Step
from ..._results import Status, first_failure
from ..correction import WarmStart
from ..quadrature import is_leak
from .line import Line, Sample, is_harmless, is_kept, is_unresolved
from .partials import production
from .quick import quick_root
from .root import Root, is_within, no_root
from .safe import safe_root


@dataclass(frozen=True)
class Search:
    """How to find `γ`."""

    conserved: bool
    quadratic: bool
    """Whether the entropy is a `SquaredNorm`. Its gradient is then linear in the state."""
    order: int
    bisect: bool
    bounds: tuple[float, float]
    skip_without_root: bool

    @property
    def has_closed_form(self) -> bool:
        return self.quadratic and not self.bisect


class GammaResult(NamedTuple):
    """A step's `γ`, its status, and the warm start for the next."""

    root: Root
    missing: Flag
    """Whether the step lacks a root that it needs."""
    status: Count
    warm: WarmStart | None


def find_gamma(
    search: Search,
    model: Model,
    step: Step,
    warm: WarmStart | None,
    active: Flag,
    lands: Flag,
) -> GammaResult:
    """Find `γ` for the `active` members."""
    stages, y, d = step.stages, step.stages.y, step.d
    gradient = model.gradient(y)
    if warm is None:
        start = model.entropy(y)
        size, finite = 2 * jnp.abs(start), jnp.isfinite(start)
        root, scale = _closed_form(search, model, stages, d, size)
    else:
        start = warm.entropy
        e = jnp.zeros_like(start) if search.conserved else production(model, stages, stages.values)
        size, scale = abs(gradient).dot(abs(y)), abs(gradient).dot(abs(d))
        finite = jnp.isfinite(start + size + e)
        strictness = jnp.where(lands, roundoff.LANDING_STRICTNESS(y), jnp.ones_like(size))
        terms = jnp.abs(start) + size + scale + jnp.abs(e)
        line = jax.lax.stop_gradient(Line(model, y, d, e, start, gradient, size, strictness, terms))
        # The length of a step that lands has nothing to do with the last one's.
        warm = warm._replace(guess=jnp.where(lands, 1, warm.guess))
        root, warm = _iterate(search, line, stages, warm, active & finite)
        refused = ~root.found & ~root.needless & (not search.skip_without_root)
        finite &= refused | jnp.isfinite(warm.entropy)

    produces = jnp.zeros_like(active)
    if search.conserved:
        first = gradient if stages.offset(0) is None else model.gradient(stages.values[0])
        produces = is_leak(stages.h * first.dot(stages.slope(0)), size + jnp.abs(start), scale)

    missing = ~root.found & ~root.needless
    status = first_failure(
        (~finite, Status.nonfinite_entropy),
        (produces, Status.not_conserved),
        (missing & (not search.skip_without_root), Status.no_root),
        otherwise=Status.successful,
    )
    gamma = jax.lax.stop_gradient(jnp.where(root.found, root.gamma, 1))
    return GammaResult(root._replace(gamma=gamma), missing, status, warm)


def _iterate(
    search: Search, line: Line, stages: Stages, warm: WarmStart, active: Flag
) -> tuple[Root, WarmStart]:
    """Try the quick search, and then the safe one."""
    if search.bisect:
        root, end = _safely(search, line, stages, jnp.ones_like(line.e), active)
        return root, WarmStart.of(end)

    quick, warm, rough = quick_root(line, warm.guess, warm.excess, search.bounds, active)
    remaining = active & ~quick.found

    def the_rest() -> tuple[Root, WarmStart]:
        guess = jnp.where(rough, quick.gamma, 1)
        safe, end = _safely(search, line, stages, guess, remaining)
        safe = safe._replace(iterations=quick.iterations + safe.iterations)
        return select(remaining, (safe, WarmStart.of(end)), (quick, warm))

    return fall_back(remaining, the_rest, (quick, warm))


def _safely(
    search: Search, line: Line, stages: Stages, guess: Scalar, active: Flag
) -> tuple[Root, Scalar]:
    """Run the safe search. Returns the root, and the entropy where the step ends."""
    exact = line
    if search.conserved:
        # In a tiny step, even the production that is roundoff of `f` would move the root.
        exact = line._replace(
            e=jax.lax.stop_gradient(production(line.model, stages, stages.values))
        )
    root = safe_root(exact, guess, search.bounds, active, search.order, search.bisect)
    return _checked(search, line, root)


def _checked(search: Search, line: Line, root: Root) -> tuple[Root, Scalar]:
    """Keep the root only if the law holds where the step ends. Returns the entropy there too."""
    gamma = jnp.where(root.found, root.gamma, 1)
    end = line.model.entropy(line.y + gamma * line.d)
    # Quadrature has seen a smooth entropy, whose values may be noise.
    found = root.found & jnp.isfinite(end) & (root.ill_conditioned | is_kept(line, gamma, end))
    if search.skip_without_root:
        end = jnp.where(found, end, line.model.entropy(line.y + line.d))
    return root._replace(found=found, ill_conditioned=root.ill_conditioned & found), end


def _closed_form(
    search: Search, model: Model, stages: Stages, d: Vector, size: Scalar
) -> tuple[Root, Scalar]:
    """Solve `½ γ ⟨d, d⟩ = gain` for a `SquaredNorm`. Also returns the size of `⟨y, d⟩`'s terms."""
    curvature = model.gradient(d).dot(d) / 2
    # gain = e - ⟨y, d⟩ = h² Σ b_i a_ij ⟨F_i, F_j⟩, in which nothing cancels.
    products = [
        b * model.gradient(stages.slope(i)).times(offset)
        for i, b in enumerate(stages.method.b)
        if b and (offset := stages.offset(i)) is not None
    ]
    gain = stages.h * (stages.h * total(products))
    length = jnp.sqrt(2 * jnp.abs(curvature))
    scale = length * (jnp.sqrt(size) + length)
    q = Sample(
        curvature - gain,
        curvature,
        roundoff.EPS(d) * scale,
        scale,
        by_quadrature=jnp.zeros_like(size, bool),
    )
    unresolved = is_unresolved(q, search.order)
    gamma = gain / jnp.where(curvature == 0, 1, curvature)
    found = ~unresolved & is_within(search.bounds, gamma)
    needless = ~found & (unresolved | is_harmless(q, size))
    return no_root(size)._replace(gamma=gamma, found=found, needless=needless), scale
