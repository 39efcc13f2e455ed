"""Barriers, which keep XLA from copying a computation into each of its consumers."""

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

_FUSES_THROUGH_BARRIERS = jax.__version_info__ < (0, 11)
"""The older XLA does so on a CPU. It does not fuse through a call."""


def barrier(value: Array, on_any_xla: bool = False) -> Array:
    """Keep the value in memory. With `on_any_xla`, do so even where that takes a call."""
    if not (on_any_xla and _FUSES_THROUGH_BARRIERS):
        return jax.lax.optimization_barrier(value)
    with set_xla_metadata(inlineable="false"):
        return jax.jit(lambda x: x)(value)
