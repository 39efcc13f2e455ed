"""The linear system of an implicit block: `v_i - h J_i Σ_j a_ij v_j = rhs_i`.

Newton's method and the tangent sweep solve it, and the adjoint sweep solves its transpose.
A member whose solve fails gets NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.flatten_util import ravel_pytree

from .._core.model import Model, Time
from .._core.vector import Scalar, Vector, add, combine, joined, zeros_like
from .linear_solvers import is_iterative, is_trusted, needs_matrix, tags_for
from .polishing import FOR_DERIVATIVES, FOR_NEWTON, Effort, Map, polished
from .tableau import Matrix


class Point(NamedTuple):
    """Where the Jacobians `J_i` are taken."""

    times: list[Time]
    values: list[Vector]
    h: Scalar


class StageSystem(eqx.Module):
    model: Model
    solver: lx.AbstractLinearSolver = eqx.field(static=True)
    a: Matrix = eqx.field(static=True)

    @jax.jit(static_argnums=(3, 4))
    def solve(
        self, point: Point, rhs: list[Vector], transpose: bool, reversible: bool = False
    ) -> list[Vector]:
        """Solve with the exact Jacobians, for a derivative, which JAX may reverse if so asked."""

        def single(model: Model, point: Point, rhs: Vector) -> Vector:
            def solver(transpose: bool) -> Callable[[Map, Vector], Vector]:
                start = self._start(*jax.lax.stop_gradient((model, point)), transpose)
                return lambda action, rhs: self._solve(action, *start, rhs, FOR_DERIVATIVES)

            # Second derivatives then go through `solve` too, and not through its iterations.
            # `lineax.linear_solve` would add a callback to them.
            action = self._action(model, point)
            return jax.lax.custom_linear_solve(
                _transposed(action, rhs) if transpose else action,
                rhs,
                solver(transpose),
                solver(not transpose) if reversible else None,
            )

        return _split(self.model.each_member(single, point, joined(rhs)), len(rhs))

    def factorize(self, point: Point) -> Any:
        """For `newton_update`, unless the solver is iterative. Arrays lead with the member axes."""
        static = []

        def single(model: Model, point: Point) -> Any:
            arrays, rest = eqx.partition(self._start(model, point)[0], eqx.is_array)
            static.append(rest)
            return arrays

        arrays = self.model.each_member(single, point)
        return arrays, eqxi.Static(static[0])

    def newton_update(self, factors: Any, point: Point, rhs: list[Vector]) -> list[Vector]:
        def single(model: Model, factors: Any, point: Point, rhs: Vector) -> Vector:
            if is_iterative(self.solver):
                state, options = self._start(model, point)
            else:
                state, options = eqx.combine(factors[0], factors[1].value), {}
            if is_trusted(self.solver):
                return self._compute(state, options, rhs)
            return self._solve(self._action(model, point), state, options, rhs, FOR_NEWTON)

        return _split(self.model.each_member(single, factors, point, joined(rhs)), len(rhs))

    def _solve(self, action: Map, state: Any, options: dict, rhs: Vector, effort: Effort) -> Vector:
        inverse = functools.partial(self._compute, state, options)
        return inverse(rhs) if is_trusted(self.solver) else polished(action, inverse, rhs, effort)

    def _compute(self, state: Any, options: dict, rhs: Vector) -> Vector:
        if is_iterative(self.solver):
            return self.solver.compute(state, rhs, options)[0]
        flat, unravel = ravel_pytree(rhs)
        return unravel(self.solver.compute(state, flat, options)[0])

    def _start(self, model: Model, point: Point, transpose: bool = False) -> tuple[Any, dict]:
        """The solver's state and its options."""
        operator, options = self._operator(model, point), {}
        if model.functions.preconditioner is not None:
            inverse = self._as_operator(self._preconditioner(model, point), joined(point.values))
            options["preconditioner"] = inverse.T if transpose else inverse
        return self.solver.init(operator.T if transpose else operator, options), options

    def _action(self, model: Model, point: Point) -> Map:
        def slopes(values: list[Vector]) -> list[Vector]:
            places = zip(point.times, values, strict=True)
            return [model.for_forward_mode().slope(0, t, y) for t, y in places]

        _, jacobians = jax.linearize(slopes, point.values)

        def action(stages: Vector) -> Vector:
            v = _split(stages, len(self.a))
            mixed = [add(zeros_like(v[0]), combine(row, v)) for row in self.a]
            return stages - point.h * joined(jacobians(mixed))

        return action

    def _operator(self, model: Model, point: Point) -> lx.AbstractLinearOperator:
        """On vectors for an iterative solver, and else on flat arrays."""
        action, like = self._action(model, point), joined(point.values)
        if is_iterative(self.solver):
            return self._as_operator(action, like)
        flat, unravel = ravel_pytree(like)

        def on_flat(v: jax.Array) -> jax.Array:
            return ravel_pytree(action(unravel(v)))[0]

        if not needs_matrix(self.solver):
            return self._as_operator(on_flat, flat)
        matrix = jax.vmap(on_flat, out_axes=1)(jnp.eye(flat.size, dtype=flat.dtype))
        return lx.MatrixLinearOperator(matrix, tags_for(self.solver))

    def _as_operator(self, function: Callable, like: Any) -> lx.AbstractLinearOperator:
        structure = jax.eval_shape(lambda: like)
        return lx.FunctionLinearOperator(function, structure, tags_for(self.solver))

    def _preconditioner(self, model: Model, point: Point) -> Map:
        # Coupled stages are preconditioned one by one, at the mean size of a's eigenvalues.
        shift = point.h * float(np.abs(np.linalg.eigvals(self.a)).mean())

        def apply(stages: Vector) -> Vector:
            places = zip(point.times, point.values, _split(stages, len(self.a)), strict=True)
            return joined([model.precondition(t, y, shift, v) for t, y, v in places])

        return apply


def _split(stages: Vector, count: int) -> list[Vector]:
    size = len(stages.leaves) // count
    starts = range(0, len(stages.leaves), size)
    return [Vector(stages.leaves[i : i + size], stages.ranks[:size]) for i in starts]


def _transposed(action: Map, like: Vector) -> Map:
    transpose = jax.linear_transpose(action, like)
    return lambda v: transpose(v)[0]
