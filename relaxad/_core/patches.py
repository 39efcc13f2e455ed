"""Cotangents of tables, as the few entries that a step has read."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._backends.constructs.values import rounded_once
from .members import vmapped
from .model import Extrapolated, Model, Span, Time, Varied
from .tables import tables_among
from .vector import Flag, Vector, masked, sum_of


class Patch(NamedTuple):
    """Terms to add to a table. A place may occur several times."""

    places: Int[Array, "*members entries axes"]
    terms: Float[Array, "*members entries"]

    def arranged(self, span: Span) -> "Patch":
        """The patch with its member axes in the table's order: those that it has come first."""
        order = sorted(range(len(span)), key=lambda axis: not span[axis])
        return Patch(*(jnp.moveaxis(x, order, range(len(span))) for x in self))

    def _at(self, operation: Callable, span: Span, table: Array) -> Array:
        def one(table: Array, places: Array, terms: Array) -> Array:
            entries = table.at[tuple(jnp.unstack(places, axis=-1))]
            return operation(entries, terms, mode="promise_in_bounds", wrap_negative_indices=False)

        return vmapped(one, sum(span))(table, *self)

    def read(self, span: Span, table: Array) -> Array:
        """The entries at its places. These three methods take an `arranged` patch."""
        # Were it read again later, XLA would copy the table to write to it.
        return rounded_once(self._at(lambda x, _, **how: x.get(**how), span, table))

    def added_to(self, span: Span, table: Array) -> Array:
        return self._at(lambda x, terms, **how: x.add(terms, **how), span, table)

    def written_to(self, span: Span, table: Array) -> Array:
        return self._at(lambda x, terms, **how: x.set(terms, **how), span, table)


Patches: TypeAlias = list[dict[int, Patch]]
"""For each call of `f`, a patch for each table that it reads."""


def joined_patches(patches: Patches, kept: Flag, spans: Sequence[Span]) -> dict[int, Patch]:
    """One `arranged` patch for each table, with the terms of the members that are `kept`."""

    def joined(i: int) -> Patch:
        own = (x[i] for x in patches if i in x)
        places, terms = (jnp.concatenate(x, kept.ndim) for x in zip(*own, strict=True))
        return Patch(places, masked(kept, terms)).arranged(spans[i])

    return {i: joined(i) for i in sorted(set().union(*patches))}


def split_tables(model: Model, positions: Sequence[int]) -> tuple[tuple[int, ...], list[int]]:
    """Of these parameters: the tables of `f`, and all that get whole cotangents from anywhere."""
    functions = model.functions
    tables = tables_among(functions.held or functions.parts, positions)
    if model.is_dae:  # Its states are made consistent with `f` outside the stages too.
        return tables, list(positions)
    others = jax.tree.leaves(functions._replace(parts=(), held=(), preconditioner=None))
    return tables, [i for i in positions if i not in tables or any(i in x.reads for x in others)]


@functools.partial(jax.jit, static_argnums=(1, 2))
def pull_with_patches(
    model: Model,
    part: int,
    tables: tuple[int, ...],
    t: Time,
    y: Vector,
    varied: Varied,
    bar: Vector,
) -> tuple[Time, Vector, Varied, Patches]:
    """`Model.pull_slope`, and the cotangents of the `tables`."""
    if isinstance(t, Extrapolated):  # Each sample reads entries of its own.
        weights = 1 - sum(t.weights[1:]), *t.weights[1:]
        each = zip(t.samples, weights, strict=True)
        found = [pull_with_patches(model, part, tables, x, y, varied, w * bar) for x, w in each]
        t_bars, y_bars, p_bars, patches = zip(*found, strict=True)
        patches = list(itertools.chain(*patches))
        return Extrapolated(t_bars, t.weights), sum_of(*y_bars), sum_of(*p_bars), patches
    places = model.places(part, tables, t, y)
    taps = {i: jnp.zeros_like(x[..., 0], model.parameters[i].dtype) for i, x in places.items()}
    t_bar, y_bar, p_bar, terms = model.pull_tapped(part, t, y, varied, taps, bar)
    return t_bar, y_bar, p_bar, [{i: Patch(x, terms[i]) for i, x in places.items()}]
