"""The way in: from a JAX function to a program that a target can run."""

import concurrent.futures
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Container, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.extend.core import Jaxpr
from jax.interpreters import partial_eval as pe

from . import control, fourier, sparse_products  # noqa: F401 (They enter rules.)
from .code import Module, Style, Unsupported
from .contents import content_of, count_calls

if TYPE_CHECKING:
    from .target import Target


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function of pytrees of arrays, without its dead code."""

    jaxpr: Jaxpr
    consts: Sequence[Any]
    used: Sequence[bool]
    """Whether it reads each leaf of the arguments. The jaxpr takes only those that it does."""
    results: Any
    """The shapes and dtypes of its results, as a pytree."""

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Program":
        closed, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        if closed.effects:
            raise Unsupported("it can neither call back to Python nor use a `jax.Ref`")
        jaxpr, used = pe.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))
        return cls(jaxpr, closed.consts, used, results)

    @property
    def out_avals(self) -> list[Any]:
        return [var.aval for var in self.jaxpr.outvars]

    def inputs(self, leaves: Sequence[Any]) -> list[Any]:
        """Pick the jaxpr's inputs from one item for each leaf of the arguments."""
        return list(itertools.compress(leaves, self.used))

    def among_inputs(self, positions: Container[int]) -> list[int]:
        """From positions among the leaves of the arguments to those among the jaxpr's inputs."""
        return [i for i, leaf in enumerate(self.inputs(range(len(self.used)))) if leaf in positions]

    def unflatten(self, outputs: Sequence[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.results), outputs)

    def module(self, target: "Target", style: Style, members: int = 1) -> Module:
        """An empty module to write it into."""
        module = Module(target, style, members)
        module.calls = count_calls([content_of(self.jaxpr)])
        return module


class UsedRows(NamedTuple):
    """A buffer of which only the rows up to each member's `last` matter."""

    buffer: Any
    last: Any


class Ensemble(NamedTuple):
    """Where the members are in the arguments and the results of a program."""

    members: int
    in_axes: Sequence[int | None]
    """The member axis of each leaf of the arguments, or `None` if all members share it."""
    out_axes: Sequence[int | None]
    """The same for the results, where `None` asks for the sum over members."""
    operations: int
    """An estimate of one member's operations on scalars."""
    donated: Container[int] = ()
    """The leaves of the arguments that it may overwrite, by position."""


def with_axis(aval: Any, axis: int, length: int) -> Any:
    """The type of an array with one more axis, on no mesh."""
    shape = (*aval.shape[:axis], length, *aval.shape[axis:])
    return jax.core.ShapedArray(shape, aval.dtype, aval.weak_type)


def positions_of(arrays: Sequence[Any], tree: Any) -> list[int]:
    return [i for i, x in enumerate(jax.tree.leaves(tree)) if any(x is y for y in arrays)]


def natively(
    target: "Target",
    function: Callable[..., Any],
    *arguments: Any,
    style: Style = Style(),  # noqa: B008
    donated: Sequence[Any] = (),
) -> Any:
    """`function(*arguments)` as one call of machine code, in a program that JAX is tracing.

    It may overwrite the arguments that are `donated`, which XLA copies only if it still needs them.
    The result cannot be transformed. Raises `Unsupported` before anything is staged.
    """
    program = Program.of(function, *arguments)
    return target.call(program, style, arguments, positions_of(donated, arguments))


def why_trial_fails(
    function: Callable[[Any], Any], argument: Any, wanted: Any, device: Any
) -> str | None:
    """Run a function with native code now, even while JAX traces, and check its result."""

    def run() -> Any:
        with jax.transfer_guard("allow"), jax.disable_jit(False):
            return jax.device_get(jax.jit(function)(jax.device_put(argument, device)))

    try:  # On the caller's thread, it would wait for all the work that is queued there.
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            found = thread.submit(run).result()
    except jax.errors.JaxRuntimeError as error:
        return f"XLA refused a trial program ({error})"
    is_right = jax.tree.all(jax.tree.map(np.array_equal, found, wanted))
    return None if is_right else "a trial program gave a wrong result"


def warn_of_defect(error: Exception) -> None:
    """Say that XLA takes over, after an error that is not `Unsupported`."""
    warnings.warn(
        f"relaxad.solve: the native compiler failed ({type(error).__name__}: {error}), so XLA "
        "compiles this solve. The results are the same, but may take longer. Please report this "
        f'with your version of JAX, {jax.__version__}. `backend="xla"` silences it.',
        stacklevel=1,
    )
