"""Steering what XLA fuses. Nothing here changes a value.

XLA copies a cheap computation into each of its consumers, and compiles one kernel for each value
that a loop carries. The first costs run time and the second compile time.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic

import jax
import jax.core
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, Literal, primitives
from jaxtyping import Array, Bool

from ._vector import Scalar, Tree, Vector, add

_OLDER_XLA = jax.__version_info__ < (0, 11)
"""Its CPU backend fuses through barriers, but not through a call."""
_LARGE = 4096


def computed_once(tree: Tree) -> Tree:
    """Keep these values in memory, so that their consumers do not each recompute them."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def total(terms: list[Vector]) -> Scalar:
    """The sum of all entries. XLA's CPU reductions are slow to fuse a long expression into."""
    return add(*terms).map(lambda x: computed_once(x) if x.size >= _LARGE else x).sum()


def stage_computed_once(tree: Tree) -> Tree:
    """`computed_once`, also for the older XLA, which would recompute each stage in the next."""

    def keep(value: Array) -> Array:
        if _OLDER_XLA and value.size >= _LARGE and jax.device_count() == 1:
            with set_xla_metadata(inlineable="false"):
                return jax.jit(lambda x: x)(value)
        return computed_once(value)

    return jax.tree.map(keep, tree)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A pytree of equally shaped arrays, stacked into one array for each kind of dtype."""

    stacks: dict[str, Array]
    structure: Any = field(metadata={"static": True})
    dtypes: tuple[Any, ...] = field(metadata={"static": True})

    def unpack(self) -> Tree:
        rows = {kind: iter(stack) for kind, stack in self.stacks.items()}
        return self.structure.unflatten(next(rows[_kind(d)]).astype(d) for d in self.dtypes)


def _kind(dtype: Any) -> str:
    return str(dtype) if jnp.issubdtype(dtype, jnp.floating) else "int32"


def pack(tree: Tree) -> Packed[Tree]:
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[str, list[Array]] = {}
    for leaf in leaves:
        groups.setdefault(_kind(leaf.dtype), []).append(leaf.astype(_kind(leaf.dtype)))
    stacks = {kind: jnp.stack(group) for kind, group in groups.items()}
    return Packed(stacks, structure, tuple(leaf.dtype for leaf in leaves))


def packed_while_loop(
    proceed: Callable[[Tree], Bool[Array, ""]], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`lax.while_loop` over a pytree of equally shaped arrays."""
    return jax.lax.while_loop(
        lambda packed: proceed(packed.unpack()),
        lambda packed: pack(body(packed.unpack())),
        pack(state),
    ).unpack()


@jax.custom_jvp
def _sin(x: Array) -> Array:
    return computed_once(jax.lax.sin(x))


@jax.custom_jvp
def _cos(x: Array) -> Array:
    return computed_once(jax.lax.cos(x))


_sin.defjvps(lambda x_dot, _, x: x_dot * _cos(x))
_cos.defjvps(lambda x_dot, _, x: -x_dot * _sin(x))
_WORTH_KEEPING = {primitives.sin_p: _sin, primitives.cos_p: _cos}


def evaluate(jaxpr: Jaxpr, arguments: Sequence[Any]) -> list[Array]:
    """Run a user's program, computing each sine and cosine once.

    XLA rates them as cheap, but on a CPU they are scalar library calls.
    """
    values = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    def is_kept(equation: Any) -> bool:
        return equation.primitive in _WORTH_KEEPING and not any(equation.params.values())

    for kept, run in itertools.groupby(jaxpr.eqns, is_kept):
        run = list(run)
        if kept:
            for equation in run:
                values[equation.outvars[0]] = _WORTH_KEEPING[equation.primitive](
                    read(equation.invars[0])
                )
        else:
            made = [var for equation in run for var in equation.outvars]
            debug_info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
            part = Jaxpr([], list(values), made, run, jaxpr.effects, debug_info)
            values.update(zip(made, jax.core.eval_jaxpr(part, [], *values.values()), strict=True))
    return list(map(read, jaxpr.outvars))
