"""The solves in this folder. `python solves.py` writes two of its files, with the relaxad at hand.

Those are from 39f99b2, `format2_fixed.eqx` is from 7368c40, and `format1.pickle` from ac90b8f.
Never write them again.
"""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp

import relaxad

FOLDER = Path(__file__).parent


def adaptive(gravity, **options):
    """It has every optional array of a dense solution."""
    events = [
        relaxad.Event(lambda t, y, g: y[0] - 1.3, action=lambda t, y, g: y / 2),
        relaxad.Event.at([0.5], action=lambda t, y, g, i: 1.5 * y),
    ]
    return relaxad.solve(
        lambda t, y, g: jnp.stack([-g * jnp.sin(y[1]), y[0]]),
        jnp.array([1.5, 1.0]),
        args=jnp.asarray(gravity),
        entropy=lambda y, g: y[0] ** 2 / 2 - g * jnp.cos(y[1]),
        event=events,
        saveat=[0.1, 0.7],
        **{"t1": 0.8, "method": "BS3", "rtol": 1e-4, "atol": jnp.array([1e-4, 2e-4]), "dtmax": 0.1},
        **{"max_steps": 24, "max_events": 3, "jump_ts": [0.4]} | options,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    stored = jax.device_get(adaptive(1.2)), relaxad.KenCarp3
    (FOLDER / "format2.pickle").write_bytes(pickle.dumps(stored))
    eqx.tree_serialise_leaves(FOLDER / "format2_adaptive.eqx", adaptive(1.2, dense=True))
