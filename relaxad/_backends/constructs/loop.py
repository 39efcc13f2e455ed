"""The time loop that all sweeps run in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, TypeVar

import jax
from jaxtyping import Array, Bool, Float

from ..xla.allocation import uninitialized
from ..xla.packing import packing_of
from .progress import with_bar

Tree = TypeVar("Tree")
Backend: TypeAlias = Literal["auto", "native", "xla"]


@dataclass(frozen=True)
class Loop:
    """How a sweep runs. Nothing here changes a result beyond roundoff."""

    backend: Backend = "auto"
    progress: bool = False
    zeroes_buffers: bool = False
    """Whether unused rows must be zero, as they must for `jax_debug_nans` and for tangents."""
    one_cpu: bool = False
    """Whether it is being compiled to run here, on one CPU device."""
    copies: int = 1
    """If it is one member's program: how many run at once, each with buffers of its own."""

    def under_jvp(self) -> "Loop":
        """The loop of a sweep that JAX differentiates in forward mode."""
        return replace(self, zeroes_buffers=True)

    def allocate(self, rows: int, like: Tree, key: Array | None, axis: int = 0) -> Tree:
        """Buffers whose unused rows cost nothing. A `key` tells equal ones apart."""
        return uninitialized(rows, like, axis, self.zeroes_buffers, self.one_cpu, key)

    def run(
        self,
        label: str,
        body: Callable[[Tree], Tree],
        carry: Tree,
        unfinished: Callable[[Tree], Bool[Array, ""]],
        fraction_done: Callable[[Tree], Float[Array, ""]],
        scalars: Callable[[Tree], Any] = lambda _: (),
    ) -> Tree:
        """Repeat `body` while `unfinished`.

        `scalars(carry)` names the parts with one number for each member, which may travel together.
        """
        wrap, unwrap = packing_of(carry, scalars)

        def once(packed: Any) -> Any:
            return wrap(body(unwrap(packed)))

        def goes_on(packed: Any) -> Bool[Array, ""]:
            return unfinished(unwrap(packed))

        if not self.progress:
            return unwrap(jax.lax.while_loop(goes_on, once, wrap(carry)))
        return unwrap(
            with_bar(label, goes_on, once, wrap(carry), lambda x: fraction_done(unwrap(x)))
        )
