"""Races on ordinary differential equations: fits, ensembles, networks and orbits."""

import itertools
from dataclasses import replace

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import relaxad
from relaxad import problems

from .. import systems, workloads
from .contest import DIFFRAX, OURS, Race
from .solvers import by_diffrax, by_relaxad, true_gradient
from .specialists import by_cvodes, by_heyoka
from .task import Task


def explicit(task, terms=None):
    """Both libraries get a method of order five and one of order eight."""
    kinds = [(0, True), (1, True)] + [(1, False)] * bool(task.dt)
    methods, solvers = ("Tsit5", "Verner8"), (diffrax.Tsit5(), diffrax.Dopri8())
    ways = {
        OURS: [by_relaxad(task, methods[i], adaptive) for i, adaptive in kinds],
        DIFFRAX: [by_diffrax(task, solvers[i], adaptive) for i, adaptive in kinds],
        "heyoka": by_heyoka(task, terms) if terms else [],
    }
    return Race(task, lambda: true_gradient(task, solvers[1], max(task.goal / 1e8, 1e-14)), ways)


def _stacked(terms):
    return lambda t, y, p: jnp.stack(terms(y, p, jnp))


def _predation(y, k, _):
    return [y[0] * (k[0] - k[1] * y[1]), y[1] * (k[3] * y[0] - k[2])]


def _populations(times, **given):
    task = Task(_stacked(_predation), np.ones(2), np.array([1.5, 1, 3, 1]), times)
    return explicit(replace(task, **given), _predation)


def fit():
    return _populations(np.linspace(0.5, 10, 20))


def many_times():
    return _populations(np.linspace(0, 10, 3000))


def many_times_with_law():
    law = problems.lotka_volterra().entropy
    return _populations(np.linspace(0, 10, 3000), options={"entropy": law})


def population():
    rates = [1.5, 1, 3, 1] * np.exp(0.2 * np.random.default_rng(0).normal(size=(256, 4)))
    return _populations(np.linspace(0.5, 10, 20), args=rates, member_axes=(None, 0))


def star_cluster():
    def terms(y, *_):
        return [y[2], y[3], -y[0] - 2 * y[0] * y[1], -y[1] - y[0] * y[0] + y[1] * y[1]]

    starts = np.random.default_rng(0).uniform(-0.2, 0.2, (256, 4))
    task = Task(_stacked(terms), starts, None, [20.0], in_start=True, member_axes=(0, None))
    return explicit(task, terms)


def doses():
    """A gut, a central compartment that eliminates by Michaelis and Menten, and an outer one.

    Each of 100 subjects has its own 7 doses and 12 samples. diffrax scans from dose to dose.
    """
    random, end = np.random.default_rng(0), 168.0
    rates = [1, 8, 60, 0.2, 0.1] * np.exp(0.2 * random.normal(size=(100, 5)))
    times = jnp.asarray(24 * np.arange(7) + random.uniform(0, 2, (100, 7)) * (np.arange(7) > 0))
    amounts = jnp.asarray(random.uniform(50, 150, (100, 7)))
    samples = jnp.asarray(np.sort(random.uniform(0, end, (100, 12))))

    def f(t, y, args):
        (gut, central, outer), (uptake, most, half, out, back) = y, args[:5]
        flow, removed = out * central - back * outer, most * central / (half + central)
        return jnp.stack([-uptake * gut, uptake * gut - removed - flow, flow])

    def record(args):
        return [x[args[5].astype(int)] for x in (times, amounts, samples)]

    def with_events(args):
        times, amounts, samples = record(args)
        event = relaxad.Event.at(times, lambda t, y, _, index: y.at[0].add(amounts[index]))
        return {"event": event, "saveat": samples}

    def scanned(task, solve, y0, args):
        times, amounts, samples = record(args)

        def interval(y, given):
            start, stop, amount = given
            saveat = diffrax.SaveAt(ts=jnp.clip(samples, start, stop), t1=True)
            ys, steps = solve(start, stop, y.at[0].add(amount), args, saveat)
            is_due = (start <= samples) & (samples < stop)
            return ys[-1], (jnp.where(is_due[:, None], ys[:-1], 0), steps)

        _, (ys, steps) = jax.lax.scan(interval, y0, (times, jnp.append(times[1:], end), amounts))
        return ys.sum(axis=0), steps.max()

    subjects = np.column_stack([rates, np.arange(100)])  # The last column finds the record.
    task = Task(f, np.zeros(3), subjects, [end], member_axes=(None, 0), absolute=0.01)
    each, solver = replace(task, max_steps=64), diffrax.Tsit5()
    ways = {
        OURS: [by_relaxad(task, "Tsit5", more=with_events)],
        DIFFRAX: [by_diffrax(each, solver, drive=scanned)],
    }
    return Race(task, lambda: true_gradient(each, solver, 1e-11, scanned), ways)


def neural_ode():
    """The model, the batch and the times of diffrax's first neural ODE example, in float32."""
    keys = jax.random.split(jax.random.key(0))
    mlp = eqx.nn.MLP(2, 2, 64, 2, jax.nn.softplus, jnp.tanh, dtype=jnp.float32, key=keys[0])
    weights, rest = eqx.partition(mlp, eqx.is_array)
    starts = jax.random.uniform(keys[1], (32, 2), jnp.float32, -1, 1)
    times = np.linspace(0, 10, 100, dtype=np.float32)
    given = {"member_axes": (0, None), "goal": 1e-4, "max_steps": 256, "absolute": 1e-3}
    return explicit(Task(lambda t, y, w: eqx.combine(w, rest)(y), starts, weights, times, **given))


def _learned_energy(times, batch):
    work = workloads.network()
    options = {"entropy": work.declared, "relaxation": "projection"}
    y0, axes = (work.y0, (0, None)) if batch else (work.y0[0], None)
    return explicit(Task(work.f, y0, work.args, times, member_axes=axes, options=options))


def hamiltonian_network():
    return _learned_energy(np.linspace(2, 10, 5), batch=True)


def rollout():
    return _learned_energy(np.linspace(0, 30, 1500), batch=False)


def quantum_gate():
    work = workloads.matrix()
    return explicit(Task(work.f, work.y0, work.args, [10.0], options={"entropy": work.declared}))


def _orbit(system, terms):
    """With projection. The gradient is in the start, and each entry counts in its own unit."""
    f, y0, args, t1 = (system[key] for key in ("f", "y0", "args", "t1"))
    units = abs(y0) + t1 / 1000 * abs(f(0.0, y0, args))
    options = {"entropy": system["entropy"], "relaxation": "projection"}
    given = {"in_start": True, "dt": 16 * system["dt"], "max_steps": 2**15, "units": units}
    return explicit(Task(f, y0, args, [t1], options=options, **given), terms)


def _gravitation(masses, place):
    """The terms of N bodies with each pair taken once. `place` gives the entries of a body's q."""

    def terms(y, _, library):
        half = len(y) // 2
        pulls = [[] for _ in range(half)]
        for i, j in itertools.combinations(range(len(masses)), 2):
            apart = [y[b] - y[a] for a, b in zip(place(i), place(j), strict=True)]
            closeness = library.sum([x**2 for x in apart]) ** -1.5
            for a, b, x in zip(place(i), place(j), apart, strict=True):
                pulls[a].append(float(masses[j]) * (x * closeness))
                pulls[b].append(-float(masses[i]) * (x * closeness))
        return [*y[half:], *map(library.sum, pulls)]

    return terms


def pendulum():
    def terms(y, _, library):
        return [-library.sin(y[1]), y[0]]

    return _orbit(systems.orbits()["pendulum, rotating"], terms)


def kepler():
    def terms(y, *_):
        closeness = (y[0] ** 2 + y[1] ** 2) ** -1.5
        return [y[2], y[3], -y[0] * closeness, -y[1] * closeness]

    return _orbit(systems.orbits()["Kepler, e = 0.9"], terms)


def chain():
    def terms(y, *_):
        centres, lengths = y[:3], y[3:6]
        left = [c - x for c, x in zip(centres, lengths, strict=True)] + [0.0]
        right = [0.0] + [c + x for c, x in zip(centres, lengths, strict=True)]
        # heyoka's series of a power divides by its base, which starts at zero.
        soft = [(a - b) ** 2 * (a - b) for a, b in zip(left, right, strict=True)]
        stiff = [soft[i] + soft[i + 1] - 2500 * lengths[i] for i in range(3)]
        return [*y[6:], *(soft[i + 1] - soft[i] for i in range(3)), *stiff]

    return _orbit(systems.chain(), terms)


def solar_system():
    planets = problems.outer_solar_system()
    masses = 2.95912208286e-4 * np.array(planets.args)
    return _orbit(planets, _gravitation(masses, lambda i: range(3 * i, 3 * i + 3)))


def plant_growth():
    """Schäfer's model of plant growth in light, from the IVP test set."""

    def terms(y, k, _):
        bound = 280 * k[3] * y[5] * y[7]
        return [
            7e-4 - k[0] * y[0] + 0.43 * y[1] + 8.32 * y[2],
            k[0] * y[0] - k[1] * y[1],
            0.43 * y[3] + 0.035 * y[4] - k[2] * y[2],
            8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
            0.43 * (y[5] + y[6]) - 1.745 * y[4],
            0.69 * (y[3] + y[6]) + 1.71 * y[4] - 0.43 * y[5] - bound,
            bound - 1.81 * y[6],
            1.81 * y[6] - bound,
        ]

    y0, rates = np.array([1, 0, 0, 0, 0, 0, 0, 0.0057]), np.array([1.71, 8.75, 10.03, 1])
    times = np.geomspace(0.1, 321, 12)
    return Task(_stacked(terms), y0, rates, times, goal=1e-5, max_steps=4096, absolute=1e-3), terms


def hires():
    task, terms = plant_growth()
    ways = {
        OURS: [by_relaxad(task, method) for method in ("ESDIRK4", "Radau5")],
        DIFFRAX: [by_diffrax(task, x) for x in (diffrax.Kvaerno5(), diffrax.Kvaerno4())],
        "CVODES": [by_cvodes(task, terms)],
    }
    return Race(task, lambda: true_gradient(task, diffrax.Kvaerno5(), 1e-11), ways)
