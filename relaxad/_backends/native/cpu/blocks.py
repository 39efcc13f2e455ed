"""Running one member's program for many: in blocks that fill the lanes, and in tasks for threads.

A block's members share their loop tests, and so the row of the tape. A member with a large state
takes the lanes for its own entries, and is a block of one.

A block's inputs are copied next to each other, and its results are copied back, but for rows that
it has not used. Blocks and tasks follow from the number of members alone, so no result depends on
the threads.
"""

import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from ..arrays import Array, held, is_small
from ..code import Module, writing
from ..compiler import Ensemble, Program, UsedRows, with_axis
from ..equations import evaluate, type_of
from ..flow import Position, Ramp, indices, steps
from ..functions import finish, parameter
from ..fusion import settle
from ..lanes import highest
from ..packs import in_pairs
from ..scalars import INDEX, Register, constant, convert, lane_numbers, lanes_of, minimum, where
from . import entry
from .threads import most_workers

MOST_TASKS = 64
"""The most tasks that an ensemble is split into. Each has its own partial sums, and fewer would
leave threads idle at the end."""
LEAST_SHARED_WORK = 10**6
"""The fewest operations on scalars that threads share. Fewer are done before a second thread is
awake."""


class _Port(NamedTuple):
    """An input or an output."""

    axis: int | None
    has_rows: bool
    """Whether it is the buffer of some `UsedRows`. The next port then has the last row."""


def _ports(axes: Sequence[int | None], tree: Any) -> list[_Port]:
    parts = jax.tree.leaves(tree, is_leaf=lambda x: type(x) is UsedRows)
    flags = (flag for x in parts for flag in ([True, False] if type(x) is UsedRows else [False]))
    return list(map(_Port, axes, flags))


class _Block(NamedTuple):
    """The members that are in the lanes at once."""

    members: Register
    is_real: Register
    """Whether a lane has a member of its own. Spare lanes of the last block repeat its last
    member."""

    @classmethod
    def at(cls, position: Position, width: int, count: int) -> "_Block":
        numbers = position * width + (lane_numbers() if width > 1 else 0)
        is_full = width > 1 and not count % width
        members = Ramp(position * width, 1) if is_full else minimum(numbers, count - 1)
        return cls(members, numbers < count)

    def _part(self, x: Array, axis: int) -> Array:
        return x.transposed([axis, *(i for i in range(x.ndim) if i != axis)]).part((self.members,))

    def load(self, buffers: Sequence[Array], ports: Sequence[_Port]) -> list[Array]:
        values = list(buffers)
        for i, (axis, has_rows) in reversed(list(enumerate(ports))):
            if axis is not None:
                part = self._part(buffers[i], axis)
                values[i] = Array.empty(
                    part.shape, part.dtype, in_memory=has_rows, varies=part.varies
                )
                _copy(values[i], part, values[i + 1] if has_rows else None)
        return values

    def store(self, buffers: Sequence[Array], ports: Sequence[_Port], values: list[Array]) -> None:
        with held(values):
            for i, (axis, has_rows) in enumerate(ports):
                if axis is None:
                    self._add(buffers[i], values[i])
                else:
                    last = values[i + 1] if has_rows else None
                    _copy(self._part(buffers[i], axis), values[i], last)

    def _add(self, total: Array, terms: Array) -> None:
        settle(terms)
        unrolled = is_small(terms.shape)
        terms = terms if unrolled else terms.addressable()
        for index in indices(terms.shape, unrolled):
            term = where(self.is_real, terms[index], 0)
            total[index] += in_pairs(operator.add, lanes_of(term)) if term.is_packed else term


def _copy(target: Array, source: Array, last: Array | None) -> None:
    if last is None:
        return target.write(source)
    source, end = source.addressable(), convert(highest(last[()]), INDEX) + 1
    settle(source)
    for row in steps(0, minimum(end, target.shape[0]), unrolled=False):
        target.part((row,)).write(source.part((row,)))


def call_for_each(
    module: Module, program: Program, arguments: Any, ensemble: Ensemble
) -> list[Any]:
    """Stage the program for each member. A result that is a sum leads with an axis for tasks."""
    used = program.used
    width = module.style.lanes if module.style.has_members else 1
    blocks = -(-ensemble.members // width)
    per_task = -(-blocks // MOST_TASKS)
    tasks = -(-blocks // per_task)

    ins, outs = _ports(ensemble.in_axes, arguments), _ports(ensemble.out_axes, program.results)
    needed = [x or (i > 0 and ins[i - 1].has_rows and used[i - 1]) for i, x in enumerate(used)]
    inputs = list(itertools.compress(jax.tree.leaves(arguments), needed))
    outputs = [
        with_axis(aval, axis or 0, tasks if axis is None else ensemble.members)
        for aval, axis in zip(program.out_avals, ensemble.out_axes, strict=True)
    ]

    with writing(module):
        given = [parameter(type_of(jax.typeof(x))) for x in inputs]
        found, task = [parameter(type_of(x)) for x in outputs], Register(INDEX, "%task")
        places = list(found)
        for i in (i for i, port in enumerate(outs) if port.axis is None):
            places[i] = total = found[i].part((task,))
            total.write(Array.full(total.shape, constant(0, total.dtype)))
        for position in steps(task * per_task, minimum((task + 1) * per_task, blocks), False):
            block = _Block.at(position, width, ensemble.members)
            own = block.load(given, list(itertools.compress(ins, needed)))
            own = list(itertools.compress(own, itertools.compress(used, needed)))
            block.store(places, outs, evaluate(program, own))
        name = finish([*given, *found], str(task))
    is_long = ensemble.members * ensemble.operations >= LEAST_SHARED_WORK
    workers = min(most_workers(), tasks) if is_long else 1
    return entry.call(module, name, inputs, outputs, tasks, workers)
