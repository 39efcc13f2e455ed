"""What each piece of tuning for XLA gains on a CPU, on gradients that the default leaves to XLA.

A small system gets there by a callback or an export. `backend="xla"` stands for those.
"""

from unittest import mock

import jax
import jax.numpy as jnp

import relaxad
from relaxad._backends.constructs import values
from relaxad._backends.xla import packing, powers, products, trigonometry

from . import workloads
from .measure import compiled, interleave, table

ON_XLA = {"backend": "xla", "throw": False}


def _of(work, relaxation="rrk"):
    return work.loss(work.solver(relaxation=relaxation, **ON_XLA)), work.inputs


def _from_rest(acceleration, x, args, t1):
    def loss(x):
        def f(t, y, args):
            return y[1], acceleration(y[0], args)

        return relaxad.solve(f, (x, 0 * x), args=args, t1=t1, dt=t1 / 10, **ON_XLA).y1[0].var()

    return loss, x


def _sine_gordon(cells):
    def acceleration(u, _):
        return jnp.roll(u, 1) + jnp.roll(u, -1) - 2 * u - jnp.sin(u)

    return _from_rest(acceleration, jnp.sin(jnp.arange(cells) / 50), None, 1.0)


def _bodies(count):
    def acceleration(x, masses):
        apart = x[:, None] - x
        return -((masses * ((apart**2).sum(-1) + 0.1) ** -1.5)[..., None] * apart).sum(1)

    x = jax.random.normal(jax.random.key(0), (count, 3))
    return _from_rest(acceleration, x, jnp.ones(count), 0.1)


def _cases():
    """Each piece, the function that turns it on, and a workload with its name."""
    water, pendulums = workloads.shallow_water(256, 6), workloads.pendulums(1024, 50)
    return [
        ("expanded products", (products, "are_all_small"), "matrix", _of(workloads.matrix(200))),
        ("half powers", (powers, "replacement"), "160 bodies", _bodies(160)),
        ("sines", (trigonometry, "replacement"), "sine-Gordon", _sine_gordon(2**16)),
        ("barriers", (values, "is_tuned"), "shallow water", _of(water)),
        ("barriers", (values, "is_tuned"), "projected pendulums", _of(pendulums, "projection")),
        ("packed scalars", (packing, "is_tuned"), "pendulum", _of(workloads.pendulum(500))),
        (
            "short sums",
            (values, "unrolls_reduction"),
            "network",
            _of(workloads.network(32, 256, 6)),
        ),
    ]


def report(quick, rounds):
    rows = []
    for piece, switch, name, (loss, x) in _cases()[: 1 if quick else None]:
        tuned = compiled(jax.grad(loss), x)
        with mock.patch.object(*switch, lambda *_: None):
            plain = compiled(jax.grad(loss), x)
        interleave([tuned, plain], rounds, twice=True)
        ratios = plain.seconds / tuned.seconds, plain.compile_seconds / tuned.compile_seconds
        rows.append([piece, name, *(f"{x:.2f}" for x in ratios)])
    return table(["without", "gradient", "time", "compile"], rows)
