"""Recognizing equal jaxprs, so that each is written and compiled once.

JAX traces a function anew for each closure, and each sweep apart. What is known of a jaxpr is kept
with its `Content`, and goes when JAX's caches drop the last such jaxpr.
"""

import weakref
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from ..._jaxprs.fingerprint import is_hashable
from ..._jaxprs.programs import open_jaxpr

CALLS = "jit", "closed_call", "core_call", "eval_jaxpr", "remat2"
CALLS += "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"
"""The primitives that only run their program, once all derivatives are taken."""
LONG_LOOP = 500
"""The equations from which a loop gets a function of its own. LLVM's time grows faster than a
function's length."""


class Content:
    """What a jaxpr computes. Equal jaxprs share one."""

    def __init__(self, equations: Sequence[JaxprEqn]) -> None:
        self.inner = [x for equation in equations for x in inner_contents(equation)]
        self.length = sum(1 if is_long_loop(x) else _length(x) for x in equations)
        """Its equations and those of inner programs. A long loop counts as one."""
        self.has_long_loop = any(map(is_long_loop, equations)) or any(
            x.has_long_loop for x in self.inner
        )
        self.known: dict[Hashable, Any] = {}
        """What the compiler has made of it."""


_by_jaxpr: weakref.WeakKeyDictionary[Any, Content] = weakref.WeakKeyDictionary()
_by_key: weakref.WeakValueDictionary[Hashable, Content] = weakref.WeakValueDictionary()


def content_of(program: Any) -> Content:
    """The content of a jaxpr, open or closed."""
    if (content := _by_jaxpr.get(program)) is None:
        content = _by_key.setdefault(_key(program), Content(open_jaxpr(program).eqns))
        _by_jaxpr[program] = content
    return content


def called_by(equation: JaxprEqn) -> Any:
    """The program of one of the `CALLS`."""
    return next(equation.params[x] for x in ("call_jaxpr", "jaxpr", "call") if x in equation.params)


def inner_contents(equation: JaxprEqn) -> list[Content]:
    """The programs that an equation runs."""
    name, given = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        return [content_of(given["jaxprs"].solve)]
    if name in CALLS:
        return [content_of(called_by(equation))]
    return list(map(content_of, jaxprs_in_params(given))) if given else []


def is_long_loop(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "while" and _length(equation) >= LONG_LOOP


def count_calls(contents: Sequence[Content]) -> Counter[Content]:
    """Count the places from which each program is called, if every one is written once."""
    counts, waiting = Counter(), list(contents)
    while waiting:
        counts[content := waiting.pop()] += 1
        waiting += content.inner * (counts[content] == 1)
    return counts


def _length(equation: JaxprEqn) -> int:
    return sum(x.length for x in inner_contents(equation)) or 1


def _key(program: Any) -> Hashable:
    jaxpr, numbers = open_jaxpr(program), {}

    def name(atom: Any) -> Hashable:
        if type(atom) is Literal:
            return _type(atom.aval), _constant(atom.val)
        return numbers.setdefault(id(atom), len(numbers))

    def operation(equation: JaxprEqn) -> Hashable:
        if equation.primitive.name in CALLS:
            return content_of(called_by(equation))
        return equation.primitive, *((key, _setting(x)) for key, x in equation.params.items())

    inputs = [(name(x), _type(x.aval)) for x in (*jaxpr.constvars, *jaxpr.invars)]
    equations = [(operation(x), *map(name, (*x.invars, *x.outvars))) for x in jaxpr.eqns]
    constants = tuple(map(_constant, getattr(program, "consts", ())))
    return constants, tuple(inputs), tuple(equations), tuple(map(name, jaxpr.outvars))


def _type(aval: Any) -> Hashable:
    """The shape and the dtype. Weak types and meshes make no difference to the code."""
    return (aval.shape, aval.dtype) if hasattr(aval, "dtype") else aval


def _constant(value: Any) -> Hashable:
    try:
        return np.shape(value), np.asarray(value).tobytes()
    except TypeError:  # It is traced, or a random key.
        return object()


def _setting(value: Any) -> Hashable:
    if isinstance(value, Jaxpr) or hasattr(value, "consts"):
        return content_of(value)
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    if isinstance(value, float | complex | np.generic | np.ndarray):
        return type(value), _constant(value)
    return value if is_hashable(value) else object()
