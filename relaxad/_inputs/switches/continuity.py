"""Testing at which sites a value jumps, with random numbers for all that is not a constant of `f`.

Bisection brings two samples together on the two sides of a surface. The value is continuous if they
then differ by no more than a small change of its terms would explain. So the verdict holds for all
parameters, as a derivative needs. A site that cannot be tested counts as a jump.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..._core import roundoff
from .graph import Graph, Value
from .rules import Path
from .scalars import FEW, Entry, Step

SAMPLES = 512
"""The pairs of samples for each site. About a tenth lie on different sides."""
DECADES = 0.3, 3, 12
"""The spreads of the samples' sizes."""
SMALLEST_JUMP = 1e-8
"""A gap below this share of its terms is none, as where a series takes over from a quotient."""
NEAR_ZERO = 1e-40
"""The least change of an unknown. Bisection toward zero ends far below it."""
_SIGN = np.int64(-(2**63))


def jumping(graph: Graph, values: Iterable[Value]) -> set[Path]:
    """The sites at which any of the values may jump."""
    random, found, tested = np.random.default_rng(0), set(), set()
    tables = {x: random.normal(size=math.prod(x.shape)) for x in graph.tables}
    tables = {x: np.sort(entries) if graph.tables[x] else entries for x, entries in tables.items()}
    precision = np.zeros((), min((x.dtype for x in graph.sites.values()), key=lambda x: x.itemsize))
    for value in values:
        size, met = math.prod(value.shape), set()
        for index in np.linspace(0, size - 1, min(size, FEW), dtype=int):
            if value.sites <= found:
                break
            steps = tuple(Entry(tables, value, int(index)).steps)
            met.update(x.site for x in steps)
            modes = [i for i, x in enumerate(steps) if x.site in value.sites - found]
            if modes and steps not in tested:
                with np.errstate(all="ignore"):
                    flags = _jumps(
                        steps, modes, SMALLEST_JUMP + roundoff.HARMLESS(precision), random
                    )
                found.update(steps[i].site for i, flag in zip(modes, flags, strict=True) if flag)
                tested.add(steps)
        found |= value.sites - met if size else set()
    return found


def _jumps(
    steps: Sequence[Step], modes: list[int], change: float, random: np.random.Generator
) -> list[bool]:
    """For each of the steps that are `modes`, whether the last may jump where that changes."""
    unknowns = [x for x in steps if x.function is None]
    own = np.repeat(modes, SAMPLES)
    near, other = (_draw(steps, unknowns, len(own), random) for _ in range(2))
    moves = np.array([x.is_smooth for x in unknowns])[:, None] & (random.random(near.shape) < 0.5)
    far = np.where(moves.reshape(near.shape), other, near)

    def mode(samples: np.ndarray) -> np.ndarray:
        return _evaluate(steps[: modes[-1] + 1], samples)[own, np.arange(len(own))]

    differ = abs(mode(near) - mode(far)) > 0
    own, near, far = own[differ], near[:, differ], far[:, differ]
    first = mode(near)
    for _ in range(64):
        middle = _ranked((_ranked(near.view(np.int64)) >> 1) + (_ranked(far.view(np.int64)) >> 1))
        middle = np.where(near == far, near, middle.view(float))
        is_near = mode(middle) == first
        near, far = np.where(is_near, middle, near), np.where(is_near, far, middle)

    ends, noise = [_evaluate(steps, x) for x in (near, far)], np.zeros(len(own))
    for exact in ends:
        first, second = (random.normal(0, change, exact.shape) for _ in range(2))
        for share in (first, -first, second, -second):
            noise = np.fmax(noise, abs(_perturbed(steps, exact, share) - exact[-1]))
    gap = abs(ends[0][-1] - ends[1][-1])
    is_tested = np.isfinite(gap)
    return [
        not is_tested[own == i].any() or (is_tested & (gap > noise))[own == i].any() for i in modes
    ]


def _ranked(bits: np.ndarray) -> np.ndarray:
    """From the bits of floats to integers in the same order, and back."""
    return np.where(bits < 0, _SIGN - bits, bits)


def _draw(
    steps: Sequence[Step], unknowns: Sequence[Step], count: int, random: np.random.Generator
) -> np.ndarray:
    """Samples of each unknown. Some lie beside a constant, so as to fall into a narrow window."""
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


def _evaluate(steps: Sequence[Step], unknowns: np.ndarray) -> np.ndarray:
    """A row of samples for each step."""
    rows, given = np.empty((len(steps), unknowns.shape[1])), iter(unknowns)
    for i, (function, operands, *_) in enumerate(steps):
        if callable(function):
            rows[i] = function(*(rows[j] for j in operands))
        else:
            rows[i] = next(given) if function is None else function
    return rows


def _perturbed(steps: Sequence[Step], exact: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The last row, if each float that moves is off by its share, and all else stays."""
    rows = exact.copy()
    for i, (function, operands, is_smooth, *_) in enumerate(steps):
        if callable(function) and (is_smooth or i == len(steps) - 1):
            rows[i] = function(*(rows[j] for j in operands))
        if is_smooth:
            rows[i] += shares[i] * (abs(rows[i]) + (NEAR_ZERO if function is None else 0))
    return rows[-1]
