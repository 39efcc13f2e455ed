"""The threads that run one member's program. Rules tell them which work is independent.

This team is a single thread, so each of its loops is a plain one. `cuda/block.py` has one of many.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from . import flow, loops
from .code import Function
from .flow import Index, Position
from .loops import Body, Reduction
from .memory import Memory

if TYPE_CHECKING:
    from .arrays import Array


class Team:
    """The threads that run one member. This base class is a single thread.

    Each method that takes what is `written` must be given all that outlives its loop.
    """

    of_pointers = " noalias"
    """What LLVM may assume of a function's parameters."""
    of_functions = ""

    def shares(self, *written: Memory | None) -> bool:
        """Whether several threads would share out a loop that writes to these."""
        return False

    def indices(
        self, shape: Sequence[int], unrolled: bool, *written: Memory | None
    ) -> Iterator[Index]:
        """`flow.indices`, if no iteration touches what another writes."""
        return flow.indices(shape, unrolled)

    def steps(
        self, start: Position, stop: Position, unrolled: bool, *written: Memory | None
    ) -> Iterator[Position]:
        """`flow.steps`, on the same condition."""
        return flow.steps(start, stop, unrolled)

    def map_into(
        self, outputs: Sequence["Array"], body: Body, inputs: Sequence["Array"], work: int
    ) -> None:
        loops.map_into(outputs, body, inputs, work)

    def reduce_into(
        self,
        outputs: Sequence["Array"],
        body: Body,
        inputs: Sequence["Array"],
        work: int,
        how: Reduction,
    ) -> None:
        loops.reduce_into(outputs, body, inputs, work, how)

    def in_order(
        self, shape: Sequence[int], unrolled: bool, written: "Array", key: Callable[[Index], Index]
    ) -> Iterator[Index]:
        """`flow.indices`, if each iteration changes just the entry at its `key`. Keys may recur."""
        return flow.indices(shape, unrolled)

    def alone(self, *written: Memory | None) -> contextlib.AbstractContextManager:
        """Code that one thread runs for all. Only what it has `written` may be used after it."""
        return contextlib.nullcontext()

    def touch(self, memory: Memory, start: Position, offset: int, is_write: bool) -> None:
        """Note that the next instruction loads or stores the entry at `start + offset`."""

    def call(self, function: str, read: Sequence[Memory], written: Sequence[Memory]) -> None:
        """Note that the next instruction calls a function."""

    def complete(self, code: Function) -> None:
        """Finish a function whose body is written."""
        code.place_in_scratch(code.scratch)
