"""The programs that hold the switches of `f`: its own value, the heights, and the next modes."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..._core.mesh import replicated
from ..._core.model import LIVE, Surfaces
from ..._core.traced import Traced
from ..._jaxprs.programs import interpret, open_jaxpr, run_alone, scan_layout
from .graph import Site
from .rules import Path, SwitchRule, body_of, rule_for


class _Given(NamedTuple):
    """A site's mode, and what `Model.settled` takes for it. The sides have the last axis."""

    mode: Array
    flips: Array | None = None
    before: Array | None = None


class _Found(NamedTuple):
    """A site's mode, and its distances from its surfaces."""

    mode: Array
    heights: Array


Results = tuple[list[Any], dict[Path, _Found]]


@functools.lru_cache(maxsize=64)
def holding(
    parts: tuple[Traced, ...], sites: tuple[Site, ...], clock: np.dtype
) -> tuple[tuple[Traced, ...], Surfaces | None, Surfaces | None]:
    """Make the fields `held`, `timed` and `watched` of `Functions`, for these `sites`."""
    modes = jax.ShapeDtypeStruct((sum(math.prod(x.shape) for x in sites),), clock)
    inputs = parts[0].input_types

    def unpacked(modes: Array) -> dict[Path, _Given]:
        each = zip(sites, _split(modes, (x.shape for x in sites)), strict=True)
        return {site.path: _Given(mode) for site, mode in each}

    def held(part: int) -> Traced:
        def slope(own: list[Any], inputs: list[Array], modes: Array) -> list[Array]:
            return _run(parts[part].jaxpr, [*own[0], *inputs], (part,), unpacked(modes))[0]

        return Traced.derived([parts[part]], slope, [inputs, modes])

    def found(own: list[Any], inputs: list[Array], given: dict) -> dict[Path, _Found]:
        each = (_run(x.jaxpr, [*own[i], *inputs], (i,), given, True) for i, x in enumerate(parts))
        return {path: x for _, results in each for path, x in results.items()}

    def surfaces(group: list[Site]) -> Surfaces | None:
        shapes = [(*x.shape, x.sides) for x in group]

        def heights(own: list[Any], inputs: list[Array], modes: Array) -> list[Array]:
            new = found(own, inputs, unpacked(modes))
            return [_joined(new[x.path].heights for x in group)]

        def settled(own: list[Any], inputs: list[Array], modes: Array, *rest: Array) -> list[Array]:
            given = unpacked(modes)
            for site, *more in zip(group, *(_split(x, shapes) for x in rest), strict=True):
                given[site.path] = _Given(given[site.path].mode, *more)
            new = found(own, inputs, given)
            changed = (
                jnp.stack([new[x.path].mode != given[x.path].mode] * x.sides, -1) for x in group
            )
            return [_joined(new[x.path].mode for x in sites), _joined(changed)]

        if not group:
            return None
        each = [jax.ShapeDtypeStruct((sum(map(math.prod, shapes)),), x) for x in (bool, clock)]
        return Surfaces(
            Traced.derived(parts, heights, [inputs, modes]),
            Traced.derived(parts, settled, [inputs, modes, *each]),
        )

    timed, watched = ([x for x in sites if x.is_timed == kind] for kind in (True, False))
    return tuple(map(held, range(len(parts)))), surfaces(timed), surfaces(watched)


def _split(flat: Array, shapes: Iterable[tuple[int, ...]]) -> list[Array]:
    end = 0
    return [flat[end : (end := end + math.prod(shape))].reshape(shape) for shape in shapes]


def _joined(arrays: Iterable[Array]) -> Array:
    return jnp.concatenate([x.ravel() for x in arrays])


def _inside(path: Path, given: dict[Path, _Given]) -> dict[Path, _Given]:
    return {own: x for own, x in given.items() if own[: len(path)] == path}


def _run(
    program: Any, inputs: Sequence[Any], path: Path, given: dict[Path, _Given], mutes: bool = False
) -> Results:
    """Run a program with the `given` sites held. It may skip the callbacks with no result."""
    jaxpr, found = open_jaxpr(program), {}
    leading = {own[len(path)] for own in _inside(path, given)}

    def apply(position: int, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        here, name = (*path, position), equation.primitive.name
        if position not in leading:
            is_skipped = mutes and not equation.outvars
            return [] if is_skipped else run_alone(equation, jaxpr, *operands)
        if here in given:
            (direct,), rule = run_alone(equation, jaxpr, *operands), rule_for(equation, jaxpr)
            assert rule is not None
            result, found[here] = _site(rule, direct, operands, given[here])
            return [result]
        if name in ("cond", "scan"):
            run = _cond if name == "cond" else _scan
            results, inner = run(equation, operands, here, _inside(here, given))
        else:
            results, inner = _run(body_of(equation), operands, here, given)
        found.update(inner)
        return results

    return interpret(program, inputs, apply), found


def _site(
    rule: SwitchRule, direct: Array, operands: list[Any], given: _Given
) -> tuple[Array, _Found]:
    """A site's result in its given mode, and its heights. `direct` is that of a direct call."""
    (mode, flips, before), dtype = given, jnp.result_type(*operands)
    operands, zeros = [jnp.asarray(x, dtype) for x in operands], jnp.zeros_like(direct, mode.dtype)
    mode += zeros  # That passes on the result's sharding.
    is_live = mode == LIVE

    def usable(mode: Array) -> Array:
        return jnp.where(mode == LIVE, 0, mode).astype(dtype)

    heights = jnp.stack(rule.heights(usable(mode), *operands), -1).astype(mode.dtype)
    heights = jnp.where(jnp.isfinite(heights), heights, jnp.where(heights < 0, -1, 1))
    heights = jnp.where(is_live[..., None], 1, heights)
    if flips is not None:
        is_stale = is_live | ((heights != before) & (flips | (heights <= 0))).any(-1)
        for side, beyond in enumerate(rule.beyond(usable(mode), *operands)):
            mode = jnp.where(flips[..., side] + zeros > 0, zeros + beyond, mode).astype(zeros.dtype)
        own = direct if rule.mode is None else rule.mode(jnp, *operands)
        mode = jnp.where(is_stale, own.astype(mode.dtype), mode)
    result = rule.result(usable(mode), *operands).astype(direct.dtype)
    return jnp.where(mode == LIVE, direct, result), _Found(replicated(mode), replicated(heights))


def _cond(equation: JaxprEqn, operands: list[Any], path: Path, given: dict) -> Results:
    """Run a branch. A site on a side that is not taken keeps its mode, or gets one of zero."""
    index, *rest = operands

    def run(i: int) -> Results:
        return _run(equation.params["branches"][i], rest, (*path, i), given)

    def idle(own: _Given, like: _Found) -> _Found:
        mode = own.mode if own.flips is None else jnp.where(own.mode == LIVE, 0, own.mode)
        return _Found(mode, jnp.ones_like(like.heights))

    each = range(len(equation.params["branches"]))
    types = (jax.eval_shape(functools.partial(run, i))[1] for i in each)
    others = {own: idle(given[own], x) for found in types for own, x in found.items()}

    def branch(i: int) -> Results:
        results, found = run(i)
        return results, others | found

    return jax.lax.switch(index, [functools.partial(branch, i) for i in each])


def _scan(equation: JaxprEqn, operands: list[Any], path: Path, given: dict) -> Results:
    (fixed, carried), body = scan_layout(equation.params), equation.params["jaxpr"]

    def step(state: list[Any], own: tuple[list[Any], dict]) -> tuple[list[Any], Results]:
        results, found = _run(body, [*operands[:fixed], *state, *own[0]], path, own[1])
        return results[:carried], (results[carried:], found)

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    start, xs = operands[fixed : fixed + carried], operands[fixed + carried :]
    state, (ys, found) = jax.lax.scan(step, start, (xs, given), **options)
    return state + ys, found
