"""Primitives that are written as loops over scalars, with known tables of indices.

A routine is written once, against a `Machine`. It becomes machine code that clamps no index,
inside a native program or, on one CPU, as a call from XLA's. Elsewhere it becomes JAX's own loops.
"""

import abc
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .arrays import Array
from .code import Unsupported, team
from .compiler import natively, warn_of_defect
from .cpu.target import CPU
from .destination import Destination
from .flow import steps
from .functions import outlined
from .memory import Memory
from .rules import Type, rule
from .scalars import INDEX, convert, where

Body = Callable[[Any], None]


class Machine(abc.ABC):
    """What a routine is written for: native code or JAX. Its arrays are flat, as in `x[i]`."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype

    @abc.abstractmethod
    def table(self, indices: np.ndarray) -> Any: ...

    @abc.abstractmethod
    def zeros(self, size: int) -> Any: ...

    @abc.abstractmethod
    def loop(self, start: Any, stop: Any, body: Body) -> None: ...

    @abc.abstractmethod
    def one_for_zero(self, x: Any) -> Any: ...

    def each(self, start: Any, stop: Any) -> Callable[[Body], None]:
        """A decorator that runs its function for each index in the range."""
        is_empty = isinstance(stop, int) and stop == 0
        return lambda body: None if is_empty else self.loop(start, stop, body)


class _InMemory:
    def __init__(self, array: Array) -> None:
        self.array = array

    def __getitem__(self, i: Any) -> Any:
        x = self.array[i,]
        return convert(x, INDEX) if x.dtype.kind == "u" else x

    def __setitem__(self, i: Any, value: Any) -> None:
        self.array[i,] = value


class _Native(Machine):
    """Writes a routine as LLVM's text."""

    def table(self, indices: np.ndarray) -> _InMemory:
        narrow = indices.astype(np.min_scalar_type(indices.max(initial=0)))
        return _InMemory(Array(Memory.constant(narrow), narrow.dtype, narrow.shape))

    def zeros(self, size: int) -> _InMemory:
        zeros = Array.passed([size], self.dtype)
        zeros.write(Array.of(np.zeros((), self.dtype)).broadcast([size]))
        return _InMemory(zeros)

    def loop(self, start: Any, stop: Any, body: Body) -> None:
        with team().alone():
            for i in steps(start, stop, unrolled=False):
                body(i)

    def one_for_zero(self, x: Any) -> Any:
        return where(x.equals(0), 1, x)


class _InJax:
    def __init__(self, array: Any) -> None:
        self.array = jnp.asarray(array)

    def __getitem__(self, i: Any) -> Any:
        return self.array[i] if self.array.size else jnp.zeros((), self.array.dtype)

    def __setitem__(self, i: Any, value: Any) -> None:
        self.array = self.array.at[i].set(value)


class _Portable(Machine):
    """Runs a routine as JAX's own loops."""

    def __init__(self, dtype: np.dtype) -> None:
        super().__init__(dtype)
        self._written: list[_InJax] = []

    def table(self, indices: np.ndarray) -> _InJax:
        return _InJax(indices.astype(np.int32))

    def zeros(self, size: int) -> _InJax:
        self._written.append(_InJax(jnp.zeros(size, self.dtype)))
        return self._written[-1]

    def loop(self, start: Any, stop: Any, body: Body) -> None:
        def enter(arrays: list[Any]) -> None:
            for own, array in zip(self._written, arrays, strict=True):
                own.array = array

        def step(i: Any, arrays: list[Any]) -> list[Any]:
            enter(arrays)
            body(i)
            return [x.array for x in self._written]

        enter(jax.lax.fori_loop(start, stop, step, [x.array for x in self._written]))

    def one_for_zero(self, x: Any) -> Any:
        return jnp.where(x == 0, 1, x)


def routine(name: str) -> Callable[[Callable[..., list[Any]]], Callable[..., list[Any]]]:
    """Make a primitive of scalar loops.

    It turns `write(machine, static, *arrays)` into `run(static, sizes, *arrays)`.

    All arrays have one dtype, and `sizes` are those of the results. It has no derivative.
    """

    def define(write: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
        primitive = Primitive(name)
        primitive.multiple_results = True

        def portably(*arrays: Any, static: Hashable, sizes: Sequence[int]) -> list[Any]:
            machine = _Portable(arrays[0].dtype)
            return [x.array for x in write(machine, static, *map(_InJax, arrays))]

        @rule(name, implied=("sizes",))
        def _(out: Type, *arrays: Array, static: Hashable) -> list[Array]:
            def body(given: Sequence[Array]) -> list[Array]:
                return [x.array for x in write(_Native(out.dtype), static, *map(_InMemory, given))]

            return outlined((name, static), body, arrays)

        def lower(context: Any, *operands: Any, **given: Any) -> Any:
            bound = functools.partial(natively, CPU, functools.partial(primitive.bind, **given))
            try:
                if Destination.of(context).is_one_cpu and not CPU.why_unavailable():
                    return mlir.lower_fun(bound)(context, *operands)
            except Unsupported:
                pass
            except Exception as error:
                warn_of_defect(error)
            return mlir.lower_fun(portably)(context, *operands, **given)

        primitive.def_impl(portably)
        primitive.def_abstract_eval(_types)
        mlir.register_lowering(primitive, lower)
        batching.primitive_batchers[primitive] = functools.partial(_in_turn, primitive)
        return lambda static, sizes, *arrays: primitive.bind(*arrays, static=static, sizes=sizes)

    return define


def _types(*arrays: Any, static: Hashable, sizes: Sequence[int]) -> list[Any]:
    return [arrays[-1].update(shape=(size,), weak_type=False) for size in sizes]


def _in_turn(primitive: Primitive, arrays: Sequence[Any], axes: Sequence[Any], **given: Any) -> Any:
    def one(own: dict[int, Any]) -> list[Any]:
        return primitive.bind(*(dict(enumerate(arrays)) | own).values(), **given)

    mapped = {
        i: jnp.moveaxis(arrays[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
    }
    results = jax.lax.map(one, mapped)
    return results, [0] * len(results)
