"""Operations on large arrays wait until they are needed, and then share one loop.

An operation that acts entry by entry leaves a `Recipe` in the memory of its result. Whoever first
needs those entries writes a loop for that recipe and for all that it reads in step. A value on the
way is stored only if something else still holds it, so nothing is computed twice.

A concatenation waits too. A loop over it is cut where its pieces meet, and reads them where they
lie. So the shifts of a stencil copy nothing.
"""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from .code import current, team
from .loops import Reduction, merged
from .memory import Memory
from .scalars import Number

if TYPE_CHECKING:
    from .arrays import Array

DEEPEST = 48
"""The most recipes in a chain. Python's stack sets the limit."""
MOST_CUTS = 4
"""The most places at which a loop is cut for a concatenation. Each writes its body once more."""
MOST_REPEATED = 32
"""The most operations in all the copies of a body that a reduction makes for its totals."""


Applied = Callable[..., Number]


@dataclasses.dataclass(frozen=True)
class Joined:
    """A concatenation along an axis."""

    axis: int

    def spans(self, pieces: Sequence["Array"]) -> list[tuple[int, int]]:
        ends = itertools.accumulate((x.shape[self.axis] for x in pieces), initial=0)
        return list(itertools.pairwise(ends))


class Recipe(NamedTuple):
    """How to compute an array that has not been stored yet."""

    how: Applied | Joined | None
    """The operation, or `None` once it is used up."""
    result: "Array"
    operands: list["Array"]
    scope: str
    depth: int


def _recipe(x: "Array") -> Recipe | None:
    return x.memory and x.memory.recipe


def memory_of(x: "Array") -> Memory:
    assert x.memory is not None
    return x.memory


def hold(arrays: Iterable["Array"], change: int = 1) -> None:
    for x in arrays:
        if x.memory:
            x.memory.holders += change


def _key(x: "Array") -> tuple:
    axes = [axis for axis in zip(x.shape, x.strides, strict=True) if axis[0] != 1]
    return id(x.storage), x.offset if type(x.offset) is int else id(x.offset), *axes


def _use_up(x: "Array", recipe: Recipe) -> None:
    hold(recipe.operands, -1)
    if _recipe(x):  # It was not stored, as nothing holds it any more.
        memory_of(x).recipe = recipe._replace(how=None, operands=[])


def postpone(result: "Array", how: Applied | Joined, operands: Sequence["Array"]) -> "Array":
    """Give a recipe to `result`, which is all of a planned block."""
    depth = 1 + max((recipe.depth for x in operands if (recipe := _recipe(x))), default=0)
    hold(operands)
    memory_of(result).recipe = Recipe(how, result, list(operands), current().scope, depth)
    if depth >= DEEPEST:
        settle(result)
    return result


def settle(x: "Array") -> None:
    """Fill the memory of `x`, if that is still to be done."""
    if not (recipe := _recipe(x)):
        return
    if isinstance(recipe.how, Joined):
        memory_of(x).place()
        _join(recipe.result, recipe)
    else:
        group = _Group([recipe.result], is_spent=False)
        group.run(team().map_into, [], lambda values: values[:-1])


def _join(target: "Array", recipe: Recipe) -> None:
    assert isinstance(recipe.how, Joined) and recipe.scope == current().scope
    for span, piece in zip(recipe.how.spans(recipe.operands), recipe.operands, strict=True):
        target.along(recipe.how.axis, *span).write(piece)
    _use_up(recipe.result, recipe)


def write(target: "Array", source: "Array") -> None:
    """Compute `source` into `target`.

    One holder of `source` must be done with it. If that is the only one, it is never stored.
    """
    recipe = _recipe(source)
    if recipe and isinstance(recipe.how, Joined):
        is_last = memory_of(source).holders <= 1 and _is_plain_view(source, recipe)
        if is_last and id(target.storage) not in reads(source):
            return _join(target, recipe)
        settle(source)
    group = _Group([source], is_spent=True)
    if group.overlaps(target):
        return write(target, source.copy())
    group.run(team().map_into, [target], lambda values: [values[-1], *values[:-1]])


def reduce(target: "Array", sources: Sequence["Array"], how: Reduction) -> None:
    """Reduce into `target`, which is broadcast to the `sources`. Holders are as for `write`."""
    begun: set[tuple] = set()

    def loop(outputs: list["Array"], body: Callable, inputs: list["Array"], work: int) -> None:
        # Past a cut across the terms, it goes on with the totals that it has.
        totals, place = max(min(how.totals, MOST_REPEATED // work), 1), _key(outputs[0])[:2]
        own = how._replace(totals=totals, goes_on=place in begun)
        team().reduce_into(outputs, body, inputs, work, own)
        begun.add(place)

    _Group(sources, is_spent=True).run(loop, [target], lambda values: values)


def reads(x: "Array") -> set[int]:
    """The `id` of each storage that the entries of `x` will come from."""
    found, waiting = set(), [x]
    while waiting:
        if id((x := waiting.pop()).storage) not in found:
            found.add(id(x.storage))
            waiting += recipe.operands if (recipe := _recipe(x)) else []
    return found


def _is_plain_view(x: "Array", recipe: Recipe) -> bool:
    return x.shape == recipe.result.shape and _key(x) == _key(recipe.result)


def _in_step(x: "Array", recipe: Recipe) -> list["Array"] | None:
    """The recipe's operands as `x` sees them, if `x` has each entry once and its axes fit."""
    if _is_plain_view(x, recipe):
        return recipe.operands
    if not (x.is_dense and type(x.offset) is int):
        return None
    order = recipe.result.slowest_first(range(recipe.result.ndim))
    (whole, *operands), columns = merged([recipe.result, *recipe.operands], order), []
    for length, stride in zip(x.shape, x.strides, strict=True):
        stride = 1 if length == 1 else stride
        spans = zip(whole.shape, whole.strides, strict=True)
        fits = [not stride % step and not n * step % (length * stride) for n, step in spans]
        if not any(fits):
            return None
        axis = fits.index(True)
        columns.append([stride // whole.strides[axis] * y.strides[axis] for y in operands])
    return [y.view(x.shape, [column[i] for column in columns]) for i, y in enumerate(operands)]


class _Group:
    """The recipes that one loop runs, for the entries of its `roots`."""

    def __init__(self, roots: Sequence["Array"], is_spent: bool) -> None:
        self._roots, self._is_spent = roots, is_spent
        while apart := list(self._collect()):
            for x in apart:
                # The loop for an earlier one may have used it up.
                if (recipe := _recipe(x)) and recipe.how:
                    settle(x)

    def _collect(self) -> Iterator["Array"]:
        """Yields what must be computed before the loop."""
        self._inputs: dict[tuple, Array] = {}
        self._steps: dict[tuple, tuple[Array, Recipe, list[tuple]]] = {}
        self._cuts: set[int] = set()
        self._axis: int | None = None
        views: dict[int, tuple] = {}

        def visit(x: "Array") -> Iterator["Array"]:
            key, recipe = _key(x), _recipe(x)
            if recipe is None:
                self._inputs[key] = x
                return
            assert recipe.how is not None, "A value was dropped while it was still needed."
            assert recipe.scope == current().scope, "A recipe has entered a loop or a branch."
            if views.setdefault(id(x.storage), key) != key:
                yield x
            elif isinstance(recipe.how, Joined):
                self._inputs[key] = x
                yield from self._cut_for(x, recipe, recipe.how)
            elif key not in self._steps:
                if (operands := _in_step(x, recipe)) is None:
                    yield x
                    return
                for operand in operands:
                    yield from visit(operand)
                self._steps[key] = x, recipe, list(map(_key, operands))

        for root in self._roots:
            yield from visit(root)

    def _cut_for(self, x: "Array", recipe: Recipe, how: Joined) -> list["Array"]:
        """Cut the loop at the pieces of a concatenation. Returns what must be computed first.

        Pieces that are all still to be computed may as well be stored side by side.
        """
        cuts = self._cuts | {start for start, _ in how.spans(recipe.operands) if start}
        waiting = list(filter(_recipe, recipe.operands))
        fits = _is_plain_view(x, recipe) and self._axis in (None, how.axis)
        if not fits or len(cuts) > MOST_CUTS or len(waiting) == len(recipe.operands):
            return [x]
        self._cuts, self._axis = cuts, how.axis
        return waiting

    def overlaps(self, target: "Array") -> bool:
        """Whether the loop would read entries of `target` that it has overwritten."""
        others = (x for key, x in self._inputs.items() if key != _key(target))
        return any(id(target.storage) in reads(x) for x in others)

    def _parts(self, arrays: list["Array"]) -> Iterator[list["Array"]]:
        """The arrays' parts from each cut to the next."""
        if (axis := self._axis) is None:
            yield arrays
            return

        def part(x: "Array", start: int, stop: int) -> "Array":
            if not (recipe := _recipe(x)):
                return x.along(axis, start, stop)
            pieces = zip(Joined(axis).spans(recipe.operands), recipe.operands, strict=True)
            first, piece = next((first, piece) for (first, end), piece in pieces if end > start)
            return piece.along(axis, start - first, stop - first)

        for span in itertools.pairwise([0, *sorted(self._cuts), arrays[0].shape[axis]]):
            yield [part(x, *span) for x in arrays]

    def run(self, loop: Callable, targets: list["Array"], arrange: Callable) -> None:
        """Write the `loop`. `arrange` orders the entries that are kept, and then the roots'."""
        holders = collections.Counter(key[0] for _, _, keys in self._steps.values() for key in keys)
        holders.update({id(x.storage): 1 if self._is_spent else -1 for x in self._roots})
        kept = [
            x for x, *_ in self._steps.values() if memory_of(x).holders > holders[id(x.storage)]
        ]
        wanted, count = list(map(_key, [*kept, *self._roots])), len(targets) + len(kept)

        def body(entries: list[Number]) -> list[Number]:
            values = dict(zip(self._inputs, entries, strict=True))
            for key, (_, recipe, operands) in self._steps.items():
                assert callable(recipe.how)
                values[key] = recipe.how(*map(values.get, operands))
            return arrange([values[key] for key in wanted])

        for x in kept:
            memory_of(x).place()
        for arrays in self._parts([*targets, *kept, *self._inputs.values()]):
            loop(arrays[:count], body, arrays[count:], max(len(self._steps), 1))
        for x, recipe, _ in self._steps.values():
            _use_up(x, recipe)
        for x in self._inputs.values():
            if (recipe := _recipe(x)) and not memory_of(x).holders:
                _use_up(x, recipe)
