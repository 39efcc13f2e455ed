"""The local errors of a step's tangent and adjoint: those of its own error estimate."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._backends.constructs.values import in_one_batch
from .._core.model import Model, Varied
from .._core.patches import Patches
from .._core.vector import Vector, add, combine, sum_of, zeros_like
from .._linear.system import LinearSolver, StageSystem
from .._methods.extension import stiff_weights
from .._methods.stage_derivatives import Pull, Pulled, Seeds, StepTangents, solve_at
from .._methods.stages import Stages
from .._methods.tableau import Block, Method


class AdjointError(NamedTuple):
    """The local error of a step's adjoint."""

    lam: Vector
    parameters: Varied
    patches: Patches


def tangent_error(
    model: Model, solver: LinearSolver | None, stages: Stages, dot: StepTangents
) -> Vector:
    """The local error of a step's tangent."""
    method, error = stages.method, dot.error
    assert error is not None
    if stiff := combine(stiff_weights(method), dot.slopes):
        error += stages.h * stiff
    if _lags(method):
        added = dot.y + stages.h * dot.slope - dot.values[method.step_stages - 1]
        added += dot.h * stages.weighted(method.b)
        error += _stiff_part(model, solver, stages, added, transpose=False)
    return error


def pull_with_error(
    model: Model,
    solver: LinearSolver | None,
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
    method, h = stages.method, stages.h
    assert method.error_weights is not None
    lag = _stiff_part(model, solver, stages, lam, transpose=True) if _lags(method) else None
    earlier = add(earlier, lag)
    weights = zip(
        np.add(method.error_weights, stiff_weights(method)).tolist(), method.b, strict=True
    )
    slopes = [combine(pair, [h * lam, h * earlier]) for pair in weights]
    errors, rest = Seeds([None] * len(slopes), slopes), method.tested_blocks[len(blocks) :]
    errors.values[method.step_stages - 1] = combine([-1.0], [lag])
    last = pull(rest, errors) if rest else Pulled([], [], {}, [])
    first = blocks[-1].stages.stop
    errors.values[first : first + len(last.values)] = last.values

    through_blocks = functools.partial(pull, blocks)
    if not model.functions.has_custom_vjp:  # Its rule may not batch.
        pulled, error = _in_one_batch(through_blocks, seeds, errors)
    else:
        used = max(i for i, slope in enumerate(slopes) if slope)
        pulled, error = (
            through_blocks(seeds),
            pull(tuple(x for x in blocks if x.stages[0] <= used), errors),
        )
    parameters = sum_of(error.parameters, last.parameters or None)
    return pulled, AdjointError(
        add(*error.values, *last.values, earlier), parameters, error.patches + last.patches
    )


def _lags(method: Method) -> bool:
    """Whether the step adds explicit slopes to its last stage `Y`, as KenCarp3 does.

    Stiff modes do not follow those slopes, so their part of `y₁ - Y` is an error. Under a steady
    force, the embedded estimate shows only a twentieth of it.
    """
    block = method.step_blocks[-1]
    is_last = np.allclose(method.matrices[0][block.stages.start], method.b)
    return len(method.matrices) > 1 and is_last and len(block.a or ()) == 1


def _stiff_part(
    model: Model, solver: LinearSolver | None, stages: Stages, vector: Vector, transpose: bool
) -> Vector:
    """The part of a vector in stiff modes: what the last stage's solve removes, taken twice.

    One pass leaves a share `O(hJ)` of a slow mode, which would count as an error of first order.
    """
    block = stages.method.step_blocks[-1]
    system = StageSystem.of(model, solver, block.a)

    def removed(_: int, v: Vector) -> Vector:
        return v - solve_at(system, stages, stages.point(block), [v], transpose)[0]

    return jax.lax.fori_loop(0, 2, removed, vector)


def _in_one_batch(pull: Callable[[Seeds], Pulled], first: Seeds, second: Seeds) -> list[Pulled]:
    """Pull two sets of seeds at once, so that they share each factorization and each kernel."""

    def alike(own: Seeds, other: Seeds) -> Seeds:
        return jax.tree.map(
            lambda x, y: zeros_like(y) if x is None else x,
            own,
            other,
            is_leaf=lambda x: x is None or isinstance(x, Vector),
        )

    return in_one_batch(pull, [alike(first, second), alike(second, first)])
