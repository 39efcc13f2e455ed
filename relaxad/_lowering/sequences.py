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

from .._xla.tuning import is_for_xla
from .._xla.tuning import loops_over_solves as loops_over_solves
from .._xla.tuning import loops_over_stages as loops_over_stages

Item = TypeVar("Item")
Tree = TypeVar("Tree")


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
        own = [x if isinstance(x, float | int) else _entry(x, i) for x in columns]
        item = jax.tree.structure(items[0]).unflatten(own)
        fed, result, carry = body(item, _rows(buffers, len(items) - 1), carry)
        buffers = jax.tree.map(lambda x, new: _with_entry(x, i, new), buffers, fed)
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
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *run)
        return _rows(jax.lax.map(lambda x: function(*x), stacked), len(run))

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
    names = own.debug_info._replace(arg_names=None, result_paths=None)
    jaxpr = Jaxpr([], [*own.constvars, *own.invars], own.outvars, own.eqns, own.effects, names)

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


def _entry(x: Any, i: Any) -> Any:
    return jax.lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)


def _with_entry(x: Any, i: Any, new: Any) -> Any:
    return jax.lax.dynamic_update_index_in_dim(x, new, i, 0, allow_negative_indices=False)


def _rows(stacked: Any, count: int) -> list[Any]:
    return [jax.tree.map(operator.itemgetter(i), stacked) for i in range(count)]
