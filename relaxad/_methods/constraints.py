"""A DAE's consistent state: the one that meets its constraints and has a given `M y`."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backends.constructs.control_flow import update_if
from .._backends.constructs.members import anyone
from .._core import roundoff
from .._core.model import Guarded, Model, Time, within_step
from .._core.vector import Flag, Scalar, Vector, masked, select, with_uneven_signs, zeros_like
from .._linear.stage_matrix import Point, StageMatrix
from .._linear.system import Factorization, LinearSolver, StageSystem
from .branches import constraint_system, crosses_pole
from .convergence import Scales
from .newton import Equations, solve_block, stage_point, with_implicit_derivative

MOST_TRIALS = 400
"""The most trials of the damped Newton method. From too high a guess, an exponent comes down by one
in two trials."""
MOST_UNITS = 3
"""The rounds in which the test of the index may learn the units of the unknowns."""


def _one(t: Time, y: Vector) -> Scalar:
    return jnp.ones_like(within_step(t), y.dtype)


def consistent(
    model: Model,
    solver: LinearSolver | None,
    t: Time,
    y: Vector,
    active: Flag | None,
    is_guess: bool = False,
    found: Vector | None = None,
) -> Vector:
    """The consistent state, or NaN where there is none. JAX can differentiate it in every mode.

    With no `active`, it has been `found` before, or else is `y`, and only gets the derivative.
    """
    system, equations, move = (
        constraint_system(model, solver),
        Equations([t], [y], _one(t, y)),
        zeros_like(y) if found is None else jax.lax.stop_gradient(found - y),
    )
    if active is not None:
        if is_guess and system.solver.jacobian_reads == "state":
            move = _approach(*jax.lax.stop_gradient((system, equations)), active)
        blank = system.blank(stage_point(system, equations, [move])), Scales.blank([y])
        (move,), _, _, solved = solve_block(system, equations, [move], *blank, active)
        move = jnp.where(solved, 1, jnp.nan) * move
    return with_implicit_derivative(system, equations, None, [None], ([y + move], [move]))[0][0]


class _Damped(NamedTuple):
    """The state of the damped Newton method."""

    move: Vector
    update: Vector
    """Newton's update from there."""
    weights: Vector
    """The reciprocal of each entry's scale there, or zero if it has none."""
    share: Scalar
    """The share of the update to try next. Zero asks for a new update."""
    factorization: Factorization
    may_nudge: Flag
    pending: Flag
    trials: Array


@jax.jit
def _approach(system: StageSystem, equations: Equations, active: Flag) -> Vector:
    """Newton's method, halving each update until the next would be shorter and no pole is passed.

    Source: Deuflhard, Newton Methods for Nonlinear Problems (2004), natural monotonicity.
    """
    model, (t,), (y,) = system.coupling.model, equations.times, equations.known
    # A guess may lie where a constraint is flat, as zero does for a flow in `q |q|`.
    nudge = roundoff.CLEAN(y) * model.algebraic(y.map(lambda x: jnp.where(x == 0, 1, x)))

    def trial(state: _Damped) -> _Damped:
        is_new, pending = state.share == 0, state.pending
        move = state.move - masked(~is_new, state.share * state.update)
        point = stage_point(system, equations, [move])
        factorization = system.renewed(state.factorization, point, pending & is_new)
        residual = masked(pending, system.coupling.residual(point, [move]))
        (update,) = system.newton_update(factorization, point, residual, None)

        def weighed(old: Vector) -> Vector:
            scales = Scales.blank([y]).probed(system, factorization, point, state.trials, is_new)
            sizes = abs(point.values[0]) + abs(update) + scales.values
            return select(is_new, sizes.map(lambda x: jnp.where(x > 0, 1 / x, 0)), old)

        weights = update_if(anyone(pending & is_new), weighed, state.weights)
        size, last = (jnp.fmin(x.times(weights).peak(), jnp.inf) for x in (update, state.update))
        gains = ~is_new & ((size < last) | (not system.inverse.has_factors and size < jnp.inf))
        is_near, is_stuck = size <= roundoff.LAST_NEWTON_UPDATE(size), is_new & (size == jnp.inf)
        gains &= ~crosses_pole(model, lambda _: t, y + state.move, y + move, pending & gains)
        nudges = pending & is_stuck & state.may_nudge
        return _Damped(
            select(pending & gains, move, state.move + masked(nudges, nudge)),
            select(is_new, update, state.update),
            weights,
            jnp.where(is_new & ~nudges, 1, masked(~gains, state.share / 2)),
            factorization,
            state.may_nudge & ~nudges,
            pending & (nudges | ~(is_stuck | (is_new & is_near))),
            state.trials + 1,
        )

    zero = zeros_like(y)
    factorization = system.blank(stage_point(system, equations, [zero]))
    start = _Damped(zero, zero, zero, 0 * equations.h, factorization, active, active, jnp.int32(0))
    end = jax.lax.while_loop(lambda x: anyone(x.pending) & (x.trials < MOST_TRIALS), trial, start)
    return end.move


def has_index_one(model: Model, solver: LinearSolver | None, t: Scalar, y: Vector) -> Flag:
    """Whether the constraints' matrix is regular. This finds a zero pivot that roundoff hides.

    A solve must give back a vector from its product. An entry in a small unit fails that once, by
    an error that shows its unit. One in the null space fails in any unit.
    """
    model, t, y = jax.lax.stop_gradient((model, t, y))
    system, point = constraint_system(model, solver), Point([t], [y], _one(t, y))

    def trial(state: tuple[Vector, Flag, Array]) -> tuple[Vector, Flag, Array]:
        units, is_regular, number = state
        probe = with_uneven_signs(units, number)
        product = StageMatrix(system.coupling, point).action()(probe)
        error = abs(system.solve(point, None, [product], False)[0] - probe)
        is_regular |= error.over(units).peak() <= roundoff.REGULAR(y)
        return units + (1 / roundoff.EPS(y)) * error, is_regular, number + 1

    start = y.map(jnp.ones_like), jnp.zeros_like(t, bool), jnp.int32(0)
    return jax.lax.while_loop(lambda x: anyone(~x[1]) & (x[2] < MOST_UNITS), trial, start)[1]


def velocity(model: Model, solver: LinearSolver | None, t: Time, y: Vector) -> Vector:
    """`y'`. That of a DAE's algebraic part follows from the constraints."""
    slope, now = model.velocity(t, y), within_step(t)
    if not model.is_dae:
        return slope
    pushed, change = model.for_forward_mode(), (jnp.ones_like(now), slope)
    return jax.jvp(lambda t, y: consistent(pushed, solver, t, y, None), (now, y), change)[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constrained(Guarded):
    """The time of a DAE's explicit first stage, at which the state is first made consistent.

    So a step depends on `M y` alone, as the DAE does.
    """

    solver: LinearSolver | None = field(metadata={"static": True})

    def slope(self, model: Model, part: int, y: Vector) -> Vector:
        y = consistent(model, self.solver, self.t, y, None)
        # The rest is the roundoff of the constraints, in their own units.
        return model.differential(model.slope(part, self.t, y))
