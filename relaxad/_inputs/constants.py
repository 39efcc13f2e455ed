"""Making a program's constants its inputs, so that new values of them compile nothing.

Nothing tells which came from the user's numbers, so all that may have are taken. Their values are
the trace's own, so the choice changes no result.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params, primitives

from .._backends.elementary import is_half_power
from .._jaxprs.programs import alone, rebuilt, scan_layout

Operand = tuple[int, int]
"""The identity of an equation, or of a program for its results, and an operand's position."""


class OpenProgram(NamedTuple):
    """A jaxpr without constants, and the values that stand for them."""

    jaxpr: Jaxpr
    held: list[Any]
    """The values of its first inputs."""

    @classmethod
    def of(cls, closed: Any, first_inputs: Iterable[Any]) -> "OpenProgram":
        jaxpr = closed.jaxpr
        bare = rebuilt(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)
        return cls(bare, [*closed.consts, *first_inputs])


def with_constants_as_inputs(program: OpenProgram, numbers: Sequence[Any]) -> OpenProgram:
    """Turn a program's constants into inputs. Those inside a nested `jit` or a custom rule stay."""
    kinds = "real floating", "complex floating", "bool"
    if any(np.asarray(x).dtype.kind in "iu" for x in numbers):
        kinds = (*kinds, "integral")
    scalars = [x for x in numbers if not np.ndim(x)]

    def is_taken(atom: Any, is_exponent: bool) -> bool:
        if not isinstance(atom, Literal) or not jnp.isdtype(atom.aval.dtype, kinds):  # pyright: ignore[reportAttributeAccessIssue]
            return False
        # A power such as `r ** -1.5` is faster as it is.
        return not (is_exponent and is_half_power(atom.val)) or any(x == atom.val for x in scalars)

    found = {place: atom for place, atom, role in _operands(program.jaxpr) if is_taken(atom, role)}

    def run(constants: list[Any], inputs: list[Any]) -> list[Any]:
        return evaluate(dict(zip(found, constants, strict=True)), program.jaxpr, *inputs)

    held = [*(np.array(x.val, x.aval.dtype) for x in found.values()), *program.held]
    if not any(map(_is_opened, program.jaxpr.eqns)):  # This spares each call a second trace.
        inputs = {place: Var(x.aval) for place, x in found.items()}
        return OpenProgram(_substituted(program.jaxpr, inputs), held)
    types = [x.aval for x in found.values()], [x.aval for x in program.jaxpr.invars]
    return OpenProgram.of(jax.make_jaxpr(run)(*types), held)


def _substituted(jaxpr: Jaxpr, inputs: dict[Operand, Any]) -> Jaxpr:
    """The program with new first inputs in these places."""

    def replaced(owner: Any, atoms: Sequence[Any]) -> list[Any]:
        return [inputs.get((id(owner), i), atom) for i, atom in enumerate(atoms)]

    equations = [x.replace(invars=replaced(x, x.invars)) for x in jaxpr.eqns]
    return rebuilt(
        jaxpr, [*inputs.values(), *jaxpr.invars], equations, replaced(jaxpr, jaxpr.outvars)
    )


def _is_opened(equation: JaxprEqn) -> bool:
    """Whether the equation is a loop or a branch, whose body may close over a number."""
    return equation.primitive in _CONTROL and not equation.params.get("branches_platforms")


def _operands(jaxpr: Jaxpr) -> Iterator[tuple[Operand, Any, bool]]:
    """Each operand with its place, and whether it is an exponent."""
    for equation in jaxpr.eqns:
        for i, atom in enumerate(equation.invars):
            yield (id(equation), i), atom, equation.primitive is primitives.pow_p and i == 1
        for inner in jaxprs_in_params(equation.params) if _is_opened(equation) else ():
            yield from _operands(inner)
    for i, atom in enumerate(jaxpr.outvars):
        yield (id(jaxpr), i), atom, False


def evaluate(constants: dict[Operand, Any], program: Any, *inputs: Any) -> list[Any]:
    """Run a program, with these `constants` in the places of its own."""
    jaxpr, given = getattr(program, "jaxpr", program), (*getattr(program, "consts", ()), *inputs)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(owner: Any, atoms: Sequence[Any]) -> list[Any]:
        return [
            constants.get((id(owner), i), atom.val) if isinstance(atom, Literal) else values[atom]
            for i, atom in enumerate(atoms)
        ]

    for equation in jaxpr.eqns:
        operands = read(equation, equation.invars)
        if _is_opened(equation):
            run = functools.partial(evaluate, constants)
            results = _CONTROL[equation.primitive](run, operands, **equation.params)
        else:
            results = jax.core.eval_jaxpr(alone(equation, jaxpr), [], *operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr, jaxpr.outvars)


def _cond(run: Callable, operands: list[Any], *, branches: Sequence[Any], **_: Any) -> list[Any]:
    index, *rest = operands
    return jax.lax.switch(index, [functools.partial(run, x, *rest) for x in branches])


def _while(run: Callable, operands: list[Any], **given: Any) -> list[Any]:
    split, end = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
    return jax.lax.while_loop(
        lambda state: run(given["cond_jaxpr"], *operands[:split], *state)[0],
        lambda state: run(given["body_jaxpr"], *operands[split:end], *state),
        operands[end:],
    )


def _scan(run: Callable, operands: list[Any], **given: Any) -> list[Any]:
    fixed, carried = scan_layout(given)

    def step(state: list[Any], xs: list[Any]) -> tuple[list[Any], list[Any]]:
        results = run(given["jaxpr"], *operands[:fixed], *state, *xs)
        return results[:carried], results[carried:]

    options = {name: given[name] for name in ("length", "reverse", "unroll")}
    start, xs = operands[fixed : fixed + carried], operands[fixed + carried :]
    state, ys = jax.lax.scan(step, start, xs, **options)
    return state + ys


_CONTROL = {primitives.cond_p: _cond, primitives.while_p: _while, primitives.scan_p: _scan}
