"""The native back end over XLA, on either side of each size at which `backend="auto"` changes."""

import itertools

import jax
import jax.numpy as jnp
from jax.scipy.signal import convolve2d

import relaxad

from .measure import compiled, difference, interleave, table


def _lorenz96(t, y, force):
    return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + force


def _fisher(t, y, growth):
    return len(y) ** 2 / 10 * jnp.diff(jnp.pad(y, 1), 2) + growth * y * (1 - y)


def _crowding(t, y, growth):
    return growth * y * (1 - y.mean()) - y**2


def _heat(t, u, rate):
    neighbours = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
    return rate * (neighbours - 4 * u) + u * (1 - u)


def _smoothed(t, u, rate):
    return rate * (convolve2d(u, jnp.ones((3, 3)), "same") - 9 * u) + u * (1 - u)


def _rotation(t, y, matrix):
    return matrix @ y


def _network(t, y, weights):
    return weights[2] @ jnp.tanh(weights[1] @ jnp.tanh(weights[0] @ y))


def _controlled(t, y, table):
    return table[jnp.int32(t * (len(table) - 1))] * y[::-1] - y**3


def _weights(width):
    shapes = (width, 4), (width, width), (4, width)
    return [jax.random.normal(jax.random.key(1), x) / x[1] ** 0.5 for x in shapes]


def _cases():
    """A name, `f`, the members, the shape of each, `args` and the method."""
    for n in 256, 65536:
        yield f"Lorenz-96, {n:,} unknowns", _lorenz96, (), (n,), 3.0, "RK4"
    for m, n in (1024, 4), (64, 1000):
        yield f"the same, {m:,} members of {n:,}", _lorenz96, (m,), (n,), 3.0, "RK4"
    for n in 64, 400:
        yield f"a stencil on {n}×{n} cells", _heat, (), (n, n), 0.5, "RK4"
    for n in 32, 128:
        matrix = (jnp.tri(n) - jnp.tri(n).T) / n
        yield f"a product of {n}×{n} matrices", _rotation, (), (n, n), matrix, "RK4"
    for m, n in itertools.product([(), (64,)], [128, 512]):
        name = f"a network of width {n}{', 64 members' * len(m)}"
        yield name, _network, m, (4,), _weights(n), "RK4"
    yield "a convolution on 128×128 cells", _smoothed, (), (128, 128), 0.5, "RK4"
    yield "implicit diffusion, 32 cells", _fisher, (), (32,), 3.0, "ESDIRK4"
    yield "a dense implicit system of 200", _crowding, (), (200,), 3.0, "DIRK3"
    for n in 128, 4096:
        name = f"256 members share a table of {n:,}"
        yield name, _controlled, (256,), (2,), jnp.linspace(0, 1, n), "RK4"


def _row(name, f, members, shape, args, method, rounds):
    def loss(backend):
        def final(y0, args):
            given = {"t1": 1.0, "dt": 0.01, "method": method, "backend": backend}
            return relaxad.solve(f, y0, args=args, **given).y1

        solve = jax.vmap(final, (0, None)) if members else final
        return lambda inputs: jnp.sum(solve(*inputs) ** 2)

    inputs = jax.random.uniform(jax.random.key(0), members + shape), jax.tree.map(jnp.asarray, args)
    pairs = [
        [compiled(transform(loss(backend)), inputs) for backend in ("native", "xla")]
        for transform in (lambda loss: loss, jax.grad)
    ]
    for native, xla in pairs:
        if not (error := difference(native.run(), xla.run())) < 1e-8:
            raise SystemExit(f"{name}: the back ends differ by {error:.1e}")
        interleave([native, xla], min(rounds, 7), twice=True)
    ratios = [native.seconds / xla.seconds for native, xla in pairs]
    ratios.append(pairs[1][0].compile_seconds / pairs[1][1].compile_seconds)
    is_native = "stablehlo.while" not in jax.jit(jax.grad(loss("auto"))).lower(inputs).as_text()
    return [name, "native" if is_native else "XLA", *(f"{x:.2f}" for x in ratios)]


def report(quick, rounds):
    rows = [_row(*case, rounds) for case in list(_cases())[: 1 if quick else None]]
    return table(["native over XLA", '`"auto"` takes', "solve", "gradient", "compile"], rows)
