"""Each rule of the native back end, and random programs, beside XLA."""

import functools
import itertools
import operator
import random

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
from helpers import exhaustive
from host_kernels import ON_HOST
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

from relaxad._backends.native import contents
from relaxad._backends.native.code import Style, Unsupported
from relaxad._backends.native.compiler import Ensemble, Program, natively
from relaxad._backends.native.cpu.target import CPU
from relaxad._backends.native.cuda.target import WITH_LOOPS, in_blocks
from relaxad._backends.native.rules import RULES
from relaxad._backends.native.rules.elementwise import FUNCTIONS

pytestmark = [pytest.mark.native, pytest.mark.optimized]
SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 2.0, -3.0, 1e-20, 1e15]


def sample(shape, dtype="float64", seed=0, special=0.25):
    """Random numbers, a share of which are of the kinds that rules get wrong."""
    generator, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "c":
        parts = sample((*shape, 2), dtype.type().real.dtype, seed, special)
        return parts.view(dtype)[..., 0]
    if dtype.kind == "b":
        return np.asarray(generator.random(shape) < 0.5)
    if dtype.kind == "f":
        usual, edges = 2 * generator.standard_normal(shape), np.array(SPECIAL)
    else:
        usual, edges = generator.integers(-9, 40, shape), edge_cases(dtype)
    chosen = generator.random(shape) < special
    return np.where(chosen, generator.choice(edges, shape), np.asarray(usual).astype(dtype)).astype(
        dtype
    )


def edge_cases(dtype):
    if np.dtype(dtype).kind in "fb":
        return np.array(SPECIAL).astype(dtype)[2 * (dtype == "bool") :]
    limits = np.iinfo(dtype)
    small = np.array([0, 1, -1, 2, -7, limits.bits - 1, limits.bits]).astype(dtype)
    return np.concatenate([small, np.array([limits.min, limits.max], dtype)])


def assert_same(found, wanted, label, ulps, signed_zeros=True, of_largest=False):
    found, wanted = np.asarray(found), np.asarray(wanted)
    assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype), label
    if wanted.dtype.kind not in "fc":
        return np.testing.assert_array_equal(found, wanted, err_msg=label)
    tolerance = ulps * np.finfo(wanted.dtype).eps
    floor = tolerance * np.abs(wanted[np.isfinite(wanted)]).max(initial=0) * of_largest
    np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=floor, err_msg=label)
    if signed_zeros and wanted.dtype.kind == "f":
        zeros = (wanted == 0) & (found == 0)
        np.testing.assert_array_equal(np.signbit(found[zeros]), np.signbit(wanted[zeros]), label)


LOOPS, WIDE_LOOPS = Style(4, 4), Style(16, 16)
LANES, WIDE_LANES = Style(4, 16, has_members=True), Style(8, 4, has_members=True)
STYLES = {"unrolled": Style(), "loops": LOOPS, "lanes": LANES}
STYLES |= {"wide loops": WIDE_LOOPS, "wide lanes": WIDE_LANES, "threads": WITH_LOOPS}
STYLES |= {"blocks": in_blocks(64), "warps": in_blocks(32)._replace(most_unrolled=2)}
MEMBERS = 5


OF_THE_CPU = ["unrolled", exhaustive("loops"), exhaustive("lanes")]
on_the_cpu = pytest.mark.parametrize("style", OF_THE_CPU, indirect=True)
"""For what a GPU's library lacks."""


@pytest.fixture(params=[*OF_THE_CPU, exhaustive("threads"), exhaustive("blocks")])
def style(request):
    return STYLES[request.param]


def as_members(x):
    """An array's entries move on from one member to the next, and a number grows by turns."""
    return np.stack([np.roll(x, k) if np.ndim(x) else x + k % 2 for k in range(MEMBERS)])


def compare(functions, *inputs, style=Style(), ulps=0, **options):  # noqa: B008
    """One program holds all the `functions`, because compiling is what takes time."""

    def run(*inputs):
        return {name: function(*inputs) for name, function in functions.items()}

    def for_each(*inputs):
        program = Program.of(run, *(x[0] for x in inputs))
        ensemble = Ensemble(MEMBERS, [0] * len(inputs), [0] * len(program.out_avals), 10**9)
        return (ON_HOST if style.lanes == 1 else CPU).call_for_each(
            program, style, inputs, ensemble
        )

    ours, theirs = functools.partial(natively, CPU, run, style=style), run
    if style.has_members:
        inputs, theirs = list(map(as_members, inputs)), lambda *x: lax.map(lambda y: run(*y), x)
        ours = for_each
    found, wanted = jax.jit(ours)(*inputs), jax.jit(theirs)(*inputs)
    failures = []
    for name in functions:
        for a, b in zip(*map(jax.tree.leaves, (found[name], wanted[name])), strict=True):
            try:
                assert_same(a, b, str(name), ulps, **options)
            except AssertionError as error:
                failures.append(str(error))
    assert not failures, "\n".join(failures)


def of_first(function):
    return lambda x, *_: function(x)


def named(unary=(), binary=()):
    return {name: of_first(getattr(lax, name)) for name in unary} | {
        name: getattr(lax, name) for name in binary
    }


def pairs(dtype):
    """Every pair of edge cases, and then random ones. The last few are outside any pack."""
    edges = np.array(list(itertools.product(edge_cases(dtype), repeat=2))).T
    return np.concatenate([edges, sample((2, 102), dtype, special=0), edges[:, 3:40:12]], axis=1)


def also_alone(functions):
    """Scalars take other instructions than packs do."""
    alone = {
        f"{name} alone": lambda *x, f=f: lax.map(lambda each: f(*each), x)
        for name, f in functions.items()
    }
    return functions | alone


ORDERED = named(["neg", "square"], ["add", "sub", "mul", "div", "rem", "min", "max"])
ORDERED |= named(binary=["eq", "ne", "lt", "le", "gt", "ge"])
ORDERED |= {
    "clamp": lambda x, y: lax.clamp(y, x, jnp.roll(x, 5) if x.ndim else x + y),
    "max with a constant": lambda x, _: (jnp.maximum(x, 2), jnp.minimum(2, x)),
    "cube": of_first(lambda x: x**3),
    "where": lambda x, y: jnp.where(x < y, x, y),
}
DTYPES = ["bool", "int8", "uint8", "int32", "uint32", "int64", "uint64", "float32", "float64"]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_exact_functions_of_floats(dtype, style):
    functions = ORDERED | named(["abs", "sign", "floor", "ceil", "round", "is_finite", "sqrt"])
    functions |= {
        "round to even": of_first(jnp.round),
        "max with zero": lambda x, _: (jnp.maximum(x, 0.0), jnp.minimum(x, -0.0)),
        "conversions": of_first(lambda x: [x.astype(other) for other in [*DTYPES, "complex64"]]),
        "bits": of_first(lambda x: lax.bitcast_convert_type(x, dtype.replace("float", "int"))),
        "copysign": jnp.copysign,
        "nextafter": lambda x, y: lax.nextafter(jnp.where(x == 0, 3, x), y),
    }
    compare(also_alone(functions), *pairs(dtype), style=style)


@pytest.mark.parametrize("dtype", ["int32", "uint8", exhaustive("int64"), exhaustive("uint64")])
def test_functions_of_integers(dtype, style):
    shifts = ["shift_left", "shift_right_logical", "shift_right_arithmetic"]
    functions = ORDERED | named(["sign", "bitwise_not"], ["bitwise_and", "bitwise_or", *shifts])
    functions |= {
        "xor": operator.xor,
        "abs": of_first(jnp.abs),
        "floor division": jnp.divmod,
        "conversions": of_first(lambda x: [x.astype(other) for other in DTYPES]),
        "select_n": lambda x, y: lax.select_n((x % 3).astype("int32"), x, y, x - y),
    }
    compare(functions, *pairs(dtype), style=style)


def test_functions_of_truth_values(style):
    functions = named(["bitwise_not"], ["bitwise_and", "bitwise_or", "bitwise_xor", "min", "max"])
    functions |= named(binary=["eq", "ne", "lt", "ge"])
    functions["conversions"] = of_first(lambda x: [x.astype(other) for other in DTYPES])
    compare(functions, *pairs("bool"), style=style)


ELEMENTARY = [
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh"),
    *("atanh", "exp", "exp2", "expm1", "log", "log1p", "cbrt", "rsqrt", "logistic", "erf", "erfc"),
]
EXPONENTS = [-8, -2.5, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 7.5, 0.3, 9.5]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_elementary_functions(dtype, style):
    functions = named(ELEMENTARY, ["atan2", "pow"]) | {
        "log2": of_first(jnp.log2),
        "integer powers": of_first(lambda x: [x**n for n in (-3, -1, 0, 1, 2, 5)]),
        "slope of tanh": of_first(jnp.vectorize(jax.grad(jnp.arctanh))),
        "softplus": of_first(jax.nn.softplus),
        "hypot": jnp.hypot,
    }
    functions |= named([name for name in ("sinpi", "cospi") if hasattr(lax, name)])
    compare(functions | also_alone(named(["sin", "cos"])), *pairs(dtype), ulps=64, style=style)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_constant_powers_against_numpy(dtype):
    """XLA's own take `x ** 0.5` for a root, which differs at minus zero and minus infinity."""
    x = pairs(dtype)[0]
    found = jax.jit(lambda x: natively(CPU, lambda x: [x ** float(n) for n in EXPONENTS], x))(x)
    for exponent, powers in zip(EXPONENTS, found, strict=True):
        with np.errstate(all="ignore"):
            wanted = np.float_power(x, np.full_like(x, exponent)).astype(dtype)
        normal = ~(np.abs(wanted) < np.finfo(dtype).tiny) | (wanted == 0)
        assert_same(powers[normal], wanted[normal], str(exponent), ulps=8)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_series_to_four_units_in_the_last_place(dtype):
    """Over the whole range, beside NumPy's widest floats."""
    generator, limits, count = np.random.default_rng(0), np.finfo(dtype), 30_000

    def scattered(low, high):
        return generator.choice([-1, 1], count) * 2.0 ** generator.uniform(low, high, count)

    near_zeros = np.pi / 2 * np.concatenate([np.arange(2000), generator.integers(0, 10**6, 2000)])
    near_overflow = generator.uniform(-0.72, 0.72, count) * limits.maxexp
    sizes = scattered(limits.minexp, limits.maxexp), scattered(-12, 12), 1 + scattered(-55, 0)
    x = np.concatenate([near_zeros, near_overflow, *sizes, SPECIAL, [limits.max]]).astype(dtype)
    y = np.resize(scattered(-9, 9), len(x)).astype(dtype)
    names = ["sin", "cos", "exp", "expm1", "tanh", "log", "log1p"]

    def each(library, x, y):
        return [*(getattr(library, name)(x) for name in names), library.power(abs(x), y)]

    found = jax.jit(functools.partial(natively, CPU, functools.partial(each, jnp)))(x, y)
    with np.errstate(all="ignore"):
        wanted = [z.astype(dtype) for z in each(np, np.longdouble(x), np.longdouble(y))]
    for name, ours, theirs in zip([*names, "power"], found, wanted, strict=True):
        theirs[np.abs(theirs) < limits.tiny] *= 0  # XLA has the processor flush these.
        assert_same(ours, theirs, name, ulps=3 if name == "power" else 2)  # An `eps` is up to two.


@pytest.mark.parametrize("dtype", ["float64", exhaustive("float32")])
def test_special_functions(dtype, style):
    functions = named(["erf_inv"])
    # At one and at two, JAX 0.10 misses zero by roundoff.
    functions["lgamma"] = of_first(lambda x: lax.lgamma(jnp.where((x == 1) | (x == 2), 3, x)))
    functions |= {name: of_first(getattr(jsp.special, name)) for name in ("ndtr", "erfcx")}
    functions["sinc"] = of_first(jnp.sinc)
    compare(functions, *pairs(dtype), ulps=4096, signed_zeros=False, style=style)


@pytest.mark.parametrize("dtype", ["float64", exhaustive("float32")])
@on_the_cpu
def test_functions_from_scipy(dtype, style):
    functions = named(["bessel_i0e", "bessel_i1e"])
    # At zero, JAX 0.10 gives NaN, and later ones give an infinity as SciPy does.
    functions["digamma"] = of_first(lambda x: lax.digamma(jnp.where(x == 0, 1, x)))
    x, y = pairs(dtype)
    compare(functions, x, y, ulps=4096, signed_zeros=False, style=style)
    compare(
        named(binary=["igamma", "igammac"]),
        np.abs(x[-100:-4]),
        np.abs(y[-100:-4]),
        ulps=4096,
        style=style,
    )


@pytest.mark.parametrize("dtype", ["complex128", exhaustive("complex64")])
def test_functions_of_complex_numbers(dtype, style):
    exact = named(["neg", "real", "imag", "conj"], ["add", "sub", "eq", "ne"])
    exact["complex"] = lambda x, y: lax.complex(x.imag, y.real)
    compare(exact, sample((99,), dtype), sample((99,), dtype, seed=1), style=style)
    functions = named(["abs", "sign", "exp", "log", "sqrt", "rsqrt", "sin", "cos"], ["mul", "div"])
    functions["powers"] = of_first(lambda x: (x**3, x**-2, jnp.square(x)))
    x, y = (sample((99,), dtype, seed, special=0) for seed in (0, 1))
    x[:6], y[4:8] = [1, -1, 2j, -2j, 1e9, 1e-9j], [1e9j, 3, -3j, 1e-9]
    x[4] = 30
    compare(functions, x, y, ulps=16, style=style)


def test_complex_functions_that_are_not_finite(style):
    """Which of NaN and infinity a part is differs even between versions of XLA."""
    x, y = (sample((400,), "complex128", seed, special=0.8) for seed in (0, 1))
    x, y = (np.where(np.abs(z) == np.inf, np.nan, np.where(np.abs(z) > 99, 2, z)) for z in (x, y))
    functions = named(["abs", "exp", "log", "sqrt", "sin", "cos"], ["mul", "div"])
    finite = {
        name: lambda x, y, f=f: jnp.where(jnp.isfinite(f(x, y)), f(x, y), np.nan)
        for name, f in functions.items()
        if name not in ("log", "sqrt")
    }
    compare(finite, x, y, ulps=16, signed_zeros=False, style=style)


SHAPES = [(3, 2, 4), (5, 9, 7), (2, 0, 3), exhaustive((1, 1, 1)), exhaustive((6, 6, 3))]
"""Unrolled, looped, and empty."""


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("dtype", ["float64", exhaustive("complex64"), exhaustive("bool")])
def test_moving_entries(shape, dtype, style):
    zero = np.ones((), dtype)
    functions = {
        "transpose": lambda x: x.transpose(2, 0, 1),
        "reshape": lambda x: (x.reshape(shape[::-1]), x.T.ravel(), x[:, None].reshape(shape)),
        "reshape in another order": lambda x: lax.reshape(x, (x.size,), (1, 2, 0)),
        "reverse": lambda x: lax.rev(x, (0, 2)),
        "slice": lambda x: (x[1:, ::2, :-1], x[::-1][0], x[-1, :, 0]),
        "broadcast": lambda x: jnp.broadcast_to(x[:, None, :, :1], (shape[0], 3, shape[1], 2)),
        "concatenate": lambda x: jnp.concatenate([x, x[..., :1], x[::-1]], axis=2),
        "stack": lambda x: (jnp.stack([x, x[::-1]], axis=1), jnp.unstack(x, axis=2)),
        "split": lambda x: jnp.split(x, [1], axis=2),
        "tile": lambda x: jnp.tile(x, (2, 1, 2)),
        "roll": lambda x: jnp.roll(x, 2, axis=2),
        "pad": lambda x: lax.pad(x, zero, [(1, 2, 0), (0, 1, 1), (2, 0, 2)]),
        "crop": lambda x: lax.pad(x, zero, [(-1, 2, 1), (2, -1, 0), (-1, 1, 2)]),
        "iota": lambda x: [lax.broadcasted_iota("int32", shape, i) for i in range(3)],
        "barrier": lambda x: lax.optimization_barrier((x, lax.stop_gradient(x).copy())),
    }
    compare(functions, sample(shape, dtype), style=style)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_reductions(shape, style):
    x, whole = sample(shape, special=0.04), sample(shape, "int32")
    all_axes = [(0,), (2,), (1, 2), (0, 1, 2)]
    exact = {
        "max": lambda x, n: [y.max(a, initial=-99) for a in all_axes for y in (x, n)],
        "min": lambda x, n: [y.min(a, initial=99) for a in all_axes for y in (x, n)],
        "logic": lambda x, n: [f(x > -3, a) for a in all_axes for f in (jnp.any, jnp.all)],
        "bits": lambda x, n: [lax.reduce_xor(n, (0,)), lax.reduce_and(n, (1,)), n.sum(), n.prod()],
        "argmax": lambda x, n: [
            f(y, a) for a in (0, 2) for y in (x, n) for f in (jnp.argmax, jnp.argmin)
        ],
        "sort": lambda x, n: [jnp.sort(x, 1), jnp.argsort(x), jnp.lexsort([x, n % 2])],
        "running": lambda x, n: [lax.cummax(n, 2), lax.cummin(n, 0, reverse=True), n.cumsum(1)],
    }
    compare(exact, x, whole, style=style)
    rounded = {
        "sum": lambda x: [x.sum(a) for a in all_axes],
        "sum of a view": lambda x: x.T[::-1].sum((0, 2)),
        "product": lambda x: [jnp.prod(jnp.tanh(x), a) for a in all_axes],
        "running": lambda x: [x.cumsum(2), lax.cumsum(x, 1, reverse=True), x.cumprod(0)],
    }
    compare(rounded, x, ulps=64, of_largest=True, signed_zeros=False, style=style)


def test_a_sum_of_minus_zeros_is_zero(style):
    compare({n: lambda x, n=n: x[:n].sum() for n in (2, 9, 200)}, -np.zeros(200), style=style)


@pytest.mark.parametrize("dtype", ["float64", "complex128", exhaustive("int32")])
@pytest.mark.parametrize("size", [3, 4, 0, 13])
def test_products(size, dtype, style):
    formulas = ["ij,jk->ik", "ij,kj->ki", "ij,ij->", "ij,ij->j", "ij,kl->ikl", "ij,ik->ijk"]
    functions = {x: functools.partial(jnp.einsum, x) for x in formulas}
    functions["vector"] = lambda a, b: (a @ b.sum(0), a.sum(0) @ b, a.sum(0) @ b.sum(1))
    functions["mixed dtypes"] = lambda a, b: (
        a.real.astype("int16" if dtype == "int32" else "float32") @ b
    )
    a, b = (sample((size, size), dtype, seed, special=0) for seed in (0, 1))
    if dtype == "float64" and size:
        a[0, 1], b[2, 0] = np.nan, np.inf
    compare(functions, a, b, ulps=64, of_largest=True, style=style)


@pytest.mark.parametrize("shape", [(5, 3), (40, 7)], ids=str)
@pytest.mark.parametrize("known", [False, exhaustive(True)])
def test_indices_in_and_out_of_range(shape, known, style):
    rows, far = shape[0], np.iinfo("int32")
    given = np.array([1, rows - 1, rows, -1, -rows - 1, far.max, far.min, 1, 0], "int32")
    functions = {
        "slices": lambda x, i: [lax.dynamic_slice(x, (j, j), (2, 2)) for j in i],
        "updates": lambda x, i: [lax.dynamic_update_slice(x, x[:2, :2] * 2, (j, j)) for j in i],
        "unsigned": lambda x, i: lax.dynamic_index_in_dim(x, i[3].astype("uint64")),
        "each its own": lambda x, i: jax.vmap(lambda row, j: row[j])(x[:5], i[:5]),
        "each sets its own": lambda x, i: jax.vmap(lambda row, j: row.at[j].set(7))(x[:5], i[:5]),
        "windows": lambda x, i: jax.vmap(lambda j: lax.dynamic_slice(x, (j, j), (3, 2)))(i),
        "many": lambda x, i: (x[jnp.tile(i, 20)], x.at[jnp.tile(i, 20)].max(1.0)),
        "none": lambda x, i: (x[i[:0]], x.at[i[:0]].add(1)),
    }
    for mode in "clip", "fill":
        functions[f"get {mode}"] = lambda x, i, m=mode: (
            x.at[i].get(mode=m),
            x.at[i, i].get(mode=m),
        )
        for name in "set", "add", "subtract", "multiply", "min", "max":
            # XLA leaves open which of two values for one place is set.
            functions[f"{name} {mode}"] = lambda x, i, m=mode, name=name: getattr(
                x.at[i, 1:], name
            )(2.0 if name == "set" else jnp.arange(9.0)[:, None], mode=m)
    if known:
        functions = {k: lambda x, _, f=f: f(x, jnp.asarray(given)) for k, f in functions.items()}
    compare(functions, sample(shape), given, ulps=4, style=style)


@pytest.mark.parametrize("knots", [5, 300])
def test_interpolation_and_its_derivatives(knots, style):
    def interpolate(x, xs, ys):
        return jnp.interp(x, xs, ys).sum()

    x = np.array([-9, 0, 0.3, 1, 7, np.inf, -np.inf, -0.0, 0.5, np.nan])
    functions = {"value": jnp.interp, "gradient": jax.grad(interpolate, (0, 2))}
    compare(
        functions, x, np.linspace(0, 1, knots), sample((knots,), special=0), ulps=1024, style=style
    )


@pytest.mark.parametrize("dtype", ["float64", exhaustive("complex128")])
@pytest.mark.parametrize(
    "shape", [(4, 4), (2, 13, 13), exhaustive((1, 1)), exhaustive((0, 0))], ids=str
)
def test_linear_algebra(shape, dtype, style):
    def definite(a):
        return a @ a.conj().mT + jnp.eye(shape[-1])

    functions = {
        "lu": lambda a, b: (
            lax.linalg.lu(a),
            lax.linalg.lu(a[..., 1:]),
            lax.linalg.lu(a[..., 1:, :]),
        ),
        "singular": lambda a, b: lax.linalg.lu(a * (jnp.arange(shape[-1]) != 1)),
        "solve": lambda a, b: (jnp.linalg.solve(a, b), jnp.linalg.solve(a, b[..., :1])),
        "permutation": lambda a, b: lax.linalg.lu_pivots_to_permutation(
            lax.linalg.lu(a)[1], shape[-1]
        ),
        "determinant": lambda a, b: jnp.linalg.det(a),
        "cholesky": lambda a, b: jnp.linalg.cholesky(definite(a)),
        "not definite": lambda a, b: jnp.isnan(jnp.linalg.cholesky(-definite(a))),
        "gradient": jax.grad(lambda a, b: jnp.linalg.solve(a, b).real.sum()),
    }
    names = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
    for flags in random.Random(0).sample(list(itertools.product([False, True], repeat=5)), 12):
        options = dict(zip(names, flags, strict=True))
        functions[str(options)] = functools.partial(lax.linalg.triangular_solve, **options)
    a, b = (sample(shape, dtype, seed, special=0) for seed in (0, 1))
    compare(functions, a, b, ulps=4096, of_largest=True, signed_zeros=False, style=style)


@pytest.mark.parametrize("dtype", ["float64", *map(exhaustive, ["float32", "complex128"])])
def test_large_linear_algebra_by_lapack(dtype):
    """Operands lie by rows, by columns, and as views that do neither."""
    functions = {
        "lu": lambda a, b: [lax.linalg.lu(x) for x in (a, a.mT, a[0, 3:], a[0, ::-1, 2:])],
        "singular": lambda a, b: lax.linalg.lu(a * (jnp.arange(44) != 1)),
        "solve": lambda a, b: [jnp.linalg.solve(a, b[..., :n]) for n in (1, 2, 5)],
        "products": lambda a, b: [
            x @ y for x in (a[0], a[1].T, a[0, ::-1]) for y in (b[0], b[1].T)
        ],
        "oblong": lambda a, b: a[0, 2:, 1:] @ b[1, 1:, 4:],
    }
    names = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
    for count, flags in enumerate(itertools.product([False, True], repeat=5)):

        def solve(a, b, count=count, flags=flags):
            options = dict(zip(names, flags, strict=True))
            some = b[0, :, : (1, 2, 4)[count % 3]]
            given = a[0].T if count % 5 < 2 else a[0], some if options["left_side"] else some.T
            return lax.linalg.triangular_solve(*given, **options)

        functions[str(flags)] = solve
    a, b = (sample((2, 44, 44), dtype, seed, special=0) for seed in (0, 1))
    a = (a / 40 + np.eye(44) + 2 * np.eye(44)[::-1] * (np.arange(44) < 3)).astype(dtype)
    compare(functions, a, b, ulps=4096, of_largest=True, signed_zeros=False, style=LOOPS)


@pytest.mark.parametrize("seed", [0, *map(exhaustive, [1, 2])])
def test_convolutions_and_their_derivatives(seed, style):
    """With random strides, dilations, paddings, groups and orders of axes."""
    draw = random.Random(seed)

    def random_case():
        space = "HW"[: draw.choice([1, 2])]
        orders = ["".join(draw.sample(x + space, 2 + len(space))) for x in ("NC", "OI", "NC")]
        features, batches = draw.choice([(1, 1), (2, 1), (1, 2)])
        sizes = {"N": 2, "C": 2, "O": 2, "I": 2 // features}
        shapes = [
            [sizes.get(axis) or draw.randint(*lengths) for axis in order]
            for order, lengths in zip(orders, [(5, 7), (1, 3)], strict=False)
        ]
        strides, of_input, of_kernel = ([draw.randint(1, 2) for _ in space] for _ in range(3))
        padding = [(draw.randint(0, 2), draw.randint(-1, 2)) for _ in space]
        options = strides, padding, of_input, of_kernel, tuple(orders), features, batches

        def convolve(*flat):
            x, kernel = (v[: np.prod(n)].reshape(n) for v, n in zip(flat, shapes, strict=True))
            return lax.conv_general_dilated(x, kernel, *options)

        return lambda *x: (y := convolve(*x), jax.vjp(convolve, *x)[1](y))

    functions = {str(i): random_case() for i in range(3)} | {
        "line": lambda x, k: jnp.convolve(x, k[:3], "same"),
        "grid": lambda x, k: jsp.signal.convolve2d(x.reshape(10, 20), k[:9].reshape(3, 3), "same"),
    }
    x, kernel = (sample((200,), seed=i, special=0) for i in (0, 1))
    compare(functions, x, kernel, ulps=64, of_largest=True, signed_zeros=False, style=style)


@pytest.mark.parametrize("length", [1, 2, 7, 300])
def test_sorts_are_stable(length, style):
    functions = {
        "floats": lambda x, n: (jnp.sort(x), jnp.argsort(x), jnp.sort(x, 0)),
        "ties": lambda x, n: (jnp.argsort(n), lax.sort((n % 2, n, x), num_keys=2)),
    }
    compare(functions, sample((2, length)), sample((2, length), "int32"), style=style)


@pytest.fixture(params=["in place", "as functions"])
def loops(request, monkeypatch):
    """A long loop is a function of its own."""
    if request.param == "as functions":
        monkeypatch.setattr(contents, "LONG_LOOP", 0)


@pytest.mark.usefixtures("loops")
@pytest.mark.parametrize("size", [3, 20, 200])
def test_old_values_outlive_updates_in_place(size, style):
    def put(x, i):
        return x.at[i].add(1.0)

    def loop(body, start):
        return lax.while_loop(lambda x: x[0] < 3, lambda x: (x[0] + 1, body(*x)), (0, start))[1]

    long = jax.jit(lambda x: sum(jnp.cos(x * k) for k in range(12)).reshape(-1)[:3])
    branches = (
        lambda a, b, i: (b, a),
        lambda a, b, i: (put(a, i), a),
        lambda a, b, i: (b, put(b, i)),
    )
    functions = {
        "both": lambda x, i: (y := 2 * x, put(y, i), y),
        "a view": lambda x, i: (view := (y := 2 * x)[::-1], put(y, i) + view),
        "from itself": lambda x, i: lax.dynamic_update_slice(y := 2 * x, y[1:], (i,)),
        "swap": lambda x, i: loop(lambda k, s: (put(s[1], k), s[0]), (2 * x, 3 * x)),
        "twice": lambda x, i: loop(lambda k, s: (put(s[0], k), put(s[1], i)), (y := 2 * x, y)),
        "shared": lambda x, i: loop(lambda k, s: (y := put(s[0] + s[1], k), y), (x, x)),
        "reversed": lambda x, i: loop(lambda k, s: put(s, k)[::-1], 2 * x),
        "fixed too": lambda x, i: (y := 2 * x, loop(lambda k, s: put(s, k) + put(y, i), y))[1],
        "views": lambda x, i: (lambda a, b: loop(lambda k, s: put(s, k) * a + b, 2 * x))(
            x[::-1], jnp.full_like(x, x[0])
        ),
        "read first": lambda x, i: loop(lambda k, s: put(s, k) + s[k], 2 * x),
        "branches": lambda x, i: [
            lax.switch(j, branches, (j + 2) * x, (j + 3) * x, i)
            for j in (i - 1, i, i + 1, i + 9, i - 9)
        ],
        "live": lambda x, i: (y := 2 * x, lax.cond(i < 0, lambda: y, lambda: put(y, i)), y),
        "scan": lambda x, i: lax.scan(lambda s, k: (put(s, k), s), 2 * x, jnp.arange(3), 3, True),
        "scan of itself": lambda x, i: lax.scan(lambda s, a: (put(s, i) + a, a), y := 2 * x, y),
        "empty scan": lambda x, i: lax.scan(lambda s, a: (s + a, s), x, x[:0]),
        "test updates": lambda x, i: lax.while_loop(
            lambda s: put(s[0], i)[0] + s[1] < x[0] * 2 + 3,
            lambda s: (s[0], s[1] + 1),
            (2 * x, 0.5),
        ),
        "members end apart": lambda x, i: jax.vmap(
            lambda n: lax.while_loop(
                lambda s: s[1] < n, lambda s: (put(s[0], s[1]) + x, s[1] + i), (2 * x, 0 * i)
            )
        )(jnp.array([2, 0, 3], i.dtype)),
        "calls": lambda x, i: (long(x), long(put(x, i)), long(x[::-1])),
    }
    compare(
        functions, sample((size,), special=0), np.int32(1), ulps=256, of_largest=True, style=style
    )


@pytest.mark.parametrize("size", [5, 300])
def test_a_loop_is_shared_only_between_equal_operands(size, style):
    total = jax.jit(lambda x, y: lax.scan(lambda s, a: (s * y + a, None), 0.0, x)[0])

    def repeated(k, state):
        x = state[0].at[k].add(total(state[0], 0.5))
        return x, state[1] + total(x, 0.5)

    functions = {
        "apart": lambda x, y: [total(x, y), total(x, y), total(x, -y), total(x[::-1], y)],
        "updated": lambda x, y: (total(z := 2 * x, y), total(z.at[0].set(9), y)),
        "in a loop": lambda x, y: lax.fori_loop(0, 3, repeated, (x, total(x, 0.5))),
        "after a branch": lambda x, y: (
            lax.cond(y < 0, total, lambda *_: 1.0, x, 0.9) + total(x, 0.9)
        ),
    }
    compare(functions, sample((size,), special=0), 0.99, ulps=4096, style=style)


def tangled(seed):
    """Long chains whose values are shared, shifted and transposed, and mostly dropped."""

    def run(x, y):
        generator, values = random.Random(seed), [x, y]
        operations = [
            *3 * [operator.sub, jnp.maximum],
            lambda a, b: a.T - b,
            lambda a, b: -a.T,
            lambda a, b: jnp.roll(a, 1, generator.randrange(2)) - b,
            lambda a, b: jnp.concatenate([-a[:2], (a - b)[2:]]),
            lambda a, b: jnp.stack([a, -b]).max(0),
            lambda a, b: jnp.pad(a[:, 1:], [(0, 0), (1, 0)]),
            lambda a, b: a - b.min(generator.randrange(2), keepdims=True),
            lambda a, b: (a.ravel() - 1).reshape(b.shape),
            lambda a, b: a.at[1].set(b[2]),
        ]
        for _ in range(40):
            values.append(generator.choice(operations)(*generator.choices(values[-6:], k=2)))
        return values[-1], values[-2].max()

    def repeated(x, y):
        return lax.fori_loop(0, 2, lambda _, pair: (run(*pair)[0], -pair[0].T), (x, y))

    return {"once": run, "carried": repeated}


@pytest.mark.parametrize("seed", [*range(3), *map(exhaustive, range(3, 16))])
def test_tangled_recipes(seed):
    """The numbers are short, so that no order of subtractions rounds."""
    x, y = (np.round(1024 * sample((7, 7), seed=k, special=0)) / 1024 for k in (0, 1))
    compare(tangled(seed), x, y, style=[LOOPS, LANES][seed % 2], signed_zeros=False)


def test_equal_entries_round_alike_in_any_lane():
    def formula(x):
        return jnp.sin(x * x + 0.3 * x) * x - jnp.tanh(x) * jnp.exp(x - x * 0.7)

    x = sample((200, 1), special=0) * np.ones(11)
    found = jax.jit(functools.partial(natively, CPU, functools.partial(lax.map, formula)))(x)
    np.testing.assert_array_equal(found, np.broadcast_to(found[:, :1], found.shape))


def random_program(seed, shape):
    """Exact operations only, so that NaN and the infinities must agree bit for bit."""

    def program(depth, generator):
        steps = [
            (generator.randrange(99), generator.random(), generator.random()) for _ in range(7)
        ]
        inner = [program(depth - 1, generator) for _ in range(2 * bool(depth))]

        def run(i, *values):
            values = list(values)
            for kind, *shares in steps:
                a, b = (values[int(share * len(values))] for share in shares)
                options = [
                    lambda a, b: a - b,
                    lambda a, b: jnp.maximum(a, -b),
                    lambda a, b: jnp.where(a > b, a, jnp.floor(b)),
                    lambda a, b: a[::-1],
                    lambda a, b: jnp.roll(a.T, 1).T,
                    lambda a, b: a.at[i].set(b[i + 1]),
                    lambda a, b: a.at[jnp.stack([i, i - 9, 2 * i])].min(b[:3]),
                    lambda a, b: lax.dynamic_update_slice_in_dim(a, b[1:], i, 0),
                    lambda a, b: jnp.concatenate([a[1:], b[:1]]),
                    lambda a, b: jnp.minimum(a, b.max(0)),
                    lambda a, b: jnp.broadcast_to(b[i], shape),
                    lambda a, b: jnp.roll(a, 1, 0) - jnp.roll(-b, -1, -1),
                    lambda a, b: jnp.pad(-a[1:], [(1, 0)] + [(0, 0)] * (a.ndim - 1)) - b,
                    lambda a, b: jnp.maximum((jnp.roll(a, 2, 0) - b).min(-1, keepdims=True), a),
                    lambda a, b: (a.T - 1).T.ravel().reshape(shape) - jnp.stack([-a, b])[i % 2],
                ]
                nested = [
                    lambda a, b: lax.cond(a.ravel()[0] > 0, *inner, i, a, b)[0],
                    lambda a, b: lax.cond(i > 1, inner[0], lambda _, *x: x[::-1], i, a, b)[1],
                    lambda a, b: lax.fori_loop(0, i, lambda k, x: inner[0](k, *x), (a, b))[0],
                    lambda a, b: lax.scan(
                        lambda x, k: inner[1](k, x, b), a, jnp.arange(2, dtype=i.dtype)
                    )[1][1],
                    lambda a, b: jax.jit(inner[0])(i, *jax.jit(inner[0])(i + 1, a, b))[1],
                ]
                options += nested * bool(depth)
                values.append(options[kind % len(options)](a, b))
            return values[-1], values[-2 - steps[0][0] % 5]

        return run

    return program(2, random.Random(seed))


def style_for(seed):
    names = list(STYLES)[slice(5) if seed < 48 else slice(5, 6) if seed < 60 else slice(6, 8)]
    return names[seed % len(names)]


@pytest.mark.parametrize(
    "seed", [*range(6), *map(exhaustive, range(6, 90))], ids=lambda x: f"{x}-{style_for(x)}"
)
def test_random_programs(seed):
    shape, style = [(3,), (9, 2), (50, 3)][seed % 3], STYLES[style_for(seed)]
    x, y = (sample(shape, seed=2 * seed + k, special=0.05) for k in (0, 1))
    compare({seed: random_program(seed, shape)}, np.int32(2), x, y, signed_zeros=False, style=style)


@pytest.mark.exhaustive
@on_the_cpu
def test_library_functions_that_are_programs_themselves(style):
    functions = {
        "expm": lambda x: jsp.linalg.expm(jnp.outer(x, x) / 9).sum(),
        "beta": lambda x: jsp.special.beta(x**2, 2.0).sum(),
        "logsumexp": jsp.special.logsumexp,
    }
    slopes = {name: jax.value_and_grad(function) for name, function in functions.items()}
    compare(slopes, sample((3,), special=0), ulps=4096, of_largest=True, style=style)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((2, 24), "float64"), *(exhaustive(x, "float32") for x in [(1,), (2,), (3, 105), (4, 2, 7)])],
)
def test_fourier_transforms(shape, dtype, style):
    fft, half = jnp.fft, shape[-1] // 2 + 1
    functions = {
        "real": lambda x, _: (fft.rfft(x), fft.rfftn(x)),
        "complex": lambda _, z: (fft.fftn(z), fft.ifft(z[..., ::-1])),
        "back to real": lambda _, z: fft.irfftn(z[..., :half], shape),
    }
    x, z = sample(shape, dtype, special=0), sample(shape, np.result_type(dtype, 1j), special=0)
    compare(functions, x, z, ulps=16, of_largest=True, signed_zeros=False, style=style)


@pytest.mark.exhaustive
def test_products_with_sparse_matrices(style):
    matrix = np.where(sample((7, 9), "bool"), sample((7, 9), special=0), 0)
    coo, csr = BCOO.fromdense(matrix, nse=50), BCSR.fromdense(matrix, nse=50)
    functions = {
        "COO": lambda x: (coo @ x, coo @ x[:, 0], x[:7, 1] @ coo),
        "CSR": lambda x: csr @ x,
        "pull": jax.grad(lambda x: jnp.sum((coo @ x) ** 2)),
    }
    given = {"ulps": 16, "of_largest": True, "signed_zeros": False, "style": style}
    compare(functions, sample((9, 2), special=0), **given)


def test_custom_rules_and_platforms(style):
    @jax.custom_vjp
    def clipped(x):
        return 2 * x

    clipped.defvjp(lambda x: (2 * x, None), lambda _, bar: (jnp.clip(bar, -1, 1),))
    functions = {
        "custom_jvp": jax.value_and_grad(lambda x: jax.nn.relu(x).sum()),
        "custom_vjp": jax.value_and_grad(lambda x: (clipped(x) ** 2).sum()),
        "checkpoint": jax.grad(lambda x: jax.checkpoint(jnp.sin)(x).sum()),
        "custom_root": lambda x: lax.custom_root(lambda y: y - x, x, lambda *_: x, lambda _, b: b),
        "platform": lambda x: lax.platform_dependent(
            x, cpu=jnp.sin, cuda=jnp.sin, default=lambda x: jnp.fft.fft(x).real
        ),
    }
    compare(functions, sample((5,), special=0), ulps=8, style=style)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.fft.rfft(x, 11), r"`fft` of the lengths \(11,\)"),
        (lambda x: lax.top_k(x, 2), "the operation `top_k`"),
        (lambda x: x.astype("bfloat16") * 2, "bfloat16"),
        (lambda x: jnp.tan(x + 1j), "`tan` on complex128"),
        (lambda x: x.at[0].apply(jnp.sin), "apply"),
        (lambda x: jnp.dot(x, x, preferred_element_type="float32"), "lower precision"),
        (lambda x: jax.debug.print("{}", x), "call back"),
    ],
)
def test_what_has_no_rule_is_named(function, reason):
    with pytest.raises(Unsupported, match=reason):
        jax.jit(functools.partial(natively, CPU, function)).trace(np.ones(4))


def test_a_parameter_that_is_new_to_a_rule_is_refused():
    assert "sin" in FUNCTIONS["f"] and RULES["sin"].arguments("sin", {"later": None}) == {}
    with pytest.raises(Unsupported, match="`sin` with `later`"):
        RULES["sin"].arguments("sin", {"later": 1})
