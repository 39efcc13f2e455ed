"""A DAE's consistent state: the one that meets its constraints and has a given `M y`."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core import roundoff
from .._core.model import Guarded, Model, Time, within_step
from .._core.vector import Flag, Scalar, Vector, masked, select, with_uneven_signs, zeros_like
from .._linear.stage_matrix import Coupling, Point, StageMatrix
from .._linear.system import Factorization, LinearSolver, StageSystem
from .._lowering.members import anyone
from .newton import Equations, solve_block, stage_point, with_implicit_derivative

MOST_TRIALS = 400
"""From too high a guess, an exponential comes down by one in each two."""
FAST = 0.01
"""An update that shrinks by this factor needs no more damping."""


def _system(model: Model, solver: LinearSolver | None) -> StageSystem:
    """A stage of length one, whose slope is the move."""
    assert solver is not None
    return StageSystem(Coupling(model, ((1.0,),), holds=True), solver)


def _one(t: Time, y: Vector) -> Scalar:
    return jnp.ones_like(within_step(t), y.dtype)


def consistent(
    model: Model,
    solver: LinearSolver | None,
    t: Time,
    y: Vector,
    active: Flag | None,
    is_guess: bool = False,
) -> Vector:
    """NaN where there is none. With no `active`, `y` is consistent, and only gets the derivative.

    JAX can differentiate it in every mode.
    """
    system, equations, move = _system(model, solver), Equations([t], [y], _one(t, y)), zeros_like(y)
    if active is not None:
        if is_guess and system.solver.jacobian_reads == "state":
            move = _approach(*jax.lax.stop_gradient((system, equations)), active)
        (move,), _, solved = solve_block(system, equations, [move], None, active)
        move = jnp.where(solved, 1, jnp.nan) * move
    return with_implicit_derivative(system, equations, None, [None], ([y + move], [move]))[0][0]


class _Damped(NamedTuple):
    move: Vector
    update: Vector
    """Newton's, from there."""
    share: Scalar
    """The share of the update to try next. Zero asks for a new update."""
    factorization: Factorization
    pending: Flag
    trials: Array


@jax.jit
def _approach(system: StageSystem, equations: Equations, active: Flag) -> Vector:
    """Newton's method, halving each update until the next would be shorter, up to a fast one.

    Source: Deuflhard, Newton Methods for Nonlinear Problems (2004), natural monotonicity.
    """

    def trial(state: _Damped) -> _Damped:
        move, is_new = state.move - state.share * state.update, state.share == 0
        point = stage_point(system, equations, [move])
        factorization = system.renewed(state.factorization, point, state.pending & is_new)
        residual = masked(state.pending, system.coupling.residual(point, [move]))
        (update,) = system.newton_update(factorization, point, residual)
        size, last = (jnp.fmin(x.peak(), jnp.inf) for x in (update, state.update))
        gains = ~is_new & ((size < last) | (not system.inverse.has_factors and size < jnp.inf))
        is_near = size <= roundoff.LAST_NEWTON_UPDATE(size) * point.values[0].peak()
        ends = is_near | (is_new & (size == jnp.inf)) | ((state.share == 1) & (size < FAST * last))
        return _Damped(
            select(state.pending & gains, move, state.move),
            select(is_new, update, state.update),
            jnp.where(is_new, 1, masked(~gains, state.share / 2)),
            factorization,
            state.pending & ~ends,
            state.trials + 1,
        )

    zero = zeros_like(equations.known[0])
    factorization = system.blank(stage_point(system, equations, [zero]))
    start = _Damped(zero, zero, 0 * equations.h, factorization, active, jnp.int32(0))
    return jax.lax.while_loop(lambda x: anyone(x.pending) & (x.trials < MOST_TRIALS), trial, start)[
        0
    ]


def has_index_one(model: Model, solver: LinearSolver | None, t: Scalar, y: Vector) -> Flag:
    """Whether the constraints' matrix is regular. This finds a zero pivot that roundoff hides."""
    model, t, y = jax.lax.stop_gradient((model, t, y))
    system, point = _system(model, solver), Point([t], [y], _one(t, y))
    probe = with_uneven_signs(y.map(jnp.ones_like), spread=True)
    (found,) = system.solve(
        point, None, [StageMatrix(system.coupling, point).action()(probe)], False
    )
    return (found - probe).peak() <= roundoff.REGULAR(y)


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
    """An explicit first stage's time. It makes a step depend on `M y` alone, as the DAE does.

    The state is consistent already, unless `f` has just switched at the zero of a condition.
    """

    solver: LinearSolver | None = field(metadata={"static": True})

    def slope(self, model: Model, part: int, y: Vector) -> Vector:
        everyone = jnp.ones_like(within_step(self.t), bool) if isinstance(self.t, Guarded) else None
        return model.slope(part, self.t, consistent(model, self.solver, self.t, y, everyone))
