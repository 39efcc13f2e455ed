"""Keeping native sweeps in JAX's persistent cache, so that another process need not trace them.

JAX's own key is the lowered program, and lowering is where most of our time goes. So this key
describes all that a sweep is made from. A sweep with anything that it cannot describe is not kept.
"""

import enum
import functools
import hashlib
import pickle
import time
import types
from collections.abc import Callable, Iterable, Sequence, Set
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import Primitive, primitives

from .._jaxprs.fingerprint import Keyed
from .native import disk
from .native.cpu import ffi
from .native.cpu.machine import host
from .native.cpu.threads import most_workers

_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "equinox", "lineax"
"""The libraries whose code is identified by their versions."""
_PLAIN = bool, int, float, complex, str, bytes, range, type(None), np.dtype, np.generic
_IMPORTED_AT = time.time()
_STAGED = {
    x.name: x for x in (*vars(primitives).values(), ffi.program_call) if type(x) is Primitive
}
"""What stands around the call of a native program."""


def kept_on_disk(function: Callable[[Any], Any], operands: Any, origin: Any) -> Any:
    """`function(operands)`, which only stages native calls. `origin` is all else that it reads."""
    leaves, structure = jax.tree.flatten(operands)
    place = _entry(origin, structure, list(map(jax.typeof, leaves))) if disk.folder() else None
    if place is None:
        return function(operands)
    if (stored := disk.read(place)) is None:
        program, types = jax.make_jaxpr(function, return_shape=True)(operands)
        results = jax.tree.structure(types)
        try:
            stored = pickle.dumps((*_listed(program), results))
        except (TypeError, pickle.PicklingError):
            return results.unflatten(jax.core.eval_jaxpr(program.jaxpr, program.consts, *leaves))
        disk.write(place, stored)
    # The first process replays it too, so that JAX's own key is the same in the next.
    return _replayed(leaves, *pickle.loads(stored))


def _entry(*sources: Any) -> Path | None:
    settings = {k: x for k, x in jax.config.values.items() if "cache" not in k and "log" not in k}
    try:
        key = _code(), host(), most_workers(), repr(settings), digest_of(sources)
    except (TypeError, RecursionError, pickle.PicklingError):
        return None
    return disk.entry(repr(key).encode())


@functools.cache
def _code() -> str:
    """The libraries' versions, and a digest of our own source."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not files or any(x.stat().st_mtime > _IMPORTED_AT for x in files):
        raise TypeError("The files may not be those that this process runs.")
    digest = hashlib.sha256(b"".join(x.read_bytes() for x in files)).hexdigest()
    return " ".join([digest, *map(version, _LIBRARIES)])


def digest_of(tree: Any) -> str:
    """A digest of this value that is the same in each process. Raises `TypeError` if none is."""
    seen: dict[int, tuple[Any, str]] = {}

    def digest(x: Any) -> str:
        if isinstance(x, _PLAIN):
            return repr(x)
        if isinstance(x, type | types.FunctionType):
            return _name_of(x)
        if id(x) not in seen:
            parts = list(map(digest, _parts_of(x)))
            text = repr((_name_of(type(x)), sorted(parts) if isinstance(x, Set) else parts))
            seen[id(x)] = x, hashlib.sha256(text.encode()).hexdigest()
        return seen[id(x)][1]

    return digest(tree)


def _parts_of(x: Any) -> Iterable[Any]:
    """The values that tell an object from others of its class."""
    if isinstance(x, np.ndarray | jax.Array):
        array = np.asarray(x)
        entries = array.tolist() if x.dtype == object else hashlib.sha256(array.tobytes()).digest()
        return x.dtype, x.shape, entries
    if isinstance(x, tuple | list | Set):
        return x
    if isinstance(x, dict):
        return x.items()
    if isinstance(x, Primitive | enum.Enum):
        return [x.name]
    if isinstance(x, Keyed):
        return [x.key]
    if isinstance(x, jax.tree_util.PyTreeDef):
        return x.node_data(), x.children()
    if type(x) is object or isinstance(parts := x.__reduce_ex__(4), str):
        raise TypeError("It is equal only to itself.")
    maker, arguments, state, items, pairs = (*parts, None, None, None)[:5]
    if isinstance(state, dict):
        cached = {k for k in state if type(getattr(type(x), k, None)) is functools.cached_property}
        state = {name: value for name, value in state.items() if name not in cached}
    return maker, arguments, state, list(items or ()), list(pairs or ())


def _name_of(x: type | types.FunctionType) -> str:
    """The name of a library's class or function. The user's own could change, and is refused."""
    package = x.__module__.partition(".")[0]
    if package not in (*_LIBRARIES, "relaxad", "builtins", "copyreg") or "<" in x.__qualname__:
        raise TypeError(f"{x} has no description.")
    return f"{x.__module__}.{x.__qualname__}"


def _listed(program: Any) -> tuple[list[tuple], list[Any]]:
    """A flat program as lists that can be pickled. Each variable becomes its number."""
    jaxpr = program.jaxpr
    variables = [*jaxpr.invars, *(x for equation in jaxpr.eqns for x in equation.outvars)]
    numbers = {id(x): i for i, x in enumerate(variables)}
    if jaxpr.constvars or any(x.primitive is not _STAGED.get(x.primitive.name) for x in jaxpr.eqns):
        raise TypeError("The program is not flat.")

    def named(atoms: Sequence[Any]) -> list[Any]:
        return [
            numbers[id(x)] if id(x) in numbers else np.array(x.val, x.aval.dtype) for x in atoms
        ]

    return [(x.primitive.name, named(x.invars), x.params) for x in jaxpr.eqns], named(jaxpr.outvars)


def _replayed(inputs: list[Any], equations: list[tuple], outputs: list[Any], structure: Any) -> Any:
    values = list(inputs)

    def read(names: list[Any]) -> list[Any]:
        return [values[x] if isinstance(x, int) else x for x in names]

    for name, operands, parameters in equations:
        found = _STAGED[name].bind(*read(operands), **parameters)
        values += found if _STAGED[name].multiple_results else [found]
    return structure.unflatten(read(outputs))
