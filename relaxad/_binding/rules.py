"""The custom JVP, VJP and `vmap` rules: the one place that binds the sweeps to JAX.

The JVP of `Solve` is a `Derivative` that runs the tangent sweep, and its transpose is a
`Derivative` that runs the adjoint sweep. Their own JVPs and transposes are `Derivative`s again.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.interpreters import ad

from .._core.members import repeated
from .._core.raising import raise_first
from .._core.vector import Flag, Scalar, sum_of, zeros_like
from .._derivatives.dense import as_outputs
from .._derivatives.orders import Request, differentiate_each, solve_and_push
from .._derivatives.refinement import to_tolerance
from .._stepping.march import Counters
from .._stepping.plan import Direction, Inputs, Limits, Outputs, Plan, Wanted
from .._sweeps import tape as taping
from .._sweeps.forward import blank_results, forward_sweep, initial_outputs
from .backends import Load
from .either import either
from .ensembles import EACH, IN_TAPE, Members, in_direction, in_inputs, spread
from .primitive import (
    Batched,
    NewAxis,
    Operation,
    instantiated,
    is_batched,
    is_perturbed,
    is_zero,
    unbatched,
    values_of,
    zero_tangents,
)

Solved = tuple[Outputs, Counters, taping.Tape | None]


@dataclasses.dataclass(frozen=True)
class Solve(Operation):
    """From `(inputs, limits)` to `(outputs, counters, tape)`."""

    record: bool = False

    def run(self, operands: tuple[Inputs, Limits]) -> Solved:
        return forward_sweep(self.plan, *operands, self.record)

    def load(self, operands: tuple[Inputs, Limits]) -> Load:
        found = EACH, EACH, IN_TAPE if self.record else None
        return Load(members=((in_inputs(operands[0]), EACH), found))

    def blank(self, operands: tuple[Inputs, Limits]) -> Solved:
        return blank_results(self.plan, *operands, self.record)

    def jvp(self, operands: tuple[Inputs, Limits], tangents: Any) -> tuple[Solved, Solved]:
        # Whether a transpose follows is not known yet. If none does, this sweep is pruned.
        record = self.record or taping.fits(self.plan, operands[0])
        outputs, counters, tape = Solve(self.plan, record)(operands)
        arguments = Arguments(*operands, tape, (direction_of(tangents[0]),), None)
        if _solves_once(self.plan, operands[0]):
            tangent, again = SolvingDerivative(self.plan)(arguments)
            outputs, counters = either((outputs, counters), again)
        else:
            tangent = Derivative(self.plan)(arguments)
        rest = counters, tape if self.record else None
        return (outputs, *rest), (tangent, *zero_tangents(rest))

    def batch(self, operands: tuple[Inputs, Limits], axis: NewAxis) -> Any:
        inputs = axis.as_members(operands[0])
        outputs, counters, tape = self((inputs, axis.all_at(0, operands[1])))
        tape = tape and jax.tree.map(Batched, tape, _member_axes(tape))
        return *jax.tree.map(lambda x: Batched(x, 0), (outputs, counters)), tape


class Arguments(NamedTuple):
    inputs: Inputs
    limits: Limits
    tape: taping.Tape | None
    """A cache: a function of `inputs`, and so never differentiated itself."""
    directions: tuple[Direction, ...]
    cotangent: Outputs | None


class _Checked(NamedTuple):
    """A derivative, and the ways in which it may have failed. `None` if one is not to raise."""

    result: Any
    unresolved: Flag | None
    nonfinite: Flag | None


@dataclasses.dataclass(frozen=True)
class Derivative(Operation):
    """The derivative of `Solve` along all `directions`, as tangents of the outputs.

    Given a `cotangent`, it takes one more derivative, and returns cotangents of the inputs.
    """

    wanted: Wanted = dataclasses.field(default_factory=Wanted)
    fan: tuple[int, ...] = ()
    """Leading axes that only directions and cotangents have, as in `jacfwd` and `jacrev`."""

    def run(self, operands: Arguments) -> Any:
        plan, depth, (inputs, limits, tape, _, _) = self.plan, len(self.fan), operands
        linear, unresolved = (operands.directions, operands.cotangent), None
        if plan.audits:
            size = math.prod(self.fan)
            linear = jax.tree.map(lambda x: x.reshape(size, *x.shape[depth:]), linear)
            result, failed = to_tolerance(Request(plan, self.wanted, inputs, limits, *linear), tape)
            result = jax.tree.map(lambda x: x.reshape((*self.fan, *x.shape[1:])), result)
            unresolved = failed if plan.throw else None
        else:
            request = Request(plan, self.wanted, inputs, limits, *linear)
            result = differentiate_each(request, depth, tape).derivative
        return _Checked(result, unresolved, self._has_lost_finiteness(operands, result))

    def _has_lost_finiteness(self, operands: Arguments, result: Any) -> Flag | None:
        if not (self.plan.throw and (self.plan.schedule.implicit or self.plan.events)):
            return None
        # Some optimizers send a NaN through and discard what comes back.
        return _is_finite((operands.directions, operands.cotangent)) & ~_is_finite(result[0])

    def report(self, found: Any) -> Any:
        plan, (result, unresolved, nonfinite) = self.plan, found
        failures = []
        if unresolved is not None:
            failures.append((unresolved.any(), _NOT_RESOLVED))
        if nonfinite is not None:
            causes = [_NO_SOLVE] * plan.schedule.implicit + [_NO_ROOT] * bool(plan.events)
            failures.append((nonfinite.any(), " ".join([_NO_JACOBIAN, *causes])))
        return raise_first(result, failures)

    def load(self, operands: Arguments) -> Load:
        queries = operands.limits.queries
        states = math.prod(self.fan) * (1 if queries is None else queries.t.shape[-1])
        summed = () if operands.cotangent is None else self.wanted.parameters
        stack = (
            operands.tape.states.leaves if operands.tape and taping.is_thinned(self.plan) else ()
        )
        return Load(states, summed, self._members(operands), stack)

    def _members(self, operands: Arguments) -> tuple[Any, Any]:
        inputs, depth = operands.inputs, len(self.fan)
        directions = tuple(in_direction(inputs, x.parameters, depth) for x in operands.directions)
        fanned: Any = Members(depth)
        given = Arguments(in_inputs(inputs), EACH, operands.tape and IN_TAPE, directions, fanned)
        if operands.cotangent is None:
            return given, _Checked(fanned, EACH, EACH)
        return given, _Checked(in_direction(inputs, self.wanted.parameters, depth), EACH, EACH)

    def blank(self, operands: Arguments) -> Any:
        inputs, queries = operands.inputs, operands.limits.queries
        if operands.cotangent is None and queries is not None:
            states = repeated(zeros_like(inputs.y0), queries.t.shape[-1], inputs.model.depth)
            return self._fanned(as_outputs(inputs, queries, states))
        if operands.cotangent is None:
            return self._fanned(zeros_like(initial_outputs(self.plan, inputs)))
        taping.check_fits(self.plan, inputs)
        return self._fanned(zeros_like(inputs.point(self.wanted.parameters)))

    def _fanned(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: jax.lax.broadcast(x, self.fan), tree)

    def jvp(self, operands: Arguments, tangents: Arguments) -> tuple[Any, Any]:
        directions, terms = operands.directions, []
        if is_perturbed(tangents.inputs):
            more = (*directions, self._fanned(direction_of(tangents.inputs)))
            terms.append(self(operands._replace(directions=more)))
        for i, tangent in enumerate(tangents.directions):
            if is_perturbed(tangent):
                changed = (*directions[:i], instantiated(tangent), *directions[i + 1 :])
                terms.append(self(operands._replace(directions=changed)))
        if is_perturbed(tangents.cotangent):
            terms.append(self(operands._replace(cotangent=instantiated(tangents.cotangent))))
        if tangents.limits.queries and is_perturbed(t_dot := tangents.limits.queries.t):
            terms.append(self._in_time(operands, jax.lax.broadcast(t_dot, self.fan)))
        result = self(operands)
        if not terms:
            return result, zero_tangents(result)
        return result, sum_of(*terms)

    def _in_time(self, operands: Arguments, t_dot: Scalar) -> Any:
        """The change of a derivative of dense output, if its times change by `t_dot`."""

        def scaled(outputs: Outputs) -> Outputs:
            assert outputs.saved is not None
            return outputs._replace(saved=outputs.saved._replace(y=t_dot * outputs.saved.y))

        faster = dataclasses.replace(self, plan=self.plan.once_more_in_time())
        if operands.cotangent is None:
            return scaled(faster(operands))
        return faster(operands._replace(cotangent=scaled(operands.cotangent)))

    def transpose(self, operands: Arguments, cotangents: Any) -> Arguments:
        directions, given = operands.directions, operands.cotangent
        if _is_unknown(given):
            tangent = Derivative(self.plan, fan=self.fan)
            more = (*directions, cotangents)
            return operands._replace(
                cotangent=tangent(operands._replace(directions=more, cotangent=None))
            )
        (i,) = (i for i, direction in enumerate(directions) if _is_unknown(direction))
        others = (*directions[:i], *directions[i + 1 :])
        others, weight = (others, cotangents) if given is None else ((*others, cotangents), given)
        y0, t0, dt, targets, parameters = directions[i]
        wanted = Wanted(tuple(parameters), _is_unknown(dt), _is_unknown((y0, t0, targets)))
        adjoint = Derivative(self.plan, wanted, self.fan)
        found = adjoint(operands._replace(directions=others, cotangent=weight))
        return operands._replace(directions=(*directions[:i], found, *directions[i + 1 :]))

    def batch(self, operands: Arguments, axis: NewAxis) -> Any:
        problem, linear = operands[:3], operands[3:]
        if not is_batched(problem):
            problem = values_of(problem)
            wider = dataclasses.replace(self, fan=(axis.size, *self.fan))
            return self._batched(wider(Arguments(*problem, *axis.all_at(0, linear))), 0, None)

        queries = operands.limits.queries
        rest = operands._replace(limits=operands.limits._replace(queries=None))
        if queries is not None and operands.cotangent is None and not is_batched(rest):
            return self._at_more_times(values_of(rest), queries, axis)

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
                axis.all_at(0, operands.limits),
                tape and jax.tree.map(axis.at, _member_axes(tape), tape),
                tuple(map(batched, operands.directions)),
                axis.all_at(position, operands.cotangent),
            )
        )
        return self._batched(result, position, 0)

    def _batched(self, result: Any, axis: int, member_axis: int | None) -> Any:
        return jax.tree.map(lambda x: Batched(x, axis), result)

    def _at_more_times(self, operands: Arguments, queries: Any, axis: NewAxis) -> Outputs:
        """Times of dense output share their sweep."""
        depth = operands.inputs.model.depth
        length = axis.at(depth, queries.t).shape[-1]
        limits = operands.limits._replace(queries=axis.folded(depth, queries))
        result = self(operands._replace(limits=limits))
        saved = axis.unfolded(len(self.fan) + depth, length, result.saved)
        return unbatched(result)._replace(saved=saved)


@dataclasses.dataclass(frozen=True)
class SolvingDerivative(Derivative):
    """A first tangent, with the outputs and counters of a solve that keeps no tape.

    Those are for `either` alone, so they need no derivative.
    """

    @property
    def _plain(self) -> Derivative:
        return Derivative(self.plan, fan=self.fan)

    def run(self, operands: Arguments) -> Any:
        inputs, limits, _, (direction,), _ = operands
        if self.plan.adaptive:  # Roundoff could give the tangent sweep other steps.
            return super().run(operands), forward_sweep(self.plan, inputs, limits, False)[:2]
        tangent, solution = solve_and_push(self.plan, inputs, limits, direction, len(self.fan))
        return _Checked(tangent, None, self._has_lost_finiteness(operands, tangent)), solution

    def report(self, found: Any) -> Any:
        return super().report(found[0]), found[1]

    def _members(self, operands: Arguments) -> tuple[Any, Any]:
        given, found = super()._members(operands)
        return given, (found, EACH)

    def blank(self, operands: Arguments) -> Any:
        return super().blank(operands), Solve(self.plan).blank(operands[:2])[:2]

    def jvp(self, operands: Arguments, tangents: Arguments) -> tuple[Any, Any]:
        result, change = self._plain.jvp(operands, tangents)
        solution = Solve(self.plan)(operands[:2])[:2]
        return (result, solution), (change, zero_tangents(solution))

    def transpose(self, operands: Arguments, cotangents: Any) -> Arguments:
        return self._plain.transpose(operands, cotangents[0])

    def _batched(self, result: Any, axis: int, member_axis: int | None) -> Any:
        solution = jax.tree.map(lambda x: Batched(x, member_axis), result[1])
        return super()._batched(result[0], axis, member_axis), solution


def _solves_once(plan: Plan, inputs: Inputs) -> bool:
    """Effects would keep the forward sweep alive."""
    return not (plan.progress or inputs.model.functions.effects)


_NO_JACOBIAN = (
    "relaxad.solve: a derivative is not finite. The Jacobian of `f` may not be finite along the "
    "solution, as that of a root, a norm or a power at zero."
)
_NO_SOLVE = (
    "Or the linear solve of an implicit stage failed: take shorter steps, or pass a "
    "`preconditioner` or another `linear_solver`."
)
_NO_ROOT = (
    "Or an event has no derivative: its `condition` must be continuous and cross zero at a nonzero "
    "rate, and its `action` must be differentiable there."
)
_NOT_RESOLVED = (
    "relaxad.solve: the solution was found, but its derivative needs shorter steps to meet the "
    "tolerances, and those failed or used up `max_steps`, or met other events. Check that `f` is "
    "differentiable along the solution, list its jumps in `jump_ts`, raise `max_steps`, or "
    "loosen `rtol`. `control_derivatives=False` gives the derivative of the steps taken, which may "
    "be far off."
)


def direction_of(tangents: Inputs) -> Direction:
    """Parameters without a tangent are left out, so nothing is differentiated in them."""
    varied = [i for i, x in enumerate(tangents.model.parameters) if not is_zero(x)]
    return instantiated(tangents.point(varied))


def _is_finite(tree: Any) -> Flag:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def _is_unknown(operands: Any) -> bool:
    leaves = jax.tree.leaves(operands, is_leaf=ad.is_undefined_primal)
    return any(map(ad.is_undefined_primal, leaves))


def _member_axes(tape: taping.Tape) -> Any:
    return jax.tree.map(lambda place: place.axis, spread(IN_TAPE, tape))
