"""The native back end over XLA, on either side of each size at which `backend="auto"` changes."""

import jax
import jax.numpy as jnp

import relaxad

from .measure import compiled, difference, interleave, table


def _lorenz96(t, y, force):
    return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + force


def _fisher(t, y, growth):
    return len(y) ** 2 / 10 * jnp.diff(jnp.pad(y, 1), 2) + growth * y * (1 - y)


def _neurons(t, y, gain):
    return jnp.tanh(gain * jnp.roll(y, 1)) - y * jnp.exp(-(y**2))


def _rotation(t, y, matrix):
    return matrix @ y


def _cases():
    """A name, `f`, the shape of `y0` with any members first, `args` and the method."""
    for n in 40, 256:
        yield f"Lorenz-96, {n} unknowns", _lorenz96, (n,), 3.0, "RK4"
    for n in 8, 128:
        yield f"the same, {n} members of 4", _lorenz96, (n, 4), 3.0, "RK4"
    for n in 16, 64:
        yield f"implicit diffusion, {n} cells", _fisher, (n,), 3.0, "ESDIRK4"
    for n in 16, 64:
        yield f"`tanh` and `exp` of {n} entries", _neurons, (n,), 1.5, "RK4"
    for n in 8, 22:
        yield f"a matrix of {n}×{n}", _rotation, (n,), (jnp.tri(n) - jnp.tri(n).T) / n, "RK4"


def _row(name, f, shape, args, method, rounds):
    def loss(backend):
        def final(y0, args):
            given = {"t1": 4.0, "dt": 0.01, "method": method, "backend": backend}
            return relaxad.solve(f, y0, args=args, **given).y1

        solve = jax.vmap(final, (0, None)) if len(shape) > 1 else final
        return lambda inputs: jnp.sum(solve(*inputs) ** 2)

    inputs = jax.random.uniform(jax.random.key(0), shape), jnp.asarray(args)
    pairs = [
        [compiled(transform(loss(backend)), inputs) for backend in ("native", "xla")]
        for transform in (lambda loss: loss, jax.grad)
    ]
    for native, xla in pairs:
        if not (error := difference(native.run(), xla.run())) < 1e-8:
            raise SystemExit(f"{name}: the back ends differ by {error:.1e}")
        interleave([native, xla], rounds, twice=True)
    ratios = [native.seconds / xla.seconds for native, xla in pairs]
    ratios.append(pairs[1][0].compile_seconds / pairs[1][1].compile_seconds)
    is_native = "stablehlo.while" not in jax.jit(loss("auto")).lower(inputs).as_text()
    return [name, "native" if is_native else "XLA", *(f"{x:.2f}" for x in ratios)]


def report(quick, rounds):
    rows = [_row(*case, rounds) for case in list(_cases())[: 1 if quick else None]]
    return table(["native over XLA", '`"auto"` takes', "solve", "gradient", "compile"], rows)
