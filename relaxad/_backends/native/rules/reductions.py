"""Operations that combine entries along axes: reductions, running totals and products."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import fusion
from ..arrays import Array, is_small
from ..building import fold, laid_out, mapped, memory_order, planned, tabulate
from ..code import Unsupported, style, team
from ..flow import Index, as_real, indices, steps
from ..loops import Reduction
from ..packs import FEWEST_PACKED, combined, in_pairs, zipped
from ..scalars import Number, constant, convert, is_nan, multiply_add, where
from . import lapack
from .elementwise import scalar_function
from .table import Type, fusing_rule, rule

PRODUCTS_PER_ENTRY = 4
"""How many times larger than another operation a product may be, and still be unrolled."""


def identity_of(name: str, dtype: np.dtype) -> Any:
    if name in ("add", "or", "xor", "mul"):
        return int(name == "mul")
    if name == "and":
        return ~dtype.type(0)
    if dtype.kind in "bf":
        lowest, highest = (False, True) if dtype.kind == "b" else (-math.inf, math.inf)
    else:
        lowest, highest = np.iinfo(dtype).min, np.iinfo(dtype).max
    return lowest if name == "max" else highest


def _others(x: Array, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(x.ndim) if axis not in axes]


def _reduce(name: str, out: Type, x: Array, *, axes: Sequence[int]) -> Array:
    combine, start = scalar_function(name, x), constant(identity_of(name, x.dtype), x.dtype)
    if not x.size:
        return Array.full(out.shape, start)
    if x.size == math.prod(out.shape):
        return x.reshaped(out.shape)
    kept, count = _others(x, axes), math.prod(out.shape)
    if is_small(x.shape):
        order = x.slowest_first(kept)
        terms = x.transposed([*x.slowest_first(axes), *order]).entries()
        if count >= style().lanes:
            rows = [terms[i : i + count] for i in range(0, x.size, count)]
            found = in_pairs(functools.partial(zipped, combine), rows)
        else:
            found = [combined(combine, terms[i::count]) for i in range(count)]
        # Only a sum needs its start, which turns minus zero into zero.
        found = zipped(combine, found, [start] * count) if name == "add" else found
        return laid_out(found, out.shape, list(map(kept.index, order)))
    order = [kept.index(axis) for axis in x.slowest_first(kept)]
    totals = 4 if x.dtype.kind in "fc" else 2  # Other reductions are sooner done without it.
    return _totals(out, order, kept, [x], Reduction(start, combine, combine, totals))


def _totals(
    out: Type, order: Sequence[int], kept: Sequence[int], terms: Sequence[Array], how: Reduction
) -> Array:
    """Reduce by loops. The result has the axes `kept` of the terms, and lies in this `order`."""
    result = planned(*out, order)
    fusion.memory_of(result).place()
    fusion.reduce(result.broadcast(terms[0].shape, kept), [x.addressable() for x in terms], how)
    return result


def _running(name: str, out: Type, x: Array, *, axis: int, reverse: bool) -> Array:
    combine, unrolled = scalar_function(name, x), is_small(x.shape)
    result = x.writable(in_memory=not unrolled)
    lines = result.reversed([axis] * reverse).transposed([axis, *_others(x, [axis])])
    # Threads take a line each. A single one goes through all lines abreast.
    apart = lines.ndim if team().shares(result.memory) else 1
    for line in team().indices(lines.shape[1:apart], unrolled, result.memory):
        for i in steps(1, lines.shape[0], unrolled):
            for rest in indices(lines.shape[apart:], unrolled):
                before, here = (i - 1, *line, *rest), (i, *line, *rest)
                lines[here] = combine(lines[before], lines[here])
    return result


def _position_of(is_better: Callable, out: Type, x: Array, *, axes: Sequence[int]) -> Array:
    """The position of the first NaN, or else of the first of the best entries."""
    unrolled = is_small(x.shape)
    x = (x if unrolled else x.addressable()).transposed([*_others(x, axes), *axes])

    def entry(index: Index) -> Number:
        line = x.part(index)

        def step(i: Index, best: Number, position: Number) -> list[Number]:
            wins = is_better(line[i], best) | (is_nan(line[i]) & ~is_nan(best))
            return [where(wins, line[i], best), where(wins, as_real(*i), position)]

        return convert(fold(line.shape, [line[0,], as_real(0)], step, unrolled)[1], out.dtype)

    return tabulate(*out, entry, unrolled)


_COMBINATIONS = {"sum": "add", "prod": "mul", "min": "min", "max": "max"}
for _name, _combination in _COMBINATIONS.items():
    fusing_rule(f"reduce_{_name}")(functools.partial(_reduce, _combination))
    rule(f"cum{_name}")(functools.partial(_running, _combination))
for _name in "and", "or", "xor":
    fusing_rule(f"reduce_{_name}")(functools.partial(_reduce, _name))
rule("argmin", implied=("index_dtype",))(functools.partial(_position_of, operator.lt))
rule("argmax", implied=("index_dtype",))(functools.partial(_position_of, operator.gt))


@rule("dot_general", implied=("preferred_element_type",))
def product(out: Type, *operands: Array, dimension_numbers: Any, precision: Any) -> Array:
    narrows = not all(np.can_cast(x.dtype, out.dtype) for x in operands)
    if narrows or not (precision is None or isinstance(precision, tuple)):
        raise Unsupported("it has no rule for a product in a lower precision")
    summed, batch = dimension_numbers
    terms = tuple(operands[0].shape[axis] for axis in summed[0])
    zero, lanes, count = constant(0, out.dtype), style().lanes, math.prod(terms)
    if not count * math.prod(out.shape):
        return Array.full(out.shape, zero)

    def arranged(x: Array, summed: Sequence[int], batch: Sequence[int]) -> Array:
        if x.dtype != out.dtype:
            x = mapped(x.shape, out.dtype, lambda x: convert(x, out.dtype), [x])
            fusion.settle(x)
        return x.transposed([*batch, *_others(x, [*summed, *batch]), *summed])

    a, b = map(arranged, operands, summed, batch)
    if (a.ndim, b.ndim, len(terms), len(batch[0])) == (2, 2, 1, 0) and lapack.takes_product(a, b):
        return lapack.product(a, b)
    shared, split, shape = len(batch[0]), a.ndim - len(terms), out.shape + terms
    left = a.broadcast(shape, [*range(split), *range(-len(terms), 0)])
    right = b.broadcast(shape, [*range(shared), *range(split - len(shape), 0)])
    if count == 1:
        factors = [x.transposed(range(len(out.shape))) for x in (left, right)]
        return mapped(*out, operator.mul, factors)
    if not (is_small(out.shape) and is_small([-(-left.size // PRODUCTS_PER_ENTRY)])):
        how = Reduction(zero, multiply_add, operator.add, totals=8 // style().registers)
        kept = range(len(out.shape))
        return _totals(out, memory_order(out.shape, [left, right]), kept, [left, right], how)
    if math.prod(out.shape) >= lanes or style().has_members:
        totals, left, right = [zero] * math.prod(out.shape), left.entries(), right.entries()
        packs = out.dtype.kind in "fc" and len(left) >= FEWEST_PACKED * lanes
        for k in range(count):
            totals = zipped(multiply_add, left[k::count], right[k::count], totals, packs=packs)
        return Array(totals, out.dtype, out.shape)

    def entry(index: Index) -> Number:
        products = zipped(operator.mul, left.part(index).entries(), right.part(index).entries())
        return zero + combined(operator.add, products)

    return tabulate(*out, entry, unrolled=True)
