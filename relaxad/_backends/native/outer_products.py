"""Leaving the outer products at the end of a function to its caller.

The cotangent of a weight matrix is one for each stage. A caller that gets their two factors adds
them all up in one loop, and stores none.
"""

import math
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Var
from jax.interpreters import partial_eval as pe

from .arrays import is_small

LEAST_GAIN = 4
"""The least ratio of an outer product's entries to its factors' at which it is split off."""
_FOLLOWING = ("add_any", "transpose", "convert_element_type")


class Split(NamedTuple):
    """A program in two parts, of which the second holds its final outer products."""

    head: Jaxpr
    tail: Jaxpr
    """The program from the results of the head to those of the whole."""


def _size(atom: Any) -> int:
    return math.prod(atom.aval.shape)


def _is_outer_product(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    factors: Any = equation.invars
    terms = (factors[0].aval.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
    gains = _size(equation.outvars[0]) >= LEAST_GAIN * sum(map(_size, factors))
    return gains and math.prod(terms) == 1


def _flattened(jaxpr: Jaxpr, inputs: list[Any], equations: list[JaxprEqn]) -> list[Any]:
    """Append its equations, and those of each `jit` with a large result. Returns its results."""
    names = {id(var): atom for var, atom in zip(jaxpr.invars, inputs, strict=True)}
    for equation in jaxpr.eqns:
        operands = [names.get(id(atom), atom) for atom in equation.invars]
        inner: Any = equation.params.get("jaxpr") if equation.primitive.name == "jit" else None
        outputs: Any = equation.outvars
        if inner and not inner.consts and not all(is_small(x.aval.shape) for x in outputs):
            results = _flattened(inner.jaxpr, operands, equations)
        else:
            results = [Var(var.aval) for var in outputs]
            equations.append(equation.replace(invars=operands, outvars=results))
        names.update(zip(map(id, outputs), results, strict=True))
    return [names.get(id(atom), atom) for atom in jaxpr.outvars]


def split(jaxpr: Jaxpr) -> Split | None:
    """Split off the outer products that a program ends in, or return `None` if it has none."""
    outputs: Any = jaxpr.outvars
    if jaxpr.constvars or all(is_small(x.aval.shape) for x in outputs):
        return None
    equations, late, waiting = [], [], set()
    results = _flattened(jaxpr, jaxpr.invars, equations)
    for equation in equations:
        follows = equation.primitive.name in _FOLLOWING
        if _is_outer_product(equation) or (follows and waiting >= set(map(id, equation.invars))):
            late.append(equation)
            waiting.add(id(equation.outvars[0]))
    if waiting.isdisjoint(map(id, results)):
        return None

    def program(inputs: Any, equations: list[JaxprEqn], outputs: Any, is_fixed: bool) -> Jaxpr:
        names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
        whole = Jaxpr([], list(inputs), list(outputs), equations, set(), names)
        return pe.dce_jaxpr(whole, [True] * len(outputs), instantiate=is_fixed)[0]

    atoms = (*results, *(atom for equation in late for atom in equation.invars))
    passed = {id(x): x for x in atoms if isinstance(x, Var) and id(x) not in waiting}
    tail = program(passed.values(), late, results, is_fixed=False)
    return Split(program(jaxpr.invars, equations, tail.invars, is_fixed=True), tail)
