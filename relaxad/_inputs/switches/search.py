"""Finding the switches of a solve, and the feature of the plan that stops at them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import roundoff
from ..._core.model import Functions, Surfaces
from ..._core.traced import Traced
from ..._jaxprs.tracing import is_traced
from ..._stepping.plan import Switches
from ..._switches.found import FoundSwitches
from .continuity import jumping
from .graph import Graph, Site, escapes_of
from .programs import holding
from .rules import Path, candidates
from .scalars import Value

ROOM = 4096
"""The switches that a solve may stop at, beyond one for each of `max_steps` and of a table."""


def with_switches(
    functions: Functions, parameters: Sequence[Any], finds: bool
) -> tuple[Functions, tuple[Site, ...]]:
    """The functions with the programs of their switches, and those switches.

    Unless it `finds` all, it takes only those at which the condition of an event is zero.
    """
    conditions = None if finds else tuple(x for x in functions.conditions if x is not None)
    if conditions == () or not any(any(candidates(x.jaxpr)) for x in functions.parts):
        return functions, ()
    # The program's own constants are NumPy's. A JAX array counts as unknown, traced or not.
    scalars = tuple(
        (i, float(x))
        for i, x in enumerate(parameters)
        if not (isinstance(x, jax.Array) or np.ndim(x) or np.iscomplexobj(x))
    )
    if not (sites := _switches(functions.parts, conditions, scalars)):
        return functions, ()
    held, timed, watched = holding(functions.parts, sites, jnp.result_type(float))
    return functions._replace(held=held, timed=timed, watched=watched), sites


def feature_for(
    sites: Sequence[Site], timed: Surfaces | None, parameters: Sequence[Any], keeps_steps: bool
) -> Switches:
    """The feature of a plan that stops at these switches."""
    if not sites:
        return Switches()
    sizes = [math.prod(x.shape) for x in sites]
    reads = timed.heights.reads if timed else ()
    room = ROOM + max((np.size(x) for x in parameters if timed), default=0)
    is_bounded = all(x.is_timed and x.sides == 1 for x in sites)
    return FoundSwitches(
        size=sum(sizes),
        num_timed=sum(size for size, x in zip(sizes, sites, strict=True) if x.is_timed),
        room=2 * sum(sizes) if is_bounded else room,
        is_bounded=is_bounded,
        shares_steps=keeps_steps,
        margin=max(roundoff.JUMP_MARGIN(np.zeros((), x.dtype)) for x in sites),
        movable=tuple(i for i in reads if is_traced(parameters[i]) and _is_float(parameters[i])),
    )


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


@functools.lru_cache(maxsize=64)
def _switches(
    parts: tuple[Traced, ...],
    conditions: tuple[Traced, ...] | None,
    scalars: tuple[tuple[int, float], ...],
) -> tuple[Site, ...]:
    """The sites at which `f` may jump, with the timed ones first."""

    def followed(only: set[Path] | None) -> tuple[Graph, list[Value]]:
        graph = Graph(dict(scalars), only)
        return graph, [x for i, part in enumerate(parts) for x in graph.follow(part, i)]

    graph, results = followed(None)
    found = jumping(graph, escapes_of(results)) if graph.sites else set()
    if found and conditions is not None:
        values = [graph.follow(x, None)[0] for x in conditions]
        found = jumping(graph, (_sign_beside(x, graph.results[y]) for x in values for y in found))
    sites = followed(found)[0].sites.values() if found else ()
    return tuple(sorted((x for x in sites if math.prod(x.shape)), key=lambda x: not x.is_timed))


def _sign_beside(condition: Value, site: Value) -> Value:
    """A value that is tested at the site, and jumps there if the condition changes its sign."""
    assert site.site is not None
    sign = Value((), condition.dtype, name="sign", operands=[condition])
    first, own = Value((), bool, known=0.0), frozenset([site.site[0]])
    return Value(site.shape, sign.dtype, sites=own, name="select_n", operands=[first, sign, site])
