"""The correction `y⁺ = z + S Σ β_k ∇η_k(z)`, with its tangent and its adjoint."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ..._backends.constructs.control_flow import branch
from ..._backends.constructs.values import shared
from ..._core.members import only_from
from ..._core.model import Model, Varied
from ..._core.vector import Flag, Scalar, Vector, add, combine, masked, select, sum_of, zeros_like
from ..._methods.stage_derivatives import StepCotangents, StepTangents
from ..._methods.stages import Step
from ..._results import Status, first_failure
from ..correction import Corrected, Correction, Pushed, Record, WarmStart
from ..leaks import Leak, tested
from .laws import (
    PerLaw,
    combination,
    gradients_at,
    production,
    production_rates,
    sum_over_laws,
)
from .partials import Linearized, implied_move, parameter_change
from .search import Multipliers, find_projection


@dataclass(frozen=True)
class Projector(Correction):
    """Projection: moves each step's end across the laws' level sets until all are kept."""

    skip_if_not_met: bool

    @property
    def extra_width(self) -> int:
        return len(Multipliers._fields) * sum(law.size for law in self.laws)

    @property
    def has_several_laws(self) -> bool:
        return [law.is_scalar for law in self.laws] != [True]

    @property
    def may_skip(self) -> bool:
        return self.skip_if_not_met

    def apply(
        self,
        model: Model,
        step: Step,
        warm: WarmStart | None,
        active: Flag,
        lands: Flag,
        differentiable: bool,
    ) -> Corrected:
        found, finite, leaks = find_projection(self.laws, model, step, active)
        move, multipliers = found.move, found.multipliers
        relaxed = (multipliers.weights > 0).any(axis=0)
        record = Record(jnp.ones_like(step.stages.h), relaxed, found.careful, _packed(multipliers))
        record = tested(self.laws, model, step, record, _known_end(step, record, move))
        if differentiable:
            gain = production(self.laws, model, step, None)
            if leak := Leak.of(self.laws, model, step, record):
                gain += step.stages.h * leak.rates()
            move, multipliers = implied_move(model, step, move, multipliers, gain)
            record = record._replace(extra=_packed(multipliers))
        status = first_failure(
            (~finite, Status.nonfinite_entropy),
            (leaks, Status.not_conserved),
            (~(found.kept | found.close | self.skip_if_not_met), Status.laws_not_met),
            otherwise=Status.successful,
        )
        y = step.stages.y + move
        return Corrected(y, record, ~found.kept, found.iterations, shared(status))

    def replay(self, model: Model, step: Step, record: Record) -> Vector:
        """The new state from the taped multipliers. It lacks what the careful path has added."""
        at = Linearized.of(model, step, _unpacked(record), gradients_at(model, step.end))

        def search_again() -> Vector:
            again = find_projection(self.laws, model, step, record.ill_conditioned)[0].move
            return masked(record.ill_conditioned, again - jax.lax.stop_gradient(at.move))

        rest = branch(record.ill_conditioned, search_again, zeros_like(at.move))
        return step.stages.y + (at.move + rest)

    def by_entry(self, projected: Flag | None) -> bool:
        return True

    def tested_end(self, model: Model, step: Step, record: Record) -> Vector:
        at = Linearized.of(model, step, _unpacked(record), gradients_at(model, step.end))
        return _known_end(step, record, at.move)

    def error(self, step: Step, corrected: Corrected, elapsed: Scalar) -> Vector:
        # One iteration means that there was only roundoff to correct.
        return masked(corrected.iterations > 1, corrected.y - step.end)

    def _rates(
        self, model: Model, step: Step, values: Sequence[Vector], slopes: Sequence[Vector]
    ) -> PerLaw:
        stages = step.stages
        return production_rates(self.laws, model, stages.method.b, values, slopes, stages.h)

    def push(self, model: Model, step: Step, record: Record, dot: StepTangents) -> Pushed:
        stages, h, varied = step.stages, step.stages.h, model.varied(dot.parameters)
        multipliers = _unpacked(record)
        z_dot = shared(dot.y + h * dot.slope + dot.h * step.slope)
        gradients, gradients_dot = jax.jvp(
            lambda z, p: gradients_at(model.at(p), z), (step.end, varied), (z_dot, dot.parameters)
        )
        at = Linearized.of(model, step, multipliers, gradients)

        # At fixed β, y⁺ moves by u = ż + Ṡ Σ β_k ∇η_k + S Σ β_k (∇η_k)˙,
        # where Ṡ = 2 Σ (F_i - d/h) (Ḟ_i - Σ b_j Ḟ_j).
        normal, pairs = at.times_beta(gradients), zip(at.spread.deviations, dot.slopes, strict=True)
        stretch = 2 * add(*(x.times(normal).times(slope - dot.slope) for x, slope in pairs))
        turn = at.spread.times(at.times_beta(gradients_dot))
        # A law may lack a Hessian at rest.
        u = shared(z_dot + masked(record.relaxed, stretch + turn))

        # ṙ = ∇η(y⁺)·u - ∇η(y)·δ + (∂r/∂p) ṗ - ė
        r_dot = at.new_gradients.dot(u) - gradients_at(model, stages.y).dot(dot.y)
        r_dot += parameter_change(model, at, varied).push(dot.parameters)
        if not self.conserves:
            rates, rates_dot = jax.jvp(
                lambda values, slopes, p: self._rates(model.at(p), step, values, slopes),
                (*step.places, varied),
                (dot.values, dot.slopes, dot.parameters),
            )
            r_dot -= h * rates_dot + dot.h.astype(h.dtype) * rates
        if leak := Leak.of(self.laws, model, step, record):
            r_dot -= h * leak.push(dot) + dot.h.astype(h.dtype) * leak.rates()
        beta_dot = shared(-at.solve(at.weighted(r_dot)))
        zero = jnp.zeros_like(record.gamma)
        return Pushed(u + combination(beta_dot, at.directions), zero, zero)

    def pull(
        self, model: Model, step: Step, record: Record, bar: Pushed, varied: Varied
    ) -> StepCotangents:
        stages, h, b = step.stages, step.stages.h, step.stages.method.b
        multipliers = _unpacked(record)
        gradients, pull_gradients = jax.vjp(
            lambda z, p: gradients_at(model.at(p), z), step.end, varied
        )
        at = Linearized.of(model, step, multipliers, gradients)

        # μ = -M⁻ᵀ Wᵀλ,  ū = λ + Σ μ_k ∇η_k(y⁺)
        mu = shared(-at.weighted(at.solve(at.directions.dot(bar.y), transpose=True)))
        u_bar = shared(bar.y + combination(mu, at.new_gradients))
        # z̄ = ū + Σ β_k ∇²η_k(z) S ū.  A law may lack a Hessian at rest.
        turn_bar = at.spread.times(u_bar).map(lambda x: x[None])
        curved, p_bar = pull_gradients(
            shared(multipliers.weights * (multipliers.values * turn_bar))
        )
        z_bar = shared(u_bar + masked(record.relaxed, curved))
        p_bar = sum_of(p_bar, parameter_change(model, at, varied).pull(mu))

        # F̄_i = h b_i z̄ + 2 S̄ (F_i - d/h - b_i Σ_j (F_j - d/h)),  with S̄ = ū Σ β_k ∇η_k
        normal = 2 * at.times_beta(gradients)
        own = [x.times(normal).times(u_bar) for x in at.spread.deviations]
        common = shared(h * z_bar - add(*own))
        slopes = [add(x, combine([weight], [common])) for x, weight in zip(own, b, strict=False)]
        values, produced = None, jnp.zeros_like(h)
        if not self.conserves:
            rates, pull_rates = jax.vjp(
                lambda values, slopes, p: self._rates(model.at(p), step, values, slopes),
                *step.places,
                varied,
            )
            values, from_rates, rates_p_bar = pull_rates(-h * mu)
            values, slopes = masked(record.relaxed, values), sum_of(slopes, from_rates)
            produced, p_bar = sum_over_laws(mu * rates), sum_of(p_bar, rates_p_bar)
        y_bar = z_bar - combination(mu, gradients_at(model, stages.y))
        p_bar = only_from(record.relaxed, p_bar, model.spans)
        leak = Leak.of(self.laws, model, step, record)

        def h_bar() -> Scalar:
            leaked = 0 if leak is None else sum_over_laws(mu * leak.rates())
            return step.slope.dot(z_bar) - produced - leaked

        found = StepCotangents(y_bar, h_bar, p_bar, values, slopes)
        return found if leak is None else leak.pull(-h * mu, varied, found)


def _known_end(step: Step, record: Record, move: Vector) -> Vector:
    """The end of a step on the tape, or its start if it took the careful path."""
    return select(record.ill_conditioned, step.stages.y, step.stages.y + move)


def _packed(multipliers: Multipliers) -> PerLaw:
    rows = jnp.concatenate([part.astype(multipliers.values.dtype) for part in multipliers])
    return jnp.moveaxis(rows, 0, -1)


def _unpacked(record: Record) -> Multipliers:
    assert record.extra is not None
    values, weights, flags = jnp.split(jnp.moveaxis(record.extra, -1, 0), len(Multipliers._fields))
    return Multipliers(values, weights, flags > 0)
