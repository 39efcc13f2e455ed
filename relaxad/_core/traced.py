"""A user's function as a traced program that compares by content.

Tracing turns what the function closes over into explicit inputs, which the derivative rules
need. Comparing by content lets `jit` reuse a compiled solve for a fresh lambda, and never
reuse one after a global that the function reads has changed.
"""

import contextvars
import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax.experimental import checkify
from jax.extend.core import Jaxpr, primitives
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from .._backends.xla.rewrite import evaluate
from .._jaxprs.fingerprint import Keyed, fingerprint
from .._jaxprs.programs import (
    all_equations,
    calls_host,
    is_check,
    is_custom_rule,
    is_steep,
    only_feeds,
    rebuilt,
)
from . import terms
from .forward_mode import forward_differentiable
from .mesh import on_mesh

is_tracing = contextvars.ContextVar("is_tracing", default=False)
"""Whether one of the functions of a solve is being traced."""
DENSE_OUTPUT = "_dense_output"
"""The name of the `jit` in which such a function evaluates another solution."""


class _Variant(NamedTuple):
    forward: bool = False
    muted: bool = False
    checked: bool = False
    jittered: bool = False
    signs: bool = False


class Traced(Keyed):
    """A program from `(parameters, inputs)` to a list of arrays."""

    def __init__(self, jaxpr: Jaxpr, slots: Sequence[int | None], origin: Hashable) -> None:
        self.jaxpr = jaxpr
        self.slots = tuple(slots)
        """The parameter that each of its first inputs takes, or `None` if it is unused."""
        self._variant = _Variant()
        self.reads = tuple(slot for slot in slots if slot is not None)
        """Which of the solve's parameters the program takes, in order."""
        self.shapes = [var.aval.shape for var in jaxpr.outvars]  # pyright: ignore[reportAttributeAccessIssue]
        self.has_checks = any(map(is_check, jaxpr.effects))
        rules = list(filter(is_custom_rule, all_equations(jaxpr)))
        self.has_custom_vjp = any(x.primitive is primitives.custom_vjp_call_p for x in rules)
        # These rules run again in each derivative, so those of an equal function will not do.
        reruns = self.has_custom_vjp or any(x.params["symbolic_zeros"] for x in rules)
        self._key = self.slots, fingerprint(jaxpr), origin if reruns else None
        self._hash = hash(self._key)

    @classmethod
    def derived(
        cls,
        sources: Sequence["Traced"],
        function: Callable[..., Any],
        inputs: Sequence[Any],
        more: Sequence[int] = (),
    ) -> "Traced":
        """Trace `function(held, *inputs)`, where `held` has the first inputs of each source.

        The first of the `inputs` take so many `more` parameters.
        """
        held = [[var.aval for var in x.jaxpr.invars[: len(x.slots)]] for x in sources]

        def run(*given: Any) -> Any:
            return function(*jax.tree.map(on_mesh, given))

        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            closed = jax.make_jaxpr(run)(held, *inputs)
            if closed.consts:  # Inside a `jit`, they need not become parameters.
                closed = jax.make_jaxpr(jax.jit(run))(held, *inputs)
        jaxpr = pe.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0]
        slots, used = [*(slot for x in sources for slot in x.slots), *more], _used(jaxpr)
        pairs = zip(slots, jaxpr.invars, strict=False)
        new = cls(jaxpr, [x if id(var) in used else None for x, var in pairs], tuple(sources))
        return new._with(forward=sources[0]._variant.forward)

    @property
    def input_types(self) -> list[Any]:
        """The types of its inputs after the parameters."""
        return [var.aval for var in self.jaxpr.invars[len(self.slots) :]]

    @property
    def key(self) -> Hashable:
        return self._variant, self._key

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Traced):
            return False
        return self.key == other.key

    def __repr__(self) -> str:
        return f"Traced({len(self.jaxpr.eqns)} equations)"

    @property
    def effects(self) -> set[Any]:
        """The effects of its callbacks."""
        return set(filter(calls_host, self.jaxpr.effects))

    @functools.cached_property
    def may_be_singular(self) -> bool:
        """Whether its derivative may not be finite at a point where its value is."""
        return any(map(is_steep, all_equations(self.jaxpr)))

    @property
    def reads_directly(self) -> set[int]:
        """The parameters that it takes other than as parts of a dense solution."""
        pairs = zip(self.slots, self.jaxpr.invars, strict=False)
        return {
            i for i, x in pairs if i is not None and not only_feeds(self.jaxpr, x, DENSE_OUTPUT)
        }

    def uses_input(self, position: int) -> bool:
        return id(self.jaxpr.invars[len(self.slots) + position]) in _used(self.jaxpr)

    def held(self, parameters: Sequence[Any]) -> list[Any]:
        """The values of its first inputs, from all parameters. An unused one is `None`."""
        return [None if slot is None else parameters[slot] for slot in self.slots]

    def for_forward_mode(self) -> "Traced":
        return self._with(forward=True) if self.has_custom_vjp else self

    def muted(self) -> "Traced":
        """The program without the callbacks that it makes directly and has no result from."""
        jaxpr = self.jaxpr
        kept = [x for x in jaxpr.eqns if x.outvars or not any(map(calls_host, x.effects))]
        if len(kept) == len(jaxpr.eqns):
            return self
        quiet = self._with(muted=True)
        quiet.jaxpr = rebuilt(jaxpr, jaxpr.invars, kept, jaxpr.outvars)
        return quiet

    def with_checks(self) -> "Traced":
        """The program with its `checkify.check` calls, which the sweeps leave out."""
        return self._with(checked=True) if self.has_checks else self

    def jittered(self) -> "Traced":
        """The program of `terms.jittered`, which takes its amount and its pattern last."""
        return self._with(jittered=True)

    def signs(self) -> "Traced":
        """The program of `terms.signs`."""
        return self._with(signs=True, forward=False)

    def _with(self, **changes: bool) -> "Traced":
        other = copy.copy(self)
        other._variant = self._variant._replace(**changes)
        return other

    def __call__(
        self, parameters: Sequence[Array], inputs: Sequence[Array], members: int
    ) -> list[Array]:
        """Run the program for one member. It will be batched for so many `members`."""
        given = iter(parameters)
        values = [None if slot is None else next(given) for slot in self.slots]
        run = functools.partial(self._run, members)
        if self._variant.forward:
            run = forward_differentiable(run)
        return run([*values, *inputs])

    def _run(self, members: int, values: list[Any]) -> list[Array]:
        run = functools.partial(evaluate, self.jaxpr, values, members)
        if self._variant.jittered:
            run = functools.partial(terms.jittered, self.jaxpr, values[:-2], *values[-2:])
        if self._variant.signs:
            run = functools.partial(terms.signs, self.jaxpr, values)
        if self.has_checks and not self._variant.checked:
            return checkify.checkify(run, errors=frozenset())()[1]
        return run()


def _used(jaxpr: Jaxpr) -> set[int]:
    """The identities of the variables that it reads."""
    return set(map(id, (*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars))))


class Parameters:
    """Collects the arrays that the traced functions read, each once."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self._slots: dict[int, int] = {}

    def _slot(self, value: Any) -> int:
        if id(value) not in self._slots:
            self._slots[id(value)] = len(self.values)
            self.values.append(value)
        return self._slots[id(value)]

    def bind(self, jaxpr: Jaxpr, held: Sequence[Any], origin: Hashable) -> Traced:
        """The first inputs take the `held` values. `origin` identifies the Python code."""
        if any(type(effect).__name__ == "NamedAxisEffect" for effect in jaxpr.effects):
            raise ValueError(
                "`f` and `entropy` may not use a named axis, as `psum` or `ppermute` do: each "
                "member of a `vmap` or `shard_map` is solved on its own. Solve the coupled system "
                "as one state, and shard that with `jax.device_put`."
            )
        if any(type(value).__name__ == "Ref" for value in held):
            raise ValueError(
                "`f` and `entropy` may not use a `jax.Ref` from outside, because derivatives "
                "call them again. Pass its value in `args`, or make it a part of the state."
            )
        bound, used = zip(jaxpr.invars, held, strict=False), _used(jaxpr)
        slots = [self._slot(value) if id(var) in used else None for var, value in bound]
        return Traced(jaxpr, slots, origin)
