"""Constructs for calls of one long function in a row.

XLA inlines each call, and its time to compile follows their number. So it gets them as one loop.
Native code writes such a function once anyway.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from itertools import groupby
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr

from ..._jaxprs.programs import rebuilt
from ..native.cost import cost_of
from ..xla.tuning import is_for_xla
from .values import read_row, stacked, write_row

Item = TypeVar("Item")
Tree = TypeVar("Tree")


def loops_over_solves(calls: int) -> bool:
    """Whether so many calls of an iteration share one loop, which compiles sooner."""
    return is_for_xla() and calls > 1


def loops_over_stages(calls: int, f: Jaxpr, entries: int, members: int) -> bool:
    """Whether so many explicit stages share one loop.

    A light `f` of many entries would run up to 1.7 times as long in one.
    """
    is_light = len(f.eqns) < 64 and cost_of(f).total // max(entries, 1) < 256
    is_known = not jax.export.is_symbolic_dim(members)
    return is_for_xla() and calls > 4 and is_known and (members * entries < 1024 or not is_light)


def runs(
    items: Sequence[Item], kind: Callable[[Item], Hashable], loops: Callable[[list[Item]], bool]
) -> list[list[Item]]:
    """Group the neighbours of one `kind` for `in_turn`, if it `loops` over such a group."""
    found = (list(run) for _, run in groupby(items, kind))
    return [x for run in found for x in ([run] if loops(run) else ([item] for item in run))]


def in_turn(
    body: Callable[[Any, list[Any], Tree], tuple[Any, Any, Tree]], items: Sequence[Any], carry: Tree
) -> tuple[list[Any], list[Any], Tree]:
    """Call `body(item, earlier, carry)` for each item. It returns `(fed, result, carry)`.

    `earlier` lists what the calls before have `fed`, and may go on with zeros. Python numbers in
    which the items differ arrive as arrays. A `carry` of `None` may arrive as zeros.
    """
    if len(items) == 1:
        fed, result, carry = body(items[0], [], carry)
        return [fed], [result], carry
    fed, _, last = jax.eval_shape(lambda: body(items[0], [], carry))
    columns = [_column(x) for x in zip(*map(jax.tree.leaves, items), strict=True)]

    def once(so_far: tuple[Any, Tree], i: Any) -> tuple[tuple[Any, Tree], Any]:
        buffers, carry = so_far
        own = [x if isinstance(x, float | int) else read_row(x, i) for x in columns]
        item = jax.tree.structure(items[0]).unflatten(own)
        fed, result, carry = body(item, _rows(buffers, len(items) - 1), carry)
        buffers = jax.tree.map(lambda x, new: write_row(x, new, i), buffers, fed)
        return (buffers, carry), result

    buffers = jax.tree.map(lambda x: jax.lax.broadcast(jnp.zeros_like(x), [len(items)]), fed)
    start = buffers, jax.tree.map(jnp.zeros_like, last) if carry is None else carry
    (buffers, carry), results = jax.lax.scan(once, start, jnp.arange(len(items), dtype=jnp.int32))
    return _rows(buffers, len(items)), _rows(results, len(items)), carry


def each_in_turn(function: Callable[..., Tree], *arguments: Sequence[Any]) -> list[Tree]:
    """`map`, for a long function of pytrees of arrays."""

    def results(run: list[Any]) -> list[Tree]:
        if len(run) == 1:
            return [function(*run[0])]
        return _rows(jax.lax.map(lambda x: function(*x), stacked(run)), len(run))

    items = list(zip(*arguments, strict=True))
    found = runs(items, jax.tree.structure, lambda run: loops_over_solves(len(run)))
    return [x for run in found for x in results(run)]


def one_by_one(function: Callable[[Any], Tree], argument: Any) -> Tree:
    """Call a function with loops, which is never differentiated.

    Under a `vmap` of two, native code calls it twice. A batch of loops takes far more code.
    """
    if is_for_xla():
        return function(argument)
    program, types = jax.make_jaxpr(function, return_shape=True)(argument)
    given = [*program.consts, *jax.tree.leaves(argument)]
    # The rule outlives the trace, so it must not hold the constants.
    own = program.jaxpr
    jaxpr = rebuilt(own, [*own.constvars, *own.invars], own.eqns, own.outvars)

    def run(values: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, [], *values)

    def batch(size: int, is_batched: list[list[bool]], values: list[Any]) -> tuple[Any, Any]:
        def one(own: dict[int, Any]) -> list[Any]:
            return run([own.get(i, x) for i, x in enumerate(values)])

        batched = {i: x for i, x in enumerate(values) if is_batched[0][i]}
        found = jax.lax.map(one, batched) if size == 2 else jax.vmap(one)(batched)
        return found, [True] * len(found)

    wrapped = custom_vmap(run)
    wrapped.def_vmap(batch)
    return jax.tree.structure(types).unflatten(wrapped(given))


def _column(values: Sequence[Any]) -> Any:
    if not all(isinstance(x, float | int) for x in values):
        return jnp.stack(values)
    return values[0] if len(set(values)) == 1 else jnp.asarray(np.array(values))


def _rows(stacked: Any, count: int) -> list[Any]:
    return [jax.tree.map(operator.itemgetter(i), stacked) for i in range(count)]
