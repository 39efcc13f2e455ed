"""Right-hand sides and inner variables of the paper's linear systems. Entry `k` is step `k`'s."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._core.members import put, take
from .._core.vector import Count, Scalar, Vector, zeros_like
from .._methods.stage_derivatives import Seeds
from .._stepping.linearized import Adjoint, Cotangents, Tangent
from .._stepping.operands import Inputs
from .._stepping.plan import Replay
from .buffers import Counts


class Internals(NamedTuple):
    """The solution of a linear system."""

    step: Vector
    """`δ_k` or `λ_k`."""
    stages: list[Vector]
    """`Δ_k` or `Λ_k`."""
    scalar: Scalar
    """`rho_k` or `xi_k`."""
    star: Scalar
    """`rho_star` or `xi_star`, as the last step sees or leaves it."""


class Sources:
    """What the derivative sweeps ask of the sources, and the answers if there are none."""

    def start(self, inputs: Inputs) -> Internals | None:
        """Buffers for the solution."""
        return None

    def of_stages(self, k: Count) -> list[Vector] | None:
        """`W_k`."""
        return None

    def push(
        self, found: Internals | None, k: Count, inputs: Inputs, dot: Tangent
    ) -> tuple[Internals | None, Tangent]:
        """Add `w_k` to a step's tangent, and record `δ_k`, `Δ_k`, `rho_k` and `rho_star`."""
        return found, dot

    def last_used(self, counts: Counts, by_cotangents: Counts) -> Counts:
        """The last entries that the adjoint sweep may not skip."""
        return by_cotangents

    def pull(self, k: Count, bar: Cotangents) -> Cotangents:
        """Add `W_k` to the cotangents of the stages. `w_k` comes as that of a saved step."""
        return bar

    def record(
        self, found: Any, k: Count, at: Replay, lam: Vector, back: Adjoint, tau: Scalar
    ) -> Internals | None:
        """Record `λ_k`, `Λ_k`, `xi_k` and `xi_star`."""
        return found


@dataclass(frozen=True)
class GivenSources(Sources):
    step: Vector
    """`w_k`."""
    stages: list[Vector]
    """`W_k`."""

    def start(self, inputs: Inputs) -> Internals:
        zeros = jnp.zeros(len(self.step.leaves[0]), inputs.y0.dtype)
        return Internals(zeros_like(self.step), zeros_like(self.stages), zeros, zeros)

    def of_stages(self, k: Count) -> list[Vector]:
        return take(self.stages, k)

    def push(
        self, found: Internals | None, k: Count, inputs: Inputs, dot: Tangent
    ) -> tuple[Internals | None, Tangent]:
        delta, rho_star = dot.result.y + take(self.step, k), dot.t / inputs.dt
        entry = Internals(delta, dot.stages.values, dot.rho, rho_star.astype(dot.rho.dtype))
        return put(found, k, entry), dot._replace(result=dot.result._replace(y=delta))

    def last_used(self, counts: Counts, by_cotangents: Counts) -> Counts:
        return counts

    def pull(self, k: Count, bar: Cotangents) -> Cotangents:
        return bar._replace(stages=Seeds(list(self.of_stages(k)), []))

    def record(
        self, found: Any, k: Count, at: Replay, lam: Vector, back: Adjoint, tau: Scalar
    ) -> Internals:
        plan, inputs, _ = at.problem
        xi, xi_star = at.step.d.dot(lam), -inputs.dt * tau * plan.timing.follows_gamma
        entry = Internals(lam, back.stages, xi, xi_star.astype(lam.dtype))
        return put(found, jnp.where(at.row.live, k, 0), entry)
