"""The entries of a table that one step has read, in the form of an ordinary parameter."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._core.model import Span
from .._core.patches import Patch
from .._core.vector import Vector
from .accounts import MOST_QUANTITIES


class Excerpt(NamedTuple):
    """A table's errors at the entries that one step has read."""

    patch: Patch
    span: Span
    rest: Vector
    """The excess of the whole table, with this step's errors at those entries."""
    excess: Vector
    error: Vector
    value: Vector

    @classmethod
    def of(cls, errors: Patch, span: Span, excess: Vector, value: Array) -> "Excerpt":
        def field(entries: Array) -> Vector:
            """Pad the entries, so that they count as one quantity, as the table does."""
            missing = (0, max(MOST_QUANTITIES + 1 - entries.shape[-1], 0))
            entries = jnp.pad(entries, [(0, 0)] * (entries.ndim - 1) + [missing])
            return Vector((entries,), (entries.ndim - sum(span),))

        (whole,) = excess.leaves
        old = errors.read(span, whole)
        # The stages' errors cancel in their sum at each place.
        whole = errors.added_to(span, errors._replace(terms=0 * old).written_to(span, whole))
        found = old, errors.read(span, whole), errors.read(span, value)
        return cls(errors, span, Vector((whole,), excess.ranks), *map(field, found))

    def whole(self, excess: Vector) -> Vector:
        """The table's excess, with this new one at the places."""
        patch = self.patch._replace(terms=excess.leaves[0][..., : self.patch.terms.shape[-1]])
        return self.rest.map(lambda x: patch.written_to(self.span, x))
