"""Holding the derivative of an adaptive solve to its tolerance.

It is first taken on the solve's own steps. While its audit fails, the steps that are to blame are
split, and the same two programs run again. The value is never touched.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.members import for_each_member
from .._core.vector import Flag, Scalar, select, sum_of
from .._results import Status
from .._stepping.march import Counters, blank_log
from .._stepping.plan import Direction, Grid, Inputs, Limits, Outputs, Plan
from .._sweeps.tape import Tape
from .examination import MOST_ROUNDS, Examined, Standing, Turn, first_standing, nudged
from .orders import Request
from .step_times import saving_at_times

NODES_SLACK = 5
"""The nodes of dense output cannot move to finer steps, so only so gross a miss counts."""


class Programs(NamedTuple):
    """Each is compiled once, however often it is called."""

    solve: Callable[[Plan, Inputs, Limits], tuple[Outputs, Counters, Tape | None]]
    examine: Callable[[Request, Standing, Turn], Examined]
    empty_grid: Callable[[Array], Grid]
    """Of a key that tells it from the others."""


class Refined(NamedTuple):
    derivative: Any
    solution: tuple[Outputs, Counters] | None
    missed: Flag
    worst_time: Scalar


def with_guides(plan: Plan, limits: Limits, programs: Programs) -> Limits:
    """Those that a finer solve has, so that the first solve can be the same program."""
    script = limits.script
    if plan.events and script is None:
        script = blank_log(plan, limits.status)
        script = script._replace(number=script.number + (plan.max_events + 1))
    return limits._replace(grid=limits.grid or programs.empty_grid(limits.status), script=script)


def to_tolerance(request: Request, programs: Programs) -> Refined:
    """Directions, cotangents and derivatives lead with one axis for those taken together."""
    plan, cotangent = request.plan, request.cotangent
    request = request._replace(limits=with_guides(plan, request.limits, programs))
    is_tied = cotangent is not None and cotangent.nodes is not None
    turn = Turn(jnp.int32(MOST_ROUNDS if is_tied else 0), jnp.array(False))
    first = programs.examine(request, first_standing(request), turn)
    derivative, standing = first.derivative, first.standing
    if not is_tied:
        derivative, standing = jax.lax.cond(
            standing.pending.any(),
            lambda: _refined(request, programs, first),
            lambda: (_without_nodes(derivative), standing),
        )
    if isinstance(derivative, Outputs) and first.derivative.nodes is not None:
        nodes = _or_nan(first.standing.miss > NODES_SLACK, first.derivative.nodes)
        derivative = derivative._replace(nodes=nodes)
    missed = standing.miss > (NODES_SLACK if is_tied else 1)
    return Refined(derivative, first.solution, missed, standing.worst_time)


class _State(NamedTuple):
    turn: Turn
    derivative: Any
    standing: Standing
    grid: Grid


def _refined(request: Request, programs: Programs, first: Examined) -> tuple[Any, Standing]:
    request = request._replace(limits=request.limits._replace(script=first.events))
    restore, is_same = (lambda x: x), request.plan.saves != "steps"
    if not is_same:
        request, restore = saving_at_times(request, programs.solve)
    plan, limits = request.plan, request.limits

    def one_round(state: _State) -> _State:
        status = jnp.where(state.standing.pending, limits.status, int(Status.max_steps_reached))
        finer = request._replace(limits=limits._replace(grid=state.grid, status=status))
        if request.tape is not None:
            finer = finer._replace(tape=programs.solve(plan, request.inputs, finer.limits)[2])

        def one_pass(state: _State) -> _State:
            turn, so_far, before, _ = state
            new, standing, grid, *_ = programs.examine(nudged(finer, turn), before, turn)
            settled = before.pending & ~standing.pending
            merged = _merged(plan, so_far, restore(_without_nodes(new)), settled, standing)
            return _State(Turn(turn.round + turn.locates, ~turn.locates), merged, standing, grid)

        def in_round(now: _State) -> Array:
            return now.standing.pending.any() & (now.turn.round == state.turn.round)

        return jax.lax.while_loop(in_round, one_pass, state)

    assert limits.grid is not None
    standing = first.standing._replace(is_moot=~_is_finite(request))
    turn, derivative = Turn(jnp.int32(0), jnp.array(is_same)), _without_nodes(first.derivative)
    start = _State(turn, derivative, standing, limits.grid)
    end = jax.lax.while_loop(lambda state: state.standing.pending.any(), one_round, start)
    return end.derivative, end.standing


def _without_nodes(derivative: Any) -> Any:
    return derivative._replace(nodes=None) if isinstance(derivative, Outputs) else derivative


def _or_nan(lost: Flag, tree: Any) -> Any:
    return jax.vmap(lambda x: select(lost, jax.tree.map(lambda y: y * jnp.nan, x), x))(tree)


def _merged(plan: Plan, old: Any, new: Any, settled: Flag, standing: Standing) -> Any:
    if isinstance(new, Direction) and new.parameters:
        rest = [x._replace(parameters={}) for x in (old, new)]
        merged = _merged(plan, rest[0], rest[1], settled, standing)
        return merged._replace(parameters=sum_of(old.parameters, new.parameters))
    new = new if plan.throw else _or_nan(standing.is_lost, new)
    return jax.vmap(functools.partial(select, settled))(new, old)


def _is_finite(request: Request) -> Flag:
    """Some optimizers send a NaN through and discard what comes back."""
    model, found = request.inputs.model, jnp.ones_like(request.inputs.t0, bool)
    everywhere = (True,) * model.depth
    given = [request.cotangent, *(x._replace(parameters={}) for x in request.directions)]
    arrays = [(x, everywhere) for x in jax.tree.leaves(given)]
    arrays += [(x, model.spans[i]) for d in request.directions for i, x in d.parameters.items()]
    for x, span in arrays:
        found &= for_each_member(jnp.isfinite(x).all((0, *range(1 + sum(span), x.ndim))), span)
    return found
