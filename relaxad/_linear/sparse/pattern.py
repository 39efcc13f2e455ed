"""Which entries of a program's results depend on which of its inputs, read from its trace.

Each value gets a sparse matrix with a row for each of its entries. An operation that moves entries
is run on their numbers, so its own rules for indices hold. One with no rule couples everything.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from scipy import sparse

from ..._backends.native import sparse_products
from ..._backends.native.rules.elementwise import ENTRY_BY_ENTRY
from ..._jaxprs.programs import all_equations, interpret, is_inexact

MOST_PER_ROW = 64
"""The most entries in a row, in the mean. A value with more is taken for dense."""
Pattern = Any
"""A `csr_array` of booleans, or `None` for a value that depends on no input."""
_NUMBERS = itertools.count()


class _Dense(Exception):
    """Raised when a pattern has too many entries to count as sparse."""

    pass


class _Value:
    """An array in `f`, with the inputs on which each of its entries depends."""

    def __init__(
        self,
        pattern: Pattern,
        compute: Callable[[], Any] | None = None,
        find_support: Callable[[], Any] = lambda: True,
        operands: Sequence["_Value"] = (),
    ) -> None:
        self.pattern, self._compute, self._find_support = pattern, compute, find_support
        self._operands, self._number = operands, next(_NUMBERS)
        self._found: dict[str, Any] = {}

    @property
    def known(self) -> np.ndarray | None:
        """Its value, if that is fixed. It is worked out only for an index or a matrix's zeros."""
        return self._work_out("known", lambda x: x._compute and x._compute())

    @property
    def support(self) -> Any:
        """Where it may be other than zero. It broadcasts to its shape."""
        return self._work_out(
            "support", lambda x: x._find_support() if x.known is None else x.known != 0
        )

    def _work_out(self, name: str, rule: Callable[["_Value"], Any]) -> Any:
        """Apply the rule to all that it rests on, oldest first, so that nothing recurses deeply."""
        missing: set[_Value] = set()
        waiting: list[_Value] = [self]
        while waiting:
            if name not in (value := waiting.pop())._found and value not in missing:
                missing.add(value)
                waiting += value._operands
        for value in sorted(missing, key=lambda x: x._number):
            value._found[name] = rule(value)
        return self._found[name]


def _given(value: Any) -> _Value:
    is_known = value is not None and not isinstance(value, jax.core.Tracer)
    return _Value(None, (lambda: np.asarray(value)) if is_known else None)


def jacobian_pattern(jaxpr: Jaxpr, fixed: Sequence[Any]) -> Pattern:
    """The pattern in the inputs after those with `fixed` values, or `None` if it is dense."""
    sizes = [math.prod(_shape(x)) for x in jaxpr.invars[len(fixed) :]]
    identity: Pattern = sparse.eye_array(sum(sizes), dtype=bool, format="csr")
    spans = itertools.pairwise(np.cumsum([0, *sizes]))
    inputs = [*map(_given, fixed), *(_Value(identity[a:b]) for a, b in spans)]
    try:
        with jax.core.eval_context(), jax.debug_nans(False), jax.transfer_guard("allow"):
            results = _follow(jaxpr, inputs)
    # An operation may refuse to run on numbers, or here. A solve needs no pattern to be right.
    except (_Dense, TypeError, ValueError, NotImplementedError):
        return None
    return _stacked([x.pattern for x in results], jaxpr.outvars, sum(sizes))


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _stacked(patterns: Sequence[Pattern], atoms: Sequence[Any], width: int) -> Pattern:
    blocks = [
        sparse.csr_array((math.prod(_shape(atom)), width), dtype=bool) if x is None else x
        for x, atom in zip(patterns, atoms, strict=True)
    ]
    return sparse.vstack(blocks, "csr")


def _follow(program: Any, inputs: Sequence[_Value]) -> list[_Value]:
    return interpret(program, inputs, lambda _, *given: _apply(*given), lambda x, _: _given(x))


def _apply(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name, params, outputs = equation.primitive.name, equation.params, equation.outvars
    if name in _CALLS:
        return _follow(params.get("call_jaxpr") or params["jaxpr"], operands)
    patterns = [x.pattern for x in operands if x.pattern is not None]
    if not patterns:
        results = functools.cache(lambda: _computed(equation, operands))
        support = functools.partial(_support, equation, operands)
        return [
            _Value(None, lambda i=i: results()[i], support, operands) for i in range(len(outputs))
        ]
    if name == "stop_gradient" or not any(map(is_inexact, outputs)):
        return [_Value(None) for _ in outputs]
    if name == "cond":
        outcomes = zip(*(_follow(x, operands[1:]) for x in params["branches"]), strict=True)
        return [_Value(_union([x.pattern for x in own])) for own in outcomes]
    if name in sparse_products.PRODUCTS and sparse_products.is_plain(equation):
        types = [jax.ShapeDtypeStruct(_shape(x), x.aval.dtype) for x in equation.invars]  # pyright: ignore[reportAttributeAccessIssue]
        implementation = functools.partial(sparse_products.product, **params)
        return _follow(jax.make_jaxpr(implementation)(*types), operands)
    rule = _RULES.get(name, _everything)
    sources = _stacked([x.pattern for x in operands], equation.invars, patterns[0].shape[1])
    found = rule(equation, _Operands(equation, operands, sources))
    return [_Value(_linked(x, sources)) for x in found]


def _computed(equation: JaxprEqn, operands: Sequence[_Value]) -> Sequence[np.ndarray | None]:
    if equation.primitive.name == "bcoo_transpose" and operands[0].known is None:
        ones = _given(np.ones(_shape(equation.invars[0])))
        return None, _computed(equation, [ones, operands[1]])[1]
    inner = (x for body in jaxprs_in_params(equation.params) for x in all_equations(body))
    calls_back = any(x.primitive.name.endswith("callback") for x in (equation, *inner))
    if calls_back or equation.effects or any(x.known is None for x in operands):
        return [None] * len(equation.outvars)
    pairs = zip(operands, equation.invars, strict=True)
    return _run(equation, [np.asarray(x.known, atom.aval.dtype) for x, atom in pairs])  # pyright: ignore[reportAttributeAccessIssue]


def _support(equation: JaxprEqn, operands: Sequence[_Value]) -> Any:
    """Where a result may be other than zero. So `p * matrix @ y` keeps a known matrix's zeros."""
    match equation.primitive.name, operands:
        case "mul", [a, b]:
            return a.support & b.support
        case "add" | "sub", [a, b]:
            return a.support | b.support
        case "div" | "neg" | "convert_element_type", [a, *_]:
            return a.support
        case "select_n", [which, a, b] if which.known is not None:
            return np.where(which.known, b.support, a.support)
        case "transpose", [a] if np.ndim(a.support):
            return a.support.transpose(equation.params["permutation"])
    return True


def _run(equation: JaxprEqn, operands: Sequence[Any], **changes: Any) -> list[np.ndarray]:
    results = equation.primitive.bind(*operands, **equation.params | changes)
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def _union(patterns: Sequence[Pattern]) -> Pattern:
    given = [x for x in patterns if x is not None]
    return sum(given[1:], given[0]) if given else None


def _linked(links: Any, sources: Pattern) -> Pattern:
    """The pattern of a result whose entries read those of the operands as `links` says."""
    lengths = np.diff(sources.indptr)
    # A bound on the work. Few entries may well depend on all inputs, as a mean does.
    if (links @ lengths).sum() > 16 * MOST_PER_ROW * max(links.shape[0], sources.shape[1]):
        raise _Dense
    found = links @ sources
    if found.nnz > MOST_PER_ROW * max(found.shape):
        raise _Dense
    return found


class _Operands:
    """An equation's operands, whose entries are numbered through, from one."""

    def __init__(self, equation: JaxprEqn, values: list[_Value], sources: Pattern) -> None:
        self.values, self.sources = values, sources
        self.shapes = list(map(_shape, equation.invars))
        self._starts = np.cumsum([1, *map(math.prod, self.shapes)])

    def numbers(self, i: int) -> np.ndarray:
        return np.arange(*self._starts[i : i + 2], dtype=np.int32).reshape(self.shapes[i])

    def moves(self, i: int) -> bool:
        return self.values[i].pattern is not None

    def nonzero(self, i: int) -> np.ndarray:
        return np.broadcast_to(self.values[i].support, self.shapes[i])

    def links(self, size: int, pairs: Sequence[tuple[Any, Any]]) -> Any:
        """Which of a result's entries, counted from zero, read which numbers. Zero is none."""
        flat = ([x.ravel() for x in np.broadcast_arrays(*pair)] for pair in pairs)
        rows, numbers = map(np.concatenate, zip(*flat, strict=True))
        kept = (numbers > 0) & (rows >= 0)
        places = rows[kept], numbers[kept] - 1
        return sparse.csr_array((kept[kept], places), shape=(size, self.sources.shape[0]))

    def alike(self, output: Any, numbers: Sequence[np.ndarray]) -> Any:
        """`links`, for numbers that are laid out like the result."""
        return self.links(math.prod(_shape(output)), [(_entries(output), x) for x in numbers])


def _entries(atom: Any) -> np.ndarray:
    return np.arange(math.prod(_shape(atom))).reshape(_shape(atom))


def _everything(equation: JaxprEqn, given: _Operands) -> list[Any]:
    moving = np.flatnonzero(np.diff(given.sources.indptr)) + 1
    sizes = [math.prod(_shape(x)) for x in equation.outvars]
    if max(sizes) * len(moving) > MOST_PER_ROW * given.sources.shape[1]:
        raise _Dense
    return [given.links(n, [(np.arange(n)[:, None], moving)]) for n in sizes]


def _entry_by_entry(equation: JaxprEqn, given: _Operands) -> list[Any]:
    each = range(len(given.values))
    return [given.alike(equation.outvars[0], [given.numbers(i) for i in each if given.moves(i)])]


def _moved(equation: JaxprEqn, given: _Operands) -> list[Any]:
    pairs = enumerate(zip(given.values, equation.invars, strict=True))
    operands = [given.numbers(i) if is_inexact(atom) else x.known for i, (x, atom) in pairs]
    if any(x is None for x in operands):
        return _everything(equation, given)
    fill = {"fill_value": 0} if "fill_value" in equation.params else {}
    results = zip(equation.outvars, _run(equation, operands, **fill), strict=True)
    return [given.alike(output, [numbers]) for output, numbers in results]


def _scattered(equation: JaxprEqn, given: _Operands) -> list[Any]:
    """The links of a scatter. Its transpose gathers, and so shows where each update goes."""
    (output,), indices, params = equation.outvars, given.values[1].known, equation.params
    if indices is None or math.prod(_shape(output)) > 2**24:
        return _everything(equation, given)

    def added(updates: Any) -> Any:
        zeros = jnp.zeros(_shape(output), np.float32)
        numbers, mode = params["dimension_numbers"], params["mode"]
        return jax.lax.scatter_add(zeros, indices, updates, numbers, mode=mode)

    pull = jax.vjp(added, np.zeros(given.shapes[2], np.float32))[1]
    targets = np.asarray(pull((_entries(output) + 1).astype(np.float32))[0]).astype(int) - 1
    kept = given.numbers(0)
    if equation.primitive.name == "scatter":
        kept.flat[targets[targets >= 0]] = 0
    return [given.links(kept.size, [(_entries(output), kept), (targets, given.numbers(2))])]


def _reduced(equation: JaxprEqn, given: _Operands) -> list[Any]:
    rows = _entries(equation.outvars[0])
    return [
        given.links(rows.size, [(np.expand_dims(rows, equation.params["axes"]), given.numbers(0))])
    ]


def _product(equation: JaxprEqn, given: _Operands) -> list[Any]:
    """The links of a product: an entry of one factor reaches where the other is not zero."""
    (summed, batch), pairs = equation.params["dimension_numbers"], []

    def arranged(x: np.ndarray, side: int) -> np.ndarray:
        first, last = list(batch[side]), list(summed[side])
        axes = first, [i for i in range(x.ndim) if i not in first + last], last
        shape = [math.prod(x.shape[i] for i in own) for own in axes]
        return x.transpose(list(itertools.chain(*axes))).reshape(shape)

    numbers = [arranged(given.numbers(side), side) for side in (0, 1)]
    rows = _entries(equation.outvars[0]).reshape(*numbers[0].shape[:2], numbers[1].shape[1])
    for side in filter(given.moves, (0, 1)):
        nonzero = arranged(given.nonzero(1 - side), 1 - side)
        work = np.count_nonzero(nonzero) * numbers[side].shape[1]
        if work > MOST_PER_ROW * max(rows.size, given.sources.shape[1]):
            raise _Dense
        b, other, k = np.nonzero(nonzero)
        pairs.append((rows[b, other] if side else rows[b, :, other], numbers[side][b, :, k]))
    return [given.links(rows.size, pairs)]


def _convolved(equation: JaxprEqn, given: _Operands) -> list[Any]:
    """The pattern of a convolution, which only moves entries if it is taken one tap at a time."""
    side = int(given.moves(1) and not given.moves(0))
    taps, numbers = given.nonzero(1 - side), given.numbers(side)
    # Each output channel has taps of its own, so those can go together.
    channels = equation.params["dimension_numbers"][1 - side][0]
    places = np.argwhere(taps.any(axis=channels, keepdims=True))
    if given.moves(1 - side) or len(places) > 4 * MOST_PER_ROW or numbers.max() > 2**24:
        return _everything(equation, given)

    def through(place: np.ndarray) -> np.ndarray:
        index = tuple(slice(None) if axis == channels else i for axis, i in enumerate(place))
        tap = np.zeros(taps.shape, np.float32)
        tap[index] = taps[index]
        operands = [numbers.astype(np.float32), tap][:: -1 if side else 1]
        exact = {"precision": (jax.lax.Precision.HIGHEST,) * 2, "preferred_element_type": None}
        return np.rint(_run(equation, operands, **exact)[0]).astype(int)

    return [given.alike(equation.outvars[0], [np.array(0), *map(through, places)])]


_CALLS = {"jit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "remat2"}
_MOVES = (
    "broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather "
    "optimization_barrier pad reshape rev slice split squeeze stack tile transpose unstack"
)
_RULES = (
    dict.fromkeys([*ENTRY_BY_ENTRY, "name", "sharding_constraint", "reshard"], _entry_by_entry)
    | dict.fromkeys(_MOVES.split(), _moved)
    | dict.fromkeys(
        ["scatter", *(f"scatter-{x}" for x in ("add", "sub", "mul", "min", "max"))], _scattered
    )
    | dict.fromkeys([f"reduce_{x}" for x in ("sum", "prod", "min", "max")], _reduced)
    | {"dot_general": _product, "conv_general_dilated": _convolved}
)
