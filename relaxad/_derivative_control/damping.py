"""Telling a fast mode that decays from one that only a long implicit step has damped.

The step removes both. So its error is carried on by the equation itself, as `exp(tJ)` in a small
Krylov space. Source: Saad, Analysis of some Krylov subspace approximations to the matrix
exponential operator (1992).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._core import roundoff
from .._core.model import Model
from .._core.vector import Scalar, Vector
from .._linear.system import LinearSolver
from .._methods.constraints import Constrained, consistent

DIMENSION = 6
"""The size of the Krylov space: room for two oscillations beside two rates of decay."""
HORIZON = 8
"""The steps within which the equation must remove a mode for it to count as decayed, as in a heat
equation."""
MOST_LOST = 16
"""Cap on a lost mode, as a multiple of the error that its step shows. That is about a tenth of the
mode."""


def lost_in(
    model: Model, solver: LinearSolver | None, transpose: bool, *given: Scalar | Vector
) -> Vector:
    """Estimate how much of a fast mode a step has lost. `given` are as for `of_one`."""

    def of_one(
        model: Model, t: Scalar, y: Vector, h: Scalar, left: Scalar, error: Vector, like: Vector
    ) -> Vector:
        if model.is_dae and transpose:  # An adjoint's algebraic part decays at once.
            (error,) = jax.vjp(lambda y: consistent(model, solver, t, y, None), y)[1](error)
        (start, unravel), (units, _) = ravel_pytree(error), ravel_pytree(like)
        f = functools.partial(model.slope, 0, Constrained(t, solver) if model.is_dae else t)
        jacobian = (jax.vjp if transpose else jax.linearize)(f, y)[1]

        def times_jacobian(v: Array) -> Array:
            return h * ravel_pytree(jacobian(unravel(v)))[0]

        units = _balanced(times_jacobian, start, units)

        def extended(j: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            basis, hessenberg = so_far
            new, column = times_jacobian(units * basis[j]) / units, jnp.zeros_like(hessenberg[0])
            for _ in range(2):  # Once is not enough beside a much faster mode.
                new, column = new - (parts := basis @ new) @ basis, column + parts
            norm = jnp.linalg.norm(new)
            norm = jnp.where(norm > roundoff.PARALLEL(y) * jnp.linalg.norm(column), norm, 0)
            basis = basis.at[j + 1].set(new / jnp.where(norm > 0, norm, jnp.inf))
            return basis, hessenberg.at[j].set(column.at[j + 1].set(norm))

        size, norm = min(len(start), DIMENSION), jnp.linalg.norm(start / units)
        basis = jnp.zeros((size + 1, len(start)), y.dtype).at[0].set(start / units / norm)
        empty = basis, jnp.zeros((size, size + 1), y.dtype)
        basis, hessenberg = jax.lax.fori_loop(0, size, extended, empty)
        steps = jnp.minimum(HORIZON, abs(left / h)).astype(y.dtype)
        later = _exponential(steps * hessenberg[:, :-1])[0]
        growth = jnp.maximum(jnp.linalg.norm(later), 1)  # The steps carry any growth.
        later = jnp.where(growth < jnp.inf, later / growth, jnp.arange(size) == 0)
        # The steps can carry a mode that is slow or only decays, unless their own errors are gross.
        rate, square = later @ hessenberg, later @ later
        decay = jnp.minimum(rate[:-1] @ later / square, 0)
        weight = jnp.fmin(rate @ rate / square - decay**2 + abs(start / units).max(), MOST_LOST)
        return unravel(jnp.where(norm > 0, weight * norm * units * (later @ basis[:-1]), 0))

    return model.each_member(of_one, *given)


def _balanced(times: Callable[[Array], Array], start: Array, units: Array) -> Array:
    """Raise the units to the amplitudes that the fastest mode gives each entry.

    A step that damps an oscillation hides those. In units far from them, `exp` is all roundoff.
    """
    powers = jnp.zeros((5, len(start)), start.dtype).at[0].set(start)
    powers = abs(jax.lax.fori_loop(0, 4, lambda k, x: x.at[k + 1].set(times(x[k])), powers))
    sizes = (powers / units).max(axis=1)
    rate = jnp.sqrt(jnp.maximum(sizes[4] / sizes[2], 1))
    found = (powers / jnp.stack([rate**k for k in range(5)])[:, None]).max(axis=0) / sizes[0]
    return jnp.where(found < jnp.inf, jnp.maximum(units, found), units)


def _exponential(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The matrix exponential, by scaling and squaring.

    It squares `exp(a) - I`, so that a slow mode keeps its digits.
    """
    norm = abs(a).sum()
    halvings = jnp.ceil(jnp.log2(jnp.where(norm < jnp.inf, 8 * norm + 1, 1)))
    a = a * jnp.exp2(-halvings)
    change = jax.lax.fori_loop(
        0, halvings.astype(jnp.int32), lambda _, x: 2 * x + x @ x, a + a @ a / 2
    )
    return jnp.eye(len(a), dtype=a.dtype) + change
