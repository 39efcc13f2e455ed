"""The values in `f` as a graph, with calls inlined and equal operations merged."""

import math
from collections.abc import Container, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from ..._core.lookups import LOOKUPS
from ..._core.traced import Traced
from ..._jaxprs.fingerprint import operation_key
from ..._jaxprs.programs import interpret, is_custom_rule, open_jaxpr, scan_layout
from .rules import Path, SwitchRule, body_of, is_searched, rule_for
from .scalars import JOINS, MOVES, Motion, Value, is_modelled


class Site(NamedTuple):
    """An operation in `f` whose result may jump, such as a comparison."""

    path: Path
    shape: tuple[int, ...]
    """The shape of its result, after the lengths of the loops around it."""
    sides: int
    is_timed: bool
    dtype: np.dtype
    """The precision of its operands."""


class _Place(NamedTuple):
    """Where in `f` an equation stands."""

    path: Path
    loops: tuple[int, ...] = ()
    reads_state: bool = False
    """Whether the state decides if the branch is taken."""
    has_sites: bool = True

    def inside(self, *positions: int) -> "_Place":
        return self._replace(path=(*self.path, *positions))


_SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "convert_element_type", *MOVES, *JOINS}


@dataclass
class Graph:
    """The values in functions of one time and state. `scalars` are the known parameters."""

    scalars: dict[int, float]
    only: Container[Path] | None = None
    """The sites to hold, if not all."""
    sites: dict[Path, Site] = field(default_factory=dict)
    results: dict[Path, Value] = field(default_factory=dict)
    """The result of each site."""
    tables: dict[Value, bool] = field(default_factory=dict)
    """The values that are read at an index, and whether they are sorted."""
    _merged: dict[Hashable, Any] = field(default_factory=dict)

    def follow(self, traced: Traced, part: int | None) -> list[Value]:
        """The results of a `part` of `f`, or of a function that has no sites."""
        inputs, (time, *state) = [], traced.input_types
        for slot, var in zip(traced.slots, traced.jaxpr.invars, strict=False):
            if slot in self.scalars:
                inputs.append(self._constant(self.scalars[slot], var.aval))
            else:
                inputs.append(self._merged.setdefault(("parameter", slot), Value.like(var.aval)))
        own = [Value.like(time, motion=Motion.LINEAR)]
        own += [Value.like(x, motion=Motion.FREE, reads_state=True) for x in state]
        inputs += self._merged.setdefault("inputs", own)
        return self._run(traced.jaxpr, inputs, _Place((part or 0,), has_sites=part is not None))

    def _constant(self, value: Any, aval: Any) -> Value:
        if aval.shape or not jnp.isdtype(aval.dtype, ("real floating", "integral", "bool")):
            return self._merged.setdefault(("array", id(value)), Value.like(aval))
        known = float(value)
        return self._merged.setdefault((known, aval.dtype), Value.like(aval, known=known))

    def _run(self, program: Any, inputs: Sequence[Value], place: _Place) -> list[Value]:
        def apply(position: int, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
            return self._apply(equation, open_jaxpr(program), operands, place.inside(position))

        return interpret(program, inputs, apply, self._constant)

    def _apply(
        self, equation: JaxprEqn, jaxpr: Jaxpr, operands: list[Value], place: _Place
    ) -> Sequence[Value]:
        name, rule = equation.primitive.name, rule_for(equation, jaxpr)
        if rule:
            name = equation.params.get("name", name)
            is_held = place.has_sites and (self.only is None or place.path in self.only)
            is_bounded = not any(x.known in (math.inf, -math.inf) for x in operands)
            if is_held and is_bounded and any(x.motion for x in operands):
                return [self._site(name, equation, rule, operands, place)]
        elif is_custom_rule(equation):
            results = self._run(body_of(equation), operands, place._replace(has_sites=False))
            return [self._unary("copy", x) for x in results]
        elif is_searched(equation):
            run = {"cond": self._cond, "scan": self._scan}.get(name)
            if run:
                return run(equation, operands, place)
            return self._run(body_of(equation), operands, place)
        if name == "stop_gradient":  # It is taken at its word, as a custom rule is.
            return [self._unary(name, operands[0], sites=frozenset())]
        if name.startswith("unvmap"):  # With these, `equinox.error_if` decides whether to raise.
            return [Value.like(equation.outvars[0].aval)]
        result: Any = equation.outvars and equation.outvars[0].aval
        if name in ("copy", "convert_element_type") and result.dtype == operands[0].dtype:
            return operands
        key = operation_key(equation), *operands
        if key not in self._merged:
            self._merged[key] = self._operation(name, equation, operands)
        return self._merged[key]

    def _unary(self, name: str, x: Value, **fields: Any) -> Value:
        own = {"name": "copy", "operands": [x], "sites": x.sites} | fields
        return self._merged.setdefault((name, x), Value.like(x, x, **own))

    def _operation(self, name: str, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        types: list[Any] = [x.aval for x in equation.outvars]
        sites = frozenset().union(*(x.sites for x in operands))
        has_model = is_modelled(name, equation)
        if name in (*LOOKUPS, "searchsorted"):
            has_model = has_model and bool(sites or name not in LOOKUPS) and not operands[0].sites
            if has_model:
                self.tables[operands[0]] = self.tables.get(operands[0]) or name not in LOOKUPS
        own = {"name": name * has_model, "operands": operands, "equation": equation}
        own |= {"sites": sites} if has_model else {"escapes": operands}
        found = [Value.like(x, *operands, position=i, **own) for i, x in enumerate(types)]
        moving = [i for i, x in enumerate(operands) if x.motion]
        is_linear = name in _SUMS or (name == "mul" and len(moving) == 1)
        is_linear |= (name == "div" and moving == [0]) or (name == "select_n" and 0 not in moving)
        for x in found if is_linear else ():
            if jnp.issubdtype(x.dtype, jnp.floating):
                x.motion = max((y.motion for y in operands), default=Motion.STILL)
        return found

    def _site(
        self, name: str, equation: JaxprEqn, rule: SwitchRule, operands: list[Value], place: _Place
    ) -> Value:
        (found,), path = self._operation(name, equation, operands), place.path
        is_timed = all(x.motion <= Motion.LINEAR for x in operands) and rule.is_linear(*operands)
        is_timed &= not (found.reads_state or place.reads_state)
        found.site, found.sites = (path, rule), found.sites | {path}
        found.motion = max(x.motion for x in operands) if rule.mode else Motion.STILL
        found.motion = found.motion if is_timed or not found.motion else Motion.FREE
        found.reads_state = not is_timed
        dtype = jnp.result_type(*(x.dtype for x in operands if x.motion))
        self.sites[path] = Site(path, place.loops + found.shape, rule.sides, is_timed, dtype)
        self.results[path] = found
        return found

    def _cond(self, equation: JaxprEqn, operands: list[Value], place: _Place) -> list[Value]:
        index, *rest = operands
        is_watched = place.reads_state or index.reads_state or index.motion > 0
        inner, branches = place._replace(reads_state=is_watched), equation.params["branches"]
        outcomes = [self._run(x, rest, inner.inside(i)) for i, x in enumerate(branches)]
        # The modes in a branch are set when a held switch leads into it.
        has_sites = any(path[: len(place.path)] == place.path for path in self.sites)

        def chosen(*options: Value) -> Value:
            own: Any = {"name": "select_n", "operands": [index, *options]}
            own["sites"] = frozenset().union(*(x.sites for x in own["operands"]))
            own |= {} if index.motion else {"motion": max(x.motion for x in options)}
            return Value.like(options[0], index, *options, escapes=[index] * has_sites, **own)

        return list(map(chosen, *outcomes))

    def _scan(self, equation: JaxprEqn, operands: list[Value], place: _Place) -> list[Value]:
        (fixed, carried), body = scan_layout(equation.params), equation.params["jaxpr"]
        inner = place._replace(loops=(*place.loops, equation.params["length"]))
        own = list(map(Value.like, body.in_avals[fixed:], operands[fixed:]))
        while True:  # What is carried may move only from a later iteration on.
            results = self._run(body, [*operands[:fixed], *own], inner)
            wider = list(map(Value.like, own[:carried], own, results))
            if all(
                x.motion == y.motion and x.reads_state == y.reads_state
                for x, y in zip(wider, own, strict=False)
            ):
                break
            own[:carried] = wider
        read, sources = [*operands, *results], [*wider, *results[carried:]]
        pairs = zip(equation.outvars, sources, strict=True)
        return [Value.like(var.aval, x, operands=read, escapes=read) for var, x in pairs]


def escapes_of(results: Sequence[Value]) -> list[Value]:
    """The values that must be continuous for these results to be so, in a fixed order."""
    found, seen, waiting = dict.fromkeys(results), set(results), list(results)
    while waiting:
        value = waiting.pop()
        found.update(dict.fromkeys(value.escapes))
        waiting += [x for x in value.operands if x not in seen]
        seen.update(value.operands)
    return [x for x in found if x.sites]
