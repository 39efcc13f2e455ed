"""Functions that compiled code calls: those of the C library, of Python, and of SciPy."""

import ctypes
import functools
import sys
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from ..code import Unsupported, current
from ..scalars import DOUBLE, Register, call, constant, convert

PREFIX = "relaxad."
"""The prefix that keeps our symbols apart from those of llvmlite's other users."""


def from_c(name: str, *operands: Register) -> Register:
    dtype = operands[0].dtype
    return call(_found(f"c.{name}{'' if dtype == DOUBLE else 'f'}"), dtype, *operands)


def from_scipy(name: str, *operands: Register) -> Register:
    """Call a special function of SciPy in float64. It ignores Cython's extra last argument."""
    wide = (convert(x, DOUBLE) for x in operands)
    value = call(_found(f"scipy.{name}"), DOUBLE, *wide, constant(0, np.dtype(np.int32)))
    return convert(value, operands[0].dtype)


def from_lapack(name: str, pointers: Sequence[str]) -> None:
    """Call a routine of LAPACK or BLAS, as SciPy exports it to Cython."""
    code, function = current(), f"void @{_found(f'lapack.{name}')}"
    types = ", ".join(x.split()[0] for x in pointers)
    code.module.declarations[f"declare {function}({types}) nounwind"] = None
    code.write(f"call {function}({', '.join(pointers)})")


def _found(name: str) -> str:
    address(PREFIX + name)  # LLVM would abort the process on a symbol that is missing.
    return PREFIX + name


@functools.cache
def address(symbol: str) -> int:
    source, name = symbol.removeprefix(PREFIX).split(".")
    finders = {"c": _in_c, "python": _in_python, "scipy": _in_scipy, "lapack": _in_lapack}
    found = finders[source](name)
    if not found:
        raise Unsupported(f"the function `{name}` was not found in this process")
    return found


def _in_c(name: str) -> int | None:
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    if sys.platform == "win32" and name == "sched_yield":
        library, name = ctypes.CDLL("kernel32"), "SwitchToThread"
    return ctypes.cast(getattr(library, name, 0), ctypes.c_void_p).value


def _in_python(name: str) -> int | None:
    return ctypes.cast(getattr(ctypes.pythonapi, name, 0), ctypes.c_void_p).value


def _in_scipy(name: str) -> int | None:
    """The address of a special function.

    One with several signatures is exported once for each, as `__pyx_fuse_1name`.
    """
    from scipy.special import cython_special  # It is slow to import.

    names = name, *(f"__pyx_fuse_{i}{name}" for i in range(3))
    return next(filter(None, (_exported(cython_special, x, b"double (") for x in names)), None)


def _in_lapack(name: str) -> int | None:
    """The address of a routine of LAPACK or BLAS, unless it takes wider integers than `int`."""
    from scipy.linalg import cython_blas, cython_lapack  # pyright: ignore[reportAttributeAccessIssue]

    return _exported(cython_lapack, name, b"(int *") or _exported(cython_blas, name, b" int *")


def _exported(module: ModuleType, name: str, part_of_signature: bytes) -> int | None:
    """The address of a function that a module offers to Cython."""
    python, capsule = ctypes.pythonapi, vars(module)["__pyx_capi__"].get(name)
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", python)
    )
    pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    if capsule is None or part_of_signature not in (signature := signature_of(capsule)):
        return None
    return pointer_type(("PyCapsule_GetPointer", python))(capsule, signature)
