"""Loops and branches, written as Python's own `for` and `with`."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from .code import current
from .scalars import INDEX, Register, constant, in_any_lane, type_name, where

Position: TypeAlias = Any
"""An index: an `int` if it is known while compiling, and else a `Register` of dtype `INDEX`.

Members may each be at a position of their own, which is then packed.
"""
Index: TypeAlias = tuple[Position, ...]


class Ramp(Register):
    """Positions that are `step` apart from lane to lane, so that a pack can be loaded whole."""

    __slots__ = ("first", "step")

    def __init__(self, first: Position, step: int) -> None:
        self.dtype, self.constant, self.is_packed = INDEX, None, True
        self.first, self.step = first, step

    def __add__(self, other: Position) -> "Ramp":
        return Ramp(self.first + other, self.step)

    def __mul__(self, factor: Any) -> "Ramp":
        return Ramp(self.first * factor, self.step * factor)

    __radd__, __rmul__ = __add__, __mul__


def as_position(value: Position) -> Position:
    if not isinstance(value, Register):
        return int(value)
    return value if value.constant is None else int(value.constant)


def as_real(position: Position) -> Register:
    return position if isinstance(position, Register) else constant(position, INDEX)


def steps(start: Position, stop: Position, unrolled: bool) -> Iterator[Position]:
    """Like `range`. Unless it is `unrolled`, the body is run once, to write that of a loop."""
    if unrolled:
        yield from range(start, stop)
        return
    code, first = current(), as_real(start)
    before, body, latch, after = (code.module.fresh("loop") for _ in range(4))
    counter, following = (Register(INDEX, code.module.fresh("%i")) for _ in range(2))
    code.write(f"br label %{before}\n{before}:")
    code.write(f"br {first < stop}, label %{body}, label %{after}")
    with code.block(body, is_loop=True):
        code.write(
            f"{counter.name} = phi i64 [{first.name}, %{before}], [{following.name}, %{latch}]"
        )
        yield counter
        code.write(f"br label %{latch}\n{latch}:\n{following.name} = add nsw {counter}, 1")
        code.write(f"br {following < stop}, label %{body}, label %{after}")
    code.write(f"{after}:")


def repeated(goes_on: Callable[[], Register]) -> Iterator[None]:
    """A loop that runs once, and then again while `goes_on`."""
    code = current()
    body, after = code.module.fresh("again"), code.module.fresh("after")
    code.write(f"br label %{body}")
    with code.block(body, is_loop=True):
        yield
        code.write(f"br {goes_on()}, label %{body}, label %{after}")
    code.write(f"{after}:")


def indices(shape: Sequence[int], unrolled: bool) -> Iterator[Index]:
    """Like `np.ndindex`, as a nest of `steps`."""
    if unrolled or not shape or 0 in shape:
        yield from itertools.product(*map(range, shape))
        return
    for first in steps(0, shape[0], unrolled=shape[0] == 1):
        for rest in indices(shape[1:], unrolled):
            yield first, *rest


@contextlib.contextmanager
def when(condition: Register) -> Iterator[None]:
    """Write a branch. It runs for all lanes if any needs it, so it must not harm the others."""
    code = current()
    then, after = code.module.fresh("then"), code.module.fresh("after")
    code.write(f"br {in_any_lane(condition)}, label %{then}, label %{after}")
    with code.block(then):
        yield
        code.write(f"br label %{after}")
    code.write(f"{after}:")


def rarely(condition: Register, compute: Callable[[], Register], usual: Register) -> Register:
    """`where(condition, compute(), usual)`, without the cost of `compute` in the usual case."""
    if condition.constant is not None:
        return compute() if condition.constant else usual
    code, kind = current(), type_name(usual.dtype, usual.is_packed)
    before, rare, after, name = (code.module.fresh(x) for x in ("before", "rare", "after", "%r"))
    branch = f"br {in_any_lane(condition)}, label %{rare}, label %{after}, !prof !0"
    otherwise = usual.name
    code.module.declarations['!0 = !{!"branch_weights", i32 1, i32 1000}'] = None
    code.write(f"br label %{before}\n{before}:\n{branch}")
    with code.block(rare):
        value = where(condition, compute(), usual).name
        code.write(f"br label %{after}")
    code.write(f"{after}:\n{name} = phi {kind} [{otherwise}, %{before}], [{value}, %{rare}]")
    return Register(usual.dtype, name, None, usual.is_packed)
