"""The JVP, transpose and `vmap` rules of a solve and of its derivatives.

The JVP of `Solve` is a `Derivative` that runs the tangent sweep, and its transpose is a
`Derivative` that runs the adjoint sweep. Their own JVPs and transposes are `Derivative`s again.
"""

import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.interpreters import ad

from .._backends.native.destination import Destination
from .._core.vector import select, sum_of
from .._derivative_control.refinement import Miss, to_tolerance
from .._stepping.operands import Direction, Inputs, Limits, Outputs, Wanted
from .._stepping.plan import Plan, Problem
from .._sweeps import tape as taping
from .._sweeps.audit import Audit
from .._sweeps.buffers import Buffers
from .._sweeps.forward import Solved, blank_results, forward_sweep
from .._sweeps.orders import (
    Request,
    blank_derivative,
    differentiate_each,
    fanned,
    merge_members,
    with_sharers,
)
from .ensembles import EACH, IN_TAPE, Members, in_direction, in_inputs, spread
from .finite import checked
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
from .step_times import saving_at_times
from .sweep import Load, needs_host


@dataclasses.dataclass(frozen=True)
class Solve(Operation):
    """From `(inputs, limits)` to `(outputs, counters, tape)`."""

    rows: int | None = None
    """The rows of the tape, if it keeps one."""

    def run(self, operands: tuple[Inputs, Limits]) -> Solved:
        return forward_sweep(Problem(self.plan, *operands), self.rows)

    def name(self, operands: tuple[Inputs, Limits]) -> str:
        return "forward sweep"

    def load(self, operands: tuple[Inputs, Limits]) -> Load:
        given = in_inputs(operands[0]), EACH
        return Load(members=(given, (EACH, EACH, None if self.rows is None else IN_TAPE)))

    def blank(self, operands: tuple[Inputs, Limits]) -> Solved:
        return blank_results(Problem(self.plan, *operands), self.rows)

    def jvp(self, operands: tuple[Inputs, Limits], tangents: Any) -> tuple[Solved, Solved]:
        # Whether a transpose follows is not known yet. If none does, this sweep is pruned.
        rows = taping.rows_to_reserve(self.plan, operands[0]) if self.rows is None else self.rows
        outputs, counters, tape = Solve(self.plan, rows)(operands)
        arguments = DerivativeOperands(*operands, tape, (direction_of(tangents[0]),), None)
        wanted = Wanted(times=_moves_times(tangents[0]))
        if not needs_host(self.plan, operands[0]):  # Effects would keep the forward sweep alive.
            tangent, again = SolvingDerivative(self.plan, wanted)(arguments)
            outputs, counters = primal_from((outputs, counters), again)
        else:
            tangent = Derivative(self.plan, wanted)(arguments)
        rest = counters, None if self.rows is None else tape
        return (outputs, *rest), (tangent, *zero_tangents(rest))

    def batch(self, operands: tuple[Inputs, Limits], axis: NewAxis) -> Any:
        problem = axis.as_members(operands[0]), axis.all_at(0, operands[1])
        if self.plan.nodes.size or not self.plan.saving.has_times:
            _check_steps_fit(self.plan, problem[0])
        fits = (self.rows or 0) <= taping.rows_that_fit(self.plan, problem[0])
        outputs, counters, tape = (self if fits else Solve(self.plan, 0))(problem)
        if tape is not None:
            tape = jax.tree.map(lambda x, at: Batched(x, at.axis), tape, spread(IN_TAPE, tape))
        if tape is not None and not fits:
            tape = _with_stand_ins(self.plan, tape, jax.eval_shape(self.blank, problem)[2])
        return *jax.tree.map(lambda x: Batched(x, 0), (outputs, counters)), tape


def _check_steps_fit(plan: Plan, inputs: Inputs) -> None:
    """Refuse an ensemble whose saved steps would not fit, since those cannot be replayed."""
    saved = jax.eval_shape(functools.partial(Buffers.start, plan), inputs)
    kept = jax.tree.leaves((saved.nodes, None if plan.saving.has_times else saved.saved))
    needed = sum(x.size * x.dtype.itemsize for x in kept)
    if not jax.export.is_symbolic_dim(needed) and needed > taping.STORAGE_LIMIT:
        raise ValueError(
            f"Keeping up to {plan.capacity} steps of {inputs.t0.size} members would take "
            f"{needed / 2**30:.3g} GiB, past the limit of {taping.STORAGE_LIMIT // 2**30} GiB. In "
            'place of `dense=True` or `saveat="steps"`, pass the times you need as `saveat`. Or '
            "pass a smaller `max_steps`."
        )


def _with_stand_ins(plan: Plan, ending: taping.Tape, types: Any) -> taping.Tape:
    """Pad a tape without rows to the shapes that `vmap` expects. The adjoint drops them."""

    def stand_in(place: Members, batched: jax.ShapeDtypeStruct) -> Batched:
        shape = batched.shape[: place.axis] + batched.shape[place.axis + 1 :]
        value = 0 if plan.loop.zeroes_buffers else jnp.nan
        return Batched(jnp.full(shape, value, batched.dtype), None)

    buffers = taping.Tape(*types[:2], *[None] * 7, types.shifts)  # pyright: ignore[reportArgumentType, reportCallIssue]
    found = jax.tree.map(stand_in, spread(IN_TAPE, buffers), buffers)
    return ending._replace(scalars=found.scalars, states=found.states, shifts=found.shifts)


class DerivativeOperands(NamedTuple):
    """The operands of a `Derivative`."""

    inputs: Inputs
    limits: Limits
    tape: taping.Tape | None
    """The forward sweep's tape. It is a function of `inputs`, and so is never differentiated
    itself."""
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

    def _request(self, operands: DerivativeOperands) -> Request:
        return Request(self.plan, self.wanted, self.solves, *operands)

    def run(self, operands: DerivativeOperands) -> tuple[Any, Any, Miss | None]:
        if self.plan.control.controls_derivatives:
            return to_tolerance(self._request(operands), self.fan)
        found = differentiate_each(self._request(operands), len(self.fan), Audit())
        return found.derivative, found.solution, None

    def name(self, operands: DerivativeOperands) -> str:
        return "tangent sweep" if operands.cotangent is None else "adjoint sweep"

    def compute(self, operands: DerivativeOperands, where: Destination) -> Any:
        if operands.cotangent is None:
            operands = operands._replace(tape=None)
        (result, solution, miss), request = (
            super().compute(operands, where),
            self._request(operands),
        )
        if miss is not None and not (self.plan.saving.has_times or request.pulls_nodes):
            result, miss = self._at_times_of_steps(operands, where, result, miss)
        result = checked(request, result, miss) if self.plan.throw else result
        return (result, solution) if self.solves else result

    def _at_times_of_steps(
        self, operands: DerivativeOperands, where: Destination, result: Any, miss: Miss
    ) -> tuple[Any, Miss]:
        """Take the derivative again where it has missed, with the saved steps as save times."""

        def again() -> tuple[Any, Miss]:
            solved = Solve(self.plan, operands.tape and operands.tape.rows)(operands[:2])
            request, restore = saving_at_times(self._request(operands), solved, self.fan)
            timed = Derivative(request.plan, self.wanted, self.fan)
            new, _, left = Operation.compute(timed, DerivativeOperands(*request[3:-1]), where)
            missed = with_sharers(request, miss.misses)
            new = merge_members(request, missed, restore(new), result, len(self.fan))
            return new, select(missed, left, miss)

        return jax.lax.cond(miss.misses.any(), again, lambda: (result, miss))

    def load(self, operands: DerivativeOperands) -> Load:
        inputs, _, tape, directions, cotangent = operands
        depth = len(self.fan)
        each: Any = Members(depth)
        summed = () if cotangent is None else self.wanted.parameters
        linear = tuple(in_direction(inputs, x.parameters, depth) for x in directions), each
        given = DerivativeOperands(in_inputs(inputs), EACH, tape and IN_TAPE, *linear)
        result = each if cotangent is None else in_direction(inputs, summed, depth)
        is_thinned = tape and taping.is_thinned(self.plan, tape.rows)
        stack = tuple(jax.tree.leaves(tape.states)) if tape and is_thinned else ()
        return Load(math.prod(self.fan), summed, (given, (result, EACH, EACH)), stack)

    def blank(self, operands: DerivativeOperands) -> Any:
        result, solution = blank_derivative(self._request(operands), self.fan)
        return (result, solution) if self.solves else result

    def jvp(self, operands: DerivativeOperands, tangents: DerivativeOperands) -> tuple[Any, Any]:
        directions, terms = operands.directions, []
        if is_perturbed(tangents.inputs):
            more = (*directions, fanned(direction_of(tangents.inputs), self.fan))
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

    def transpose(self, operands: DerivativeOperands, cotangents: Any) -> DerivativeOperands:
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

    def batch(self, operands: DerivativeOperands, axis: NewAxis) -> Any:
        problem, linear = operands[:3], operands[3:]
        if not is_batched(problem):
            problem = values_of(problem)
            wider = dataclasses.replace(self, fan=(axis.size, *self.fan))
            return self._batched(
                wider(DerivativeOperands(*problem, *axis.all_at(0, linear))), 0, None
            )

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
        if tape is not None and _rows(tape) > taping.rows_that_fit(self.plan, inputs):
            tape = tape.ending
        result = self(
            DerivativeOperands(
                inputs,
                axis.all_at(0, operands.limits),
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

    def jvp(self, operands: DerivativeOperands, tangents: DerivativeOperands) -> tuple[Any, Any]:
        result, change = self._plain.jvp(operands, tangents)
        solution = Solve(self.plan)(operands[:2])[:2]
        return (result, solution), (change, zero_tangents(solution))

    def transpose(self, operands: DerivativeOperands, cotangents: Any) -> DerivativeOperands:
        return self._plain.transpose(operands, cotangents[0])

    def _batched(self, result: Any, axis: int, member_axis: int | None) -> Any:
        solution = jax.tree.map(lambda x: Batched(x, member_axis), result[1])
        return super()._batched(result[0], axis, member_axis), solution


def _rows(tape: Any) -> int:
    """The rows of a `Batched` tape."""
    if tape.scalars is None:
        return 0
    return tape.scalars.value.shape[int(tape.scalars.axis == 0)] - 1


def _moves_times(tangents: Inputs) -> bool:
    timed, parameters = tangents.model.functions.timed, tangents.model.parameters
    of_switches = [parameters[i] for i in timed.heights.reads] if timed else []
    return is_perturbed((tangents.t0, tangents.targets, of_switches))


def direction_of(tangents: Inputs) -> Direction:
    """The tangents as a `Direction`. Parameters without one are left out."""
    varied = [i for i, x in enumerate(tangents.model.parameters) if not is_zero(x)]
    return instantiated(tangents.point(varied))


def _is_unknown(operands: Any) -> bool:
    leaves = jax.tree.leaves(operands, is_leaf=ad.is_undefined_primal)
    return any(map(ad.is_undefined_primal, leaves))
