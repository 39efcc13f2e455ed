"""A bound on the compiled programs that calls outside `jit` leave behind.

Each takes some 40 memory maps, of the 65,530 that Linux allows, and JAX would keep thousands.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

MOST_KEPT = 64
"""The most programs that stay compiled. A gradient makes two for each solve."""


def bounded_jit(function: Callable, static_argnums: tuple[int, ...] = ()) -> Callable:
    """`jax.jit`, which forgets the programs that have not been used for longest."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        static = tuple(arguments[i] for i in static_argnums)
        traced = [x for i, x in enumerate(arguments) if i not in static_argnums]
        leaves, structure = jax.tree.flatten(traced)
        kind = static, structure, tuple(map(jax.typeof, leaves))
        return _jit_for(function, static_argnums, kind)(*arguments)

    return call


@functools.lru_cache(maxsize=MOST_KEPT)
def _jit_for(function: Callable, static_argnums: tuple[int, ...], kind: Hashable) -> Callable:
    """A `jit` for each `kind` of call, since JAX keeps a program as long as its function lives."""
    own = functools.wraps(function)(lambda *arguments: function(*arguments))
    return jax.jit(own, static_argnums=static_argnums)
