"""From a sweep over member axes to one member's sweep, which the native back end runs for all.

Each operation says in its `Load` where the member axes of its operands and results are. Directions
of `jacfwd` and times of `evaluate` are axes within a member.

Each member has its own cotangent of a shared parameter. So a NaN stays with its member, and each is
audited as if it were alone. The sum comes last: on each device, and then across them.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array

from .._backends.native.code import Unsupported
from .._backends.native.compiler import Ensemble, Program, UsedRows, positions_of
from .._backends.native.destination import Destination
from .._backends.native.target import Target, Workload
from .._backends.shards import Names, Shards, is_split
from .._core.model import Model, Span
from .._stepping.operands import Direction, Inputs
from .._stepping.plan import Plan
from .._sweeps.tape import Tape


@dataclasses.dataclass(frozen=True)
class Members:
    """Where the member axes of some arrays begin.

    It is no pytree, so it can stand in a tree where those arrays stood.
    """

    axis: int = 0
    span: Span | None = None
    """Which of the axes they have, if not all. A result is summed over the others."""

    @property
    def is_shared(self) -> bool:
        return self.span is not None and not any(self.span)

    def flattened(self, x: Array, sizes: tuple[int, ...]) -> Array:
        """The array with one axis for all members, unless they share it."""
        if self.is_shared:
            return x
        x = jnp.expand_dims(x, self._lacking)
        before, after = x.shape[: self.axis], x.shape[self.axis + len(sizes) :]
        x = jnp.broadcast_to(x, before + sizes + after)
        return x.reshape(*before, math.prod(sizes), *after)

    def restored(self, x: Array, sizes: tuple[int, ...], target: Target) -> Array:
        if self.is_shared:
            return x
        x = x.reshape(*x.shape[: self.axis], *sizes, *x.shape[self.axis + 1 :])
        return target.sum(x, self._lacking) if self._lacking else x

    def of_one(self, x: Array, depth: int) -> Any:
        """The type of one member's part of an array."""
        end = self.axis + (depth if self.span is None else sum(self.span))
        aval = jax.typeof(x)
        spec = PartitionSpec(*aval.sharding.spec[: self.axis], *aval.sharding.spec[end:])
        shape = x.shape[: self.axis] + x.shape[end:]
        return aval.update(shape=shape, sharding=aval.sharding.update(spec=spec))

    def spec(self, own: Any, names: Sequence[Names]) -> PartitionSpec:
        """How an array is sharded, from the type of one member's part and the members' axes."""
        spec = tuple(own.sharding.spec) if own.sharding else ()
        spec += (None,) * (own.ndim - len(spec))
        kept = itertools.compress(names, self.span or [True] * len(names))
        return PartitionSpec(*spec[: self.axis], *kept, *spec[self.axis :])

    def over_devices(self, x: Array, names: Sequence[Names]) -> Array:
        """A result, summed over the devices that split the member axes which it lacks."""
        lacking = [names[axis - self.axis] for axis in self._lacking]
        return jax.lax.psum(x, tuple(itertools.chain(*lacking)))

    @property
    def _lacking(self) -> list[int]:
        return [self.axis + i for i, differs in enumerate(self.span or ()) if not differs]


EACH: Any = Members()
_IN_BUFFERS: Any = {"scalars": Members(2), "states": Members(1)}
IN_TAPE = Tape(*(_IN_BUFFERS.get(name, EACH) for name in Tape._fields))


def in_inputs(inputs: Inputs) -> Inputs:
    places: Any = tuple(Members(0, span) for span in inputs.model.spans)
    return Inputs(EACH, EACH, EACH, EACH, dataclasses.replace(inputs.model, parameters=places))


def in_direction(inputs: Inputs, varied: Iterable[int], axis: int) -> Direction:
    parameters: Any = {i: Members(axis, inputs.model.spans[i]) for i in varied}
    each: Any = Members(axis)
    return Direction(each, each, each, each, parameters)


def spread(places: Any, tree: Any) -> Any:
    """From a prefix of the `tree` to one `Members` for each of its arrays."""
    return jax.tree.map(lambda place, part: jax.tree.map(lambda _: place, part), places, tree)


def _on_rows(change: Callable[[Any, Any], Any], tree: Any) -> Any:
    """Change the buffers of each tape in it, given the last row in use."""

    def changed(owner: Any) -> Any:
        if type(owner) is not Tape:
            return owner
        scalars, states = jax.tree.map(
            lambda x: change(x, owner.length), owner[:2], is_leaf=lambda x: type(x) is UsedRows
        )
        return owner._replace(scalars=scalars, states=states)

    return jax.tree.map(changed, tree, is_leaf=lambda x: type(x) is Tape)


def by_member(
    run: Callable[[Any], Any],
    plan: Plan,
    operands: Any,
    places: tuple[Any, Any],
    where: Destination,
    work: Workload,
    donated: Sequence[Array],
) -> Any:
    """Compile `run` for one member, and call it natively for each.

    The `places` are prefixes of the operands and of the results.
    """
    depth, target = operands[0].model.depth, where.target

    def with_counts(tree: Any) -> Any:
        # To spare their copies, the rows past the end of a tape are left as they were found.
        return tree if plan.loop.zeroes_buffers else _on_rows(UsedRows, tree)

    def without_counts(tree: Any) -> Any:
        return tree if plan.loop.zeroes_buffers else _on_rows(lambda x, _: x.buffer, tree)

    def axes(tree: Any) -> list[int | None]:
        return [None if x.is_shared else x.axis for x in jax.tree.leaves(with_counts(tree))]

    def of_one(own: Any) -> Any:
        first, *rest = own = without_counts(own)
        alone = Model.of_one(first.model.functions, first.model.parameters)
        kind = jax.tree.structure(own, is_leaf=lambda x: x is not own)
        return with_counts(run(kind.unflatten([first._replace(model=alone), *rest])))

    given = spread(places[0], operands)
    types = jax.tree.map(lambda place, x: place.of_one(x, depth), given, operands)
    if any(map(is_split, jax.tree.leaves(types))):
        raise Unsupported("the arrays of a single member are sharded")
    program = Program.of(of_one, with_counts(types))
    result_types = without_counts(program.results)
    found = spread(places[1], result_types)
    operations, spare = work.calls * work.cost.total, positions_of(donated, with_counts(operands))

    def on_device(operands: Any) -> Any:
        sizes = operands[0].t0.shape
        flat = jax.tree.map(lambda place, x: place.flattened(x, sizes), given, operands)
        own = work._replace(members=math.prod(sizes))
        ensemble = Ensemble(own.members, axes(given), axes(found), operations, spare)
        results = target.call_for_each(program, target.style(own), with_counts(flat), ensemble)
        results = without_counts(results)
        return jax.tree.map(lambda place, x: place.restored(x, sizes, target), found, results)

    if where.mesh is None or where.mesh.are_all_axes_manual:
        return on_device(operands)
    shards = Shards.of(where.mesh, operands[0].t0)

    def on_shard(operands: Any) -> Any:
        results = on_device(operands)
        return jax.tree.map(lambda place, x: place.over_devices(x, shards.names), found, results)

    def specs(places: Any, types: Any) -> Any:
        return jax.tree.map(lambda place, x: place.spec(x, shards.names), places, types)

    return shards.run(on_shard, operands, specs(given, types), specs(found, result_types))
