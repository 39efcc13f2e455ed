"""The time loop that all sweeps run in."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._xla.allocation import uninitialized
from .._xla.packing import packing_of
from .._xla.speculation import STEPS_PER_TEST, Mode, Postponed, mode, through_modes
from .._xla.tuning import CHUNK_LENGTH, is_tuned
from .progress import with_bar

Tree = TypeVar("Tree")


class Iteration(NamedTuple):
    """What the body of the loop returns."""

    carry: Any
    postponed: Postponed = None
    entry: Any = None
    """What it offers to the `Log`."""
    is_logged: Bool[Array, ""] | None = None


class Log(NamedTuple):
    """Large buffers that a loop only appends to."""

    buffers: Any
    like: Any
    """An entry, which gives the types of all."""
    append: Callable[[Any, Any, Int[Array, ""]], Any]
    """`append(buffers, entries, count)` adds the first `count` of up to `Loop.spare_rows`."""


class _Block(NamedTuple):
    """The entries of one chunk of iterations."""

    entries: Any
    length: Int[Array, ""]

    @classmethod
    def empty(cls, like: Any, rows: int) -> "_Block":
        entries = jax.tree.map(lambda x: jax.lax.broadcast(jnp.zeros_like(x), (rows,)), like)
        return cls(entries, jnp.int32(0))

    def after(self, done: Iteration) -> "_Block":
        """Write to the next free row. An entry that is not logged is overwritten by the next."""

        def write(rows: Array, entry: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(
                rows, entry, self.length, 0, allow_negative_indices=False
            )

        assert done.is_logged is not None
        return _Block(jax.tree.map(write, self.entries, done.entry), self.length + done.is_logged)


class _State(NamedTuple):
    carry: Any
    block: _Block | None = None
    buffers: Any = None


@dataclass(frozen=True)
class Loop:
    """How a sweep runs. Nothing here changes a result beyond roundoff."""

    backend: Literal["auto", "native", "xla"] = "auto"
    progress: bool = False
    zeroes_buffers: bool = False
    """Whether unused rows must be zero, as they must for `jax_debug_nans` and for tangents."""
    is_single_step: bool = False
    one_cpu: bool = False
    """Whether it is being compiled to run here, on one CPU device."""
    modes: tuple[Mode, ...] = ()
    """The modes to try in turn, where tests are dear. The last one finishes any step."""

    @property
    def spare_rows(self) -> int:
        """The most entries that are appended at once, on either back end."""
        return 1 if self.is_single_step else CHUNK_LENGTH

    def under_jvp(self) -> "Loop":
        """The loop of a sweep that JAX differentiates in forward mode."""
        return replace(self, zeroes_buffers=True, modes=())

    def without_iterations(self) -> "Loop":
        """The loop of a sweep that solves for no root, and so never needs a test."""
        first = [x for x in self.modes if x is Mode.SPECULATIVE]
        return replace(self, modes=(*first, Mode.PREDICATED) if self.modes else ())

    def allocate(self, rows: int, like: Tree, key: Array | None) -> Tree:
        """Buffers whose unused rows cost nothing. A `key` tells equal ones apart."""
        return uninitialized(rows, like, self.zeroes_buffers, self.one_cpu, key)

    def run(
        self,
        label: str,
        body: Callable[[Tree], Iteration],
        carry: Tree,
        unfinished: Callable[[Tree], Bool[Array, ""]],
        fraction_done: Callable[[Tree], Float[Array, ""]],
        scalars: Callable[[Tree], Any] = lambda _: (),
        log: Log | None = None,
    ) -> tuple[Tree, Any]:
        """Repeat `body` while `unfinished`. Returns the last carry, and the log's buffers.

        The body may run a few times too often, and must then change nothing. `scalars(carry)`
        names the parts with one number for each member, which may travel together.
        """
        wrap, unwrap = packing_of(carry, scalars)
        length = self.spare_rows if is_tuned() else 1

        def once(state: tuple[Any, _Block | None]) -> tuple[tuple, Postponed]:
            done, block = body(unwrap(state[0])), state[1]
            return (wrap(done.carry), None if block is None else block.after(done)), done.postponed

        def chunk(own_mode: Mode, state: _State) -> tuple[_State, Postponed]:
            # The buffers stay out of the scan: XLA drops unused ones from one loop, not from two.
            with mode(own_mode):
                (carry, block), postponed = _repeat(length, once, (state.carry, state.block))
            if log is None or block is None:
                return _State(carry), postponed
            buffers = log.append(state.buffers, *block)
            return _State(carry, block._replace(length=jnp.int32(0)), buffers), postponed

        def goes_on(state: _State) -> Bool[Array, ""]:
            return unfinished(unwrap(state.carry))

        def plainly(state: _State) -> _State:
            return chunk(Mode.BRANCHING, state)[0]

        state = _State(wrap(carry))
        if log is not None:
            state = state._replace(block=_Block.empty(log.like, length), buffers=log.buffers)
        if self.modes:
            chunks = [functools.partial(chunk, x) for x in self.modes]
            rounds = [functools.partial(_repeat, STEPS_PER_TEST // length, x) for x in chunks]
            state = through_modes(rounds, state, goes_on)
        elif self.progress:
            state = with_bar(label, goes_on, plainly, state, lambda x: fraction_done(unwrap(x[0])))
        else:
            state = jax.lax.while_loop(goes_on, plainly, state)
        return unwrap(state.carry), state.buffers


def _repeat(
    count: int, step: Callable[[Tree], tuple[Tree, Postponed]], state: Tree
) -> tuple[Tree, Postponed]:
    """A postponed step is tried again by the next, so the last one tells whether any is left."""
    if count == 1:
        return step(state)
    state, postponed = jax.lax.scan(lambda state, _: step(state), state, length=count)
    return state, None if postponed is None else postponed[-1]
