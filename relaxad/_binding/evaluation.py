"""Interpolation as a primitive, so that its times share one fit, and its derivative is audited."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._between.interpolation import interpolate
from .._between.nodes import Nodes
from .._core.members import repeated
from .._core.vector import Flag, Scalar, Vector, add
from .._stepping.march import Counters
from .._stepping.plan import Inputs, Limits, Outputs
from .._sweeps.tape import fits
from .backends import Load
from .ensembles import EACH, in_inputs
from .primitive import (
    Batched,
    NewAxis,
    Operation,
    is_batched,
    is_perturbed,
    unbatched,
    values_of,
    zero_tangents,
)
from .rules import Arguments, Derivative, Solve, direction_of
from .transformed import Transformed


class Solved(NamedTuple):
    """A solve that has saved its steps."""

    inputs: Inputs
    limits: Limits
    outputs: Outputs
    counters: Counters

    @property
    def nodes(self) -> Nodes:
        return Nodes.of(self.outputs, self.counters.saved, self.counters.events)


class Evaluated(NamedTuple):
    """Arrays have an axis for the times, after the members'."""

    y: Vector
    inside: Flag
    sound: Flag


Operands = tuple[Inputs, Limits, Outputs, Counters, Scalar]
Results = tuple[Evaluated, Counters, Scalar]


@dataclasses.dataclass(frozen=True)
class Interpolate(Operation):
    """From a `Solved` and times to the states there, the solve's counters and its final time."""

    precision: np.dtype
    """That in which the times are compared with the interval."""

    def run(self, operands: Operands) -> Results:
        solved, t = Solved(*operands[:4]), operands[4]
        queries, inside = solved.nodes.place(t, self.precision)
        y, sound = interpolate(self.plan, solved.inputs, solved.nodes, queries)
        return Evaluated(y, inside, sound), solved.counters, solved.outputs.t

    def load(self, operands: Operands) -> Load:
        places = (in_inputs(operands[0]), EACH, EACH, EACH, EACH), EACH
        return Load(operands[4].shape[-1], members=places)

    def blank(self, operands: Operands) -> Results:
        inputs, _, outputs, counters, t = operands
        y, never = repeated(inputs.y0, t.shape[-1], inputs.model.depth), jnp.zeros_like(t, bool)
        return Evaluated(y, never, never), counters, outputs.t

    def jvp(self, operands: Operands, tangents: Any) -> tuple[Results, Any]:
        solved, t, terms = Solved(*operands[:4]), operands[4], []
        if is_perturbed(tangents[:4]):
            # A `custom_vjp` needs to know the mode, which only a `Derivative` does.
            whole = self.plan.audits or solved.inputs.model.functions.has_custom_vjp
            solved, term = (self._with_sweep if whole else self._from_nodes)(
                solved, t, Solved(*tangents[:4])
            )
            terms.append(term)
        if is_perturbed(tangents[4]):
            faster = dataclasses.replace(self, plan=self.plan.once_more_in_time())
            terms.append(tangents[4] * faster((*solved, t))[0].y)
        results = self((*solved, t))
        evaluated, *rest = zero_tangents(results)
        return results, (evaluated._replace(y=add(*terms)), *rest)

    def _from_nodes(self, solved: Solved, t: Scalar, dot: Solved) -> tuple[Solved, Vector]:
        operands: Any = (*solved, t)
        inputs, limits, _, counters, still = zero_tangents(operands)
        tangents = inputs._replace(model=dot.inputs.model), limits, dot.outputs, counters, still
        states = Transformed(self.plan, lambda run: lambda x: run(x)[0].y, self, Load(t.size))
        return solved, states.tangent((solved.inputs, operands), tangents)

    def _with_sweep(self, solved: Solved, t: Scalar, dot: Solved) -> tuple[Solved, Vector]:
        """It solves again for a tape. The first solve is then dropped, if nothing else reads it."""
        plan, (inputs, limits, _, _) = dataclasses.replace(self.plan, time_order=0), solved
        outputs, counters, tape = Solve(plan, fits(plan, inputs))((inputs, limits))
        solved = Solved(inputs, limits, outputs, counters)
        with plan.settings():
            limits = limits._replace(queries=solved.nodes.place(t, self.precision)[0])
        tape = tape and tape._replace(outputs=outputs)
        found = Derivative(self.plan)(
            Arguments(inputs, limits, tape, (direction_of(dot.inputs),), None)
        )
        return solved, found.saved.y

    def batch(self, operands: Any, axis: NewAxis) -> Any:
        if is_batched(operands[:4]):
            results = self((axis.as_members(operands[0]), *axis.all_at(0, operands[1:])))
            return jax.tree.map(lambda x: Batched(x, 0), results)
        depth = operands[0].model.depth
        evaluated, *rest = self((*values_of(operands[:4]), axis.folded(depth, operands[4])))
        length = axis.at(depth, operands[4]).shape[-1]
        return axis.unfolded(depth, length, evaluated), *unbatched(rest)
