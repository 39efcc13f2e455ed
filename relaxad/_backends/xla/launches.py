"""Running a program in fewer kernels on a GPU. Only the order of sums changes.

Left alone, XLA gives two kernels to each reduction, and one to each scalar that leaves a loop's
body or a branch. Here the reductions that do not wait for each other become one, and such scalars
travel in one array. `fields.py` spares the kernels that only join arrays.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Var

from ..._jaxprs.programs import run_alone
from ..native.rules.reductions import identity_of
from .fields import Fields
from .packing import packing_in_one

MOST_MERGED = 16
"""The most reductions in one kernel. Each takes registers, and some of its few parameters."""
_REDUCTIONS = {
    "reduce_sum": ("add", lax.add),
    "reduce_max": ("max", lax.max),
    "reduce_and": ("and", lax.bitwise_and),
    "reduce_or": ("or", lax.bitwise_or),
}


def in_few_kernels(function: Callable[[Any], Any], operands: Any, members: int) -> Any:
    """`function(operands)`, which cannot be transformed. A scalar has an entry for each member."""
    program, types = jax.make_jaxpr(function, return_shape=True)(operands)
    leaves = jax.tree.leaves(operands)
    if program.effects or any(jax.export.is_symbolic_dim(x.size) for x in leaves):
        found = jax.core.eval_jaxpr(program.jaxpr, program.consts, *leaves)
    else:
        found = Fields.whole(_run(members, Fields(program.jaxpr), program, leaves))
    return jax.tree.unflatten(jax.tree.structure(types), found)


def _inlined(program: Any, inputs: Sequence[Any], equations: list, values: dict) -> list[Any]:
    """Append its equations and those of its calls, and enter constants. Returns its results."""
    jaxpr, constants = program.jaxpr, [Var(x.aval) for x in program.jaxpr.constvars]
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    values.update(zip(constants, program.consts, strict=True))

    def renamed(atoms: Sequence[Any]) -> list[Any]:
        return [x if isinstance(x, Literal) else names[x] for x in atoms]

    for equation in jaxpr.eqns:
        operands, given = renamed(equation.invars), equation.params
        if equation.primitive.name in ("jit", "custom_jvp_call"):
            results = _inlined(
                given.get("call_jaxpr") or given["jaxpr"], operands, equations, values
            )
        else:
            results = [Var(x.aval) for x in equation.outvars]
            equations.append(equation.replace(invars=operands, outvars=results))
        names.update(zip(equation.outvars, results, strict=True))
    return renamed(jaxpr.outvars)


def _needed(equations: list[JaxprEqn], outputs: Sequence[Any]) -> list[JaxprEqn]:
    """Drop the dead equations. XLA could not drop an unused total once it is merged."""
    live, kept = set(map(id, outputs)), []
    for equation in reversed(equations):
        if not live.isdisjoint(map(id, equation.outvars)):
            kept.append(equation)
            live.update(map(id, equation.invars))
    return kept[::-1]


def _is_total(equation: Any) -> bool:
    """Whether it reduces to one number. Merged with others, any other may not fit a kernel."""
    is_reduction = equation.primitive.name in _REDUCTIONS
    return is_reduction and equation.outvars[0].aval.size == 1 < equation.invars[0].aval.size


def _run(members: int, fields: Fields, program: Any, arguments: Sequence[Any]) -> list[Any]:
    """Run a program, putting off its totals until nothing else can go on, and merging them."""
    inputs, waiting = [Var(x.aval) for x in program.jaxpr.invars], []
    values: dict[Any, Any] = dict(zip(inputs, arguments, strict=True))
    outputs = _inlined(program, inputs, waiting, values)
    waiting = _needed(waiting, outputs)

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, Literal) else values[x] for x in atoms]

    while waiting:
        blocked, totals = [], collections.defaultdict(list)
        for equation in waiting:
            if not all(isinstance(x, Literal) or x in values for x in equation.invars):
                blocked.append(equation)
                continue
            operands = read(equation.invars)
            if _is_total(equation):
                terms = fields.folded(operands[0], _REDUCTIONS[equation.primitive.name][1])
                totals[terms.shape].append((equation, terms))
            else:
                found = _control(members, fields, equation, operands) or fields.apply(
                    equation, operands
                )
                found = found or run_alone(equation, program.jaxpr, *Fields.whole(operands))
                values.update(zip(equation.outvars, found, strict=True))
        for alike in totals.values():
            for start in range(0, len(alike), MOST_MERGED):
                values.update(_merged(*zip(*alike[start : start + MOST_MERGED], strict=True)))
        waiting = blocked
    return read(outputs)


def _merged(equations: Sequence[Any], terms: Sequence[Any]) -> dict[Var, Any]:
    names, combinations = zip(*(_REDUCTIONS[x.primitive.name] for x in equations), strict=True)
    starts = [np.array(identity_of(k, x.dtype), x.dtype) for k, x in zip(names, terms, strict=True)]

    def combine(a: list[Any], b: list[Any]) -> list[Any]:
        return [function(x, y) for function, x, y in zip(combinations, a, b, strict=True)]

    found = lax.reduce(list(terms), starts, combine, range(terms[0].ndim))
    results = [x.outvars[0] for x in equations]
    return {var: x.reshape(var.aval.shape) for var, x in zip(results, found, strict=True)}


def _control(
    members: int, fields: Fields, equation: JaxprEqn, operands: list[Any]
) -> list[Any] | None:
    """A plain loop or branch, with its scalars packed. It is `None` for any other equation."""
    name, given, run = (
        equation.primitive.name,
        equation.params,
        functools.partial(_run, members, fields),
    )
    is_branch = name == "cond" and not given.get("branches_platforms")
    if not (is_branch or (name == "while" and not given["cond_jaxpr"].out_avals[0].shape)):
        return None
    in_one, unpack = packing_in_one([x.aval for x in equation.outvars], members)

    def pack(values: Sequence[Any]) -> Any:
        return in_one(fields.apart(values))

    if is_branch:
        # XLA would turn a `cond` into a `select`, and so make rare passes over memory in each step.
        branches = [lambda x=x: pack(run(x, operands[1:])) for x in given["branches"]]
        return unpack(lax.switch(operands[0], branches))
    split = given["cond_nconsts"]
    end = split + given["body_nconsts"]

    def goes_on(state: Any) -> Any:
        return run(given["cond_jaxpr"], [*operands[:split], *unpack(state)])[0]

    def step(state: Any) -> Any:
        return pack(run(given["body_jaxpr"], [*operands[split:end], *unpack(state)]))

    return unpack(lax.while_loop(goes_on, step, pack(operands[end:])))
