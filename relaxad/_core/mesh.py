"""The sharding in an array's type, on a mesh with explicit axes."""

import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array


def on_mesh(value: Array) -> Array:
    """The value with the current mesh in its type, which an untouched NumPy input lacks."""
    if jax.sharding.get_abstract_mesh().empty:
        return value
    return jax.lax.squeeze(jax.lax.broadcast(value, (1,)), (0,))


def replicated(value: Array) -> Array:
    """The array as a whole on each device, so that it can be joined with any other."""
    is_split = any(jax.typeof(value).sharding.spec)
    return jax.sharding.reshard(value, PartitionSpec()) if is_split else value
