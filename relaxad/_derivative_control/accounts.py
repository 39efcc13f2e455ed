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
"""An array with more entries than this is taken for a field, in one unit."""
ERROR_SCALE_FLOOR = 1e-4
"""A derivative below this share of its start and its mean is held to that, as a stiff mode is."""
ERROR_SCALE_CAP = 10
"""Cap on the error scale, as a multiple of the derivative's mean. In a van der Pol oscillator's
fast transition, the errors outlast the swell."""


def _arrays(vector: Vector) -> list[Vector]:
    return [Vector((x,), (rank,)) for x, rank in zip(vector.leaves, vector.ranks, strict=True)]


def _count(array: Vector) -> int:
    return 1 if array.size > MOST_QUANTITIES else array.size


def quantities(vector: Vector) -> Quantities:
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
    """The largest of unsigned numbers. Their bits have the same order, and compare faster."""
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    return jax.lax.bitcast_convert_type(bits.max(0, initial=0), x.dtype)


def ratios(errors: Quantities, sizes: Quantities) -> Quantities:
    """Infinite where either is NaN."""
    found = errors / (sizes + roundoff.smallest(sizes))
    return jax.lax.select(found < math.inf, found, jnp.full_like(found, math.inf))


def beyond(errors: Vector, limits: Quantities) -> Vector:
    """What is left of errors once those within the limits are forgiven."""
    most = for_each_entry(limits, errors)
    return errors.map(lambda x, most: x - larger(-most, smaller(most, x)), most)


class Carried(NamedTuple):
    """The account of the state's tangent or adjoint, whose errors pass through later steps."""

    excess: Vector
    """The errors beyond the steps' limits, as they have grown or decayed."""
    size: Quantities
    start: Quantities
    area: Quantities
    """The integral of the size over time."""
    flux: Scalar
    """That of an adjoint's product with the state's slope."""
    result_errors: Quantities
    result_sizes: Quantities

    @classmethod
    def zeros(cls, y: Vector) -> "Carried":
        zero = zeros_like(quantities(y))
        return cls(zeros_like(y), zero, zero, zero, largest(zero), zero, zero)

    def floor(self, per_time: Scalar) -> Quantities:
        mean = per_time * self.area
        return ERROR_SCALE_FLOOR * jax.lax.select(self.start > 0, smaller(self.start, mean), mean)

    def grown(
        self, ends: tuple[Vector, Vector], slope: Vector | None, length: Scalar, per_time: Scalar
    ) -> tuple["Carried", Quantities]:
        """The sizes after a step with these ends, and the scale of its errors.

        An adjoint does not swell. What does is its product with the `slope`.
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
        """Count the excess, where this derivative is a result or enters one."""
        errors, sizes = (jnp.where(is_read, x, 0) for x in (quantities(self.excess), self.size))
        return self._replace(
            result_errors=jnp.maximum(self.result_errors, errors),
            result_sizes=larger(self.result_sizes, sizes),
        )


class Summed(NamedTuple):
    """The account of all else, such as the parameters' cotangents, whose errors only add up."""

    excess: list[Vector]
    worst: Quantities
    """The largest that it has been, so that errors cannot hide by chance."""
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
        """A shared value has the loosest of its members' limits. An open sum may yet cancel."""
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
    """The account of the fast modes that implicit steps have damped, and the equation has not."""

    most: Quantities
    peak: Quantities
    rate: Scalar
    """The relative error of a step that meets such a mode, over the power of its length."""
