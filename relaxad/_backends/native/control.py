"""Rules for loops and branches.

What crosses an edge lies in memory. LLVM moves it to registers, unless it is indexed at computed
positions, as a buffer is.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from ..._jaxprs.programs import scan_layout
from .arrays import MOST_IN_REGISTERS, Array, assign, held, is_small
from .building import mapped
from .calls import traced
from .code import current, target
from .contents import content_of, is_long_loop
from .equations import evaluate, type_of
from .flow import steps, when
from .functions import outlined
from .fusion import memory_of, settle
from .lanes import varying
from .packs import identity
from .rules import Type, rule
from .scalars import Register, constant, in_any_lane, where


def _carried(start: Sequence[Array], flags: Sequence[bool]) -> list[Array]:
    return [
        x.writable(True, varies) if x.size > MOST_IN_REGISTERS else x.copy(True, varies)
        for x, varies in zip(start, flags, strict=False)
    ]


def _place(kind: Type, varies: bool) -> Array:
    return Array.empty(*kind, in_memory=True, varies=varies)


def _assign_where(chosen: Register, targets: Sequence[Array], sources: Sequence[Array]) -> None:
    """`assign` for the `chosen` members. The others keep what they have."""
    current().varies = True
    with held(sources):
        pairs = zip(sources, targets, strict=True)
        mixed = [
            mapped(x.shape, x.dtype, functools.partial(where, chosen), [x, y]) for x, y in pairs
        ]
    assign(targets, mixed)


def _identity(x: Array) -> Hashable:
    """A key that two arrays share only if they have equal values."""
    if x.memory and not x.memory.is_own and type(x.offset) is int:
        return x.memory.pointer, x.offset, x.shape, x.strides
    return tuple(map(identity, x.entries())) if is_small(x.shape) else object()


def _once(loop: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """Make a loop's rule reuse its scalar results, as of the search of `interp` at one time."""

    @functools.wraps(loop)
    def run(equation: JaxprEqn, *operands: Array, **given: Any) -> list[Array]:
        if any(type_of(var.aval).shape for var in equation.outvars):
            return loop(equation, *operands, **given)
        known, key = current().known, (*given.items(), *map(_identity, operands))
        if key not in known:
            known[key] = [x.copy() for x in loop(equation, *operands, **given)]
        return list(known[key])

    return run


def _while_any(
    *operands: Any, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list[Any]:
    """A loop with a test for each member of a `vmap`. One that has ended keeps its state."""
    end = cond_nconsts + body_nconsts

    def proceeds(state: list[Any]) -> Any:
        return jaxpr_as_fun(cond_jaxpr)(*operands[:cond_nconsts], *state)[0]

    def step(state: list[Any]) -> list[Any]:
        mask, new = proceeds(state), jaxpr_as_fun(body_jaxpr)(*operands[cond_nconsts:end], *state)
        masks = (lax.broadcast_in_dim(mask, x.shape, range(mask.ndim)) for x in state)
        return list(map(lax.select, masks, new, state))

    return lax.while_loop(lambda state: proceeds(state).any(), step, list(operands[end:]))


@rule("while")
def _while(equation: JaxprEqn, *operands: Array, **given: Any) -> list[Array]:
    if given["cond_jaxpr"].out_avals[0].shape:
        return traced(_while_any, equation, operands)
    end = given["cond_nconsts"] + given["body_nconsts"]
    state = _carried(operands[end:], varying(equation, operands))
    is_apart = target().links_functions and is_long_loop(equation)
    with held(operands[end:], -1):
        (_call_loop if is_apart else _write_loop)(equation, operands[:end], state)
    return state


def _goes_on(equation: JaxprEqn, fixed: Sequence[Array], state: Sequence[Array]) -> Register:
    given = equation.params
    with held(state):
        return evaluate(given["cond_jaxpr"], [*fixed[: given["cond_nconsts"]], *state])[0][()]


def _write_loop(equation: JaxprEqn, fixed: Sequence[Array], state: Sequence[Array]) -> None:
    """Write a `while` loop that updates its `state` in place."""
    code, given = current(), equation.params
    test, body, after = (code.module.fresh("while") for _ in range(3))
    code.write(f"br label %{test}")
    with code.block(test, is_loop=True):
        going = _goes_on(equation, fixed, state)
        code.write(f"br {in_any_lane(going)}, label %{body}, label %{after}\n{body}:")
        with held(state, int(going.is_packed)):
            results = evaluate(given["body_jaxpr"], [*fixed[given["cond_nconsts"] :], *state])
        (functools.partial(_assign_where, going) if going.is_packed else assign)(state, results)
        code.write(f"br label %{test}")
    code.write(f"{after}:")


def _call_loop(equation: JaxprEqn, fixed: Sequence[Array], state: Sequence[Array]) -> None:
    """`_write_loop`, in a function that is called only if the loop runs at all."""
    with when(_goes_on(equation, fixed, state)):
        views, blocks = zip(*map(_as_view, fixed), strict=True) if fixed else ((), ())

        def body(given: Sequence[Array]) -> list[Array]:
            # Small arrays are copied, so that they can stay in registers.
            seen, places = list(map(_viewed, views, given)), given[len(fixed) :]
            own = [x.copy(True, x.varies) if is_small(x.shape) else x for x in places]
            with held(seen):
                _write_loop(equation, seen, own)
            assign(places, own)
            return []

        name, updated = (
            (equation.params["cond_nconsts"], views),
            range(len(fixed), len(fixed) + len(state)),
        )
        programs = [content_of(equation.params[x]) for x in ("body_jaxpr", "cond_jaxpr")]
        with held(state):
            outlined(name, body, [*blocks, *state], programs, updated)


def _as_view(x: Array) -> tuple[tuple | None, Array]:
    """How a large array lies in its block of memory, and that block. This spares a copy."""
    if is_small(x.shape) or x.is_whole or type(x.offset) is not int:
        return None, x
    if x.is_uniform:
        return (x.shape, x.strides, 0), Array.full((), x[()])
    memory = memory_of(x.addressable())
    return (x.shape, x.strides, x.offset), Array(memory, x.dtype, [memory.size])


def _viewed(view: tuple | None, block: Array) -> Array:
    if view is None:
        return block.copy() if block.size <= MOST_IN_REGISTERS else block
    return Array(block.storage, block.dtype, *view)


@rule("scan")
@_once
def _scan(
    equation: JaxprEqn, *operands: Array, jaxpr: Any, length: int, reverse: bool, **layout: Any
) -> list[Array]:
    (fixed, carried), flags = scan_layout(layout), varying(equation, operands)
    start = operands[fixed : fixed + carried]
    state, xs = _carried(start, flags), [x.addressable() for x in operands[fixed + carried :]]
    kinds = (type_of(var.aval) for var in equation.outvars[carried:])
    ys = list(map(_place, kinds, flags[carried:]))
    with held(start, -1), held(xs):
        for count in steps(0, length, unrolled=length <= 1):
            i = length - 1 - count if reverse else count
            results = evaluate(jaxpr, [*operands[:fixed], *state, *(x.part((i,)) for x in xs)])
            assign([*state, *(y.part((i,)) for y in ys)], results)
    return state + ys


@rule("cond")
def _cond(equation: JaxprEqn, which: Array, *operands: Array, **given: Any) -> list[Array]:
    code, index, branches = current(), which[()], given["branches"]
    types = [type_of(var.aval) for var in equation.outvars]
    if index.is_packed:
        return _each_branch(index, branches, operands, types)
    with held(operands, -1):
        if index.constant is not None:
            known = int(index.constant)
            return evaluate(branches[known if 0 <= known < len(branches) else -1], operands)
        labels, after = [code.module.fresh("case") for _ in branches], code.module.fresh("after")
        cases = (f"{constant(i, index.dtype)}, label %{x}" for i, x in enumerate(labels[:-1]))
        code.write(f"switch {index}, label %{labels[-1]} [{' '.join(cases)}]")
        outcomes = []
        for label, branch in zip(labels, branches, strict=True):
            with code.block(label):
                outcomes.append(evaluate(branch, operands))
                with held(outcomes[-1]):
                    for x in outcomes[-1]:
                        settle(x)
                code.write(f"br label %{label}.end")
        results = _meeting_places(outcomes, types)
    for label, outcome in zip(labels, outcomes, strict=True):
        with code.block(f"{label}.end"):
            assign(results, outcome)
            code.write(f"br label %{after}")
    code.write(f"{after}:")
    return results


def _each_branch(
    index: Register, branches: Sequence[Any], operands: Sequence[Array], types: list[Type]
) -> list[Array]:
    """Write a branch at which members part ways. Each side runs if any of them takes it."""
    results, last = [_place(kind, True) for kind in types], len(branches) - 1
    for i, branch in enumerate(branches):
        takes = index.equals(i) if i < last else (index < 0) | (index >= last)
        with when(takes):
            _assign_where(takes, results, evaluate(branch, operands))
    return results


def _meeting_places(outcomes: list[list[Array]], types: list[Type]) -> list[Array]:
    """Choose the memory of a branch's results.

    A large one stays where a side has left it, so that a buffer passes through uncopied.
    """
    places: list[Array] = []
    for options, kind in zip(zip(*outcomes, strict=True), types, strict=True):
        varies = any(x.varies for x in options)
        with held(places):
            large = (x for x in options if x.size > MOST_IN_REGISTERS and x.varies == varies)
            spare = [x for x in large if x.is_spare(holders=0)]
        places.append(spare[0] if spare else _place(kind, varies))
    return places


@rule("platform_index")
def _platform_index(out: Type, *, platforms: Sequence[Sequence[str] | None]) -> Array:
    own = target().platform
    fitting = (i for i, names in enumerate(platforms) if names is None or own in names)
    return Array.full((), constant(next(fitting), out.dtype))
