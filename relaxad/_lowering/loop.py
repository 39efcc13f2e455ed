"""The time loop that all sweeps run in."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import jax
from jaxtyping import Array, Bool, Float

from .._xla.allocation import uninitialized
from .._xla.packing import packing_of
from .._xla.speculation import (
    STEPS_PER_END_TEST,
    STEPS_PER_TEST,
    Mode,
    Postponed,
    mode,
    through_modes,
)
from .progress import with_bar

Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Loop:
    """How a sweep runs. Nothing here changes a result beyond roundoff."""

    backend: Literal["auto", "native", "xla"] = "auto"
    progress: bool = False
    zeroes_buffers: bool = False
    """Whether unused rows must be zero, as they must for `jax_debug_nans` and for tangents."""
    one_cpu: bool = False
    """Whether it is being compiled to run here, on one CPU device."""
    on_gpu: bool = False
    """Whether it is being compiled for a GPU, and nothing else makes that wait for the host."""
    modes: tuple[Mode, ...] = ()
    """The modes to try in turn, where tests are dear. The last one finishes any step."""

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
        body: Callable[[Tree], tuple[Tree, Postponed]],
        carry: Tree,
        unfinished: Callable[[Tree], Bool[Array, ""]],
        fraction_done: Callable[[Tree], Float[Array, ""]],
        scalars: Callable[[Tree], Any] = lambda _: (),
    ) -> Tree:
        """Repeat `body` while `unfinished`. It may run too often, and must then change nothing.

        `scalars(carry)` names the parts with one number for each member, which may travel together.
        """
        wrap, unwrap = packing_of(carry, scalars)
        count = STEPS_PER_TEST if self.modes else STEPS_PER_END_TEST if self.on_gpu else 1

        def once(packed: Any) -> tuple[Any, Postponed]:
            carry, postponed = body(unwrap(packed))
            return wrap(carry), postponed

        def one_round(own_mode: Mode, packed: Any) -> tuple[Any, Postponed]:
            with mode(own_mode):
                return _repeat(count, once, packed)

        def goes_on(packed: Any) -> Bool[Array, ""]:
            return unfinished(unwrap(packed))

        rounds = [functools.partial(one_round, x) for x in self.modes or [Mode.BRANCHING]]
        if not self.progress:
            return unwrap(through_modes(rounds, wrap(carry), goes_on))
        steps, done = lambda x: rounds[-1](x)[0], lambda x: fraction_done(unwrap(x))
        return unwrap(with_bar(label, goes_on, steps, wrap(carry), done))


def _repeat(
    count: int, step: Callable[[Tree], tuple[Tree, Postponed]], state: Tree
) -> tuple[Tree, Postponed]:
    """A postponed step is tried again by the next, so the last one tells whether any is left."""
    if count == 1:
        return step(state)
    state, postponed = jax.lax.scan(lambda state, _: step(state), state, length=count)
    return state, None if postponed is None else postponed[-1]
