"""The rule for Fourier transforms: Stockham's passes, which need no reordering.

Source: Van Loan, Computational Frameworks for the Fast Fourier Transform (1992).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import Array
from .code import Unsupported, team
from .cost import radices_of
from .flow import indices
from .functions import outlined
from .memory import Memory
from .rules import Type, rule
from .scalars import PARTS, Complex, constant

Signal = tuple[Array, Array]
"""Real and imaginary parts. Apart, their neighbouring entries fill the lanes."""


@rule("fft")
def _fft(out: Type, x: Array, *, fft_type: Any, fft_lengths: Sequence[int]) -> Array:
    if None in map(radices_of, fft_lengths) or not x.size:
        raise Unsupported(f"it has no rule for an `fft` of the lengths {tuple(fft_lengths)}")
    kind, last = fft_type.name, x.ndim - 1
    others = [(axis, "IFFT" if kind[0] == "I" else "FFT") for axis in range(-len(fft_lengths), -1)]
    turns = [*others, (last, kind)] if kind == "IRFFT" else [(last, kind), *others]

    def write(given: Sequence[Array]) -> list[Array]:
        (values,) = given
        for axis, own in turns:
            result = Array.empty(*(out if axis == last else (values.shape, values.dtype)), True)
            axes = [*(i for i in range(x.ndim) if i != axis % x.ndim), axis]
            source, target = values.transposed(axes), result.transposed(axes)
            for index in indices(source.shape[:-1], unrolled=False):
                _TRANSFORMS[own](source.part(index), target.part(index))
            values = result
        return [values]

    return outlined(("fft", kind, tuple(fft_lengths)), write, [x])[0]


def _line(size: int, like: Array) -> Signal:
    dtype = PARTS.get(like.dtype, like.dtype)
    return Array.empty([size], dtype, True), Array.empty([size], dtype, True)


def _table(values: np.ndarray, like: Array) -> Signal:
    dtype = PARTS.get(like.dtype, like.dtype)
    real, imag = (Memory.constant(x.astype(dtype)) for x in (np.real(values), np.imag(values)))
    return Array(real, dtype, values.shape), Array(imag, dtype, values.shape)


def _turns(numerators: np.ndarray, denominator: int) -> np.ndarray:
    """Roots of unity, clockwise. Those on an axis are exact."""
    roots = np.exp(-2j * np.pi * (numerators % denominator) / denominator)
    return np.where(4 * numerators % denominator == 0, np.round(roots), roots)


def _butterfly(terms: list[Complex]) -> list[Complex]:
    """The transform of a few numbers."""
    if len(terms) == 2:
        return [terms[0] + terms[1], terms[0] - terms[1]]
    if len(terms) == 4:
        (a, b), (c, d) = _butterfly(terms[::2]), _butterfly(terms[1::2])
        turned = Complex(d.imag, -d.real)
        return [a + c, b + turned, a - c, b - turned]
    count, dtype = len(terms), terms[0].dtype
    rows = _turns(np.outer(range(1, count), range(1, count)), count)
    weighted = (
        [x * constant(w, dtype) for x, w in zip(terms[1:], row, strict=True)] for row in rows
    )
    return [sum(own, terms[0]) for own in (terms[1:], *weighted)]


def _complexes(parts: Sequence[Any]) -> list[Complex]:
    return list(map(Complex, parts[::2], parts[1::2]))


def _forward(line: Signal) -> Signal:
    """The forward transform. With the two parts swapped before and after, it is the backward."""
    size, done = line[0].size, 1
    for radix in radices_of(size) or ():
        left, result = size // (done * radix), _line(size, line[0])
        shape, each = (left, done), range(radix)

        def rows(x: Array, apart: int, start: int, shape: Any = shape) -> Array:
            return x.view(shape, [apart * x.strides[0], x.strides[0]], (start,))

        inputs = [rows(x, done, j * left * done) for j in each for x in line]
        for k in each[1:] if left > 1 else ():
            twiddles = _table(_turns(k * np.arange(left), left * radix), line[0])
            inputs += [x.broadcast(shape) for x in twiddles]

        def body(entries: list[Any], radix: int = radix) -> list[Any]:
            values = _complexes(entries)
            found = _butterfly(values[:radix])
            for k, twiddle in enumerate(values[radix:], 1):
                found[k] *= twiddle
            return [part for x in found for part in (x.real, x.imag)]

        outputs = [rows(x, radix * done, k * done) for k in each for x in result]
        team().map_into(outputs, body, inputs, 10 * radix)
        line, done = result, done * radix
    return line


def _split(source: Array) -> Signal:
    line = _line(source.size, source)
    team().map_into(line, lambda x: [x[0].real, x[0].imag], [source], 1)
    return line


def _complex_forward(source: Array, target: Array) -> None:
    team().map_into([target], _complexes, _forward(_split(source)), 1)


def _complex_backward(source: Array, target: Array) -> None:
    real, imag = _split(source)
    scale = 1 / source.size
    team().map_into(
        [target], lambda x: [Complex(x[1] * scale, x[0] * scale)], _forward((imag, real)), 2
    )


def _real_forward(source: Array, target: Array) -> None:
    """The transform of a real signal.

    Its even and odd entries are the two parts of a complex one of half the length.
    """
    size, half = source.size, source.size // 2
    if size % 2:
        zeros = Array.of(np.zeros((), source.dtype)).broadcast([size]).addressable()
        line = _forward((source, zeros))
        return team().map_into([target], _complexes, [x.along(0, 0, half + 1) for x in line], 1)
    line = _forward((_alternate(source, 0), _alternate(source, 1)))
    real, imag, zero = line[0][0,], line[1][0,], constant(0, source.dtype)
    target[0,], target[half,] = Complex(real + imag, zero), Complex(real - imag, zero)
    if half > 1:
        inputs = _with_mirror(line, half, -1j * _turns(np.arange(1, half), size))
        team().map_into([target.along(0, 1, half)], lambda x: [_mixed(x, 0.5)], inputs, 12)


def _real_backward(source: Array, target: Array) -> None:
    """The inverse of that. As in XLA, it ignores imaginary parts that no real signal has."""
    size, half, modes = target.size, target.size // 2, _split(source)
    if size % 2:
        real, imag = _line(size, target)
        real[0,], imag[0,] = modes[0][0,], constant(0, target.dtype)
        halves = [x.along(0, 1, half + 1) for x in (real, imag, *modes)]
        mirrors = [x.along(0, half + 1, size).reversed([0]) for x in (real, imag)]
        if half:
            team().map_into([*halves[:2], *mirrors], lambda x: [*x, x[0], -x[1]], halves[2:], 1)
        return team().map_into(
            [target], lambda x: [x[0] * (1 / size)], [_forward((imag, real))[1]], 1
        )
    (real, imag), first, last = _line(half, target), modes[0][0,], modes[0][half,]
    real[0,], imag[0,] = (first + last) * (1 / size), (first - last) * (1 / size)
    if half > 1:
        inputs = _with_mirror(modes, half, 1j * _turns(-np.arange(1, half), size))
        outputs = [x.along(0, 1, half) for x in (real, imag)]
        team().map_into(outputs, lambda x: [(z := _mixed(x, 1 / size)).real, z.imag], inputs, 12)
    odd, even = _forward((imag, real))
    team().map_into([_alternate(target, 0), _alternate(target, 1)], list, [even, odd], 1)


def _alternate(x: Array, first: int) -> Array:
    return x.view([math.ceil((x.size - first) / 2)], [2 * x.strides[0]], (first,))


def _with_mirror(line: Signal, half: int, twiddles: np.ndarray) -> list[Array]:
    inner = [x.along(0, 1, half) for x in line]
    return [*inner, *(x.reversed([0]) for x in inner), *_table(twiddles, line[0])]


def _mixed(entries: Sequence[Any], scale: float) -> Complex:
    own, mirror, twiddle = _complexes(entries)
    mirror = Complex(mirror.real, -mirror.imag)
    found = own + mirror + twiddle * (own - mirror)
    return Complex(found.real * scale, found.imag * scale)


_TRANSFORMS = {
    "FFT": _complex_forward,
    "IFFT": _complex_backward,
    "RFFT": _real_forward,
    "IRFFT": _real_backward,
}
