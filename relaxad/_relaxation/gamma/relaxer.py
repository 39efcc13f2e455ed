"""The correction `y⁺ = y + γd`, with its tangent and its adjoint.

Symbols follow Bencomo and Chan: `rho` is the tangent of `γ` at fixed `h`, and `xi` its adjoint.

| the paper's | is computed by | as |
|---|---|---|
| γ_k, the partials of `r` | `find_gamma`, `partials` | `gamma`, `Partials` |
| Δ_k,i and Λ_k,i | `push_stages`, `pull_stages` | the `values` of their results |
| ρ_k, δ_k and ξ_k | `Relaxer.push`, `Relaxer.pull` | `rho`, `new_delta`, `xi` |
| ρ_* | `tangent_step`, as the clock's tangent | `t_dot / dt` |
| λ_k, ξ_* | `adjoint_step` | `lam`, `-dt tau` |
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ..._core.members import only_from
from ..._core.model import Model, Varied
from ..._core.vector import Flag, Scalar, Vector, add, masked, total
from ..._methods.stage_derivatives import StepCotangents, StepTangents
from ..._methods.stages import Step
from ..correction import Corrected, Correction, Pushed, Record, WarmStart
from ..leaks import Leak, tested
from .partials import Partials, divide, partials, with_implicit_derivative
from .search import Search, find_gamma


@dataclass(frozen=True)
class Relaxer(Correction):
    """Relaxation: scales each step by the `γ` that keeps the entropy law."""

    search: Search
    frozen: bool
    """Whether `γ` is held constant in derivatives."""

    @property
    def may_inflect(self) -> bool:
        return not self.search.quadratic

    @property
    def may_skip(self) -> bool:
        return self.search.skip_without_root

    def warm_start(self, model: Model, y0: Vector, projects: Flag | None) -> WarmStart | None:
        if self.search.has_closed_form:
            return None
        return WarmStart.of(jax.lax.stop_gradient(model.entropy(y0)))

    def apply(
        self,
        model: Model,
        step: Step,
        warm: WarmStart | None,
        active: Flag,
        lands: Flag,
        differentiable: bool,
    ) -> Corrected:
        root, missing, status, warm = find_gamma(self.search, model, step, warm, active, lands)
        record = Record(root.gamma, root.found, root.ill_conditioned)
        if not self.frozen:
            record = tested(self.laws, model, step, record, self.replay(model, step, record))
        if differentiable and not self.frozen:
            leak = Leak.of(self.laws, model, step, record)
            gamma = with_implicit_derivative(model, step, record, self.search.conserved, leak)
            record = record._replace(gamma=gamma)
        bend = jnp.where(root.found, root.bend, 0) if self.may_inflect else None
        y = self.replay(model, step, record)
        return Corrected(y, record, missing, root.iterations, status, bend, warm)

    def replay(self, model: Model, step: Step, record: Record) -> Vector:
        return step.stages.y + record.gamma * step.d

    def error(self, step: Step, corrected: Corrected, elapsed: Scalar) -> Vector:
        # The new state is that of the time `γh` later.
        return (corrected.record.gamma * step.stages.h - elapsed) * step.slope

    def _partials(self, model: Model, step: Step, record: Record) -> tuple[Partials | None, Flag]:
        """The partials of `r`, and whether `γh` follows its root and not `h`."""
        if self.frozen:
            return None, jnp.zeros_like(record.relaxed)
        flags = self.search.conserved, self.search.quadratic
        r, leak = partials(model, step, record, *flags), Leak.of(self.laws, model, step, record)
        if leak is not None:  # It is zero, but a higher derivative needs its tangent.
            r = r._replace(gamma=r.gamma - step.stages.h * leak.rates()[0])
        return r, record.relaxed

    def push(self, model: Model, step: Step, record: Record, dot: StepTangents) -> Pushed:
        b, h, gamma = step.stages.method.b, step.stages.h, record.gamma
        r, relaxed = self._partials(model, step, record)
        rho = jnp.zeros_like(gamma)
        if r is not None:
            # rho = ∇_y γ·δ + ∇_Y γ·Δ + ∇_p γ·ṗ, each gradient being -(∂r/∂·) / (∂r/∂γ).
            terms = [b[i] * dr.times(dot.slopes[i]) for i, dr in r.slopes.items()]
            r_dot = total([r.y.times(dot.y), (gamma * h) * add(*terms)])
            r_dot += r.push(dot.values, dot.parameters)
            if leak := Leak.of(self.laws, model, step, record):
                r_dot -= gamma * h * leak.push(dot)[0]
            rho = -divide(r_dot, r.gamma, relaxed)

        # δ⁺ = δ + γ h Σ b_i Ḟ_i + rho d.  A relaxed γh has no other tangent: γ absorbs that of h.
        stretch_dot = jnp.where(relaxed, rho * h, gamma * dot.h)
        new_delta = dot.y + (gamma * h) * dot.slope + stretch_dot * step.slope
        gamma_dot = rho - divide(gamma * dot.h, h, relaxed)
        return Pushed(new_delta, gamma_dot.astype(gamma.dtype), rho)

    def pull(
        self, model: Model, step: Step, record: Record, bar: Pushed, varied: Varied
    ) -> StepCotangents:
        h, gamma, lam = step.stages.h, record.gamma, bar.y
        r, relaxed = self._partials(model, step, record)
        along = step.slope.dot(lam)
        h_bar = jnp.where(relaxed, 0, gamma * along) - divide(gamma * bar.gamma, h, relaxed)
        weights = [gamma * h * b if b else None for b in step.stages.method.b]
        if r is None:
            slopes = [None if w is None else w * lam for w in weights]
            return StepCotangents(lam, lambda: h_bar, None, None, slopes)

        # μ ∂r/∂· = (xi - xi_star) ∇γ, where xi = d·λ and xi_star = -bar.rho
        xi = h * along
        mu = -divide(xi + bar.rho + bar.gamma, r.gamma, relaxed)
        # -μ γ h b_i ∇²η(Y_i) F_i, and μ ∂r/∂p. An entropy may lack a Hessian at rest.
        curved, p_bar = r.pull(mu, varied)
        curved = None if self.search.conserved else masked(relaxed, curved)
        p_bar = only_from(relaxed, p_bar, model.spans)
        # F̄_i = γ h b_i (λ + μ (∇η(y⁺) - ∇η(Y_i)))
        slopes = [
            None if w is None else w * (lam + mu * r.slopes[i]) for i, w in enumerate(weights)
        ]
        found = StepCotangents(lam + mu * r.y, lambda: h_bar, p_bar, curved, slopes)
        leak = Leak.of(self.laws, model, step, record)
        return found if leak is None else leak.pull(-(mu * gamma * h)[None], varied, found)
