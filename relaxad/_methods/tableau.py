"""Butcher tableaux."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import jax
import numpy as np

from .._linear.stage_matrix import Matrix
from .order import TOLERANCE, order_of

Weights: TypeAlias = tuple[float, ...]
Rows: TypeAlias = Sequence[Sequence[Any]]
"""A stage's weights of the slopes, for each part of the right-hand side."""
WEAKEST_COUPLING = 1e-3
"""The least singular value of a block that is inverted. A smaller one would cost more digits than
it saves."""


@jax.tree_util.register_static
@dataclass(frozen=True, init=False, repr=False)
class Tableau:
    """A Runge-Kutta method: explicit, diagonally implicit or fully implicit.

    Args:
        a: The stage matrix. Short rows are filled with zeros.
        b: The weights. They must sum to one.
        c: The nodes. They must equal the row sums of `a`, which is the default.
        b_embedded: Weights of a lower order. They allow adaptive steps.
        a_explicit: Makes the method additive: the strictly lower triangular stage matrix for
            the explicit part of an `IMEX` right-hand side. It shares `b` and `c` with `a`.
        name: What messages call the method.
    """

    a: Matrix
    b: Weights
    c: Weights
    b_embedded: Weights | None
    a_explicit: Matrix | None
    name: str = field(compare=False)

    def __init__(
        self,
        a: Any,
        b: Any,
        c: Any = None,
        *,
        b_embedded: Any = None,
        a_explicit: Any = None,
        name: str = "Tableau",
    ) -> None:
        b = _weights("b", b, None)
        a = _matrix("a", a, len(b))
        fields = {
            "a": a,
            "b": b,
            "c": tuple(map(sum, a)) if c is None else _numbers("c", c, len(b)),
            "b_embedded": None if b_embedded is None else _weights("b_embedded", b_embedded, b),
            "a_explicit": None if a_explicit is None else _matrix("a_explicit", a_explicit, len(b)),
            "name": name,
        }
        for key, value in fields.items():
            object.__setattr__(self, key, value)
        for label, matrix in zip(("a", "a_explicit"), self._matrices, strict=False):
            sums = np.sum(matrix, axis=1)
            if np.any(np.abs(sums - self.c) > TOLERANCE * (1 + np.abs(matrix).sum(axis=1))):
                raise _inconsistent(f"`c` must equal the row sums of `{label}`, {sums.tolist()}")
        if self.a_explicit is not None and np.triu(self.a_explicit).any():
            raise _inconsistent("`a_explicit` must be strictly lower triangular")
        if self.b_embedded == self.b:
            raise _inconsistent("`b_embedded` must differ from `b`, or it estimates no error")

    def __repr__(self) -> str:
        return f"<{self.name}: order {self.order}, {len(self.b)} stages>"

    @functools.cached_property
    def order(self) -> int:
        """The order of accuracy, computed from the coefficients (for IMEX, of each part)."""
        return self._order_of(self.b)

    def _order_of(self, weights: Weights) -> int:
        return min(order_of(np.array(a), np.array(weights)) for a in self._matrices)

    @property
    def _matrices(self) -> tuple[Matrix, ...]:
        return (self.a,) if self.a_explicit is None else (self.a, self.a_explicit)


@dataclass(frozen=True)
class Block:
    """Consecutive stages that have to be solved together."""

    stages: range
    a: Matrix | None
    """How they depend on each other; `None` for an explicit stage."""

    @property
    def span(self) -> slice:
        return slice(self.stages.start, self.stages.stop)

    @functools.cached_property
    def cancelling(self) -> tuple[Matrix, Matrix]:
        """`C` and `R` with `a C + I = R`, which is zero unless `a` is nearly singular.

        Slopes of `C o` cancel the offsets `o` that earlier slopes give the stages, but for `R o`.
        """
        left, sizes, right = np.linalg.svd(np.array(self.a))
        kept = sizes > WEAKEST_COUPLING
        inverse = right[kept].T / sizes[kept] @ left[:, kept].T
        rest = left[:, ~kept] @ left[:, ~kept].T
        return tuple(map(tuple, (-inverse).tolist())), tuple(map(tuple, rest.tolist()))


@dataclass(frozen=True)
class Method:
    """A tableau as the solver runs it: in blocks of stages, with its error weights."""

    matrices: tuple[Matrix, ...]
    """One matrix for each part of the right-hand side. Only the first can be implicit."""
    b: Weights
    c: Weights
    order: int
    blocks: tuple[Block, ...]
    step_blocks: tuple[Block, ...]
    """The blocks that the new state depends on. Others serve the error estimate or the bends."""
    error_weights: Weights | None
    error_order: int
    """The error estimate of a step is `O(h^error_order)`."""
    bends: Matrix = ()
    """The weights of a continuous extension, if the solve has one. See `extension.py`."""
    extension_blocks: tuple[Block, ...] = ()
    """The last of the `blocks`, which serve only the bends."""

    @property
    def tested_blocks(self) -> tuple[Block, ...]:
        """The blocks that the new state or its error estimate depends on."""
        return self.blocks[: len(self.blocks) - len(self.extension_blocks)]

    @property
    def step_stages(self) -> int:
        """How many stages the new state depends on."""
        return self.step_blocks[-1].stages.stop

    @property
    def is_plain(self) -> bool:
        """Whether the method is explicit, with one part."""
        return len(self.matrices) == 1 and not self.implicit

    @property
    def last_stage(self) -> int | None:
        """The stage of a plain method that lies on the new state, if one does."""
        rows = self.matrices[0]
        return rows.index(self.b) if self.b in rows and self.is_plain else None

    @property
    def suits_constraints(self) -> bool:
        """Whether it is stiffly accurate, with each stage implicit or else on the step's start."""
        rows, blocks = self.matrices[0], self.blocks
        is_last = any(np.allclose(row, self.b, rtol=0, atol=TOLERANCE) for row in rows)
        loose = (np.any(x.cancelling[1] if x.a else rows[x.stages.start]) for x in blocks)
        return len(self.matrices) == 1 and is_last and not any(loose)

    def rows(self, block: Block, transpose: bool = False) -> list[Rows]:
        """How each stage of a block depends on the other blocks, or they on it."""
        a = np.array(self.matrices)
        a[0, block.span, block.span] = 0
        return list(np.moveaxis(a, 2 if transpose else 1, 0)[block.span].tolist())

    def in_fewer_blocks(self) -> "Method":
        """The same method, in which coupled stages and a last implicit one are one block.

        The stages that lie on the step's start then come first. Any other method stays as it is.
        """
        a, implicit = np.array(self.matrices[0]), [x for x in self.blocks if x.a]
        first = [x.stages.start for x in self.blocks if x.a is None]
        fits = len(implicit) == 2 and len(implicit[0].stages) > 1 == len(implicit[1].stages)
        if (
            not fits
            or len(self.matrices) > 1
            or a[first].any()
            or np.any(implicit[0].cancelling[1])
        ):
            return self
        order = [*first, *implicit[0].stages, *implicit[1].stages]

        def arranged(weights: Sequence[float]) -> Weights:
            return tuple(weights[i] for i in order)

        rows, count = tuple(arranged(a[i].tolist()) for i in order), len(first)
        joint = Block(range(count, len(order)), tuple(row[count:] for row in rows[count:]))
        blocks = *(Block(range(i, i + 1), None) for i in range(count)), joint
        return replace(
            self,
            matrices=(rows,),
            b=arranged(self.b),
            c=arranged(self.c),
            blocks=blocks,
            step_blocks=blocks,
            error_weights=self.error_weights and arranged(self.error_weights),
            bends=tuple(map(arranged, self.bends)),
        )

    def stage_nearest(self, node: float, among: int | None = None) -> int:
        """The first stage whose node is nearest. It may be sought `among` only so many stages."""
        return int(np.argmin(np.abs(np.subtract(self.c[:among], node))))

    @property
    def implicit(self) -> bool:
        return any(block.a is not None for block in self.blocks)


@functools.lru_cache(maxsize=64)
def method_of(tableau: Tableau) -> Method:
    """Split a tableau into the blocks of stages that are solved together."""
    a, b, blocks = np.array(tableau.a), tableau.b, []
    start = 0
    for stop in range(1, len(b) + 1):
        if not a[:stop, stop:].any():
            own = tuple(row[start:stop] for row in tableau.a[start:stop])
            blocks.append(Block(range(start, stop), own if np.any(own) else None))
            if tableau.a_explicit and np.array(tableau.a_explicit)[start:stop, start:stop].any():
                raise _inconsistent("`a_explicit` must not link stages that `a` solves together")
            start = stop
    last_weighted = np.flatnonzero(b)[-1]
    step_blocks = tuple(block for block in blocks if block.stages.start <= last_weighted)
    error_weights, error_order = None, 0
    if tableau.b_embedded is not None:
        error_weights = tuple(np.subtract(b, tableau.b_embedded).tolist())
        error_order = min(tableau.order, tableau._order_of(tableau.b_embedded)) + 1
    coefficients = tableau._matrices, b, tableau.c, tableau.order
    return Method(*coefficients, tuple(blocks), step_blocks, error_weights, error_order)


def _inconsistent(reason: str) -> ValueError:
    return ValueError(f"Inconsistent tableau: {reason}.")


def _numbers(label: str, values: Any, length: int | None) -> Weights:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise _inconsistent(f"`{label}` must hold real numbers, and none traced") from error
    if array.ndim != 1 or not np.isfinite(array).all():
        raise _inconsistent(f"`{label}` must be a list of finite numbers")
    if length is not None and len(array) != length:
        raise _inconsistent(f"`{label}` has {len(array)} entries, but `b` has {length}")
    return tuple(array.tolist())


def _weights(label: str, values: Any, like: Weights | None) -> Weights:
    weights = _numbers(label, values, None if like is None else len(like))
    if abs(sum(weights) - 1) > TOLERANCE:
        raise _inconsistent(f"the weights `{label}` must sum to 1, not {sum(weights)}")
    return weights


def _matrix(label: str, rows: Any, stages: int) -> Matrix:
    rows = [_numbers(f"{label}[i]", row, None) for row in rows] if np.iterable(rows) else []
    if len(rows) != stages or any(len(row) > stages for row in rows):
        raise _inconsistent(f"`{label}` must be {stages} by {stages}, as `b` has {stages} entries")
    return tuple(row + (0.0,) * (stages - len(row)) for row in rows)
