"""Operations that act entry by entry: a function of scalars for each kind of dtype."""

import functools
import operator
from collections.abc import Callable
from functools import partial

import jax

from .. import mathematics as maths
from ..arrays import Array
from ..building import mapped
from ..code import Unsupported
from ..scalars import (
    BOOL,
    Complex,
    Number,
    Register,
    convert,
    intrinsic,
    maximum,
    minimum,
    reinterpret,
    where,
)
from .table import Type, fusing_rule


def _accumulate(a: Number, b: Number) -> Number:
    """Add two tangents. A known zero stands for no term, and so has no sign to keep."""
    if type(a) is Complex:
        return Complex(_accumulate(a.real, b.real), _accumulate(a.imag, b.imag))
    return a if b.is_(0) else b if a.is_(0) else a + b


_IN_LIBRARY = (
    *("tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "asinh", "acosh", "atanh"),
    *("exp2", "log2", "cbrt"),
    *("erf", "erfc", "lgamma", "nextafter"),
    *("digamma", "erf_inv", "erfcx", "bessel_i0e", "bessel_i1e", "igamma", "igammac"),
)
_ELEMENTARY = "sin", "cos", "exp", "expm1", "log", "log1p", "tanh"
_ANY = {
    "add": operator.add,
    "add_any": _accumulate,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": maths.polynomial,
    "eq": lambda a, b: a.equals(b),
    "ne": lambda a, b: ~a.equals(b),
}
_ORDERED = _ANY | {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "min": minimum,
    "max": maximum,
    "clamp": maths.clamp,
    "abs": abs,
    "sign": maths.sign,
}
_INTEGER = _ORDERED | {
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "div": maths.quotient,
    "rem": maths.remainder,
    "shift_left": partial(maths.shift, "shl"),
    "shift_right_logical": partial(maths.shift, "lshr"),
    "shift_right_arithmetic": partial(maths.shift, "ashr"),
    "lt_to": operator.lt,
    "le_to": operator.le,
}
_FLOAT = _ORDERED | {
    **{name: partial(maths.library, name) for name in _IN_LIBRARY},
    **{name: partial(maths.elementary, name) for name in _ELEMENTARY},
    **{name: partial(intrinsic, name) for name in ("sqrt", "floor", "ceil")},
    "sinpi": partial(maths.sine_of_half_turns, 0),
    "cospi": partial(maths.sine_of_half_turns, 1),
    "div": operator.truediv,
    "rem": partial(maths.library, "fmod"),
    "rsqrt": lambda x: 1 / intrinsic("sqrt", x),
    "pow": lambda x, y: maths.power(x, convert(y, x.dtype)),
    "logistic": lambda x: 1 / (1 + maths.elementary("exp", -x)),
    "is_finite": maths.is_finite,
    "complex": Complex,
    "lt_to": lambda a, b: maths.total_order(a) < maths.total_order(b),
    "le_to": lambda a, b: maths.total_order(a) <= maths.total_order(b),
}
_COMPLEX = _ANY | {
    "div": operator.truediv,
    "real": operator.attrgetter("real"),
    "imag": operator.attrgetter("imag"),
    "abs": maths.modulus,
    "sign": maths.complex_sign,
    "exp": maths.complex_exp,
    "log": maths.complex_log,
    "sqrt": maths.complex_sqrt,
    "rsqrt": lambda z: 1 / maths.complex_sqrt(z),
    "sin": maths.complex_sin,
    "cos": maths.complex_cos,
}
FUNCTIONS: dict[str, dict[str, Callable]] = {
    "b": _INTEGER,
    "i": _INTEGER,
    "u": _INTEGER,
    "f": _FLOAT,
    "c": _COMPLEX,
}
"""The functions of scalars, by the first operand's `dtype.kind` and the primitive's name."""
ENTRY_BY_ENTRY = (
    *(_INTEGER | _FLOAT | _COMPLEX),
    *("integer_pow", "round", "conj", "convert_element_type", "select_n"),
)
"""The names of the primitives whose result reads each operand at its own position."""


def scalar_function(name: str, operand: Array) -> Callable:
    function = FUNCTIONS[operand.dtype.kind].get(name)
    if function is None:
        raise Unsupported(f"it has no rule for the operation `{name}` on {operand.dtype}")
    return function


def _by_table(name: str, out: Type, *operands: Array) -> Array:
    return mapped(*out, scalar_function(name, operands[0]), operands)


for _name in _INTEGER | _FLOAT | _COMPLEX:
    fusing_rule(_name)(functools.partial(_by_table, _name))


@fusing_rule("integer_pow")
def _integer_pow(out: Type, x: Array, *, y: int) -> Array:
    return mapped(*out, lambda x: maths.integer_power(x, y), [x])


@fusing_rule("round")
def _round(out: Type, x: Array, *, rounding_method: jax.lax.RoundingMethod) -> Array:
    to_even = rounding_method == jax.lax.RoundingMethod.TO_NEAREST_EVEN
    return mapped(*out, partial(intrinsic, "rint" if to_even else "round"), [x])


@fusing_rule("conj", implied=("input_dtype",))
def _conj(out: Type, x: Array) -> Array:
    return mapped(*out, lambda x: maths.conjugate(convert(x, out.dtype)), [x])


@fusing_rule("convert_element_type", implied=("new_dtype",))
def _convert(out: Type, x: Array) -> Array:
    return x if x.dtype == out.dtype else mapped(*out, lambda x: convert(x, out.dtype), [x])


@fusing_rule("bitcast_convert_type", implied=("new_dtype",))
def _bitcast(out: Type, x: Array) -> Array:
    if out.shape != x.shape or {x.dtype.kind, out.dtype.kind} & {"b", "c"}:
        raise Unsupported(f"it has no rule for a bitcast from {x.dtype} to {out.dtype}")
    return mapped(*out, lambda x: reinterpret(x, out.dtype), [x])


@fusing_rule("select_n")
def _select(out: Type, which: Array, *cases: Array) -> Array:
    def choose(which: Register, first: Number, *others: Number) -> Number:
        for i, case in enumerate(others, 1):
            first = where(which if which.dtype == BOOL else which >= i, case, first)
        return first

    return mapped(*out, choose, [which, *cases])
