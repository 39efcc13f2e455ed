"""Keeping a branch a branch under `vmap`, where a flag for each member would run both sides."""

from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool


@custom_vmap
def in_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether any member has the flag, for a branch outside a sweep."""
    return flag


@in_any_member.def_vmap
def _(size: int, batched: list[bool], flags: Bool[Array, " size"]) -> tuple[Bool[Array, ""], bool]:
    return in_any_member(flags.any()), False
