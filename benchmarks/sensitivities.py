"""A seeded sweep of adaptive derivatives against the closed forms of hundreds of problems.

One system holds them all, so that each method compiles twice: with kinks, and without. Its entries
are a forced decay, a forced spring, a fast follower of both, a decay that turns linear, and growth
at a varying rate.
"""

import functools
import itertools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

import relaxad

from .measure import table

METHODS = ["BS3", "BS5", "Tsit5", "Dopri5", "Verner8", "ESDIRK4", "Radau5", "KenCarp3", "KenCarp4"]
MODES = "reverse", "reverse, parameters alone", "forward"
KINDS = {  # The entries that the loss reads.
    "forced": [0],
    "oscillating": [0, 1],
    "stiff": [3],
    "kink in time": [0, 1],
    "kink in the state": [4],
    "varying rate": [5],
}
END, SAMPLES = 10.0, 24
STATE_SHARE = 10
"""A derivative may have this many times the state's own relative error."""


class Problem(NamedTuple):
    inputs: np.ndarray
    """The force's amplitude, the spring's rest, a factor on the rates, and then `y0`."""
    rtol: float
    weights: np.ndarray
    """Of the entries, at the save and at the end."""
    save: float
    decay: float
    spring: float
    damping: float
    stiffness: float
    frequency: float
    ramp: float
    """Zero for the force `cos(frequency t)`, and one for a ramp from the `onset`."""
    onset: float
    level: float
    reach: np.ndarray
    """Which entries the force and the rest act on."""


def draw(seed, method, dtype):
    """A problem that the method could solve in the default `max_steps`, were it in motion."""
    random, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]

    def between(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    rtol = 10.0 ** -random.integers(2, 10 if dtype == np.float64 else 6)
    is_implicit = np.triu(method.a).any()
    fastest = min(40, 600 * rtol ** (1 / min(method.order, 5)))
    read = np.isin(np.arange(6), KINDS[kind])
    active = read | (np.arange(6) == 0) | ((kind == "stiff") & (np.arange(6) == 1))
    # Each part is at rest, near it or in motion. The first may set the steps for the others.
    motion = random.choice([0, 0, 1e-9, 1], 6) * active
    motion[4] = read[4]
    force, rest = random.choice([0, 0, 1e-9, 1], 2)
    weights = np.outer([random.integers(2), 1], read * random.uniform(0.5, 1.5, 6))
    return kind, Problem(
        inputs=np.r_[force, rest, 1, motion * random.uniform(0.5, 1.5, 6)],
        rtol=rtol,
        weights=weights,
        save=random.uniform(0, END) * weights[0].any(),
        decay=between(0.05, 0.5),
        spring=between(0.3, fastest) * active[1],
        damping=random.choice([0, 0.01, 0.3]),
        stiffness=between(3, (1e6 if dtype == np.float64 else 1e3) if is_implicit else 30)
        * read[3],
        frequency=between(0.3, fastest),
        ramp=float("kink" in kind),
        onset=random.uniform(0, 0.8 * END),
        level=random.uniform(0.05, 0.45),
        reach=1.0 * np.array([kind != "varying rate", active[1], read[5], read[4]]),
    )


def _linear_part(p, factor):
    w, k, zero = p.spring, p.stiffness, 0 * p.decay
    rows = [
        [-factor * p.decay, zero, zero, zero],
        [zero, zero, 1 + zero, zero],
        [zero, -factor * w**2, -2 * p.damping * w, zero],
        [k, k, zero, -k],
    ]
    return jnp.array(rows), jnp.array([p.reach[0], zero, p.reach[1] * w**2, zero])


def _forced(has_kinks, t, y, given):
    p, (force, _, _) = given
    push = jnp.maximum(t - p.onset, 0) if has_kinks else jnp.cos(p.frequency * t)
    return force * push * jnp.r_[_linear_part(p, 1)[1], 0, p.reach[2] * y[5]].astype(y.dtype)


def _free(has_kinks, t, y, given):
    p, (_, rest, factor) = given
    matrix, into = _linear_part(p, factor)
    falling = -p.reach[3] * factor * p.decay * jnp.maximum(y[4], p.level) if has_kinks else 0
    return jnp.r_[matrix @ y[:4] + rest * into.at[0].set(0), falling, 0].astype(y.dtype)


def _exact(inputs, p, t):
    """The state at `t`. The linear part takes its forces as four more entries."""
    (force, rest, factor), y0, turn = inputs[:3], inputs[3:], p.frequency
    matrix, into = _linear_part(p, factor)
    whole = jnp.zeros((8, 8)).at[:4, :4].set(matrix).at[2, 6].set(rest * into[2])
    whole = whole.at[:4, 4].set(force * (1 - p.ramp) * into).at[4, 5].set(-turn).at[5, 4].set(turn)
    ramping = whole.at[:4, 7].set(force * p.ramp * into).at[7, 6].set(1)
    flow, before = functools.partial(expm, max_squarings=32), jnp.minimum(t, p.onset)
    linear = flow((t - before) * ramping) @ flow(before * whole) @ jnp.r_[y0[:4], 1, 0, 1, 0]
    rate = factor * p.decay
    turns = jnp.minimum(jnp.log(jnp.maximum(y0[4], p.level) / p.level) / rate, t)
    fallen = y0[4] * jnp.exp(-rate * turns) - p.reach[3] * rate * p.level * (t - turns)
    return jnp.r_[
        linear[:4], fallen, y0[5] * jnp.exp(p.reach[2] * force * jnp.sin(turn * t) / turn)
    ]


@jax.jit
def _truth(p):
    """The loss's gradient, the size of each entry of it, the final state, and its sizes."""
    times = jnp.r_[p.save, END, END * np.sqrt(np.linspace(0, 1, SAMPLES)), np.geomspace(0.01, 1, 5)]
    both = jax.jacfwd(lambda x, t: (_exact(x, p, t),) * 2, has_aux=True)
    slopes, states = jax.vmap(both, (None, 0))(p.inputs, times)
    # A size is the amplitude in the last third of the time, unless that has died down.
    each = jnp.einsum("i,tij->tj", p.weights[1], abs(slopes))
    late = (times > 2 * END / 3).at[0].set(p.weights[0].any())
    sizes = each.max(0, where=late[:, None], initial=0) + 1e-4 * each.max(0)
    return jnp.einsum("ti,tij->j", p.weights, slopes[:2]), sizes, states[1], abs(states).max(0)


@functools.cache
def _program(name, mode, has_kinks):
    method = getattr(relaxad, name)
    forced, free = (functools.partial(part, has_kinks) for part in (_forced, _free))
    f = relaxad.IMEX(forced, free) if method.a_explicit else lambda *x: forced(*x) + free(*x)

    def loss(inputs, p):
        y0 = p.inputs[3:] if mode == "reverse, parameters alone" else inputs[3:]
        given = {"method": method, "rtol": p.rtol, "atol": p.rtol / 1000, "saveat": p.save[None]}
        sol = relaxad.solve(f, y0, t1=END, args=(p, tuple(inputs[:3])), **given)
        return p.weights[0] @ sol.ys[0] + p.weights[1] @ sol.y1, sol.y1

    transform = jax.jacfwd if mode == "forward" else jax.grad
    return jax.jit(lambda p: transform(loss, has_aux=True)(p.inputs, p))


def outcome(seed, name, mode, dtype):
    """The problem's kind, its worst error over what is promised, and whether it warned."""
    kind, p = draw(seed, getattr(relaxad, name), dtype)
    p = jax.tree.map(lambda x: np.asarray(x, dtype), p)
    with jax.enable_x64(True):
        wanted, sizes, y1, motion = map(np.asarray, _truth(jax.tree.map(np.float64, p)))
    with jax.enable_x64(dtype == np.float64), warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        found, reached = map(np.asarray, _program(name, mode, "kink" in kind)(p))
        jax.effects_barrier()
    # A motion below `atol` may be all wrong, which excuses only the derivative in its own rates.
    least = np.where(np.arange(9) == 2, 1e-300, 1e-3)[:, None]
    explained = STATE_SHARE * (abs(reached - y1) / (motion + least)).max(axis=1)
    allowed = (min(0.1, 1000 * p.rtol) + explained) * sizes + 1e3 * np.finfo(
        dtype
    ).eps * sizes.max()
    shares = (abs(found - wanted) / allowed)[: 3 if mode == "reverse, parameters alone" else None]
    return kind, np.nan_to_num(shares.max(), nan=np.inf), bool(warned)


def report(quick, _):
    rows, seeds = [], range(12 if quick else 300)
    for name in METHODS[: 1 if quick else None]:
        ways = itertools.product(MODES, [np.float64, np.float32][: 1 if quick else None])
        found = [outcome(seed, name, *way) for way in ways for seed in seeds]
        worst = [max(x[1] for x in found if x[0] == kind) for kind in KINDS]
        missed, warned = sum(x[1] > 1 for x in found), sum(x[2] for x in found)
        rows.append([name, len(found), *(f"{x:.2f}" for x in worst), missed, warned])
        _program.cache_clear()
        jax.clear_caches()
    return table(["method", "derivatives", *KINDS, "beyond the promise", "warnings"], rows)
