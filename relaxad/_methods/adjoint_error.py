"""The local error of a step's adjoint, which is the adjoint of its error estimate."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from .._core.model import Model, Varied
from .._core.vector import Vector, add, combine, sum_of, zeros_like
from .._xla.sizes import pairs_pulls
from .linear import LinearSolver, StageSystem
from .stage_derivatives import Pulled, Seeds, solve_at
from .stage_matrix import transposed
from .stages import Stages
from .tableau import Block

Pull: TypeAlias = Callable[[tuple[Block, ...], Seeds], Pulled]


class AdjointError(NamedTuple):
    lam: Vector
    parameters: Varied


def pull_with_error(
    model: Model,
    pull: Pull,
    stages: Stages,
    blocks: tuple[Block, ...],
    seeds: Seeds,
    lam: Vector,
    earlier: Vector,
) -> tuple[Pulled, AdjointError]:
    """Pull `seeds` through `blocks`, and find the error of a step that pulls `lam`.

    The `earlier` error of `λ` is carried through the step, and adds to that.
    """
    schedule, h = stages.schedule, stages.h
    assert schedule.error_weights is not None
    weights = zip(schedule.error_weights, schedule.b, strict=True)
    slopes = [combine(pair, [h * lam, h * earlier]) for pair in weights]
    errors, rest = Seeds([None] * len(slopes), slopes), schedule.blocks[len(blocks) :]
    last = pull(rest, errors) if rest else Pulled([], [], {})
    errors.values[blocks[-1].stages.stop :] = last.values

    shared = functools.partial(pull, blocks)
    pays = schedule.implicit or pairs_pulls(sum(leaf.size for leaf in lam.leaves))
    if pays and not model.functions.has_custom_vjp:  # Its rule may not batch.
        pulled, error = _in_one_batch(shared, seeds, errors)
    else:
        used = max(i for i, slope in enumerate(slopes) if slope)
        pulled, error = shared(seeds), pull(tuple(x for x in blocks if x.stages[0] <= used), errors)
    parameters = sum_of(error.parameters, last.parameters or None)
    return pulled, AdjointError(add(*error.values, *last.values, earlier), parameters)


def damped_adjoint(
    model: Model, solver: LinearSolver | None, stages: Stages, error: Vector
) -> Vector:
    """`(I - γhJ)⁻ᵀ error`, with the matrix of the smallest implicit block that comes first."""
    block = min((x for x in stages.schedule.blocks if x.a), key=lambda x: len(x.stages))
    system = StageSystem.of(model, solver, block.a)
    found = solve_at(system, stages, block, [error] * len(block.stages), transpose=True)[-1]
    return transposed(model.differential, error, model.is_dae)(found)


def _in_one_batch(pull: Callable[[Seeds], Pulled], first: Seeds, second: Seeds) -> list[Pulled]:
    """The two share each factorization and each kernel."""

    def stacked(one: Vector | None, other: Vector | None) -> Vector | None:
        given = one or other
        zero = given and zeros_like(given)
        return given and jax.tree.map(lambda *x: jnp.stack(x), one or zero, other or zero)

    both = jax.vmap(pull)(Seeds(*(list(map(stacked, *x)) for x in zip(first, second, strict=True))))
    return [jax.tree.map(operator.itemgetter(i), both) for i in range(2)]
