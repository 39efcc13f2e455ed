"""The local error of a step's adjoint, which is the adjoint of its error estimate."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np

from .._core.model import Model, Varied
from .._core.vector import Vector, add, combine, sum_of, zeros_like
from .._xla.sizes import pairs_pulls
from .linear import Point, StageSystem
from .stage_derivatives import Pulled, Seeds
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
    model: Model, solver: lx.AbstractLinearSolver | None, stages: Stages, error: Vector
) -> Vector:
    """`(I - γhJ)⁻ᵀ error`, with the Jacobian of the step's first stage."""
    assert solver is not None
    gamma = max(abs(np.diag(stages.schedule.matrices[0])))
    point = Point(stages.times[:1], stages.values[:1], stages.h)
    return StageSystem(model, solver, ((float(gamma),),)).solve(point, [error], True)[0]


def _in_one_batch(pull: Callable[[Seeds], Pulled], first: Seeds, second: Seeds) -> list[Pulled]:
    """The two share each factorization and each kernel."""

    def stacked(one: Vector | None, other: Vector | None) -> Vector | None:
        given = one or other
        zero = given and zeros_like(given)
        return given and jax.tree.map(lambda *x: jnp.stack(x), one or zero, other or zero)

    both = jax.vmap(pull)(Seeds(*(list(map(stacked, *x)) for x in zip(first, second, strict=True))))
    return [jax.tree.map(operator.itemgetter(i), both) for i in range(2)]
