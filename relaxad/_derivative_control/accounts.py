"""Keeping account of a derivative's errors, step by step. `docs/scheme.md` has the outline.

A derivative is linear in its direction, so no absolute tolerance suits it. Each *quantity* is
compared with its own size and with nothing else, so no unit matters. A quantity is an entry of a
small array, or the largest entry of a large one.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import roundoff
from .._core.members import for_each_member
from .._core.model import Span
from .._core.vector import Flag, Scalar, Vector, align, larger, masked, select, smaller, zeros_like
from .._methods.tableau import Schedule
from .._stepping.control.norms import times_tolerance
from .._stepping.operands import Inputs, Limits
from .._stepping.plan import Plan

Quantities: TypeAlias = Float[Array, "quantities *members"]

FEW = 16
"""An array with more entries than this is taken for a field, in one unit."""
WITHOUT_RTOL = 1e-6
"""The loosest relative tolerance that `atol` alone stands for."""
FORGIVEN, FORGIVEN_WHEN_FINER = 8, 0.5
"""How many tolerances each step may add to the error, as the state's steps do."""
SLACK, SLACK_WHEN_FINER = 50, 12
"""How many one step may add, if those before it did not."""
LEFT = 200
"""How many more may reach a result. The estimate is mostly over ten times the true error."""
SATURATED = 0.008
"""The most that an implicit step is allowed. An unresolved mode shows only a few times this."""
TRUSTED = 0.01
"""A size means nothing if its error is more than this share of it."""
MOST_SWELL, LEAST_SWELL = 100, 10
"""A derivative is forgiven no more for swelling beyond this many times its mean. In a fast
transition, its errors outlast the swell. The second number is for loose tolerances."""
DIED_DOWN = 1e-4
"""A derivative below this share of its mean, and of its start, is held to a fixed accuracy."""
ABRUPT = 32
"""An error this many times that of the step before comes from a kink."""
KINK = 16
"""How much too low the estimate of an explicit method tends to be there."""


class Budget(NamedTuple):
    """The first four are relative errors."""

    tolerance: Scalar
    per_step: Scalar
    slack: Scalar
    left: Scalar
    swell: Scalar
    spares_dead: Flag
    """Whether a derivative that has died down blames no step. It may regrow, so explicit steps are
    spared only once. A stiff decay is too fast to follow."""

    @classmethod
    def of(cls, plan: Plan, inputs: Inputs, limits: Limits, is_finer: Flag) -> "Budget":
        tolerance = _relative_tolerance(inputs, limits)
        pairs = (FORGIVEN_WHEN_FINER, FORGIVEN), (SLACK_WHEN_FINER, SLACK)
        counts = *(jnp.where(is_finer, *pair) for pair in pairs), LEFT
        most = SATURATED if plan.schedule.implicit else jnp.inf
        per_step, slack, left = (jnp.minimum(x * tolerance, most) for x in counts)
        swell = jnp.clip(TRUSTED / tolerance, LEAST_SWELL, MOST_SWELL)
        return cls(tolerance, per_step, slack, left, swell, ~is_finer | plan.schedule.implicit)


def _relative_tolerance(inputs: Inputs, limits: Limits) -> Scalar:
    """The least `rtol`. If that is zero, it is `atol` over the size of the state."""
    y0 = jax.lax.stop_gradient(inputs.y0)

    def least(tolerance: Scalar | Vector) -> Scalar:
        return 1 / times_tolerance(tolerance, y0.map(jnp.ones_like)).map(jnp.reciprocal).max_norm()

    rtol, from_atol = least(limits.rtol), least(limits.atol) / y0.max_norm()
    rtol = jnp.where(rtol > roundoff.EPS(y0), rtol, jnp.fmin(from_atol, WITHOUT_RTOL))
    return jnp.maximum(rtol, roundoff.FINEST_TOLERANCE(y0))


def _arrays(vector: Vector) -> list[Vector]:
    return [Vector((x,), (rank,)) for x, rank in zip(vector.leaves, vector.ranks, strict=True)]


def quantities(vector: Vector) -> Quantities:
    def of_array(array: Vector) -> Quantities:
        if array.size > FEW:
            return array.peak()[None]
        (x,), (rank,) = array.leaves, array.ranks
        return jnp.moveaxis(abs(x).reshape(*x.shape[: x.ndim - rank], array.size), -1, 0)

    return jnp.concatenate(list(map(of_array, _arrays(vector))))


def _for_each_entry(values: Quantities, like: Vector) -> Vector:
    """The inverse of `quantities`. Each entry of a field gets the field's value."""
    leaves, start = [], 0
    for array in _arrays(like):
        (x,), count = array.leaves, 1 if array.size > FEW else array.size
        own = jnp.moveaxis(values[start : start + count], 0, -1)
        leaves.append(
            jnp.broadcast_to(align(own[..., 0], x), x.shape)
            if array.size > FEW
            else own.reshape(x.shape)
        )
        start += count
    return Vector(tuple(leaves), like.ranks)


def _of_members(vectors: Sequence[Vector], spans: Sequence[Span], like: Scalar) -> Quantities:
    """The quantities of parameters. Each member gets those of the values that it reads."""
    found = [jax.lax.broadcast(like, (0,))]
    for vector, span in zip(vectors, spans, strict=True):
        own = for_each_member(quantities(vector), (True, *span)).astype(like.dtype)
        found.append(own if all(span) else own + jnp.zeros_like(like))
    return jnp.concatenate(found)


def _largest(x: Quantities) -> Scalar:
    """The largest of unsigned numbers. Their bits have the same order, and compare faster."""
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    return jax.lax.bitcast_convert_type(bits.max(0, initial=0), x.dtype)


def ratios(errors: Quantities, sizes: Quantities) -> Quantities:
    """Infinite where either is NaN."""
    found = errors / (sizes + roundoff.smallest(sizes))
    return jax.lax.select(found < math.inf, found, jnp.full_like(found, math.inf))


class Entry(NamedTuple):
    """What one step enters. The first four are of the tangent or the adjoint of the state."""

    error: Vector
    """The step's own."""
    total: Vector
    """The step's own error, plus what the step has made of the earlier ones."""
    before: Vector
    after: Vector
    other_errors: list[Vector]
    other_values: list[Vector]
    """The values of all else, whose errors only add up."""


class StepInfo(NamedTuple):
    """What is the same for each order of derivative."""

    budget: Budget
    length: Scalar
    """The step's length, or zero if it is void."""
    last_length: Scalar
    """The last step's length, or zero beside an end, a jump or an event. Errors may leap there."""
    elapsed: Scalar
    """The time since the sweep began, with this step."""
    slope: Vector | None
    """An adjoint does not swell. What does is its product with this."""


class Carried(NamedTuple):
    """The account of the state's derivative, which passes on its errors through the steps."""

    errors: Vector
    """The errors that have not been forgiven."""
    spent: Quantities
    """How much of the slack recent steps have used."""
    size: Quantities
    start: Quantities
    peak: Quantities
    area: Quantities
    """The integral of the size, as far as that is trusted."""
    flux: Scalar
    """The integral of the adjoint's product with the slope."""
    result_errors: Quantities
    result_sizes: Quantities

    def floor(self, per_time: Scalar) -> Quantities:
        mean = per_time * self.area
        return DIED_DOWN * jax.lax.select(self.start > 0, smaller(self.start, mean), mean)


class Summed(NamedTuple):
    """The account of the others."""

    debt: Quantities
    largest_debt: Quantities
    forgiven: Quantities
    peak: Quantities


class Accounts(NamedTuple):
    carried: Carried
    summed: Summed
    error: Scalar
    """The last step's own, in tolerances."""
    abrupt: Scalar
    """One if that error came from a kink, and else zero."""

    @classmethod
    def start(cls, y: Vector, others: list[Vector], spans: Sequence[Span], t: Scalar) -> "Accounts":
        """The arguments give only the types."""
        zero = jnp.zeros_like(t, y.dtype)
        own, rest = zeros_like((quantities(y), _of_members(others, spans, zero)))
        carried = Carried(zeros_like(y), own, own, own, own, own, zero, own, own)
        return cls(carried, Summed(*[rest] * 4), zero, zero)


def for_each_order(update: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate `update(fixed, linear, *static)` to treat the tangents of `linear` as its values.

    So forward mode through a sweep audits the higher derivative too.
    """

    @functools.wraps(update)
    def each(fixed: Any, linear: Any, *static: Any) -> Any:
        wrapped = jax.custom_jvp(lambda fixed, linear: update(fixed, linear, *static))
        wrapped.defjvp(lambda given, tangents: (wrapped(*given), wrapped(given[0], tangents[1])))
        return wrapped(jax.lax.stop_gradient(fixed), linear)

    return each


def after_step(
    accounts: Accounts, entry: Entry, step: StepInfo, spans: Sequence[Span], schedule: Schedule
) -> Accounts:
    """The `spans` are those of the entry's others."""
    (old, summed, last_error, _), (tolerance, per_step, slack, _, swell, spares) = (
        accounts,
        step.budget,
    )
    error, total, before, after = map(quantities, entry[:4])
    errors, values = (_of_members(x, spans, tolerance) for x in entry[4:])
    per_time, is_first = 1 / step.elapsed, step.elapsed == step.length

    # An entry that swings through zero keeps its size. One that is damped by error does not.
    trusted = total <= TRUSTED * after
    size = jax.lax.select(trusted, larger(before, after), after)
    area, flux = old.area + step.length * size * trusted, old.flux
    if step.slope is None:
        unswollen = smaller((swell * per_time) * area, size)
    else:
        now = abs(entry.after).dot(abs(step.slope))
        flux += step.length * now
        unswollen = smaller(swell * per_time * flux / now, jnp.ones_like(now)) * size
    start = jnp.where(is_first, before, old.start)
    new = old._replace(size=size, start=start, peak=larger(old.peak, after), area=area, flux=flux)

    peak = larger(summed.peak, values)
    scales = jnp.concatenate([larger(new.floor(spares * per_time), unswollen), peak])
    own = _largest(ratios(jnp.concatenate([error, errors]), scales)) / tolerance
    growth = larger(jnp.ones_like(own), step.length / step.last_length) ** schedule.error_order
    abrupt, carried = own > ABRUPT * growth * last_error, entry.total
    if not schedule.implicit:
        weight = jnp.where(abrupt, KINK, jnp.ones_like(own))
        carried += (weight - 1) * entry.error
        total, errors, own = total + (weight - 1) * error, weight * errors, weight * own

    credit = slack - larger(old.spent - per_step, jnp.zeros_like(size))
    most = _for_each_entry(credit * unswollen, carried)
    carried = carried.map(lambda x, most: x - larger(-most, smaller(most, x)), most)
    spent = slack - credit + smaller(ratios(total, unswollen), credit)

    forgiven = smaller(errors, per_step * peak)
    debt = larger(jnp.zeros_like(peak), summed.debt + errors - per_step * peak)
    summed = Summed(debt, larger(summed.largest_debt, debt), summed.forgiven + forgiven, peak)
    found = Accounts(
        new._replace(errors=carried, spent=spent), summed, own, 1.0 * (abrupt | is_first)
    )
    return _where(step.length > 0, found, accounts)


def _where(flag: Flag, new: Accounts, old: Accounts) -> Accounts:
    errors = select(flag, new.carried.errors, old.carried.errors)
    new, old = (x._replace(carried=x.carried._replace(errors=None)) for x in (new, old))
    found = jax.tree.map(lambda a, b: jnp.where(flag, a.astype(b.dtype), b), new, old)
    return found._replace(carried=found.carried._replace(errors=errors))


@for_each_order
def with_result(is_read: Flag, accounts: Accounts) -> Accounts:
    """Where the state's derivative is a result, or enters one, the errors that it carries count."""
    own = accounts.carried
    errors, sizes = (jnp.where(is_read, x, 0) for x in (quantities(own.errors), own.size))
    errors, sizes = jnp.maximum(own.result_errors, errors), larger(own.result_sizes, sizes)
    return accounts._replace(carried=own._replace(result_errors=errors, result_sizes=sizes))


class GlobalErrors(NamedTuple):
    errors: Quantities
    """The errors over their sizes."""
    peaks: Quantities
    """The largest values, in which no estimate has a part."""


@for_each_order
def global_errors(
    elapsed: Scalar, given: tuple[Accounts, list[Vector]], spans: Sequence[Span]
) -> GlobalErrors:
    """The errors of the first few others may also be given as sums. The smaller then counts."""
    (own, summed, *_), sums = given
    debt = summed.largest_debt
    if sums:
        left = _of_members(sums, spans[: len(sums)], own.flux)
        left = jnp.maximum(left - summed.forgiven[: len(left)], 0)
        debt = jnp.concatenate([jnp.minimum(left, debt[: len(left)]), debt[len(left) :]])
    sizes = larger(own.floor(masked(elapsed > 0, 1 / elapsed)), own.result_sizes)
    errors = ratios(
        jnp.concatenate([own.result_errors, debt]), jnp.concatenate([sizes, summed.peak])
    )
    return GlobalErrors(errors, jnp.concatenate([own.peak, summed.peak]))
