"""Functions of scalars that take more than one instruction. Edge cases follow XLA's."""

import functools
import math

import numpy as np

from ..elementary import half_power, is_half_power, whole_power
from .code import target
from .scalars import (
    Complex,
    Number,
    Register,
    binary,
    bits,
    intrinsic,
    like,
    maximum,
    minimum,
    where,
)


def library(name: str, *operands: Register) -> Register:
    return target().library(name, *operands)


def elementary(name: str, *operands: Register) -> Register:
    return target().elementary(name, *operands)


def is_finite(x: Register) -> Register:
    return abs(x) < math.inf


def clamp(low: Register, x: Register, high: Register | int) -> Register:
    return minimum(maximum(x, low), high)


def sign(x: Register) -> Register:
    return where(x > 0, 1, where(x < 0, like(-1, x), x) if x.dtype.kind != "u" else x)


def total_order(x: Register) -> Register:
    """An integer that sorts as IEEE 754's total order does, NaN and signed zeros included."""
    whole = bits(x)
    return where(whole < 0, whole ^ np.iinfo(whole.dtype).max, whole)


def conjugate(x: Number) -> Number:
    return Complex(x.real, -x.imag) if type(x) is Complex else x


def _divided(instruction: str, a: Register, b: Register) -> Register:
    """An integer division that cannot trap: it divides by one where the processor would."""
    signed = a.dtype.kind == "i"
    traps = b.equals(0) | (a.equals(np.iinfo(a.dtype).min) & b.equals(-1) if signed else False)
    return binary(("s" if signed else "u") + instruction, a, where(traps, 1, b), a.dtype)


def quotient(a: Register, b: Register) -> Register:
    return where(b.equals(0), ~a.dtype.type(0), _divided("div", a, b))


def remainder(a: Register, b: Register) -> Register:
    return where(b.equals(0), a, _divided("rem", a, b))


def shift(instruction: str, x: Register, count: Register) -> Register:
    last = 8 * x.dtype.itemsize - 1
    inside = (count >= 0) & (count <= last)
    value = binary(instruction, x, where(inside, count, last), x.dtype)
    return value if instruction == "ashr" else where(inside, value, 0)


def integer_power(x: Number, exponent: int) -> Number:
    if exponent <= 0:
        return 1 / whole_power(x, -exponent) if exponent else like(1, x)
    return whole_power(x, exponent)


def power(x: Register, exponent: Register) -> Register:
    """`x ** exponent`. A constant one such as -1.5 needs no logarithm."""
    known = exponent.constant
    if known is None or not is_half_power(known):
        return elementary("pow", x, exponent)
    return (
        half_power(x, known, where, functools.partial(intrinsic, "sqrt")) if known else like(1, x)
    )


def sine_of_half_turns(quarter_turns: int, x: Register) -> Register:
    """The sine of `π x`, or with one turn its cosine. Taking off the period first is exact."""
    rest = x - 2 * intrinsic("rint", 0.5 * x)
    if quarter_turns:
        return elementary("sin", math.pi * (0.5 - abs(rest)))
    rest = where(rest > 0.5, 1 - rest, where(rest < -0.5, -1 - rest, rest))
    return where(rest.equals(0), 0 * x, elementary("sin", math.pi * rest))


def polynomial(x: Number, *coefficients: Number) -> Number:
    """Evaluate a polynomial whose coefficients ascend."""
    *others, last = coefficients
    return functools.reduce(lambda tail, c: c + x * tail, reversed(others), like(last, x))


def modulus(z: Complex) -> Register:
    return library("hypot", z.real, z.imag)


def _scaled(size: Register, factor: Register) -> Register:
    """`size * factor`, in which a factor of zero wins over a size that has overflowed."""
    return where(factor.equals(0), factor, size * factor)


def complex_exp(z: Complex) -> Complex:
    size = library("exp", z.real)
    return Complex(size * library("cos", z.imag), _scaled(size, library("sin", z.imag)))


def complex_log(z: Complex) -> Complex:
    large, small = maximum(abs(z.real), abs(z.imag)), minimum(abs(z.real), abs(z.imag))
    ratio = where(large.equals(small), 1, small / large)
    size = library("log", large) + 0.5 * library("log1p", ratio * ratio)
    return Complex(size, library("atan2", z.imag, z.real))


def complex_sqrt(z: Complex) -> Complex:
    large = intrinsic("sqrt", 0.5 * abs(z.real) + 0.5 * modulus(z))
    small = where(large.equals(0), large, 0.5 * abs(z.imag) / large)
    real, imag = where(z.real < 0, small, large), where(z.real < 0, large, small)
    return Complex(real, where(z.imag < 0, -imag, imag))


def complex_sin(z: Complex) -> Complex:
    sine, cosine = library("sin", z.real), library("cos", z.real)
    return Complex(_scaled(library("cosh", z.imag), sine), cosine * library("sinh", z.imag))


def complex_cos(z: Complex) -> Complex:
    sine, cosine = library("sin", z.real), library("cos", z.real)
    return Complex(cosine * library("cosh", z.imag), _scaled(library("sinh", z.imag), -sine))


def complex_sign(z: Complex) -> Complex:
    size = modulus(z)
    return where(size.equals(0), like(0, z), Complex(z.real / size, z.imag / size))
