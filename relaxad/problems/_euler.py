"""The 1D compressible Euler equations, by an entropy-stable discontinuous Galerkin method.

The scheme is that of Chan, "On discretely entropy conservative and entropy stable discontinuous
Galerkin methods" (J. Comput. Phys. 362, 2018): flux differencing on hybridized
summation-by-parts operators, evaluated at the entropy projection of the solution.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from .. import Conserved
from . import _gas
from ._problem import Problem

State = Float[Array, "3 elements nodes"]


class _Element(NamedTuple):
    """Operators on [-1, 1]. The hybrid points are the quadrature points, then the two faces."""

    nodes: Float[np.ndarray, " nodes"]
    weights: Float[np.ndarray, " points"]
    to_points: Float[np.ndarray, "points nodes"]
    project: Float[np.ndarray, "hybrid points"]
    """The L² projection onto polynomials, evaluated at the hybrid points."""
    skew: Float[np.ndarray, "hybrid hybrid"]
    """`Q_h - Q_hᵀ`, for the hybridized operator `Q_h`."""
    lift: Float[np.ndarray, "nodes hybrid"]
    """The inverse mass matrix times the transposed interpolation to the hybrid points."""


def _reference_element(degree: int) -> _Element:
    nodes, _ = legendre.leggauss(degree + 1)
    # One point more than the nodes, so that the entropy projection is not an interpolation.
    points, weights = legendre.leggauss(degree + 2)
    to_modes = np.linalg.inv(legendre.legvander(nodes, degree))
    to_points = legendre.legvander(points, degree) @ to_modes
    to_faces = legendre.legvander(np.array([-1.0, 1.0]), degree) @ to_modes
    slopes = legendre.legval(points, legendre.legder(to_modes)).T
    mass = to_points.T * weights @ to_points
    to_nodes = np.linalg.solve(mass, to_points.T * weights)

    stiffness = to_nodes.T @ (to_points.T * weights) @ slopes @ to_nodes
    boundary = np.diag([-1.0, 1.0]) @ to_faces @ to_nodes
    skew = np.block([[stiffness - stiffness.T, boundary.T], [-boundary, np.zeros((2, 2))]])
    to_hybrid = np.vstack([to_points, to_faces])
    lift = np.linalg.solve(mass, to_hybrid.T)
    return _Element(nodes, weights, to_points, to_hybrid @ to_nodes, skew, lift)


def _apply(matrix: np.ndarray, values: Array) -> Array:
    """Apply an operator to the points of every variable and element."""
    return values @ jnp.asarray(matrix.T, values.dtype)


def _right_hand_side(element: _Element, width: float, dissipation: bool) -> Callable:
    # The two-point flux is symmetric, so each pair of points is evaluated once.
    first, second = np.nonzero(np.triu(element.skew, 1))
    identity = np.eye(len(element.skew))
    pairs = element.skew[first, second] * (identity[:, first] - identity[:, second])
    lift = -2 / width * element.lift @ np.hstack([pairs, identity[:, -1:], -identity[:, -2:-1]])

    def f(t: Any, y: State, heat_ratio: Any) -> State:
        variables = _gas.entropy_variables(_apply(element.to_points, y), heat_ratio)
        gas = _gas.from_entropy_variables(_apply(element.project, variables), heat_ratio)
        inside, outside = gas[..., -1:], jnp.roll(gas[..., -2:-1], -1, axis=1)
        left = jnp.concatenate([_apply(identity[first], gas), inside], axis=-1)
        right = jnp.concatenate([_apply(identity[second], gas), outside], axis=-1)
        flux = _gas.entropy_conservative_flux(left, right, heat_ratio)
        volume, face = flux[..., :-1], flux[..., -1:]
        if dissipation:
            face -= _gas.lax_friedrichs_penalty(inside, outside, heat_ratio)
        return _apply(lift, jnp.concatenate([volume, face, jnp.roll(face, 1, axis=1)], axis=-1))

    return f


def euler(degree: int = 3, elements: int = 16, dissipation: bool = True) -> Problem:
    """A density pulse at rest on the periodic interval [-1, 1], to `t1 = 1.5`.

    The state has shape `(3, elements, degree + 1)`: density, momentum and energy at each element's
    Gauss points `x`. `args` is the ratio of specific heats, 1.4. `dt` is that of CFL number one.

    Args:
        degree: The polynomial degree in each element.
        elements: The number of equal elements.
        dissipation: Whether faces add Lax-Friedrichs dissipation. If not, the entropy is conserved.
    """
    if degree < 1 or elements < 1:
        raise ValueError(f"`degree` and `elements` must be at least 1, not {degree}, {elements}.")
    element, width, heat_ratio = _reference_element(degree), 2 / elements, 1.4
    x = -1 + width * (np.arange(elements)[:, None] + (element.nodes + 1) / 2)
    density = 1 + np.exp(-50 * (x - 0.1) ** 2) / 2
    y0 = np.stack([density, np.zeros_like(x), density**heat_ratio / (heat_ratio - 1)])

    def entropy(y: State, heat_ratio: Any) -> Float[Array, ""]:
        values = _gas.entropy(_apply(element.to_points, y), heat_ratio)
        return jnp.sum(jnp.asarray(width / 2 * element.weights[None], y.dtype) * values)

    return Problem(
        f=_right_hand_side(element, width, dissipation),
        y0=jnp.asarray(y0),
        args=heat_ratio,
        entropy=entropy if dissipation else Conserved(entropy),
        t1=1.5,
        dt=width / (degree + 1) ** 2,
        x=jnp.asarray(x),
    )
