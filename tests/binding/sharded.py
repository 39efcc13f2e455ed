"""Run by test_devices.py, because devices must be set up before JAX starts.

The argument `members` or `cells` shards those over four devices, for XLA. `native` and `kernels`
shard members for native code. With `both PORT RANK`, it is one of two processes.
"""

import functools
import itertools
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Y0, assert_close, energy, is_native, swing
from host_kernels import ON_HOST
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import relaxad
from relaxad import problems
from relaxad._backends import choice
from relaxad._backends.native.destination import TARGETS

CELLS, MEMBERS = 1024, 64


def ensemble(y0s, gravity, t1=1.05, **options):
    def one(y0):
        sol = swing(y0, gravity, t1=t1, method="RK2", saveat=[0.5], relaxation=None, **options)
        return jnp.sum(sol.y1 * sol.ys[0])

    return jax.vmap(one)(y0s).sum()


def pde(u, speed):
    sol = relaxad.solve(
        **problems.burgers(CELLS) | {"y0": u, "args": speed, "t1": 0.02}, throw=False
    )
    return jnp.sum(sol.y1**3)


def reaction(u, rate, **options):
    """No stencil, which explicit sharding would not roll."""
    given = {"args": rate, "entropy": lambda y, _: jnp.sum(jnp.cosh(y)), "saveat": [0.2]}
    sol = relaxad.solve(
        lambda t, y, r: r * (jnp.mean(y) - y), u, t1=0.55, dt=0.1, **given | options
    )
    return jnp.sum(sol.y1**3) + jnp.sum(sol.ys**2)


def projected_ensemble(y0s, gravity):
    return ensemble(y0s, gravity, entropy=[relaxad.Conserved(energy), energy])


def stiff_ensemble(y0s, gravity, **options):
    """The member at rest needs finer steps for its derivative."""

    def one(y0):
        given = {"method": "ESDIRK4", "rtol": 1e-6, "dt": None, "max_steps": 1000, "entropy": None}
        return swing(y0 - Y0, gravity, **given, **options).y1.sum()

    return jax.vmap(one)(y0s).sum()


def projected_cells(u, rate):
    laws = [lambda y, _: jnp.sum(jnp.cosh(y)), relaxad.Conserved(lambda y, _: y.sum())]
    return reaction(u, rate, entropy=laws)


def bouncing_ensemble(y0s, gravity):
    def one(y0):
        wall = relaxad.Event(lambda t, y, _: y[0], action=lambda t, y, _: y / 2)
        given = {"event": wall, "max_events": 2, "saveat": [0.5], "save_fn": lambda t, y, g: g * y}
        sol = swing(y0, gravity, t1=1.55, method="RK2", dense=True, **given)
        return sol.event_ts.sum() + sol.ys.sum() + sol.evaluate(np.array([0.3, 1.5])).sum()

    return jax.vmap(one)(y0s).sum()


def stopped_cells(u, rate):
    given = {"args": rate, "entropy": lambda y, _: jnp.sum(jnp.cosh(y)), "dense": True}
    given |= {"event": relaxad.Event(lambda t, y, _: jnp.var(y) - 0.04), "t1": 1.0, "dt": 0.1}
    sol = relaxad.solve(lambda t, y, r: r * (jnp.mean(y) - y), u, **given)
    return sol.t1 + jnp.sum(sol.evaluate(0.13) ** 3)


def switched_cells(u, rate):
    def f(t, y, rate):
        return jnp.where(y < 0.999, -y, -2 * y) * jnp.where(t % rate < 0.3, rate, 1)

    return jnp.sum(relaxad.solve(f, u, t1=0.55, dt=0.1, args=rate).y1 ** 3)


def switched_ensemble(y0s, rate):
    return jax.vmap(switched_cells, (0, None))(y0s, rate).sum()


@functools.cache
def on_one_device(loss):
    return jax.jit(jax.value_and_grad(loss, (0, 1)))


def check(loss, state, axis_type, sharded_loss=None, natively=False, gathers=False):
    wanted = on_one_device(loss)(state, 1.1)
    mesh = jax.make_mesh((jax.device_count(),), ("x",), (axis_type,))
    split = NamedSharding(mesh, PartitionSpec("x"))
    placed = jax.make_array_from_callback(state.shape, split, lambda index: state[index])
    with jax.set_mesh(mesh):
        lowered = jax.jit(jax.value_and_grad(sharded_loss or loss, (0, 1))).lower(placed, 1.1)
        assert ("relaxad_native" in lowered.as_text()) == natively
        compiled = lowered.compile()
        value, (in_state, in_parameter) = compiled(placed, 1.1)
    assert_close([x.addressable_data(0) for x in (value, in_parameter)], (wanted[0], wanted[1][1]))
    assert in_state.sharding.is_equivalent_to(split, state.ndim)
    for shard in in_state.addressable_shards:
        assert_close(shard.data, np.asarray(wanted[1][0])[shard.index], 1e-11)
    # Neither a collective nor the tape holds a whole state.
    whole = ",".join(map(str, state.shape))
    found = re.findall(rf"f64\[\d+,{whole}\]|f64\[{whole}\]\S* all-\w+", compiled.as_text())
    assert gathers or not found, found[:3]


def by_shard(y0s, gravity, loss=ensemble):
    def local(y0s, gravity):
        return jax.lax.psum(loss(y0s, gravity, throw=False), "x")

    specs = PartitionSpec("x"), PartitionSpec()
    return jax.shard_map(local, in_specs=specs, out_specs=PartitionSpec(), check_vma=False)(
        y0s, gravity
    )


def check_layouts(y0s):
    """Nested members; then with no current mesh, members that it does not divide, and just one."""

    def final(y0, gravity):
        return swing(y0, gravity, method="RK2", relaxation="none").y1[0]

    def table(y0s, gravities):
        return jax.vmap(jax.vmap(final, (0, None)), (None, 0))(y0s, gravities).sum()

    gradient, x = jax.grad(table, (0, 1)), (y0s[:6], np.array([0.9, 1.1]))
    wanted = jax.jit(gradient)(*x)
    for types in itertools.product([AxisType.Auto, AxisType.Explicit], repeat=2):
        with jax.set_mesh(jax.make_mesh((2, 2), ("x", "y"), types)):
            placed = jax.device_put(x, (PartitionSpec("x"), PartitionSpec("y")))
            lowered = jax.jit(gradient).lower(*placed)
            assert is_native(lowered) and "x3x2xf64" in lowered.as_text()  # A device's tape.
            assert_close(lowered.compile()(*placed), wanted)
    mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto,))
    split, whole = (NamedSharding(mesh, x) for x in (PartitionSpec("x"), PartitionSpec()))
    each = jax.vmap(jax.grad(final), (0, None))
    for function, y, places in [
        (each, y0s, (split, whole)),
        (each, jax.device_put(y0s, split), (None, None)),
        (each, y0s[:3], (whole, whole)),
        (final, Y0, (whole, whole)),
    ]:
        lowered = jax.jit(function, in_shardings=places).lower(y, 1.1)
        assert is_native(lowered) and "all-gather" not in lowered.compile().as_text()
        assert_close(lowered.compile()(y, 1.1), jax.jit(function)(y, 1.1))


def check_failure():
    def final(rate):
        return relaxad.solve(lambda t, y, k: k * y**2, 1.0, t1=1.0, dt=0.01, args=rate).y1

    with jax.set_mesh(jax.make_mesh((4,), ("x",))):
        rates = jax.device_put(np.where(np.arange(8) == 5, 100, 0.1), PartitionSpec("x"))
        for function in final, jax.grad(final):
            with pytest.raises(Exception, match=r"solve stopped .* for vmap member 5"):
                jax.jit(jax.vmap(function))(rates).block_until_ready()


def main(sharded, port=None, rank=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # Only to compile sooner.
    jax.config.update("jax_num_cpu_devices", 2 if port else 4)
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    y0s = Y0 * np.linspace(0.2, 1, MEMBERS)[:, None]
    u = np.exp(-30 * np.linspace(-1, 1, CELLS) ** 2)
    if sharded == "kernels":
        TARGETS["cpu"] = ON_HOST
    if sharded in ("native", "kernels"):
        stiff_by_shard = functools.partial(by_shard, loss=stiff_ensemble)
        check(stiff_ensemble, y0s, AxisType.Auto, stiff_by_shard, natively=True)
        for loss in (ensemble, stiff_ensemble, *[bouncing_ensemble] * (sharded == "native")):
            check(loss, y0s, AxisType.Auto, natively=True)
            check(loss, y0s, AxisType.Explicit, natively=True)
        check(switched_ensemble, y0s, AxisType.Explicit, natively=True)
        check_layouts(y0s)
        check_failure()
    elif sharded == "members":
        choice._why_unsuited = lambda *_: "the test asks for it"
        check(ensemble, y0s, AxisType.Auto, by_shard)
        for loss in (ensemble, projected_ensemble, bouncing_ensemble):
            check(loss, y0s, AxisType.Auto)
            check(loss, y0s, AxisType.Explicit)
    elif sharded == "cells":
        check(pde, u, AxisType.Auto)
        check(reaction, u, AxisType.Explicit)
        check(switched_cells, u, AxisType.Explicit, gathers=True)  # The cells' heights and modes.
        for loss in (projected_cells, stopped_cells):
            check(loss, u, AxisType.Auto)
            check(loss, u, AxisType.Explicit)
    else:
        check(ensemble, y0s, AxisType.Auto, natively=True)
        check(pde, u, AxisType.Auto)
    print("all agree")


if __name__ == "__main__":
    main(*sys.argv[1:])
