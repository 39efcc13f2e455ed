"""Functions that compiled code calls: those of the C library, of Python, and of SciPy."""

import ctypes
import functools
import sys

import numpy as np

from ..code import Unsupported
from ..scalars import DOUBLE, Real, call, constant, convert

PREFIX = "relaxad."
"""Keeps our symbols apart from those of llvmlite's other users."""


def from_c(name: str, *operands: Real) -> Real:
    dtype = operands[0].dtype
    return call(_found(f"c.{name}{'' if dtype == DOUBLE else 'f'}"), dtype, *operands)


def from_scipy(name: str, *operands: Real) -> Real:
    """Computed in float64. Cython adds a last argument, which these ignore."""
    wide = (convert(x, DOUBLE) for x in operands)
    value = call(_found(f"scipy.{name}"), DOUBLE, *wide, constant(0, np.dtype(np.int32)))
    return convert(value, operands[0].dtype)


def _found(name: str) -> str:
    address(PREFIX + name)  # LLVM would abort the process on a symbol that is missing.
    return PREFIX + name


@functools.cache
def address(symbol: str) -> int:
    source, name = symbol.removeprefix(PREFIX).split(".")
    found = {"c": _in_c, "python": _in_python, "scipy": _in_scipy}[source](name)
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
    """A function with several signatures is exported once for each, as `__pyx_fuse_1name`."""
    from scipy.special import cython_special  # It is slow to import.

    python, capsule = ctypes.pythonapi, ctypes.py_object
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, capsule)(("PyCapsule_GetName", python))
    pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, capsule, ctypes.c_char_p)
    exported = vars(cython_special)["__pyx_capi__"]
    for key in (name, *(f"__pyx_fuse_{i}{name}" for i in range(3))):
        if key in exported and (signature := signature_of(exported[key])).startswith(b"double ("):
            return pointer_type(("PyCapsule_GetPointer", python))(exported[key], signature)
    return None
