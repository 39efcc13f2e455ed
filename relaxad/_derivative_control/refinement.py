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
from .._stepping.events.event_list import blank_log
from .._stepping.operands import Counters, Direction, Grid, Inputs, Limits, Outputs
from .._stepping.plan import Plan
from .._sweeps.orders import Request
from .._sweeps.tape import Tape
from .passes import MOST_ROUNDS, Pass, PassResult, Progress, first_progress, perturbed
from .step_times import saving_at_times

NODES_SLACK = 5
"""The nodes of dense output cannot move to finer steps, so only so gross a miss counts."""


class Programs(NamedTuple):
    """The programs that refinement runs. Each is compiled once, however often it is called."""

    solve: Callable[[Plan, Inputs, Limits], tuple[Outputs, Counters, Tape | None]]
    run_pass: Callable[[Request, Progress, Pass], PassResult]
    empty_grid: Callable[[Array], Grid]
    """Makes an empty grid, given a key that tells it from the others."""


class Refined(NamedTuple):
    derivative: Any
    solution: tuple[Outputs, Counters] | None
    missed: Flag
    worst_time: Scalar


def with_refinement_limits(plan: Plan, limits: Limits, programs: Programs) -> Limits:
    """Add the limits that a finer solve has, so that the first solve can be the same program."""
    expected = limits.expected_events
    if plan.events.triggers and expected is None:
        expected = blank_log(plan, limits.status)
        expected = expected._replace(number=expected.number + (plan.events.most + 1))
    return limits._replace(
        grid=limits.grid or programs.empty_grid(limits.status), expected_events=expected
    )


def to_tolerance(request: Request, programs: Programs) -> Refined:
    """Directions, cotangents and derivatives lead with one axis for those taken together."""
    plan, cotangent = request.plan, request.cotangent
    request = request._replace(limits=with_refinement_limits(plan, request.limits, programs))
    is_tied = cotangent is not None and cotangent.nodes is not None
    this_pass = Pass(jnp.int32(MOST_ROUNDS if is_tied else 0), jnp.array(False))
    first = programs.run_pass(request, first_progress(request), this_pass)
    derivative, progress = first.derivative, first.progress
    if not is_tied:
        derivative, progress = jax.lax.cond(
            progress.pending.any(),
            lambda: _refined(request, programs, first),
            lambda: (_without_nodes(derivative), progress),
        )
    if isinstance(derivative, Outputs) and first.derivative.nodes is not None:
        nodes = _or_nan(first.progress.miss > NODES_SLACK, first.derivative.nodes)
        derivative = derivative._replace(nodes=nodes)
    missed = progress.miss > (NODES_SLACK if is_tied else 1)
    return Refined(derivative, first.solution, missed, progress.worst_time)


class _State(NamedTuple):
    this_pass: Pass
    derivative: Any
    progress: Progress
    grid: Grid


def _refined(request: Request, programs: Programs, first: PassResult) -> tuple[Any, Progress]:
    request = request._replace(limits=request.limits._replace(expected_events=first.events))
    restore, is_same = (lambda x: x), request.plan.saving.has_times
    if not is_same:
        request, restore = saving_at_times(request, programs.solve)
    plan, limits = request.plan, request.limits

    def one_round(state: _State) -> _State:
        status = jnp.where(state.progress.pending, limits.status, int(Status.max_steps_reached))
        finer = request._replace(limits=limits._replace(grid=state.grid, status=status))
        if request.tape is not None:
            finer = finer._replace(tape=programs.solve(plan, request.inputs, finer.limits)[2])

        def one_pass(state: _State) -> _State:
            this_pass, so_far, before, _ = state
            new, progress, grid, *_ = programs.run_pass(
                perturbed(finer, this_pass), before, this_pass
            )
            settled = before.pending & ~progress.pending
            merged = _merged(plan, so_far, restore(_without_nodes(new)), settled, progress)
            return _State(
                Pass(this_pass.round + this_pass.locates, ~this_pass.locates),
                merged,
                progress,
                grid,
            )

        def in_round(now: _State) -> Array:
            return now.progress.pending.any() & (now.this_pass.round == state.this_pass.round)

        return jax.lax.while_loop(in_round, one_pass, state)

    assert limits.grid is not None
    progress = first.progress._replace(has_nonfinite_input=~_is_finite(request))
    this_pass, derivative = (
        Pass(jnp.int32(0), jnp.array(is_same)),
        _without_nodes(first.derivative),
    )
    start = _State(this_pass, derivative, progress, limits.grid)
    end = jax.lax.while_loop(lambda state: state.progress.pending.any(), one_round, start)
    return end.derivative, end.progress


def _without_nodes(derivative: Any) -> Any:
    return derivative._replace(nodes=None) if isinstance(derivative, Outputs) else derivative


def _or_nan(lost: Flag, tree: Any) -> Any:
    return jax.vmap(lambda x: select(lost, jax.tree.map(lambda y: y * jnp.nan, x), x))(tree)


def _merged(plan: Plan, old: Any, new: Any, settled: Flag, progress: Progress) -> Any:
    if isinstance(new, Direction) and new.parameters:
        rest = [x._replace(parameters={}) for x in (old, new)]
        merged = _merged(plan, rest[0], rest[1], settled, progress)
        return merged._replace(parameters=sum_of(old.parameters, new.parameters))
    new = new if plan.throw else _or_nan(progress.is_lost, new)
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
