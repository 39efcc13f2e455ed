"""The text of an LLVM module, as it is written.

Pointers are typed, as in `double*`, because the oldest llvmlite needs that and the rest accept it.
"""

import contextlib
import contextvars
import itertools
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .scratch import Tenant, arranged

if TYPE_CHECKING:
    from .target import Target
    from .team import Team


class Unsupported(Exception):
    """The program cannot be compiled here. The message completes "because ..."."""


class Style(NamedTuple):
    """How a program uses the processor's SIMD lanes, and where its loops begin."""

    lanes: int = 4
    most_unrolled: int = 128
    """The most entries of an operation that is unrolled. One on a larger array is a loop."""
    has_members: bool = False
    """Whether each lane holds a member of an ensemble. If not, lanes hold neighbouring entries."""
    registers: int = 1
    """How many of the processor's registers a pack fills."""
    threads: int = 1
    """How many threads share the work of one member."""


class Module:
    """Functions that LLVM compiles together, and what they share."""

    def __init__(self, target: "Target", style: Style, members: int = 1) -> None:
        self.target, self.style, self.members = target, style, members
        self.team = target.team(style)
        self.definitions: list[str] = []
        self.declarations: dict[str, None] = {}
        """An ordered set, so that equal programs have equal text."""
        self.stack_bytes = 0
        self.scratch_bytes = 0
        self.calls: Counter[Any] = Counter()
        """How often each inner jaxpr is called, by its content."""
        self.is_call = False
        """Whether it is that of an inner jaxpr, and not of a loop or of the whole program."""
        self.callees: dict[Hashable, Any] = {}
        """What the program's modules know of the functions that are written."""
        self.constants: dict[bytes, str] = {}
        self.linked: dict[str, str] = {}
        """The texts of the modules that it calls, by the names of their functions."""
        self._numbers = itertools.count()

    def fresh(self, prefix: str) -> str:
        return f"{prefix}{next(self._numbers)}"

    @property
    def text(self) -> str:
        return "\n".join([*self.declarations, *self.definitions])


class Function:
    """The body of one function."""

    def __init__(self, module: Module, is_called: bool) -> None:
        self.module, self.name, self.is_called = module, "", is_called
        self.addresses: dict[str, str] = {}
        """The instructions that place its arrays. They come first, whenever they are made."""
        self.scratch: dict[str, Tenant] = {}
        self.moved: dict[str, str] = {}
        """Blocks that have left the scratch buffer, and the pointers that they now equal."""
        self.lines: list[str] = []
        self.scope = ""
        """The label of the innermost block."""
        self.loop = ""
        """The label of the innermost loop."""
        self.loops: list[range] = []
        self.varies = False
        """Whether the operation at hand differs between members. Its memory then does too."""
        self.known: dict[Hashable, Any] = {}
        """What has been computed on every way to this place."""

    def write(self, line: str) -> None:
        self.lines.append(line)

    def compute(self, instruction: str) -> str:
        """Write a pure instruction, unless it is in scope already, and return its result's name."""
        name = self.known.get(instruction)
        if name is None:
            name = self.known[instruction] = self.module.fresh("%v")
            self.lines.append(f"{name} = {instruction}")
        return name

    @contextlib.contextmanager
    def block(self, label: str, is_loop: bool = False) -> Iterator[None]:
        """Write code that may be skipped. Its results are forgotten after it."""
        count, start, outer = len(self.known), len(self.lines), (self.scope, self.loop)
        self.scope, self.loop = label, label if is_loop else self.loop
        self.write(f"{label}:")
        yield
        self.scope, self.loop = outer
        if is_loop:
            self.loops.append(range(start, len(self.lines)))
        while len(self.known) > count:
            self.known.popitem()

    def point(self, name: str, instructions: Mapping[str, str]) -> None:
        """Make `name` point to its block, with instructions that define `{name}.start`."""
        self.addresses |= instructions
        self.addresses[name] = f"bitcast i8* {name}.start to {self.scratch[name].pointer_type}"

    def place_in_scratch(self, tenants: Mapping[str, Tenant]) -> dict[str, int]:
        """Give these blocks their places in the scratch buffer. Returns the offset of each."""
        module, target = self.module, self.module.target
        offsets, nbytes = arranged(tenants.values(), self.loops, target.room)
        for (name, tenant), offset in zip(tenants.items(), offsets, strict=True):
            offset += module.scratch_bytes
            self.point(name, target.scratch_address(f"{name}.start", tenant, offset))
        module.scratch_bytes += nbytes
        return dict(zip(tenants, offsets, strict=True))

    def define(self, signature: str) -> None:
        self.module.team.complete(self)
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


def team() -> "Team":
    return current().module.team


@contextlib.contextmanager
def writing(module: Module) -> Iterator[Function]:
    token = _function.set(Function(module, is_called=_function.get(None) is not None))
    try:
        with np.errstate(all="ignore"):  # Constants fold as the machine would compute them.
            yield current()
    finally:
        _function.reset(token)
