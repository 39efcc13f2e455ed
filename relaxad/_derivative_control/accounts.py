"""The sums of a derivative's errors, and the sizes that they are compared with.

A derivative is linear in its direction, so no absolute tolerance suits it. Each *quantity* is
compared with its own size and with nothing else, so no unit matters. A quantity is an entry of a
small array, or the largest entry of a large one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import roundoff
from .._core.members import for_each_member
from .._core.model import Span
from .._core.vector import Flag, Scalar, Vector, align, larger, masked, select, smaller, zeros_like

Quantities: TypeAlias = Float[Array, "quantities *members"]

MOST_QUANTITIES = 16
"""The largest array whose entries are judged one by one. A larger one is a field, in one unit."""
ERROR_SCALE_FLOOR = 1e-4
"""Floor of the error scale, as a share of the derivative's start and mean. Without it, a stiff mode
that has decayed would ask for ever finer steps."""
ERROR_SCALE_CAP = 10
"""Cap on the error scale, as a multiple of the derivative's mean. In a van der Pol oscillator's
fast transition, the errors outlast the swell."""


def _arrays(vector: Vector) -> list[Vector]:
    return [Vector((x,), (rank,)) for x, rank in zip(vector.leaves, vector.ranks, strict=True)]


def _count(array: Vector) -> int:
    return 1 if array.size > MOST_QUANTITIES else array.size


def quantities(vector: Vector) -> Quantities:
    """The size of each quantity of a vector."""

    def of_array(array: Vector) -> Quantities:
        if array.size > MOST_QUANTITIES:
            return array.peak()[None]
        (x,), (rank,) = array.leaves, array.ranks
        return jnp.moveaxis(abs(x).reshape(*x.shape[: x.ndim - rank], array.size), -1, 0)

    return jnp.concatenate(list(map(of_array, _arrays(vector))))


def for_each_entry(values: Quantities, like: Vector) -> Vector:
    """The inverse of `quantities`. Each entry of a field gets the field's value."""
    leaves, start = [], 0
    for array in _arrays(like):
        (x,), own = array.leaves, values[start : (start := start + _count(array))]
        own = (
            align(own[0], x)
            if array.size > MOST_QUANTITIES
            else jnp.moveaxis(own, 0, -1).reshape(x.shape)
        )
        leaves.append(jnp.broadcast_to(own, x.shape).astype(x.dtype))
    return Vector(tuple(leaves), like.ranks)


def of_members(vectors: Sequence[Vector], spans: Sequence[Span], like: Scalar) -> Quantities:
    """The quantities of parameters. Each member gets those of the values that it reads."""
    found = [jax.lax.broadcast(like, (0,))]
    for vector, span in zip(vectors, spans, strict=True):
        own = for_each_member(quantities(vector), (True, *span)).astype(like.dtype)
        found.append(own if all(span) else own + jnp.zeros_like(like))
    return jnp.concatenate(found)


def largest(x: Quantities) -> Scalar:
    """The largest of numbers that are not negative.

    It compares their bits, which have the same order and are faster.
    """
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    return jax.lax.bitcast_convert_type(bits.max(0, initial=0), x.dtype)


def ratios(errors: Quantities, sizes: Quantities) -> Quantities:
    """Each error over its size. It is infinite where either is NaN."""
    found = errors / (sizes + roundoff.smallest(sizes))
    return jax.lax.select(found < math.inf, found, jnp.full_like(found, math.inf))


def beyond(errors: Vector, limits: Quantities) -> Vector:
    """The part of each error that exceeds its limit."""
    most = for_each_entry(limits, errors)
    return errors.map(lambda x, most: x - larger(-most, smaller(most, x)), most)


class Carried(NamedTuple):
    """The account of the state's tangent or adjoint, whose errors pass through later steps."""

    excess: Vector
    """The errors beyond the steps' limits, as later steps have grown or damped them."""
    size: Quantities
    start: Quantities
    area: Quantities
    """The integral of the size over time."""
    flux: Scalar
    """The integral over time of an adjoint's product with the state's slope."""
    result_errors: Quantities
    result_sizes: Quantities

    @classmethod
    def zeros(cls, y: Vector) -> "Carried":
        zero = zeros_like(quantities(y))
        return cls(zeros_like(y), zero, zero, zero, largest(zero), zero, zero)

    def floor(self, per_time: Scalar) -> Quantities:
        """The least error scale of each quantity."""
        mean = per_time * self.area
        return ERROR_SCALE_FLOOR * jax.lax.select(self.start > 0, smaller(self.start, mean), mean)

    def grown(
        self, ends: tuple[Vector, Vector], slope: Vector | None, length: Scalar, per_time: Scalar
    ) -> tuple["Carried", Quantities]:
        """Update the sizes for a step with these ends, and return the scale of its errors too.

        An adjoint's scale is capped by its product with the `slope`, which is what peaks.
        """
        before, after = map(quantities, ends)
        size = larger(before, after)  # So that an entry which swings through zero keeps its size.
        start = jnp.where(largest(self.area) > 0, self.start, before)
        new = self._replace(size=size, start=start, area=self.area + length * size)
        if slope is None:
            return new, smaller(ERROR_SCALE_CAP * per_time * new.area, size)
        now = abs(ends[1]).dot(abs(slope))
        new = new._replace(flux=self.flux + length * now)
        return new, smaller(ERROR_SCALE_CAP * per_time * new.flux / now, jnp.ones_like(now)) * size

    def where(self, flags: Flag, old: "Carried") -> "Carried":
        rest = (jnp.where(flags, *x) for x in zip(self[1:], old[1:], strict=True))
        return Carried(select(flags, self.excess, old.excess), *rest)

    def as_result(self, is_read: Flag) -> "Carried":
        """Record the excess as a result's error, for the members whose derivative `is_read`."""
        errors, sizes = (jnp.where(is_read, x, 0) for x in (quantities(self.excess), self.size))
        return self._replace(
            result_errors=jnp.maximum(self.result_errors, errors),
            result_sizes=larger(self.result_sizes, sizes),
        )


class Summed(NamedTuple):
    """The account of the parameters' cotangents and the like, whose errors only add up."""

    excess: list[Vector]
    worst: Quantities
    """The largest excess so far, so that errors cannot cancel by chance."""
    peak: Quantities

    def after(
        self,
        errors: list[Vector],
        values: list[Vector],
        spans: Sequence[Span],
        counts: Flag,
        limit: Scalar,
        is_open: Flag | None,
    ) -> "Summed":
        """Add a step's errors. A shared value has the loosest of its members' limits.

        A sum that `is_open` may yet cancel, and does not count for the `worst`.
        """
        peak = larger(self.peak, jnp.where(counts, of_members(values, spans, limit), 0))
        excess, limits, start = [], masked(counts, limit) * peak, 0
        for old, error, span in zip(self.excess, errors, spans, strict=True):
            shared = tuple(i - len(span) for i, differs in enumerate(span) if not differs)
            own = limits[start : (start := start + sum(map(_count, _arrays(old))))]
            total = old + masked(counts.any(shared), error)
            excess.append(beyond(total, own.max(shared, initial=0) if shared else own))
        now = of_members(excess, spans, limit)
        now = now if is_open is None else jnp.where(is_open, 0, now)
        return Summed(excess, larger(self.worst, now), peak)


class DampedModes(NamedTuple):
    """The account of fast modes that implicit steps have damped, though the equation does not."""

    most: Quantities
    peak: Quantities
    rate: Scalar
    """The relative error of a step that meets such a mode, over `h` to the estimate's order."""
