"""Constructs for the loops and branches inside a step.

On a CPU each is a plain loop or branch. On a GPU the time loop may trace a step without tests
(`_xla/speculation.py`), and a construct that cannot finish its work then has the step postponed.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._xla.packing import packing_for
from .._xla.speculation import Mode, Postponed, mode
from .members import anyone

Tree = TypeVar("Tree")
Flags: TypeAlias = Bool[Array, "*members"]


def branch(flags: Flags, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Compute only if any member has the flag. This is a real test on every device."""
    with mode(Mode.BRANCHING):
        return jax.lax.cond(anyone(flags), compute, lambda: otherwise)


def update_if(flag: Bool[Array, ""], update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """A branch that updates buffers in place.

    It is a loop, because XLA copies a buffer that passes a branch, and `vmap` runs both sides.
    """
    once = lambda carry: (jnp.array(False), update(carry[1]))  # noqa: E731
    return jax.lax.while_loop(lambda carry: carry[0], once, (flag, state))[1]


def if_any(flags: Flags, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """A branch around work that is cheap enough to do in every step, where tests are dear."""
    if mode.value is Mode.BRANCHING:
        return branch(flags, compute, otherwise)
    return jax.tree.map(lambda a, b: jnp.where(anyone(flags), a, b), compute(), otherwise)


def iterate(
    pending: Callable[[Tree], Flags], body: Callable[[Tree], Tree], state: Tree, usual: int
) -> Tree:
    """Repeat `body` while any member is `pending`.

    Without tests it runs the `usual` number of times, so a spare iteration must do no harm.
    """
    wrap, unwrap = packing_for(state)

    def once(carry: Any) -> Any:
        return wrap(body(unwrap(carry)))

    if mode.value is Mode.BRANCHING:
        return unwrap(jax.lax.while_loop(lambda x: anyone(pending(unwrap(x))), once, wrap(state)))
    return unwrap(jax.lax.fori_loop(0, usual, lambda _, x: once(x), wrap(state)))


def tries_fast_path() -> bool:
    """Whether to try a fast path before its fallback. It is pointless if both would always run."""
    return mode.value is not Mode.PREDICATED


def fall_back(
    failed: Flags, fallback: Callable[[], Tree], result: Tree
) -> tuple[Tree, Flags | None]:
    """Replace a fast path's `result` if it `failed` for any member.

    Also returns the members that are left unfinished, if there can be any.
    """
    if mode.value is not Mode.BRANCHING:
        return result, failed
    wrap, unwrap = packing_for(result)
    return unwrap(branch(failed, lambda: wrap(fallback()), wrap(result))), None


def postponed_if(unfinished: Flags | None) -> Postponed:
    """Whether a step must wait. It then waits for all members, which keeps them in step."""
    return None if unfinished is None or mode.value is Mode.BRANCHING else anyone(unfinished)


def after_fallback(flags: Flags, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`if_any`, for work in the derivatives of a step that took a fallback."""
    return otherwise if mode.value is Mode.SPECULATIVE else if_any(flags, compute, otherwise)


def postponed_after_fallback(flags: Flags) -> Postponed:
    """Whether a recorded step must wait, because `after_fallback` would leave its work out."""
    return anyone(flags) if mode.value is Mode.SPECULATIVE else None


def unless(postponed: Postponed, done: Tree, instead: Tree) -> Tree:
    """The result of a step, or what stands `instead` if the step is postponed."""
    if postponed is None:
        return done
    return jax.tree.map(functools.partial(jnp.where, postponed), instead, done)
