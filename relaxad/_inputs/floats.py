"""Tracing so that Python's and NumPy's numbers act as in a direct call.

The functions get them as they are, so Python and NumPy do their own arithmetic. What comes of that
stands in the program as constants.
"""

import contextlib
import functools
import types
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._jaxprs.tracing import is_traced
from .constants import OpenProgram, with_constants_as_inputs
from .stored import as_stored

LeafFunction = Callable[[list[Any], list[Any]], Any]
"""A function of the leaves, and of the inputs that vary in a solve."""
Use = Literal["once", "again", "stored"]
"""How a program is used: once inside `jit`, again with new numbers outside, or in a dense
solution."""


def is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return eqx.is_array(leaf) or isinstance(leaf, float | complex)


def _is_jax_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _floats_read_by(leaf: Any) -> list[float]:
    """The floats that a function closes over, or has as defaults or globals. They may change."""
    if not isinstance(leaf, types.FunctionType):
        return []
    values = [*(leaf.__defaults__ or ()), *map(leaf.__globals__.get, leaf.__code__.co_names)]
    for cell in leaf.__closure__ or ():
        with contextlib.suppress(ValueError):  # It is still empty.
            values.append(cell.cell_contents)
    return [x for x in values if isinstance(x, float)]


class _Table(np.ndarray):
    """A NumPy array that a traced time or state can index, as in a direct call."""

    def __getitem__(self, index: Any) -> Any:
        return jnp.asarray(self)[index] if is_traced(index) else super().__getitem__(index)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(_Table) if array.ndim else array[()]


_ATTEMPTS = (
    (_is_jax_array, np.ndarray),
    (_is_jax_array, _Table),
    # No direct call gets this far: it would fail on `rates.at[0]`, or on a float's `shape`.
    (eqx.is_array, np.ndarray),
    (is_number, np.ndarray),
)
"""Which leaves JAX gets to trace, and the class of the other arrays."""


class Leaves:
    """The leaves of the user's functions and of `args`."""

    def __init__(self, leaves: Sequence[Any], use: Use) -> None:
        self._leaves, self._use = leaves, use
        self._on_host = [x for x in leaves if is_number(x) and not _is_jax_array(x)]
        self._arrays: dict[int, Any] = {}

    def trace(self, function: LeafFunction, inputs: list[Any]) -> OpenProgram:
        trace, errors = functools.partial(self._trace, function, inputs), []
        for is_input, kind in _ATTEMPTS if self._on_host else _ATTEMPTS[:1]:
            try:
                program = trace(is_input, kind)
            except Exception as error:
                errors.append(error)
                continue
            if self._use == "again":  # The functions may close over numbers that no leaf shows.
                closed_over = (x for leaf in self._leaves for x in _floats_read_by(leaf))
                return with_constants_as_inputs(program, [*self._on_host, *closed_over])
            if self._use == "once" or all(map(is_input, self._on_host)):
                return program
            return as_stored(program, trace, self._on_host)
        raise errors[:2][-1]  # That of the last attempt that is like a direct call.

    def _trace(
        self, function: LeafFunction, inputs: list[Any], is_input: Callable, kind: type = np.ndarray
    ) -> OpenProgram:
        held = {
            i: self._as_array(i) for i, x in enumerate(self._leaves) if is_number(x) and is_input(x)
        }

        def spare(leaf: Any) -> Any:
            """Copy a NumPy array, so that `rates *= 2` in `f` does not change the user's."""
            if not (is_number(leaf) and isinstance(leaf, np.ndarray)):
                return leaf
            return leaf.copy().view(kind) if type(leaf) is np.ndarray else leaf.copy()

        def flat(held: dict[int, Any], inputs: list[Any]) -> Any:
            leaves = [held[i] if i in held else spare(x) for i, x in enumerate(self._leaves)]
            return function(leaves, inputs)

        return OpenProgram.of(jax.make_jaxpr(flat)(held, inputs), held.values())

    def _as_array(self, i: int) -> Any:
        """A leaf's array, which all functions share. Equal Python floats can be one object."""
        if i not in self._arrays:
            leaf = self._leaves[i]
            with np.errstate(over="ignore"):  # One that is too large may never be used.
                self._arrays[i] = leaf if eqx.is_array(leaf) else jnp.asarray(leaf)
        return self._arrays[i]
