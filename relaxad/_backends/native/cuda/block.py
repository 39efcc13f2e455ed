"""A block of threads as the team of one member.

All threads run the scalar code alike, each with its own copy of the small arrays, so they take the
same branches. The other arrays are common to them. A *phase* is code that they do not run alike: a
loop whose iterations they share out, or stores that the first thread makes alone. Only phases write
to common memory, and `barriers.py` keeps them apart.
"""

import collections
import contextlib
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .. import flow, loops
from ..arrays import Array, is_small
from ..code import Function, current
from ..flow import Index, Position, as_real, when
from ..loops import Body, Reduction
from ..memory import Memory
from ..packs import in_pairs
from ..scalars import BOOL, INDEX, Number, Register, constant
from ..team import Team
from . import barriers, shared_memory
from .barriers import Access, Reach
from .deal import Deal, Dealt
from .intrinsics import BARRIER, WARP, raise_to, shifted, swapped

LONGEST_RUN = 8
"""The most terms that one thread adds in a row of a matrix, before its neighbours join in."""
CLAIMS_PER_THREAD = 4
"""The slots for each thread in which a scatter claims entries. Updates that share a slot wait for
each other."""


class _Phase(NamedTuple):
    line: int
    is_alone: bool


def _only_if(condition: Register | None) -> contextlib.AbstractContextManager:
    return contextlib.nullcontext() if condition is None else when(condition)


class ThreadBlock(Team):
    """The threads of a block, which run one member together."""

    of_pointers = ""
    of_functions = " convergent"

    def __init__(self, threads: int) -> None:
        self.threads, self._thread = threads, Register(INDEX, "%thread")
        self._capacity = min(threads * shared_memory.BYTES_PER_THREAD, shared_memory.MOST_BYTES)
        self._phase: _Phase | None = None
        self._accesses: dict[Function, dict[int, set[Access]]] = collections.defaultdict(dict)
        """By the line before which they happen. Their places are still the names of pointers."""
        self._shared_ends: dict[str | Function, int] = collections.defaultdict(int)
        """How much shared memory each function takes, with those that it calls."""

    # Phases

    def shares(self, *written: Memory | None) -> bool:
        return self._phase is None and all(x and not x.is_on_stack for x in written)

    @contextlib.contextmanager
    def _in_phase(self, is_alone: bool = False) -> Iterator[None]:
        code = current()
        self._phase = _Phase(len(code.lines), is_alone)
        code.write("; a phase")
        yield
        self._phase = None

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        with self._in_phase(is_alone=True), when(self._thread.equals(0)):
            yield

    def alone(self, *written: Memory | None) -> contextlib.AbstractContextManager:
        return self._alone() if self.shares(*written) else contextlib.nullcontext()

    def _every(self, width: int, first: Register, count: Position) -> Iterator[Register]:
        """Like `range(first, count, width)`, for a `first` below the `width`, a power of two."""
        is_known = type(count) is int
        rounds: Position = -(-count // width) if is_known else _halved(count + (width - 1), width)
        for turn in flow.steps(0, rounds, unrolled=type(rounds) is int and rounds <= 1):
            i = first + turn * width
            with _only_if(None if is_known and not count % width else i < count):
                yield i

    def indices(
        self, shape: Sequence[int], unrolled: bool, *written: Memory | None
    ) -> Iterator[Index]:
        if unrolled or not self.shares(*written):
            yield from flow.indices(shape, unrolled)
            return
        with self._in_phase():
            for row in self._every(self.threads, self._thread, math.prod(shape)):
                yield Deal(self.threads, tuple(shape)).at(row)

    def steps(
        self, start: Position, stop: Position, unrolled: bool, *written: Memory | None
    ) -> Iterator[Position]:
        if unrolled or not self.shares(*written):
            yield from flow.steps(start, stop, unrolled)
            return
        with self._in_phase():
            for i in self._every(self.threads, self._thread, stop - start):
                yield i + start

    def map_into(
        self, outputs: Sequence[Array], body: Body, inputs: Sequence[Array], work: int
    ) -> None:
        arrays = loops.simplified([*outputs, *inputs])
        outputs, inputs = arrays[: len(outputs)], arrays[len(outputs) :]
        for index in self.indices(arrays[0].shape, False, *(x.memory for x in outputs)):
            for output, value in zip(outputs, body([x[index] for x in inputs]), strict=True):
                output[index] = value

    def reduce_into(
        self,
        outputs: Sequence[Array],
        body: Body,
        inputs: Sequence[Array],
        work: int,
        how: Reduction,
    ) -> None:
        """Add up each row by a group of threads. Shuffles join their totals within each warp."""
        if len(outputs) == 1 and is_small(outputs[0].shape):
            return loops.reduce_into(outputs, body, inputs, work, how)
        arrays = loops.simplified([*outputs, *inputs])
        axes = sorted(range(arrays[0].ndim), key=lambda axis: not arrays[0].strides[axis])
        result, *others = (x.transposed(axes) for x in arrays)
        outputs, inputs = others[: len(outputs) - 1], others[len(outputs) - 1 :]
        deal = self._deal_for(result, inputs)
        rows, warps = math.prod(deal.rows), -(-deal.group // WARP)
        is_direct = warps == 1 and self.shares(result.memory)
        parts = result if is_direct else Array.passed([*deal.rows, warps], result.dtype)

        def put(index: Index, total: Number) -> None:
            result[index] = how.combine(total, result[index]) if how.goes_on else total

        with self._in_phase():
            # Whole warps go through a shuffle, though some of their threads may have no row.
            slots = -(-rows * deal.group // WARP) * WARP
            for slot in self._every(self.threads, self._thread, slots):
                row, lane = _halved(slot, deal.group), self._thread & (deal.group - 1)
                total = Array.full((), how.start).copy(in_memory=True)
                with _only_if(row < rows if rows * deal.group % WARP else None):
                    for term in self._every(deal.group, lane, math.prod(deal.terms)):
                        index = deal.at(row, term)
                        values = body([x[index] for x in inputs])
                        for output, value in zip(outputs, values, strict=False):
                            output[index] = value
                        total[()] = how.step(*values[len(outputs) :], total[()])
                value = total[()]
                for bit in range(min(deal.group, WARP).bit_length() - 1):
                    value = how.combine(value, swapped(value, 1 << bit))
                with when((row < rows) & (lane & (WARP - 1)).equals(0)):
                    index = deal._replace(terms=()).at(row)
                    if is_direct:
                        put(index, value)
                    else:
                        parts[(*index, _halved(lane, WARP))] = value
        for index in () if is_direct else np.ndindex(deal.rows):
            put(index, in_pairs(how.combine, parts.part(index).entries()))

    def _deal_for(self, result: Array, inputs: Sequence[Array]) -> Deal:
        """Deal out a reduction, in groups that employ all threads and read memory side by side."""
        split = sum(map(bool, result.strides))
        rows, terms = result.shape[:split], result.shape[split:]
        largest = max(inputs, key=lambda x: x.memory.size if x.memory else 0)
        count, wanted = math.prod(terms), max(self.threads // math.prod(rows), 1)
        if count > 1 and abs(largest.strides[-1]) == 1:
            wanted = max(wanted, min(count // LONGEST_RUN, WARP))
        group = 1 << (min(wanted, 2 * count - 1).bit_length() - 1)  # A power of two.
        return Deal(self.threads, rows, terms, group)

    def in_order(
        self, shape: Sequence[int], unrolled: bool, written: Array, key: Callable[[Index], Index]
    ) -> Iterator[Index]:
        """Loop in an order that repeats: each thread claims its entry, and the earliest wins.

        The rest try again. So the result is that of a plain loop, to the last bit.
        """
        if unrolled or not self.shares(written.memory):
            yield from flow.indices(shape, unrolled)
            return
        threads, count, each = self.threads, math.prod(shape), [self.threads]
        claims, waits = Array.passed([CLAIMS_PER_THREAD * threads], INDEX), Array.passed(each, BOOL)
        claims.write(Array.full(claims.shape, as_real(-1)))
        rank = Array.full((), as_real(0)).copy(in_memory=True)
        goes_on = Array.empty((), BOOL, in_memory=True)
        assert claims.memory

        def claim_of(index: Index) -> Register:
            return as_real(written.position(key(index))) & (claims.size - 1)

        for turn in flow.steps(0, -(-count // threads), unrolled=False):
            flat = self._thread + turn * threads
            index = Deal(threads, tuple(shape)).at(flat)
            for own in self.indices(each, False):
                waits[own] = flat < count
            for _ in flow.repeated(lambda: goes_on[()]):
                rank[()] += threads  # Any claim of this round beats those of the rounds before.
                ticket = rank[()] - self._thread
                for own in self.indices(each, False):
                    with when(waits[own]):
                        raise_to(ticket, claims.memory, claim_of(index))
                for own in self.indices(each, False):
                    with when(waits[own]), when(claims[claim_of(index),].equals(ticket)):
                        yield index
                        waits[own] = constant(False, BOOL)
                either = Reduction(constant(False, BOOL), operator.or_, operator.or_, 1)
                self.reduce_into([goes_on.broadcast(each)], list, [waits], 1, either)

    # Barriers and places

    def _note(self, access: Access) -> None:
        code = current()
        line = self._phase.line if self._phase else len(code.lines)
        self._accesses[code].setdefault(line, set()).add(access)

    def touch(self, memory: Memory, start: Position, offset: int, is_write: bool) -> None:
        phase, reach = self._phase, Reach(memory.dtype.itemsize)
        if memory.is_on_stack:
            is_own = not (phase and is_write) or memory.born > phase.line
            assert is_own, "The threads' copies of an array would come to differ."
            return
        assert not phase or memory.born <= phase.line, "The threads would share a variable."
        if phase and phase.is_alone:
            reach = reach._replace(deal=Deal(self.threads))
        elif type(start) is Dealt and type(start.offset) is int:
            reach, start = reach._replace(deal=start.deal, strides=start.strides), start.offset
        if type(start) is int:
            reach = reach._replace(offset=start + offset)
        self._note(Access(memory.pointer, is_write, reach))

    def call(self, function: str, read: Sequence[Memory], written: Sequence[Memory]) -> None:
        """Note a call. Functions share their working memory, which counts as one more place."""
        assert self._phase is None, "A function may hold a barrier."
        places = [(x.pointer, False) for x in read] + [(x.pointer, True) for x in written]
        for place in *places, ("functions", True):
            self._note(Access(*place))
        ends = self._shared_ends
        ends[current()] = max(ends[current()], ends[function])

    def complete(self, code: Function) -> None:
        """Place a function's arrays and its barriers.

        One that another calls leaves half of the shared memory to its callers.
        """
        start, module = self._shared_ends.pop(code, 0), code.module
        limit = self._capacity // 2 if code.is_called else self._capacity
        near, nbytes = shared_memory.chosen(code.scratch, code.loops, limit - start)
        self._shared_ends[code.name] = start + nbytes
        places: dict = code.place_in_scratch(
            {k: x for k, x in code.scratch.items() if k not in near}
        )
        for name, offset in near.items():
            address = shared_memory.address(start + offset, self._capacity)
            code.point(name, {f"{name}.start": address})
            places[name] = shared_memory.NAME, offset
        places |= code.moved
        accesses: dict[int, set[Access]] = {
            line: {x._replace(place=places.get(x.place, x.place)) for x in own}
            for line, own in self._accesses.pop(code, {}).items()
        }
        module.declarations[shared_memory.declaration(self._capacity)] = None
        module.declarations[f"declare {BARRIER}"] = None
        for line in barriers.needed(code.lines, code.loops, accesses):
            code.lines[line] = f"call {BARRIER}\n{code.lines[line]}"


def _halved(x: Register, by: int) -> Register:
    """Divide by a power of two."""
    return shifted("ashr", x, by.bit_length() - 1)
