"""The continuous extension of a method, solved from the order conditions of its tableau.

Within a step, `y(θ) = y + θh (Σ b_i F_i + (1 - θ) Σ_k (2θ - 1)^k Σ_i bends[k][i] F_i)`.
Source: Hairer, Nørsett and Wanner, Solving ODEs I (II.6).
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from .order import TOLERANCE, order_conditions
from .tableau import Block, Method, Weights

MOST_EXCESS = 3
"""How many times the step's own error estimate the extension's error may be."""
EXTRA_NODES = (0.3, 0.15, 0.8, 0.55, 0.4, 0.9, 0.7)
"""The nodes of the stages that are added, after one at the step's end, until the extension is that
accurate."""
SEEN_WHEN_STIFF = 0.1
"""The share of an infinitely fast mode that an estimate shows, as KenCarp4's does."""
_THETA = Polynomial([0.5, 0.5])
_SAMPLES = np.linspace(0, 1, 33)


class _Conditions(NamedTuple):
    """Order conditions on the bends: `rows @ bends.T = values`."""

    rows: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, method: Method, orders: range, terms: int) -> "_Conditions":
        rows, values = [], []
        for order in orders:
            own, exact = order_conditions(list(map(np.array, method.matrices)), order)
            if method.implicit:
                own, exact = np.vstack([own, _when_stiff(method, order)]), np.append(exact, 1)
            # θⁿ - θ = -θ (1 - θ) (1 + θ + ... + θⁿ⁻²)
            shape = sum((_THETA**k for k in range(order - 1)), Polynomial([0])).coef
            rows.append(own)
            values.append(-np.outer(exact, np.pad(shape, (0, terms))[:terms]))
        return cls(np.vstack(rows), np.vstack(values))

    def misses(self, bends: np.ndarray) -> float:
        """The largest violation of the conditions along the step."""
        powers = np.vander(2 * _SAMPLES - 1, len(bends), increasing=True).T
        along = (self.rows @ bends.T - self.values) @ powers * _SAMPLES * (1 - _SAMPLES)
        return float(np.linalg.norm(along, axis=0).max())


def _when_stiff(method: Method, power: int) -> np.ndarray:
    """The slopes for the solution `t^power` of a stiff equation, whose stages lie right on it."""
    return np.linalg.pinv(np.array(method.matrices[0])) @ np.array(method.c) ** power


def _usable(method: Method) -> np.ndarray:
    """A basis of the weights that an extension may use.

    A stiff slope is large, so it may enter only as it does in the stages.
    """
    a = np.array(method.matrices[0])
    if not method.implicit:
        return np.eye(len(a))
    return np.linalg.svd(a)[2][: np.linalg.matrix_rank(a, TOLERANCE)].T


def _blur(method: Method) -> float:
    """The size below which a number is zero but for the digits that the coefficients lack."""
    a, b = np.array(method.matrices[0]), np.array(method.b)
    conditions = (order_conditions([a], order + 1) for order in range(method.order))
    return 1e3 * max(1e-14, *(float(abs(rows @ b - x).max()) for rows, x in conditions))


def _solved(matrix: np.ndarray, values: np.ndarray, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares solution, and a basis of the null space."""
    left, sizes, right = np.linalg.svd(matrix, full_matrices=len(matrix) < len(matrix.T))
    rank = np.count_nonzero(sizes > blur)
    return right[:rank].T / sizes[:rank] @ left[:, :rank].T @ values, right[rank:].T


class _Fit(NamedTuple):
    bends: np.ndarray
    order: int
    next_conditions: _Conditions


def _fit(method: Method) -> _Fit:
    """The extension of the highest order, and among those the best at the next."""
    usable, blur = _usable(method), _blur(method)

    def of_order(order: int) -> tuple[_Fit, bool]:
        terms = max(min(order, method.order - 1), 1)
        needed = _Conditions.of(method, range(1, order + 1), terms)
        wanted = _Conditions.of(method, range(order + 1, order + 2), terms)
        bends, spare = (usable @ x for x in _solved(needed.rows @ usable, needed.values, blur))
        is_met = needed.misses(bends.T) <= blur
        bends += spare @ _solved(wanted.rows @ spare, wanted.values - wanted.rows @ bends, 1e-6)[0]
        return _Fit(np.where(abs(bends) > 1e-12, bends, 0).T, order, wanted), is_met

    fits = map(of_order, range(method.order, 0, -1))
    return next(fit for fit, is_met in fits if is_met or fit.order == 1)


def _suffices(method: Method, fit: _Fit) -> bool:
    """Whether an extension is about as accurate as the step's error estimate."""
    if fit.order + 1 != method.error_order:
        return fit.order >= method.error_order
    estimate = fit.next_conditions.rows @ np.array(method.error_weights)
    return bool(fit.next_conditions.misses(fit.bends) <= MOST_EXCESS * np.linalg.norm(estimate))


def _with_stage(method: Method, bends: np.ndarray, node: float) -> Method:
    """Add one more explicit stage, on the extension so far."""
    assert method.error_weights is not None
    bend = (2 * node - 1) ** np.arange(len(bends)) @ bends
    row, count = node * (np.array(method.b) + (1 - node) * bend), len(method.b)
    block = Block(range(count, count + 1), None)
    return replace(
        method,
        matrices=(tuple((*x, 0.0) for x in (*method.matrices[0], row.tolist())),),
        b=(*method.b, 0.0),
        c=(*method.c, node),
        blocks=(*method.blocks, block),
        extension_blocks=(*method.extension_blocks, block),
        error_weights=(*method.error_weights, 0.0),
    )


@functools.lru_cache(maxsize=64)
def extended(method: Method) -> Method:
    """The method with an extension. An explicit one is about as accurate as an adaptive step."""
    if method.bends:
        return method
    method = accurate_throughout(method)
    fit = _fit(method)
    for node in (1.0, *EXTRA_NODES) if method.last_stage is None else EXTRA_NODES:
        if not method.is_plain or _suffices(method, fit):
            break
        method = _with_stage(method, fit.bends, node)
        fit = _fit(method)
    return replace(method, bends=tuple(map(tuple, fit.bends.tolist())))


@functools.lru_cache(maxsize=64)
def accurate_throughout(method: Method) -> Method:
    """The method with an error estimate that covers the extension too.

    An implicit step can end right on a stiff solution that it does not resolve. If the embedded
    method does so too, a difference of the stages has to show that.
    """
    weights, blur = np.array(method.error_weights), _blur(method)
    powers = range(1, method.error_order + 1)
    if not method.implicit or any(abs(weights @ _when_stiff(method, k)) > blur for k in powers):
        return method
    fit, usable = _fit(method), _usable(method)
    error = _Conditions(*(x[-1:] for x in fit.next_conditions)).misses(fit.bends) / MOST_EXCESS
    for order in range(fit.order, 0, -1):
        lower = _Conditions.of(method, range(1, order + 1), 1).rows
        rows = np.vstack([lower, _when_stiff(method, order + 1)]) @ usable
        difference = _solved(rows, np.eye(len(rows))[-1], blur)[0]
        if np.allclose(rows @ difference, np.eye(len(rows))[-1], atol=TOLERANCE):
            return replace(
                method, error_weights=tuple((weights + error * usable @ difference).tolist())
            )
    return method


@functools.lru_cache(maxsize=64)
def stiff_weights(method: Method) -> Weights:
    """What to add to the error weights so that they see a mode however fast it is.

    An L-stable embedded method damps it as the step does, and their difference vanishes.
    """
    a, nothing = np.array(method.matrices[0]), (0.0,) * len(method.b)
    if not method.implicit:
        return nothing
    stiff = np.linalg.solve(a + 1e-6 * np.eye(len(a)), -np.ones(len(a)))  # `hF` at `hλ = -1e6`.
    if abs(np.array(method.error_weights) @ stiff) > SEEN_WHEN_STIFF / 2:
        return nothing
    usable, lower = _usable(method), _Conditions.of(method, range(1, method.error_order), 1)
    rows = np.vstack([lower.rows, stiff]) @ usable
    wanted = -SEEN_WHEN_STIFF * np.eye(len(rows))[-1]
    found = _solved(rows, wanted, _blur(method))[0]
    return tuple((np.allclose(rows @ found, wanted, atol=TOLERANCE) * usable @ found).tolist())
