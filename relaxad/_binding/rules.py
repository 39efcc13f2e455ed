"""The custom JVP, VJP and `vmap` rules: the one place that binds the sweeps to JAX.

The JVP of `Solve` is a `Derivative` that runs the tangent sweep, and its transpose is a
`Derivative` that runs the adjoint sweep. Their own JVPs and transposes are `Derivative`s again.
"""

import dataclasses
import functools
import math
import operator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.interpreters import ad

from .._core.raising import check_derivative
from .._core.vector import Flag, sum_of
from .._derivative_control import grid as grids
from .._derivative_control.refinement import Programs, to_tolerance, with_refinement_limits
from .._native.destination import Destination
from .._stepping.operands import Direction, Inputs, Limits, Outputs, Wanted
from .._stepping.plan import Plan, Problem
from .._sweeps import tape as taping
from .._sweeps.audit import Audit
from .._sweeps.forward import Solved, blank_results, forward_sweep
from .._sweeps.orders import Request, differentiate_each
from . import loads
from .audited_pass import AuditedPass
from .backends import Load, needs_host
from .ensembles import EACH, IN_TAPE, in_limits, spread
from .primal import primal_from
from .primitive import (
    Batched,
    NewAxis,
    Operation,
    instantiated,
    is_batched,
    is_perturbed,
    is_zero,
    values_of,
    zero_tangents,
)


@dataclasses.dataclass(frozen=True)
class Solve(Operation):
    """From `(inputs, limits)` to `(outputs, counters, tape)`."""

    record: bool = False

    def run(self, operands: tuple[Inputs, Limits]) -> Solved:
        return forward_sweep(Problem(self.plan, *operands), self.record)

    def compute(self, operands: tuple[Inputs, Limits], where: Destination) -> Solved:
        if not (self.record and self.plan.control.controls_derivatives):
            return super().compute(operands, where)
        (inputs, limits), programs = operands, _programs(self.plan, operands[0], where)
        return programs.solve(
            self.plan, inputs, with_refinement_limits(self.plan, limits, programs)
        )

    def load(self, operands: tuple[Inputs, Limits]) -> Load:
        return loads.of_solve(*operands, self.record)

    def blank(self, operands: tuple[Inputs, Limits]) -> Solved:
        return blank_results(Problem(self.plan, *operands), self.record)

    def jvp(self, operands: tuple[Inputs, Limits], tangents: Any) -> tuple[Solved, Solved]:
        # Whether a transpose follows is not known yet. If none does, this sweep is pruned.
        record = self.record or taping.fits(self.plan, operands[0])
        outputs, counters, tape = Solve(self.plan, record)(operands)
        arguments = Arguments(*operands, tape, (direction_of(tangents[0]),), None)
        wanted = Wanted(times=_moves_times(tangents[0]))
        if not needs_host(self.plan, operands[0]):  # Effects would keep the forward sweep alive.
            tangent, again = SolvingDerivative(self.plan, wanted)(arguments)
            outputs, counters = primal_from((outputs, counters), again)
        else:
            tangent = Derivative(self.plan, wanted)(arguments)
        rest = counters, tape if self.record else None
        return (outputs, *rest), (tangent, *zero_tangents(rest))

    def batch(self, operands: tuple[Inputs, Limits], axis: NewAxis) -> Any:
        inputs = axis.as_members(operands[0])
        outputs, counters, tape = self((inputs, axis.placed(in_limits(operands[1]), operands[1])))
        if tape is not None:
            tape = jax.tree.map(lambda x, at: Batched(x, at.axis), tape, spread(IN_TAPE, tape))
        return *jax.tree.map(lambda x: Batched(x, 0), (outputs, counters)), tape


class Arguments(NamedTuple):
    inputs: Inputs
    limits: Limits
    tape: taping.Tape | None
    """A cache: a function of `inputs`, and so never differentiated itself."""
    directions: tuple[Direction, ...]
    cotangent: Outputs | None


@dataclasses.dataclass(frozen=True)
class Derivative(Operation):
    """The derivative of `Solve` along all `directions`, as tangents of the outputs.

    Given a `cotangent`, it takes one more derivative, and returns cotangents of the inputs.
    """

    wanted: Wanted = dataclasses.field(default_factory=Wanted)
    fan: tuple[int, ...] = ()
    """Leading axes that only directions and cotangents have, as in `jacfwd` and `jacrev`."""

    solves: ClassVar[bool] = False

    def _request(self, operands: Arguments) -> Request:
        return Request(self.plan, self.wanted, self.solves, *operands)

    def run(self, operands: Arguments) -> Any:
        found = differentiate_each(self._request(operands), len(self.fan), Audit())
        return found.derivative, found.solution

    def compute(self, operands: Arguments, where: Destination) -> Any:
        if not self.plan.control.controls_derivatives:
            result, solution = super().compute(operands, where)
            return self._checked(operands, result, solution, None)
        size, depth = math.prod(self.fan), len(self.fan)
        linear = jax.tree.map(lambda x: x.reshape(size, *x.shape[depth:]), operands[3:])
        tape = operands.tape if operands.cotangent is not None and not operands.directions else None
        request = self._request(Arguments(*operands[:2], tape, *linear))
        programs = _programs(self.plan, operands.inputs, where)
        result, solution, *audit = to_tolerance(request, programs)
        result = jax.tree.map(lambda x: x.reshape((*self.fan, *x.shape[1:])), result)
        return self._checked(Arguments(*operands[:3], *linear), result, solution, tuple(audit))

    def _checked(self, operands: Arguments, result: Any, solution: Any, audit: Any) -> Any:
        plan = self.plan

        def should_be_finite() -> Flag:
            """Some optimizers send a NaN through and discard what comes back."""
            varied = operands.inputs.model.varied(self.wanted.parameters)
            return _is_finite((operands.directions, operands.cotangent, varied))

        if plan.throw:
            causes = [_NO_SOLVE] * plan.schedule.implicit + [_NO_ROOT] * bool(plan.events.triggers)
            message = " ".join([_NO_JACOBIAN, *causes])
            result = check_derivative(
                result, self._is_lost(result), should_be_finite, message, audit
            )
        return (result, solution) if self.solves else result

    def _is_lost(self, result: Outputs | Direction) -> Flag:
        if isinstance(result, Outputs):
            # Only `save_fn` can spoil a save and not the state. The last entry is a spare.
            saved = result.saved if self.plan.saving.has_function else None
            kept = jax.tree.map(lambda x: jax.lax.slice_in_dim(x, 0, -1, axis=result.t.ndim), saved)
            return ~_is_finite(result.y) | _has_nan(kept)
        # The caller may not use all of these, and one that it drops may well be infinite.
        _, dt, y0, times = self.wanted
        own = [result.y0] * y0 + [result.dt] * dt + [result.t0, result.targets] * times
        return ~_is_finite(result.parameters) | _has_nan(own)

    def load(self, operands: Arguments) -> Load:
        load, given, result = loads.of_derivative(self._request(operands), self.fan)
        return load._replace(members=(Arguments(*given), (result, EACH)))

    def blank(self, operands: Arguments) -> Any:
        result, solution = loads.blank_derivative(self._request(operands), self.fan)
        return (result, solution) if self.solves else result

    def jvp(self, operands: Arguments, tangents: Arguments) -> tuple[Any, Any]:
        directions, terms = operands.directions, []
        if is_perturbed(tangents.inputs):
            more = (*directions, loads.fanned(direction_of(tangents.inputs), self.fan))
            wanted = self.wanted._replace(times=self.wanted.times or _moves_times(tangents.inputs))
            higher = dataclasses.replace(self, wanted=wanted)
            terms.append(higher(operands._replace(directions=more)))
        for i, tangent in enumerate(tangents.directions):
            if is_perturbed(tangent):
                changed = (*directions[:i], instantiated(tangent), *directions[i + 1 :])
                terms.append(self(operands._replace(directions=changed)))
        if is_perturbed(tangents.cotangent):
            terms.append(self(operands._replace(cotangent=instantiated(tangents.cotangent))))
        result = self(operands)
        if not terms:
            return result, zero_tangents(result)
        return result, sum_of(*terms)

    def transpose(self, operands: Arguments, cotangents: Any) -> Arguments:
        directions, given = operands.directions, operands.cotangent
        if isinstance(cotangents, Outputs) and not is_perturbed(cotangents.nodes):
            cotangents = cotangents._replace(nodes=None)
        cotangents = instantiated(cotangents)
        if given is not None and _is_unknown(given):
            tangent = Derivative(self.plan, Wanted(times=self.wanted.times), self.fan)
            found = tangent(operands._replace(directions=(*directions, cotangents), cotangent=None))
            return operands._replace(cotangent=found._replace(nodes=given.nodes and found.nodes))
        (i,) = (i for i, direction in enumerate(directions) if _is_unknown(direction))
        others = (*directions[:i], *directions[i + 1 :])
        others, weight = (others, cotangents) if given is None else ((*others, cotangents), given)
        y0, _, dt, _, parameters = directions[i]
        wanted = Wanted(tuple(parameters), _is_unknown(dt), _is_unknown(y0), self.wanted.times)
        adjoint = Derivative(self.plan, wanted, self.fan)
        found = adjoint(operands._replace(directions=others, cotangent=weight))
        return operands._replace(directions=(*directions[:i], found, *directions[i + 1 :]))

    def batch(self, operands: Arguments, axis: NewAxis) -> Any:
        problem, linear = operands[:3], operands[3:]
        if not is_batched(problem):
            problem = values_of(problem)
            wider = dataclasses.replace(self, fan=(axis.size, *self.fan))
            return self._batched(wider(Arguments(*problem, *axis.all_at(0, linear))), 0, None)

        # A parameter differs between members if its tangent does, or its cotangent will.
        differing = set(self.wanted.parameters).union(
            *({i for i, x in d.parameters.items() if is_batched(x)} for d in operands.directions)
        )
        inputs, position = axis.as_members(operands.inputs, differing), len(self.fan)

        def batched(direction: Any) -> Direction:
            parameters = {
                i: axis.at(position, x) if inputs.model.spans[i][0] else x.value
                for i, x in direction.parameters.items()
            }
            rest = axis.all_at(position, direction._replace(parameters={}))
            return rest._replace(parameters=parameters)

        tape = operands.tape
        result = self(
            Arguments(
                inputs,
                axis.placed(in_limits(operands.limits), operands.limits),
                None if tape is None else axis.placed(IN_TAPE, tape),
                tuple(map(batched, operands.directions)),
                axis.all_at(position, operands.cotangent),
            )
        )
        return self._batched(result, position, 0)

    def _batched(self, result: Any, axis: int, member_axis: int | None) -> Any:
        return jax.tree.map(lambda x: Batched(x, axis), result)


@dataclasses.dataclass(frozen=True)
class SolvingDerivative(Derivative):
    """A first tangent, with the outputs and counters of a solve that keeps no tape.

    Those are for `primal_from` alone, so they need no derivative.
    """

    solves: ClassVar[bool] = True

    @property
    def _plain(self) -> Derivative:
        return Derivative(self.plan, self.wanted, self.fan)

    def jvp(self, operands: Arguments, tangents: Arguments) -> tuple[Any, Any]:
        result, change = self._plain.jvp(operands, tangents)
        solution = Solve(self.plan)(operands[:2])[:2]
        return (result, solution), (change, zero_tangents(solution))

    def transpose(self, operands: Arguments, cotangents: Any) -> Arguments:
        return self._plain.transpose(operands, cotangents[0])

    def _batched(self, result: Any, axis: int, member_axis: int | None) -> Any:
        solution = jax.tree.map(lambda x: Batched(x, member_axis), result[1])
        return super()._batched(result[0], axis, member_axis), solution


def _programs(plan: Plan, inputs: Inputs, where: Destination) -> Programs:
    """The programs that an audited derivative runs, and runs again on finer steps."""

    def record(plan: Plan, *operands: Any) -> Solved:
        # An audited solve would come back here.
        control = dataclasses.replace(plan.control, controls_derivatives=False)
        return Solve(dataclasses.replace(plan, control=control), record=True)(operands)

    loop = dataclasses.replace(plan.loop, one_cpu=where.is_one_cpu)
    empty = functools.partial(grids.empty, loop, inputs.t0, grids.num_rows(plan, inputs.t0.size))
    return Programs(record, AuditedPass.of, empty)


def _moves_times(tangents: Inputs) -> bool:
    return is_perturbed((tangents.t0, tangents.targets))


_NO_JACOBIAN = (
    "relaxad.solve: a derivative is not finite. The Jacobian of `f`, or of another function, may "
    "not be finite along the solution, as that of a root, a norm or a power at zero, even in the "
    "unused branch of a `jnp.where`. Keep such an argument off zero. Or the derivative has "
    "overflowed: shorten the interval."
)
_NO_SOLVE = (
    "Or the linear solve of an implicit stage failed: take shorter steps, check any "
    "`jac_sparsity`, or pass a `preconditioner` or another `linear_solver`. Or roundoff has "
    "ruined the adjoint, as it does in a long rest at a fast equilibrium: end the solve sooner, or "
    "use float64."
)
_NO_ROOT = (
    "Or an event has no derivative: its `condition` must be continuous and cross zero at a nonzero "
    "rate, and its `action` must be differentiable there."
)


def direction_of(tangents: Inputs) -> Direction:
    """Parameters without a tangent are left out, so nothing is differentiated in them."""
    varied = [i for i, x in enumerate(tangents.model.parameters) if not is_zero(x)]
    return instantiated(tangents.point(varied))


def _is_finite(tree: Any) -> Flag:
    each = (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
    return functools.reduce(operator.and_, each, jnp.array(True))


def _has_nan(tree: Any) -> Flag:
    each = (jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree))
    return functools.reduce(operator.or_, each, jnp.array(False))


def _is_unknown(operands: Any) -> bool:
    leaves = jax.tree.leaves(operands, is_leaf=ad.is_undefined_primal)
    return any(map(ad.is_undefined_primal, leaves))
