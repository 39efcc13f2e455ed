"""One entry of a value in `f`, as a NumPy function of the entries that nothing is known of."""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from scipy import special

from ..._core.lookups import LOOKUPS, axes_of
from .rules import Path, SwitchRule

FEW = 16
"""The most cases among which an `argmax` chooses."""
MOST_TERMS = 3
"""The most terms of a sum that has a model."""
DEEPEST = 200
"""How many operations back a value is followed. What lies beyond counts as unknown, which bounds
the recursion."""

_SAME_NAME = (
    "add abs sign floor ceil exp exp2 expm1 log log1p sqrt cbrt square sin cos tan asin acos atan "
    "atan2 sinh cosh tanh asinh acosh atanh signbit remainder floor_divide copy"
)
_RENAMED = (
    "add_any=add sub=subtract mul=multiply div=divide neg=negative pow=power rem=fmod round=rint "
    "max=maximum min=minimum lt=less le=less_equal gt=greater ge=greater_equal eq=equal "
    "ne=not_equal is_finite=isfinite and=logical_and or=logical_or xor=logical_xor not=logical_not"
)
_ENTRY_BY_ENTRY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{x.split("=")[0]: getattr(np, x.split("=")[1]) for x in _RENAMED.split()},
    "rsqrt": lambda x: x**-0.5,
    "logistic": special.expit,
    "erf": special.erf,
    "erfc": special.erfc,
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "select_n": lambda i, *cases: np.select([i == k for k in range(len(cases))], cases),
    "integer_pow": np.power,
    "convert_element_type": np.copy,
}


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda x, **_: x,
    "reshape": lambda x, dimensions, **_: x.transpose(dimensions or range(x.ndim)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
}
"""The operations that only move entries. The order of the result's entries is all that matters."""


def _pad(x: np.ndarray, filler: np.ndarray, padding_config: Any) -> np.ndarray:
    return np.pad(x, [own[:2] for own in padding_config], constant_values=filler) if x.ndim else x


JOINS: dict[str, Callable[..., Any]] = {
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "stack": lambda *x, axis: np.stack(x, axis),
    "pad": _pad,
}
_ALONG_AN_AXIS = "argmax", "cumsum"
"""The operations by which `jnp.select` and `jnp.piecewise` find their case."""


def is_modelled(name: str, equation: JaxprEqn) -> bool:
    types: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
    kinds = "real floating", "integral", "bool"
    if not all(isinstance(getattr(x, "dtype", None), np.dtype) for x in types):
        return False
    if name == "pad":
        return all(min(x) >= 0 == x[2] for x in equation.params["padding_config"])
    if name in MOVES or name in JOINS or not all(jnp.isdtype(x.dtype, kinds) for x in types):
        return name in MOVES or name in JOINS
    if name in ("and", "or", "xor", "not"):
        return types[0].dtype == bool
    if name == "reduce_sum":  # As over the coordinates of a distance.
        return 0 < types[0].size <= MOST_TERMS * types[1].size
    if name in _ALONG_AN_AXIS:
        return types[0].ndim == 1 and types[0].size <= FEW and not equation.params.get("reverse")
    is_search = name == "searchsorted" and len(types) == 3 and types[0].ndim == 1
    return is_search or name in (*_ENTRY_BY_ENTRY, *LOOKUPS)


class Motion(enum.IntEnum):
    """How a value changes while the modes are held."""

    STILL = 0
    LINEAR = 1
    """As a linear function of time."""
    FREE = 2


@dataclass(eq=False)
class Value:
    """An array in `f`. One with no `name` is an input, or comes from an operation with no model."""

    shape: tuple[int, ...]
    dtype: Any
    motion: Motion = Motion.STILL
    reads_state: bool = False
    sites: frozenset[Path] = frozenset()
    """The sites at which it may jump, but for those that an escape before it answers for."""
    name: str = ""
    operands: Sequence["Value"] = ()
    escapes: Sequence["Value"] = ()
    """The operands that must be continuous, since no model shows what becomes of their jumps."""
    equation: Any = None
    position: int = 0
    """Its place among the results of the equation."""
    known: float | None = None
    site: tuple[Path, SwitchRule] | None = None
    kinds: np.ndarray | None = field(init=False)

    def __post_init__(self) -> None:
        with np.errstate(over="ignore"):
            self.kinds = kinds_of(self)

    @classmethod
    def like(cls, aval: Any, *sources: "Value", **fields: Any) -> "Value":
        """A function of the `sources`, of which nothing else is known."""
        motion = Motion.FREE if any(x.motion for x in sources) else Motion.STILL
        own = {"motion": motion, "reads_state": any(x.reads_state for x in sources)}
        return cls(getattr(aval, "shape", ()), getattr(aval, "dtype", None), **own | fields)


def kinds_of(value: Value) -> np.ndarray | None:
    """A number for each entry, equal where sites reach entries alike. `None` if they all do."""
    name, operands = value.name, value.operands
    if not value.sites or (name not in JOINS and all(x.kinds is None for x in operands)):
        return None
    own = [np.zeros(x.shape, np.int64) if x.kinds is None else x.kinds for x in operands]
    if name in MOVES or name in JOINS:
        return _moved(value, [x * len(own) + i for i, x in enumerate(own)]).reshape(value.shape)
    if name not in _ENTRY_BY_ENTRY:
        return np.arange(math.prod(value.shape)).reshape(value.shape)
    return np.broadcast_to(functools.reduce(lambda a, b: 1000003 * a + b, own), value.shape)


class ScalarOperation(NamedTuple):
    """An operation on numbers, each of which is a row of samples."""

    function: Callable[..., Any] | float | None
    """The function, or a constant, or `None` for an unknown."""
    operands: tuple[int, ...] = ()
    is_smooth: bool = False
    """Whether it is a float that moves, and so has roundoff."""
    is_whole: bool = False
    site: Path | None = None
    """The site whose mode it is."""


class Table(NamedTuple):
    """Random entries for a value that is read at an index."""

    seed: int
    size: int
    is_sorted: bool

    def read(self, offset: int, strides: tuple[int, ...], *starts: np.ndarray) -> np.ndarray:
        place = offset + sum(x * stride for x, stride in zip(starts, strides, strict=True))
        return _entries(self)[np.nan_to_num(place % self.size).astype(int) % self.size]

    def search(self, x: np.ndarray) -> np.ndarray:
        return _entries(self).searchsorted(x)


@functools.lru_cache(maxsize=16)
def _entries(table: Table) -> np.ndarray:
    entries = np.random.default_rng(table.seed).normal(size=table.size)
    return np.sort(entries) if table.is_sorted else entries


class Entry:
    """The steps that lead to one entry of a value. The last gives it."""

    def __init__(self, tables: dict[Value, Table], value: Value, index: int) -> None:
        self._tables, self._found = tables, {}
        self.steps: list[ScalarOperation] = []
        self._add(ScalarOperation(np.copy, (self._of(value, index, 0),)))

    def _add(self, step: ScalarOperation) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def _of(self, value: Value, index: int, depth: int) -> int:
        if (value, index) not in self._found:
            self._found[value, index] = self._new(value, index, depth + 1)
        return self._found[value, index]

    def _new(self, value: Value, index: int, depth: int) -> int:
        name, is_float = value.name, jnp.issubdtype(value.dtype, jnp.floating)
        step = ScalarOperation(None, is_smooth=is_float and value.motion > 0, is_whole=not is_float)
        if value in self._tables and not value.motion:
            return self._add(ScalarOperation(float(_entries(self._tables[value])[index])))
        if value.known is not None or not name or depth > DEEPEST:
            return self._add(step._replace(function=value.known))
        if name in MOVES or name in JOINS:
            number = _moved(value, _numbered(value.operands)).flat[index]
            return self._of(*_entry(value.operands, number), depth)

        function, entries = self._function(value, index)
        operands = tuple(self._of(*x, depth) for x in entries)
        step = step._replace(function=function, operands=operands)
        if value.site is None:
            return self._add(step)
        path, rule = value.site
        if rule.mode is None:
            return self._add(step._replace(site=path))
        mode = self._add(ScalarOperation(_bound(rule.mode, np), step.operands, site=path))
        return self._add(step._replace(function=rule.result, operands=(mode, *step.operands)))

    def _function(self, value: Value, index: int) -> tuple[Callable, list[tuple[Value, int]]]:
        """The function that gives an entry, and the entries that it takes."""
        name, (first, *others) = value.name, value.operands
        if name in LOOKUPS:
            return self._lookup(value, index)
        if name == "searchsorted":
            return _bound(Table.search, self._tables[first]), [(others[0], index)]
        if name == "reduce_sum":
            axes = value.equation.params["axes"]
            terms = np.moveaxis(_numbered([first])[0], axes, range(-len(axes), 0))
            return _sum, [(first, int(i)) for i in terms[np.unravel_index(index, value.shape)].flat]
        if name in _ALONG_AN_AXIS:
            count = first.shape[0] if name == "argmax" else index + 1
            return _argmax if name == "argmax" else _sum, [(first, i) for i in range(count)]
        function, place = _ENTRY_BY_ENTRY[name], np.unravel_index(index, value.shape)
        if name == "integer_pow":
            function = _bound(_power, value.equation.params["y"])
        elif name in ("div", "convert_element_type") and jnp.issubdtype(value.dtype, jnp.integer):
            function = _bound(_truncated, function)
        elif name == "convert_element_type" and value.dtype == bool:
            function = _bound(np.not_equal, 0)
        flat = (
            np.ravel_multi_index(place, x.shape, "clip") if x.shape else 0 for x in value.operands
        )
        return function, list(zip(value.operands, map(int, flat), strict=True))

    def _lookup(self, value: Value, index: int) -> tuple[Callable, list[tuple[Value, int]]]:
        def own(numbers: Any) -> int:
            return int(np.broadcast_to(numbers, value.shape).flat[index])

        (table, *indices), offset, strides, entries = value.operands, 0, [], []
        for i, axis in enumerate(axes_of(value.equation, _numbered(indices), np)):
            stride = math.prod(table.shape[i + 1 :])
            offset += stride * own(axis.offset)
            if axis.start is not None:
                strides.append(stride)
                entries.append(_entry(indices, own(axis.start)))
        return _bound(Table.read, self._tables[table], offset, tuple(strides)), entries


_bound: Any = functools.lru_cache(maxsize=256)(functools.partial)
"""`functools.partial`, cached so that equal steps compare equal."""


def _power(exponent: int, x: np.ndarray) -> np.ndarray:
    return x**exponent


def _truncated(function: Callable, *operands: np.ndarray) -> np.ndarray:
    return np.trunc(function(*operands))


def _argmax(*entries: np.ndarray) -> np.ndarray:
    return np.argmax(entries, axis=0)


def _sum(*entries: np.ndarray) -> np.ndarray:
    return np.sum(entries, axis=0)


def _numbered(values: Sequence[Value]) -> list[np.ndarray]:
    """Number the entries of all these values in turn."""
    ends = np.cumsum([math.prod(x.shape) for x in values])
    return [
        np.arange(end - math.prod(x.shape), end).reshape(x.shape)
        for x, end in zip(values, ends, strict=True)
    ]


def _entry(values: Sequence[Value], number: Any) -> tuple[Value, int]:
    for value in values:
        if number < math.prod(value.shape):
            return value, int(number)
        number -= math.prod(value.shape)
    raise IndexError(number)


def _moved(value: Value, numbers: Sequence[np.ndarray]) -> np.ndarray:
    """Move these numbers as the value's operation moves the entries of its operands."""
    moved = (MOVES | JOINS)[value.name](*numbers, **value.equation.params)
    return np.asarray(moved[value.position] if isinstance(moved, list) else moved)
