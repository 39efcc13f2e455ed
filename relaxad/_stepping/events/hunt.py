"""What one attempt hands to the next about events."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._core.occasional import Moment
from ..._core.vector import Count, Flag, Scalar
from ..plan import Inputs, Plan
from .bracket import Bracket, Sample
from .conditions import Survey
from .lookout import Lookout
from .pace import Pace


class Hunt(NamedTuple):
    lookout: Lookout
    bracket: Bracket

    @classmethod
    def start(cls, plan: Plan, inputs: Inputs, piece: Count | None, h: Scalar) -> "Hunt":
        h = jnp.minimum(abs(h), abs(inputs.targets[..., -1] - inputs.t0))
        survey = Survey.at(plan, inputs, piece, Moment(inputs.t0, inputs.y0), h)
        lookout = Lookout.start(survey, Pace.unbounded(h) if plan.adaptive else None)
        return cls(lookout, Bracket.at_once(jnp.zeros_like(lookout.own), Sample(h, survey.values)))

    @property
    def searching(self) -> Flag:
        return self.bracket.suspects.any(axis=-1)

    @property
    def first_suspect(self) -> Count:
        """Events that tie fire in the order of their list."""
        return jnp.argmax(self.bracket.suspects, axis=-1).astype(jnp.int32)
