"""Testing at which sites a value jumps, with random numbers for all that is not a constant of `f`.

Bisection brings two samples together on the two sides of a surface. The value is continuous if they
then differ by no more than a small change of its terms would explain. So the verdict holds for all
parameters, as a derivative needs. A site that cannot be tested counts as a jump.
"""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..._core import roundoff
from .graph import Graph
from .rules import Path
from .scalars import FEW, Entry, ScalarOperation, Table, Value

SAMPLES = 512, 8192
"""The pairs of samples for each site, at first and if none of those lay on different sides. A tenth
usually do."""
COPIES = 32
MOST_KINDS = 64
"""The most kinds of entry in a value that is tested."""
DECADES = 0.3, 3, 12
"""The spreads of the samples' sizes."""
SMALLEST_JUMP = 1e-8
"""The least gap, as a share of its terms, that counts as a jump. A series that takes over from a
quotient leaves less."""
NEAR_ZERO, OFF_ZERO = 1e-40, 1e-140
"""The least change of an unknown, and its size beside a surface at zero."""
_SIGN = np.int64(-(2**63))


def jumping(graph: Graph, values: Iterable[Value]) -> set[Path]:
    """The sites at which any of the values may jump."""
    found, each = set(), enumerate(graph.tables.items())
    tables = {x: Table(i, math.prod(x.shape), is_sorted) for i, (x, is_sorted) in each}
    change = SMALLEST_JUMP + max(map(roundoff.HARMLESS, graph.sites.values()))
    for value in values:
        entries = [tuple(Entry(tables, value, i).steps) for i in _entries_to_test(value)]
        untested = set(value.sites if math.prod(value.shape) else ())
        for samples in SAMPLES:
            pending = untested - found
            for steps in entries:
                modes = tuple(i for i, x in enumerate(steps) if x.site in pending - found)
                for i, jumps in _tested(steps, modes, change, samples) if modes else ():
                    untested.discard(steps[i].site)
                    found.update([steps[i].site] * jumps)
        found |= untested
    return found


def _entries_to_test(value: Value) -> list[int]:
    """One entry of each kind, and a few more, since they may differ at a boundary."""
    kinds = [] if value.kinds is None else np.unique(value.kinds, return_index=True)[1]
    if not (size := math.prod(value.shape)) or len(kinds) > MOST_KINDS:
        return []
    return sorted({*map(int, kinds), *(int(x * (size - 1)) for x in (0, 0.31, 0.62, 1))})


@functools.lru_cache(maxsize=256)
@np.errstate(all="ignore")
def _tested(
    steps: tuple[ScalarOperation, ...], modes: tuple[int, ...], change: float, samples: int
) -> list[tuple[int, bool]]:
    """For each of the `modes` that was seen to change, whether the last step jumps with it."""
    random = np.random.default_rng(0)
    own, *pair = _across_surfaces(steps, np.repeat(modes, samples), random)
    ends = [_evaluate(steps, x) for x in pair]
    gap, noise = abs(ends[0] - ends[1]), change * abs(ends[0])
    for exact in ends:
        first, second = (random.normal(0, change, exact.shape) for _ in range(2))
        for share in (first, -first, second, -second):
            noise = np.fmax(noise, abs(_perturbed(steps, exact, share) - exact))

    def counts(mode: int) -> np.ndarray:
        """Which pairs count. One does not if the operands leap, as at a pole or another site."""
        is_near = (gap <= noise)[list(steps[mode].operands)].all(axis=0)
        return (own == mode) & is_near & np.isfinite(gap[-1])

    each = ((i, (gap[-1] > noise[-1])[counts(i)]) for i in modes)
    return [(i, bool(jumps.any())) for i, jumps in each if jumps.size]


def _across_surfaces(
    steps: Sequence[ScalarOperation], own: np.ndarray, random: np.random.Generator
) -> list[np.ndarray]:
    """Find pairs of neighbouring samples between which their `own` mode differs.

    Returns those modes, and then the two samples.
    """

    def mode(own: np.ndarray, samples: np.ndarray) -> np.ndarray:
        return _evaluate(steps[: own.max(initial=0) + 1], samples)[own, np.arange(len(own))]

    def differing(own: np.ndarray, near: np.ndarray, far: np.ndarray) -> list[np.ndarray]:
        differs = abs(mode(own, near) - mode(own, far)) > 0
        return [x[..., differs] for x in (own, near, far)]

    near, other = (_draw(steps, len(own), random) for _ in range(2))
    moves = np.array([x.is_smooth for x in steps if x.function is None], bool)[:, None]
    far = np.where(moves & (random.random(near.shape) < 0.5), other, near)
    own, near, far = differing(own, near, far)
    first = mode(own, near)
    for _ in range(64):
        middle = _ranked((_ranked(near.view(np.int64)) >> 1) + (_ranked(far.view(np.int64)) >> 1))
        middle = np.where(near == far, near, middle.view(float))
        is_near = mode(own, middle) == first
        near, far = np.where(is_near, middle, near), np.where(is_near, far, middle)
    # At zero itself, or near enough to underflow, a quotient has no value.
    at_zero = (near != far) & (abs(near) + abs(far) < OFF_ZERO**2)
    apart = (np.where(at_zero, np.sign(a - b) * OFF_ZERO, a) for a, b in ((near, far), (far, near)))
    own, near, far = _joined((own, near, far), differing(own, *apart))

    # A jump may show only at rare values of the other unknowns, so copies get new ones.
    copies = [np.tile(x, COPIES) for x in (own, near, far)]
    new = _draw(steps, len(copies[0]), random)
    is_new = random.random(new.shape) < random.choice([0.1, 0.5], len(copies[0]))
    copies = differing(copies[0], *(np.where(is_new, new, x) for x in copies[1:]))
    return _joined((own, near, far), copies)


def _joined(*pairs: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [np.concatenate(x, axis=-1) for x in zip(*pairs, strict=True)]


def _ranked(bits: np.ndarray) -> np.ndarray:
    """Map the bits of floats to integers in the same order, or back."""
    return np.where(bits < 0, _SIGN - bits, bits)


def _draw(steps: Sequence[ScalarOperation], count: int, random: np.random.Generator) -> np.ndarray:
    """Samples of each unknown. Some lie beside a constant, so as to fall into a narrow window."""
    unknowns = [x for x in steps if x.function is None]
    shape = len(unknowns), count
    sizes = 10 ** (random.choice(DECADES, count) * random.uniform(-1, 1, shape))
    # Half of the samples are all positive, as densities and rates must be.
    samples = np.where(random.random(shape) < random.choice([0, 0.5], count), -sizes, sizes)
    constants = [x.function for x in steps if isinstance(x.function, float)]
    beside = random.choice([0.0, *filter(math.isfinite, constants)], shape)
    beside *= 1 + random.normal(size=shape) * 10 ** random.uniform(-9, 0, shape)
    samples = np.where((random.random(shape) < 0.25) & (beside != 0), beside, samples)
    is_whole = np.array([x.is_whole for x in unknowns], bool)[:, None]
    whole = random.integers(0, random.choice([2, FEW], count), shape)
    return np.where(is_whole, whole, samples)


def _evaluate(steps: Sequence[ScalarOperation], unknowns: np.ndarray) -> np.ndarray:
    """A row of samples for each step."""
    rows, given = np.empty((len(steps), unknowns.shape[1])), iter(unknowns)
    for i, (function, operands, *_) in enumerate(steps):
        if callable(function):
            rows[i] = function(*(rows[j] for j in operands))
        else:
            rows[i] = next(given) if function is None else function
    return rows


def _perturbed(
    steps: Sequence[ScalarOperation], exact: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Evaluate the steps with each float that moves off by its share."""
    rows = exact.copy()
    for i, (function, operands, is_smooth, *_) in enumerate(steps):
        if callable(function) and (is_smooth or i == len(steps) - 1):
            rows[i] = function(*(rows[j] for j in operands))
        if is_smooth:
            rows[i] += shares[i] * (abs(rows[i]) + (NEAR_ZERO if function is None else 0))
    return rows
