"""What the compiler asks of a kind of processor. Nothing else knows which one it writes for."""

import abc
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

from .arrays import Array
from .code import Style
from .compiler import Ensemble, Program
from .cost import Cost
from .scalars import Register
from .scratch import Room, Tenant
from .team import Team


class Workload(NamedTuple):
    """The sizes by which a target judges a program before it is traced. Each is one member's."""

    members: int
    state: int
    """The entries that the main loop carries."""
    copies: int
    """How many such states it works on at once."""
    itemsize: int
    cost: Cost
    """The cost of one call of the user's functions, for all copies."""
    calls: int
    """An estimate of the number of such calls."""
    system: int
    """The unknowns of the largest dense linear system."""
    sparse: int
    """The unknowns of a sparse one."""
    own: int
    """The entries of the parameters and cotangents that each member has to itself."""
    summed: int
    """The entries of the results that are summed over members."""
    patched: int
    """Those among them of which a call writes only a few."""
    repeated: int
    """The entries of the parameters that are copied for each member, though some share them."""
    is_regular: bool
    """Whether all members go through about the same instructions."""


def first_excess(*limits: tuple[str, int, int]) -> str | None:
    """Describe the first `(what, size, limit)` whose size is over its limit."""
    over = (f"{what} ({size:,}, over {limit:,})" for what, size, limit in limits if size > limit)
    return next((f"it has too many {x}" for x in over), None)


class Target(abc.ABC):
    """A kind of processor: its limits, mathematics and memory, and how a program runs on it."""

    platform: str
    """JAX's name for it."""
    context: str
    """The parameters through which each function finds its scratch memory."""
    fewest_moved: float
    """The entries from which `memmove` copies faster than a loop."""
    links_functions: bool
    """Whether each function is compiled by itself. A long loop is then one too."""
    has_lapack: bool = False
    most_at_once: int
    """How many members may have scratch memory at the same time."""

    # Limits

    @abc.abstractmethod
    def why_unavailable(self) -> str | None:
        """Why this process cannot run programs there, if it cannot."""

    @abc.abstractmethod
    def why_unsuited(self, work: Workload) -> str | None:
        """Why to prefer XLA to native code, if the user has not chosen."""

    @abc.abstractmethod
    def style(self, work: Workload) -> Style:
        """How to use lanes and loops for this work."""

    def team(self, style: Style) -> Team:
        """The threads that run one member, for one program."""
        return Team()

    # Mathematics

    @abc.abstractmethod
    def library(self, name: str, *operands: Register) -> Register:
        """Call a function of floats, by its name in C or else in `jax.lax`."""

    def elementary(self, name: str, *operands: Register) -> Register:
        """`sin`, `cos`, `exp`, `expm1`, `log`, `log1p`, `tanh` or `pow`, in the fastest way."""
        return self.library(name, *operands)

    def call_lapack(self, name: str, arguments: Sequence[Array]) -> None:
        """Call a routine of LAPACK or BLAS with the address of each array, if it `has_lapack`."""
        raise NotImplementedError

    # Memory

    @abc.abstractmethod
    def fits_stack(self, size: int, nbytes: int, is_passed: bool) -> bool:
        """Whether a new block of `size` entries lies on the stack, and not in scratch memory.

        A block that `is_passed` is made for the argument or the result of a call.
        """

    @abc.abstractmethod
    def pitch(self, size: int, is_passed: bool) -> int:
        """How many entries apart the entries of a new block lie."""

    @abc.abstractmethod
    def room(self, tenant: Tenant) -> Room:
        """The part of the scratch buffer that a block takes."""

    @abc.abstractmethod
    def scratch_address(self, name: str, tenant: Tenant, offset: int) -> dict[str, str]:
        """Instructions, by the names of their results, that make `name` point to a block."""

    # Running

    @abc.abstractmethod
    def call(self, program: Program, style: Style, arguments: Any, donated: Container[int]) -> Any:
        """Stage a call of the program. It may overwrite the leaves at the `donated` positions."""

    def call_for_each(
        self, program: Program, style: Style, arguments: Any, ensemble: Ensemble
    ) -> Any:
        """Stage a call of one member's program for all members, as `jax.vmap` would."""
        results = self.run_members(program, style, arguments, ensemble)
        pairs = zip(results, ensemble.out_axes, strict=True)
        return program.unflatten([self.sum(x, [0]) if axis is None else x for x, axis in pairs])

    @abc.abstractmethod
    def run_members(
        self, program: Program, style: Style, arguments: Any, ensemble: Ensemble
    ) -> list[Any]:
        """The leaves of `call_for_each`. One that is to be a sum leads with an axis of terms."""

    @abc.abstractmethod
    def sum(self, x: Any, axes: Sequence[int]) -> Any:
        """Stage a sum whose order depends on the shape alone. XLA's may depend on the machine."""
