"""Whether JAX is tracing a value, or the whole call."""

from typing import Any

import jax
import jax.core


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, and so has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@jax.jit
def _constant() -> int:
    return 0


def is_staging() -> bool:
    """Whether this call is being traced into a larger program, as under `jit` or `scan`."""
    return is_traced(_constant())
