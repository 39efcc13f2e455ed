"""Tables: long parameters of which a call of `f` reads only a few entries, at an index that moves.

JAX would give each call a cotangent of the whole table. Here a *tap* of zeros is added to what the
call reads. The cotangent of that, with the places read, is a `Patch` on the table's.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, primitives
from jaxtyping import Array

from .._jaxprs.programs import (
    all_equations,
    interpret,
    is_inexact,
    jax_source,
    open_jaxpr,
    run_alone,
)
from .lookups import LOOKUPS, axes_of
from .traced import DENSE_OUTPUT, Traced

SHORTEST = 64
LEAST_GAIN = 8
"""The fewest entries of a table, and the least ratio of those to what a call reads."""

Visit = Callable[[int, JaxprEqn, Jaxpr, list[Any]], Sequence[Any]]
"""From an equation's number, itself, its program and its operands, to its results."""


def _is_search(equation: JaxprEqn) -> bool:
    return bool(jax_source(equation)) and equation.params["name"] == "searchsorted"


def _looks_up(jaxpr: Jaxpr) -> bool:
    return any(x.primitive.name in LOOKUPS or _is_search(x) for x in all_equations(jaxpr))


def _walk(traced: Traced, inputs: Sequence[Any], visit: Visit, **constant: Any) -> list[Any]:
    """Visit each equation in turn, and in place of a `jit` that looks anything up, its own."""
    numbers = itertools.count()

    def run(program: Any, inputs: Sequence[Any]) -> list[Any]:
        def apply(_: int, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
            given, is_call = equation.params, equation.primitive is primitives.jit_p
            is_whole = not is_call or _is_search(equation) or given["name"] == DENSE_OUTPUT
            if is_whole or not _looks_up(given["jaxpr"].jaxpr):
                return visit(next(numbers), equation, open_jaxpr(program), operands)
            return run(given["jaxpr"], operands)

        return interpret(program, inputs, apply, **constant)

    return run(traced.jaxpr, inputs)


@dataclass(eq=False)
class _Use:
    """A value in a program, and how it is read."""

    aval: Any
    moves: bool = False
    slot: int | None = None
    origin: tuple[int, int] | None = None
    """The number of its equation, and its place among the results."""
    entries: int = 0
    """How many a call reads by index."""
    is_indexed: bool = False
    """Whether it is searched, or read at an index that moves."""
    is_read_whole: bool = False

    @property
    def is_table(self) -> bool:
        size = math.prod(getattr(self.aval, "shape", ()))
        return not self.moves and size >= max(SHORTEST, LEAST_GAIN * self.entries)


@functools.lru_cache(maxsize=128)
def _uses(traced: Traced) -> list[_Use]:
    """The parameters of a program, and the values that it computes."""
    pairs = zip(traced.slots, traced.jaxpr.invars, strict=False)
    found = [_Use(var.aval, slot=slot) for slot, var in pairs]

    def visit(number: int, equation: JaxprEqn, _: Jaxpr, operands: list[_Use]) -> list[_Use]:
        outputs: Any = equation.outvars
        moves = bool(equation.effects) or any(x.moves for x in operands)
        if equation.primitive.name in (*LOOKUPS, "slice") or _is_search(equation):
            operands[0].is_indexed |= moves
            operands[0].entries += math.prod(outputs[0].aval.shape) * (not _is_search(equation))
        elif any(map(is_inexact, outputs)):
            for x in operands:
                x.is_read_whole = True
        results = [_Use(x.aval, moves, origin=(number, i)) for i, x in enumerate(outputs)]
        found.extend(results)
        return results

    if not _looks_up(traced.jaxpr):
        return [_Use(x.aval, slot=x.slot, is_read_whole=True) for x in found]
    inputs = [*found, *(_Use(x, moves=True) for x in traced.input_types)]
    for x in _walk(traced, inputs, visit, constant=lambda _, aval: _Use(aval)):
        x.is_read_whole = True
    if any(x.is_indexed and x.is_table for x in found):  # `interp` also reads the ends of one.
        for x in found:
            x.is_indexed |= x.entries > 0
    return found


def tables_among(parts: Sequence[Traced], positions: Sequence[int]) -> tuple[int, ...]:
    """The parameters that all these programs read as tables, if at all."""

    def is_table(position: int) -> bool:
        uses = [x for part in parts for x in _uses(part) if x.slot == position]
        is_indexed = any(x.is_indexed and x.entries for x in uses)
        return is_indexed and all(x.is_table and not x.is_read_whole for x in uses)

    return tuple(filter(is_table, positions))


def read_by(traced: Traced, tables: Sequence[int]) -> tuple[int, ...]:
    """The tables of which it reads any entry."""
    return tuple(i for i in tables if any(x.entries for x in _uses(traced) if x.slot == i))


@functools.lru_cache(maxsize=128)
def computed_tables(traced: Traced) -> tuple[Traced, ...]:
    """A program of the parameters alone for each table that is made from them, as by `linspace`."""

    def table(origin: tuple[int, int], held: list[Any]) -> list[Array]:
        found = {}

        def visit(number: int, equation: JaxprEqn, jaxpr: Jaxpr, operands: list[Any]) -> list[Any]:
            if equation.effects or any(x is None for x in operands):
                return [None] * len(equation.outvars)
            return found.setdefault(number, run_alone(equation, jaxpr, *operands))

        _walk(traced, [*held[0], *[None] * len(traced.input_types)], visit)
        return [found[origin[0]][origin[1]]]

    return tuple(Traced.derived([traced], functools.partial(table, x), []) for x in _made(traced))


def _made(traced: Traced) -> dict[tuple[int, int], Any]:
    return {x.origin: x.aval for x in _uses(traced) if x.origin and x.is_indexed and x.is_table}


@functools.lru_cache(maxsize=128)
def with_tables_given(traced: Traced, slots: tuple[int, ...]) -> Traced:
    """The program that takes its `computed_tables` from these parameters."""
    made = _made(traced)

    def run(held: list[Any], tables: list[Array], inputs: list[Array]) -> list[Array]:
        given = dict(zip(made, tables, strict=True))

        def visit(number: int, equation: JaxprEqn, jaxpr: Jaxpr, operands: list[Any]) -> list[Any]:
            results = run_alone(equation, jaxpr, *operands)
            return [given.get((number, i), x) for i, x in enumerate(results)]

        return _walk(traced, [*held[0], *inputs], visit)

    return Traced.derived([traced], run, [list(made.values()), traced.input_types], slots)


@functools.lru_cache(maxsize=128)
def tapped(traced: Traced, tables: tuple[int, ...]) -> tuple[Traced, Traced]:
    """The program with a tap for each table as its last inputs, and one for the places read.

    A tap has one entry for each that is read, and the places have a row of indices for each.
    """
    uses = [[x for x in _uses(traced) if x.slot == i] for i in tables]

    def run(held: list[Any], inputs: list[Array], taps: list[Array]) -> tuple[list, list[list]]:
        pairs = zip(traced.slots, held[0], strict=True)
        numbers = {id(x): tables.index(slot) for slot, x in pairs if slot in tables}
        places: list[list[Array]] = [[] for _ in tables]

        def visit(_: int, equation: JaxprEqn, jaxpr: Jaxpr, operands: list[Any]) -> list[Any]:
            results = run_alone(equation, jaxpr, *operands)
            if equation.primitive.name not in (*LOOKUPS, "slice") or id(operands[0]) not in numbers:
                return results
            k, (read,) = numbers[id(operands[0])], results
            indices, fits = _places(equation, operands[1:], read.shape)
            tap = taps[k][sum(map(len, places[k])) :][: read.size].reshape(read.shape)
            places[k].append(indices)
            return [read + jnp.where(fits, tap, 0)]

        return _walk(traced, [*held[0], *inputs], visit), places

    def places(held: list[Any], inputs: list[Array]) -> list[Array]:
        found = run(held, inputs, [jnp.zeros(x.shape, x.dtype) for x in taps])[1]
        return list(map(jnp.concatenate, found))

    taps = [jax.ShapeDtypeStruct((sum(x.entries for x in own),), own[0].aval.dtype) for own in uses]
    return (
        Traced.derived([traced], lambda *x: run(*x)[0], [traced.input_types, taps]),
        Traced.derived([traced], places, [traced.input_types]).muted(),
    )


def _places(equation: JaxprEqn, indices: list[Array], shape: tuple[int, ...]) -> tuple[Array, Any]:
    """The indices of each entry that is read, and whether it is no filler for one out of range."""
    fills = equation.params.get("mode") == jax.lax.GatherScatterMode.FILL_OR_DROP
    columns, fits = [], True
    for start, last, offset in axes_of(equation, indices, jnp):
        if start is not None:
            fits = fits & (start >= 0) & (start <= last) if fills else fits
            offset = offset + jnp.clip(start, 0, min(last, jnp.iinfo(start.dtype).max)).astype(
                jnp.int32
            )
        columns.append(jnp.broadcast_to(jnp.asarray(offset, jnp.int32), shape).ravel())
    return jnp.stack(columns, axis=-1), fits
