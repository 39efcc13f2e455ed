"""The switch for XLA's tuning, and the sizes at which one form of a computation is the faster."""

import contextlib
import functools
from collections.abc import Callable
from typing import Literal

import jax

_compiler = jax.make_user_context(None)
"""The compiler that is traced for. It belongs to one thread, and is in the key of each of JAX's
caches."""


def tuned_for(compiler: Literal["cpu", "gpu", "native"]) -> contextlib.AbstractContextManager:
    """Trace for XLA on a CPU or a GPU, or for native code, which takes no tuning."""
    return _compiler(compiler)


def is_tuned() -> bool:
    """Whether to trace for XLA on a CPU. Outside a sweep, JAX's default device decides."""
    return _compiler.value == "cpu" if _compiler.value else jax.default_backend() != "gpu"


def is_for_xla() -> bool:
    return _compiler.value != "native"


def _if_known(choice: Callable[..., bool]) -> Callable[..., bool]:
    """Make a choice false for sizes that an exported program leaves open."""

    @functools.wraps(choice)
    def choose(*sizes: int) -> bool:
        return not any(map(jax.export.is_symbolic_dim, sizes)) and choice(*sizes)

    return choose


@_if_known
def is_large(entries: int) -> bool:
    """Whether a barrier is worth the kernel that it adds."""
    return entries >= 4096


@_if_known
def skips_zeroing(num_bytes: int) -> bool:
    """Whether a buffer is large enough to be left unzeroed."""
    return num_bytes >= 2**18 or not is_for_xla()


def unrolls_reduction(entries: int) -> bool:
    """Whether to add slices, which across many members is faster than reducing a short axis."""
    return is_tuned() and 0 < entries <= 4


@_if_known
def expands_product(multiplications: int, of_matrices: bool) -> bool:
    """Whether a product is too small to pay for XLA's call of a library."""
    return multiplications <= (768 if of_matrices else 256)


@_if_known
def unrolls_product(multiplications: int, members: int) -> bool:
    """`unrolls_reduction`, for the product that each of many members takes."""
    return members >= 16 and multiplications <= 16


@_if_known
def vectorizes_sines(entries: int) -> bool:
    """Whether there are enough sines to pay for compiling a series."""
    return entries >= 128 and jax.default_backend() == "cpu"
