"""The text of an LLVM module, as it is written.

Pointers are typed, as in `double*`, because the oldest llvmlite needs that and the rest accept it.
"""

import contextlib
import contextvars
import itertools
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .scratch import Tenant, arranged

if TYPE_CHECKING:
    from .target import Target


class Unsupported(Exception):
    """The program cannot be compiled here. The message completes "because ..."."""


class Style(NamedTuple):
    """How a program uses the processor's SIMD lanes, and where its loops begin."""

    lanes: int = 4
    most_unrolled: int = 128
    """Entries. An operation on a larger array is a loop."""
    has_members: bool = False
    """Whether each lane holds a member of an ensemble. If not, lanes hold neighbouring entries."""
    registers: int = 1
    """How many of the processor's a pack fills."""


class Module:
    """What the functions of one program share."""

    def __init__(self, target: "Target", style: Style, members: int = 1) -> None:
        self.target, self.style, self.members = target, style, members
        self.definitions: list[str] = []
        self.declarations: dict[str, None] = {}
        """An ordered set, so that equal programs have equal text."""
        self.stack_bytes = 0
        self.scratch_bytes = 0
        self.calls: Counter[int] = Counter()
        """How often each inner jaxpr is called, by its `id`."""
        self.cache: dict[Hashable, Any] = {}
        self._numbers = itertools.count()

    def fresh(self, prefix: str) -> str:
        return f"{prefix}{next(self._numbers)}"

    @property
    def text(self) -> str:
        return "\n".join([*self.declarations, *self.definitions])


class Function:
    """The body of one function."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self.addresses: dict[str, str] = {}
        """The instructions that place its arrays. They come first, whenever they are made."""
        self.scratch: dict[str, Tenant] = {}
        self.lines: list[str] = []
        self.scope = ""
        """The label of the innermost block."""
        self.loop = ""
        """The label of the innermost loop."""
        self._loops: list[range] = []
        self.varies = False
        """Whether the operation at hand differs between members. Its memory then does too."""
        self.known: dict[Hashable, Any] = {}
        """What has been computed on every way to this place."""

    def write(self, line: str) -> None:
        self.lines.append(line)

    def compute(self, instruction: str) -> str:
        """The name of a pure instruction's result. One that is in scope is not written twice."""
        name = self.known.get(instruction)
        if name is None:
            name = self.known[instruction] = self.module.fresh("%v")
            self.lines.append(f"{name} = {instruction}")
        return name

    @contextlib.contextmanager
    def block(self, label: str, is_loop: bool = False) -> Iterator[None]:
        """Code that may be skipped, and whose results are therefore forgotten after it."""
        count, start, outer = len(self.known), len(self.lines), (self.scope, self.loop)
        self.scope, self.loop = label, label if is_loop else self.loop
        self.write(f"{label}:")
        yield
        self.scope, self.loop = outer
        if is_loop:
            self._loops.append(range(start, len(self.lines)))
        while len(self.known) > count:
            self.known.popitem()

    def define(self, signature: str) -> None:
        target = self.module.target
        offsets, nbytes = arranged(self.scratch.values(), self._loops, target.room)
        for (name, tenant), offset in zip(self.scratch.items(), offsets, strict=True):
            offset += self.module.scratch_bytes
            self.addresses |= target.scratch_address(f"{name}.start", tenant, offset)
            self.addresses[name] = f"bitcast i8* {name}.start to {tenant.pointer_type}"
        self.module.scratch_bytes += nbytes
        places = (f"{name} = {instruction}" for name, instruction in self.addresses.items())
        lines = [f"define {signature} nounwind {{", "start:", *places, *self.lines, "ret void", "}"]
        self.module.definitions.append("\n".join(lines))


_function: contextvars.ContextVar[Function] = contextvars.ContextVar("function")
current = _function.get
"""The function that is being written."""


def style() -> Style:
    return current().module.style


def target() -> "Target":
    return current().module.target


@contextlib.contextmanager
def writing(module: Module) -> Iterator[Function]:
    token = _function.set(Function(module))
    try:
        with np.errstate(all="ignore"):  # Constants fold as the machine would compute them.
            yield current()
    finally:
        _function.reset(token)
