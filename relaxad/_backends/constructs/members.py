"""Constructs by which the members of a `vmap`, or the directions of a `jacfwd`, agree on a test."""

from jax.interpreters import batching
from jaxtyping import Array, Bool, Int

from ..native.lanes import highest_in_lanes, identity_primitive
from ..native.rules import rule
from ..xla.branching import in_any_member as in_any_member


def anyone(flags: Bool[Array, "*members"]) -> Bool[Array, ""]:
    """Whether any member has the flag. It decides a loop or a branch that all go through together.

    In native code the test spans a CPU's block of SIMD lanes, or just one member on a GPU.
    """
    return highest_in_lanes(flags.any())


def longest(counts: Int[Array, "*members"]) -> Int[Array, ""]:
    """The largest count among the members that `anyone` spans."""
    return highest_in_lanes(counts.max(initial=0))


def highest_of_directions(x: Array) -> Array:
    """The largest value among the directions of a `jacfwd` or `jacrev`. It has no derivative."""
    return _highest.bind(x)


_highest = identity_primitive("relaxad_highest_of_directions")
rule(_highest.name)(lambda _, x: x)
batching.primitive_batchers[_highest] = lambda xs, axes: (xs[0].max(axes[0], initial=0), None)
