"""The default for one law: relaxation, or projection for a member whose law has an inflection.

Near an inflection, `γ` is so sensitive that a derivative is far from the true one. Such a member
stops, and its sweep starts again (`_sweeps/forward.py`). Both corrections share the step's stages,
so a convex law costs one untaken branch in each step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from .._backends.constructs.control_flow import branch, fall_back
from .._core.model import Model, Varied
from .._core.vector import Flag, Scalar, Vector, select, sum_of, zeros_like
from .._methods.stage_derivatives import StepCotangents, StepTangents
from .._methods.stages import Step
from .._results import Status
from .correction import Corrected, Pushed, Record, WarmStart
from .gamma.relaxer import Relaxer
from .projection.projector import Projector

ACCURATE_STEP = 0.25
"""The most by which a step may miss its law, as a share of the law's curvature, and not count as
too long."""
CURVATURE_DECAY = 0.9
"""The share of the last step's curvature that still counts in the next."""


@dataclass(frozen=True)
class RelaxOrProject(Relaxer):
    """Relaxes each member, or projects it if it has met an inflection."""

    @property
    def _relaxer(self) -> Relaxer:
        return Relaxer(self.laws, self.search, self.frozen)

    @property
    def _projector(self) -> Projector:
        return Projector(self.laws, self.may_skip)

    @property
    def extra_width(self) -> int:
        return self._projector.extra_width

    @property
    def may_project(self) -> bool:
        return True

    def warm_start(self, model: Model, y0: Vector, projects: Flag | None) -> WarmStart:
        warm = self._relaxer.warm_start(model, y0, None)
        assert warm is not None
        projects = jnp.zeros_like(warm.entropy, bool) if projects is None else projects
        return warm._replace(projects=projects, curvature=jnp.zeros_like(warm.entropy))

    def by_entry(self, projected: Flag | None) -> Flag:
        assert projected is not None
        return projected

    def apply(
        self,
        model: Model,
        step: Step,
        warm: WarmStart | None,
        active: Flag,
        lands: Flag,
        differentiable: bool,
    ) -> Corrected:
        assert warm is not None and warm.projects is not None and warm.curvature is not None
        projects, recent = warm.projects, warm.curvature
        warm = warm._replace(projects=None, curvature=None)
        relaxed = self._relaxer.apply(model, step, warm, active & ~projects, lands, differentiable)
        assert relaxed.warm is not None and relaxed.bend is not None
        record = relaxed.record._replace(extra=self.blank(step.stages.h).extra)
        usual = relaxed._replace(record=record, bend=None, warm=None)
        due = active & (projects | (relaxed.status == int(Status.no_root)))

        def project() -> tuple[Corrected, Flag]:
            found = self._projector.apply(model, step, None, due, lands, differentiable)
            is_flat = (found.status == 0) & _is_flat(model, step, found.y, recent)
            return select(projects, found, usual), is_flat

        found, is_flat = fall_back(due, project, (usual, jnp.zeros_like(due)))
        curvature = jnp.maximum(CURVATURE_DECAY * recent, abs(jax.lax.stop_gradient(relaxed.bend)))
        return found._replace(
            record=found.record._replace(projected=projects),
            bend=relaxed.bend,
            warm=relaxed.warm._replace(projects=projects, curvature=curvature),
            is_flat=is_flat & ~projects,
        )

    def _apart(self, record: Record) -> tuple[Flag, Record, Record]:
        """The projected members, and for each correction a record that leaves the rest plain."""
        projected, plain = record.projected, zeros_like(record)._replace(gamma=record.gamma)
        assert projected is not None
        return projected, select(projected, plain, record), select(projected, record, plain)

    def _end(self, model: Model, step: Step, record: Record, of: Callable) -> Vector:
        projected, _, other = self._apart(record)
        y = self._relaxer.replay(model, step, record)
        return branch(projected, lambda: select(projected, of(model, step, other), y), y)

    def replay(self, model: Model, step: Step, record: Record) -> Vector:
        return self._end(model, step, record, self._projector.replay)

    def tested_end(self, model: Model, step: Step, record: Record) -> Vector:
        return self._end(model, step, record, self._projector.tested_end)

    def error(self, step: Step, corrected: Corrected, elapsed: Scalar) -> Vector:
        errors = (x.error(step, corrected, elapsed) for x in (self._projector, self._relaxer))
        return select(self.by_entry(corrected.record.projected), *errors)

    def push(self, model: Model, step: Step, record: Record, dot: StepTangents) -> Pushed:
        projected, own, other = self._apart(record)
        usual = self._relaxer.push(model, step, own, dot)

        def project() -> Pushed:
            return select(projected, self._projector.push(model, step, other, dot), usual)

        return branch(projected, project, usual)

    def pull(
        self, model: Model, step: Step, record: Record, bar: Pushed, varied: Varied
    ) -> StepCotangents:
        projected, own, other = self._apart(record)
        sizes = step.stages.method.step_stages, zeros_like(step.d), varied
        usual = self._relaxer.pull(model, step, own, bar, varied).filled(*sizes)

        def project() -> StepCotangents:
            found = self._projector.pull(model, step, other, bar, varied).filled(*sizes)
            # Members that share a parameter have been summed, but each only by its own rule.
            p_bar = sum_of(usual.parameters, found.parameters)
            pair = (x._replace(h=x.h(), parameters=None) for x in (found, usual))
            return select(projected, *pair)._replace(parameters=p_bar)

        found = branch(projected, project, usual._replace(h=usual.h()))
        return found._replace(h=lambda: found.h)


def _is_flat(model: Model, step: Step, projected: Vector, recent: Scalar) -> Flag:
    """Whether `γ` is missing because the curvature has vanished, and not for a long step.

    One that is too long misses the law by about its curvature, which is why it has no `γ`.
    """
    model, step, projected = jax.lax.stop_gradient((model, step, projected))
    gradient = model.gradient(step.end)
    terms = abs(gradient - model.gradient(step.stages.y)).dot(abs(step.d)) / 2
    return abs(gradient.dot(projected - step.end)) < ACCURATE_STEP * jnp.maximum(terms, recent)
