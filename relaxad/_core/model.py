"""The user's functions, as functions of `Vector`s."""

import abc
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .tables import read_by, tapped
from .traced import Traced
from .vector import Count, Moment, Scalar, Vector, add, combine, joined, with_uneven_signs

Span: TypeAlias = tuple[bool, ...]
"""For each member axis, outermost first, whether a parameter differs along it or is shared."""
Varied: TypeAlias = dict[int, Array]
"""The parameters being differentiated (or their tangents or cotangents), by position."""
Modes: TypeAlias = Float[Array, "*members modes"]
"""The outcome at which each switch of `f` is held: a truth value, a sign, or a whole number."""
Heights: TypeAlias = Float[Array, "*members surfaces"]
"""How far each switch is from each surface at which its mode ends. It is negative beyond that."""
Flips: TypeAlias = Bool[Array, "*members surfaces"]
LIVE = 2.0**100
"""The mode of a switch that is not held, and so acts as in a direct call."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Extrapolated:
    """A time at which `f` may not be called. Its value there is a weighted sum of samples."""

    samples: tuple[Any, ...]
    weights: tuple[float, ...] = field(metadata={"static": True})


@dataclass(frozen=True)
class Guarded(abc.ABC):
    """A time with a rule of its own for calling `f`. Only `t` has a tangent."""

    t: "Time"

    @abc.abstractmethod
    def slope(self, model: "Model", part: int, y: Vector) -> Vector: ...


Time: TypeAlias = Scalar | Extrapolated | Guarded


def added(total: Varied, terms: Varied | None) -> Varied:
    """Add cotangents, where each may lack some of the parameters."""
    return total | {i: total[i] + x if i in total else x for i, x in (terms or {}).items()}


def _unguarded(t: Time) -> Time:
    return t.t if isinstance(t, Guarded) else t


def _guarded_like(like: Time, t: Time) -> Time:
    return replace(like, t=t) if isinstance(like, Guarded) else t


def within_step(t: Time) -> Scalar:
    own: Any = _unguarded(t)
    return own.samples[0] if isinstance(own, Extrapolated) else own


class Surfaces(NamedTuple):
    """The programs of a group of switches. Each takes the time, the state and all modes."""

    heights: Traced
    settled: Traced
    """The program of `Model.settled`."""

    @property
    def size(self) -> int:
        return self.heights.shapes[0][0]


class Functions(NamedTuple):
    """The traced programs of all of the user's functions."""

    parts: tuple[Traced, ...]
    """The right-hand side: `(f,)`, or `(implicit, explicit)` for an additive method."""
    laws: tuple[Traced, ...]
    """The laws, each a scalar or a flat array. Relaxation by `γ` has one, the entropy."""
    preconditioner: Traced | None
    """The user's `preconditioner`, or a `linear_solver` that is a function."""
    conditions: tuple[Traced | None, ...] = ()
    """The condition of each event. `None` stands for listed times."""
    actions: tuple[Traced | None, ...] = ()
    """The action of each event. `None` ends the solve."""
    save: Traced | None = None
    mass: Traced | None = None
    """The mass matrix, made regular where it is not. The `parts` have been divided by it."""
    algebraic: Traced | None = None
    """The projection onto the null space of the mass matrix, if it may have one."""
    held: tuple[Traced, ...] = ()
    """The `parts` with the modes as their last input, if they have switches."""
    timed: Surfaces | None = None
    """The switches whose heights are linear in time, and do not depend on the state."""
    watched: Surfaces | None = None
    """All other switches. They are found as the zeros of events' conditions are."""

    @property
    def has_checks(self) -> bool:
        return any(traced.has_checks for traced in jax.tree.leaves(self))

    @property
    def has_custom_vjp(self) -> bool:
        return any(traced.has_custom_vjp for traced in jax.tree.leaves(self))

    @property
    def reads_directly(self) -> set[int]:
        return set().union(*(traced.reads_directly for traced in jax.tree.leaves(self)))

    @property
    def effects(self) -> set[Any]:
        return set().union(*(traced.effects for traced in jax.tree.leaves(self)))


class Model(eqx.Module):
    """The functions with their parameters, evaluated for all members at once.

    A parameter that members share stays shared, so its cotangent is one matrix product and
    not a sum of per-member outer products.
    """

    functions: Functions = eqx.field(static=True)
    parameters: tuple[Array, ...]
    spans: tuple[Span, ...] = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    """The number of member axes."""
    nearby: Varied | None = None
    """Other values of the differentiated parameters, at which a `Conserved` law is tested."""
    modes: Modes | None = None
    """The side of each switch from which the current step sees `f`."""
    taps: Varied | None = None
    """Zeros that `f` adds to what it reads from each table. Their cotangents are the table's
    patches."""

    @classmethod
    def of_one(cls, functions: Functions, parameters: Sequence[Array]) -> "Model":
        """A model with no member axes."""
        return cls(functions, tuple(parameters), ((),) * len(parameters), 0)

    def varied(self, positions: Iterable[int]) -> Varied:
        return {i: self.parameters[i] for i in positions}

    def as_vector(self, position: int, like_parameter: Array) -> Vector:
        return Vector(
            (like_parameter,), (self.parameters[position].ndim - sum(self.spans[position]),)
        )

    def read_by_laws(self, positions: Iterable[int]) -> list[int]:
        return [i for i in positions if any(i in law.reads for law in self.functions.laws)]

    def at(self, varied: Varied) -> "Model":
        """The same model with some parameters replaced."""
        values = tuple(varied.get(i, value) for i, value in enumerate(self.parameters))
        return replace(self, parameters=values)

    def holding(self, modes: Modes | None) -> "Model":
        """The same model with `f` held in these modes."""
        return self if modes is None else replace(self, modes=modes)

    def with_nearby(self, positions: Iterable[int]) -> "Model":
        """The same model with `nearby` values, moved by uneven shares so that no balance holds."""
        functions = self.functions.parts, self.functions.laws, self.functions.timed
        read = {i for x in jax.tree.leaves(functions) for i in x.reads}
        varied = jax.lax.stop_gradient(self.varied(sorted(read.intersection(positions))))
        ones = joined([self.as_vector(i, jnp.ones_like(x)) for i, x in varied.items()])

        def moved(x: Array, share: Array) -> Array:
            share *= (1 + 0.7j if jnp.iscomplexobj(x) else 1) / 8
            return x + jnp.where(x == 0, jnp.where(share.real < 0, -share, share), share * x)

        values = map(moved, varied.values(), with_uneven_signs(ones).leaves)
        return replace(self, nearby=dict(zip(varied, values, strict=True)))

    def with_axis(self) -> "Model":
        """The same model for one more member axis, the last, along which all is shared."""
        spans = tuple((*span, False) for span in self.spans)
        return replace(self, spans=spans, depth=self.depth + 1)

    def without_save_fn(self) -> "Model":
        return replace(self, functions=self.functions._replace(save=None))

    def for_forward_mode(self) -> "Model":
        """The same model, with any `custom_vjp` in it open to forward mode."""
        return self.map(Traced.for_forward_mode)

    def map(self, change: Callable[[Traced], Traced]) -> "Model":
        return replace(self, functions=jax.tree.map(change, self.functions))

    def slope(self, part: int, t: Time, y: Vector) -> Vector:
        """One part of `f`."""
        if isinstance(t, Guarded):
            return t.slope(self, part, y)
        if isinstance(t, Extrapolated):
            first, *others = (self.slope(part, sample, y) for sample in t.samples)
            return add(first, combine(t.weights[1:], [other - first for other in others]))
        traced, inputs = self._part(part, t, y)
        if self.taps:
            traced, inputs = tapped(traced, tuple(self.taps))[0], (*inputs, *self.taps.values())
        return Vector(self._call(traced, *inputs), y.ranks)

    def _part(self, part: int, t: Scalar, y: Vector) -> tuple[Traced, tuple[Array, ...]]:
        if self.modes is None:
            return self.functions.parts[part], (t, *y.leaves)
        return self.functions.held[part], (t, *y.leaves, self.modes)

    def places(
        self, part: int, tables: tuple[int, ...], t: Time, y: Vector
    ) -> dict[int, Int[Array, "*members entries axes"]]:
        """The entries of these tables that a call reads."""
        traced, inputs = self._part(part, within_step(t), y)
        own = read_by(traced, tables)
        return dict(
            zip(own, self._call(tapped(traced, own)[1], *inputs) if own else (), strict=True)
        )

    def heights(self, group: Surfaces, t: Scalar, y: Vector) -> Heights:
        """How far the state is from each surface of a group of switches.

        A switch that is live, or in a branch that is not taken, has heights of one.
        """
        assert self.modes is not None
        return self._call(group.heights, t, *y.leaves, self.modes)[0]

    def settled(
        self, group: Surfaces, at: Moment, flips: Flips, before: Heights
    ) -> tuple[Modes, Flips]:
        """The modes beyond the surfaces in `flips`, and the surfaces of each mode that has changed.

        A switch of the group takes its mode from a direct call if it is live, or if its heights
        have leapt from those `before` and left it on the wrong side.
        """
        model, (t, y), before = jax.lax.stop_gradient((self, at, before))
        assert model.modes is not None
        modes, changed = model._call(group.settled, t, *y.leaves, model.modes, flips, before)
        return modes, changed

    @jax.jit
    def jitter(self, t: Time, y: Vector, change: Vector, pattern: Count) -> Vector:
        """The tangent of the implicit part, if the terms inside it also move by their own size."""
        traced, t = self.functions.parts[0].for_forward_mode().jittered(), within_step(t)
        zero, pattern = jnp.zeros_like(t, y.dtype), jnp.zeros_like(t, jnp.int32) + pattern

        def slope(y: Vector, amount: Scalar) -> Vector:
            return Vector(self._call(traced, t, *y.leaves, amount, pattern), y.ranks)

        return jax.jvp(slope, (y, zero), (change, zero + 1))[1]

    def signs(self, t: Time, y: Vector) -> tuple[Vector, Vector]:
        """Which divisors inside `f` are negative, and which of its comparisons hold."""
        found = self._call(self.functions.parts[0].signs(), within_step(t), *y.leaves)
        return Vector(found[:1], (1,)), Vector(found[1:], (1,))

    @jax.jit(static_argnums=1)
    def pull_slope(
        self, part: int, t: Time, y: Vector, varied: Varied, bar: Vector
    ) -> tuple[Time, Vector, Varied]:
        """The adjoint of `slope`. As one call, it is traced once and stores no residuals."""
        return jax.vjp(functools.partial(self._slope_at, part, t), _unguarded(t), y, varied)[1](bar)

    def pull_tapped(
        self, part: int, t: Time, y: Vector, varied: Varied, taps: Varied, bar: Vector
    ) -> tuple[Time, Vector, Varied, Varied]:
        """`pull_slope`, and the cotangents of the `taps`."""

        def slope(now: Time, y: Vector, varied: Varied, taps: Varied) -> Vector:
            return replace(self, taps=taps)._slope_at(part, t, now, y, varied)

        return jax.vjp(slope, _unguarded(t), y, varied, taps)[1](bar)

    @jax.jit(static_argnums=1)
    def push_slope(
        self, part: int, t: Time, y: Vector, change: tuple[Time, Vector, Varied]
    ) -> Vector:
        point = _unguarded(t), y, self.varied(change[2])
        return jax.jvp(functools.partial(self._slope_at, part, t), point, change)[1]

    def _slope_at(self, part: int, like: Time, t: Time, y: Vector, varied: Varied) -> Vector:
        return self.at(varied).slope(part, _guarded_like(like, t), y)

    @property
    def is_dae(self) -> bool:
        """Whether its mass matrix may be singular."""
        return self.functions.algebraic is not None

    def times_mass(self, v: Vector) -> Vector:
        return self._linear(self.functions.mass, v)

    def algebraic(self, v: Vector) -> Vector:
        assert self.is_dae
        return self._linear(self.functions.algebraic, v)

    def differential(self, v: Vector) -> Vector:
        return v - self.algebraic(v) if self.is_dae else v

    def _linear(self, traced: Traced | None, v: Vector) -> Vector:
        return v if traced is None else Vector(self._call(traced, *v.leaves), v.ranks)

    def law(self, item: int, y: Vector) -> Array:
        return self._call(self.functions.laws[item], *y.leaves)[0]

    def entropy(self, y: Vector) -> Scalar:
        return self.law(0, y)

    @jax.jit
    def entropy_and_gradient(self, y: Vector) -> tuple[Scalar, Vector]:
        value, pull_back = jax.vjp(self.entropy, y)
        return value, pull_back(jnp.ones_like(value))[0]

    def gradient(self, y: Vector) -> Vector:
        return self.entropy_and_gradient(y)[1]

    def velocity(self, t: Time, y: Vector) -> Vector:
        """The whole of `f`."""
        return add(*(self.slope(part, t, y) for part in range(len(self.functions.parts))))

    def condition(self, t: Scalar, y: Vector, *, event: int) -> Scalar:
        traced = self.functions.conditions[event]
        return jnp.ones_like(t) if traced is None else self._call(traced, t, *y.leaves)[0]

    def action(self, t: Scalar, y: Vector, *, event: int, index: Count | None) -> Vector:
        traced = self.functions.actions[event]
        assert traced is not None
        more = [index] if index is not None and self.functions.conditions[event] is None else []
        return Vector(self._call(traced, t, *y.leaves, *more), y.ranks)

    def saved(self, t: Scalar, y: Vector) -> Vector:
        """What `save_fn` keeps of a state. Its leaves have their own shapes and dtypes."""
        traced = self.functions.save
        if traced is None:
            return y
        return Vector(self._call(traced, t, *y.leaves), tuple(map(len, traced.shapes)))

    def precondition(self, t: Time, y: Vector, shift: Scalar, v: Vector) -> Vector:
        assert self.functions.preconditioner is not None
        t = within_step(t)
        leaves = self._call(self.functions.preconditioner, t, shift, *y.leaves, *v.leaves)
        return Vector(leaves, y.ranks)

    def each_member(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Apply `function(model, *arguments)`, written for one member, to all of them."""

        def single(parameters: Sequence[Array], own: Sequence[Any]) -> Any:
            return function(Model.of_one(self.functions, parameters).holding(own[0]), *own[1:])

        each = _over_members(single, self.spans, self.depth)
        return each(self.parameters, (self.modes, *arguments))

    def _call(self, traced: Traced, *inputs: Array) -> tuple[Array, ...]:
        spans, members = tuple(self.spans[i] for i in traced.reads), inputs[0].shape[: self.depth]
        batched = _compiled(traced, spans, members)
        return tuple(batched(tuple(self.parameters[i] for i in traced.reads), inputs))


def _over_members(function: Callable, spans: tuple[Span, ...], depth: int) -> Callable:
    for axis in reversed(range(depth)):
        function = jax.vmap(function, (tuple(0 if span[axis] else None for span in spans), 0))
    return function


@functools.lru_cache(maxsize=128)
def _compiled(traced: Traced, spans: tuple[Span, ...], members: tuple[int, ...]) -> Callable:
    """A user's function for all members. As a `jit`, it is batched and differentiated once."""

    def user_function(parameters: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        return traced(parameters, inputs, math.prod(members))

    return jax.jit(_over_members(user_function, spans, len(members)))
