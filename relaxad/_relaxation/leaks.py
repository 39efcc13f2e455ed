"""`Conserved` laws that a differentiated parameter would break, such as a damping of zero.

Such a law's production is zero, but its derivative is not. Each step of a derivative tests the law
at nearby parameters, and only one that fails pays for that derivative. Refusing would be wrong:
the caller may move a matrix only along directions that keep it skew.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backends.constructs.control_flow import branch
from .._core.members import only_from
from .._core.model import Model, Time, Varied
from .._core.vector import Scalar, Vector, add, masked, sum_of, zeros_like
from .._methods.stage_derivatives import StepCotangents, StepTangents
from .._methods.stages import Step
from .correction import Leaks, Record
from .projection.laws import Law, LawFlags, PerLaw, gradients_at, production_rates
from .quadrature import is_leak


def may_leak(laws: Sequence[Law], model: Model) -> bool:
    """Whether a derivative must test `Conserved` laws at nearby parameters."""
    return bool(model.nearby) and any(law.conserved for law in laws)


def leaks_at(model: Model, t: Time, y: Vector, h: Scalar, known: Sequence[Vector] = ()) -> Leaks:
    """Which laws `f` changes here at the `nearby` parameters.

    `known` are the parts of `f` at the true parameters, if they have been computed.
    """
    nearby = model.nearby or {}
    model, t, y, h, known = jax.lax.stop_gradient((model.at(nearby), t, y, h, known))
    slopes = (
        known[i] if known and nearby.keys().isdisjoint(part.reads) else model.slope(i, t, y)
        for i, part in enumerate(model.functions.parts)
    )
    gradients, move = gradients_at(model, y), h * add(*slopes)
    produced, sizes = gradients.dot(move), abs(gradients)
    found = is_leak(produced, sizes.dot(abs(y)), sizes.dot(abs(move))) | jnp.isnan(produced)
    return jnp.moveaxis(found, 0, -1)


def leaks_at_end(model: Model, step: Step, end: int, y: Vector) -> Leaks:
    """`leaks_at` a step's start (0) or end (1).

    A constraint may be conserved only where it holds.
    """
    stages = step.stages
    nearest = stages.method.stage_nearest(end, among=stages.method.step_stages)
    known = [part[0] for part in stages.parts] if not end and stages.offset(0) is None else []
    return leaks_at(model, stages.times[nearest], y, stages.h, known)


def with_leaks(laws: Sequence[Law], record: Record, found: Leaks) -> Record:
    declared = np.array([law.conserved for law in laws for _ in range(law.size)])
    return record._replace(leaks=masked(record.relaxed, found & declared))


def tested(laws: Sequence[Law], model: Model, step: Step, record: Record, end: Vector) -> Record:
    """The record with its `leaks`, if a derivative needs them."""
    if not may_leak(laws, model):
        return record
    found = leaks_at_end(model, step, 0, step.stages.y) | leaks_at_end(model, step, 1, end)
    return with_leaks(laws, record, found)


class Leak(NamedTuple):
    """The production `e / h` of the laws that a step has flagged. It is zero for the others."""

    laws: tuple[Law, ...]
    """The laws with their declarations reversed, so that only the `Conserved` ones are computed."""
    model: Model
    step: Step
    flags: LawFlags

    @classmethod
    def of(cls, laws: Sequence[Law], model: Model, step: Step, record: Record) -> "Leak | None":
        if record.leaks is None:
            return None
        reversed_laws = tuple(law._replace(conserved=not law.conserved) for law in laws)
        return cls(reversed_laws, model, step, jnp.moveaxis(record.leaks, -1, 0))

    def _rates(self, values: list[Vector], slopes: list[Vector], varied: Varied) -> PerLaw:
        model, stages = self.model.at(varied), self.step.stages
        rates = production_rates(self.laws, model, stages.method.b, values, slopes, stages.h)
        return jnp.where(self.flags, rates, 0)

    @property
    def _zeros(self) -> PerLaw:
        return jnp.zeros_like(self.flags, self.step.d.dtype)

    def rates(self) -> PerLaw:
        return branch(self.flags, lambda: self._rates(*self.step.places, {}), self._zeros)

    def push(self, dot: StepTangents) -> PerLaw:
        point = *self.step.places, self.model.varied(dot.parameters)
        change = dot.values, dot.slopes, dot.parameters
        return branch(self.flags, lambda: jax.jvp(self._rates, point, change)[1], self._zeros)

    def pull(self, bar: PerLaw, varied: Varied, so_far: StepCotangents) -> StepCotangents:
        """The transpose of `push`, added to the cotangents `so_far`."""
        places, leaks = self.step.places, self.flags.any(axis=0)
        so_far = so_far.filled(len(places[0]), zeros_like(self.step.d), varied)
        sums = so_far.values, so_far.slopes, so_far.parameters

        def with_leak() -> tuple:
            *own, p_bar = jax.vjp(self._rates, *places, varied)[1](bar)
            return sum_of(sums, (*masked(leaks, own), only_from(leaks, p_bar, self.model.spans)))

        values, slopes, p_bar = branch(leaks, with_leak, sums)
        return so_far._replace(values=values, slopes=slopes, parameters=p_bar)
