"""A population fit with doses: `Event.at` beside a scan of diffrax solves from dose to dose.

Each subject has its own doses and samples. The model has a gut, a central compartment that
eliminates by Michaelis and Menten's law, and a peripheral one.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import relaxad

from .measure import compiled, difference, interleave, table

DOSES, SAMPLES, END = 7, 12, 168.0
RTOL, MAX_STEPS = 1e-6, 64


def f(t, y, rates):
    (gut, central, outer), (uptake, most, half, out, back) = y, rates
    exchange = out * central - back * outer
    return jnp.stack(
        [-uptake * gut, uptake * gut - most * central / (half + central) - exchange, exchange]
    )


def records(subjects):
    random = np.random.default_rng(0)
    rates = [1, 8, 60, 0.2, 0.1] * np.exp(0.2 * random.normal(size=(subjects, 5)))
    times = 24 * np.arange(DOSES) + random.uniform(0, 2, (subjects, DOSES)) * (np.arange(DOSES) > 0)
    amounts = random.uniform(50, 150, (subjects, DOSES))
    return rates, times, amounts, np.sort(random.uniform(0, END, (subjects, SAMPLES)))


def by_relaxad(rates, times, amounts, samples, tolerance):
    doses = relaxad.Event.at(times, lambda t, y, _, index: y.at[0].add(amounts[index]))
    given = {"method": "Tsit5", "rtol": tolerance, "atol": tolerance / 100, "event": doses}
    return relaxad.solve(f, jnp.zeros(3), t1=END, args=rates, saveat=samples, **given).ys[:, 1]


def by_diffrax(checkpoints, max_steps=MAX_STEPS):
    def levels(rates, times, amounts, samples, tolerance):
        def interval(y, given):
            start, end, amount = given
            sol = diffrax.diffeqsolve(
                diffrax.ODETerm(f), diffrax.Tsit5(), start, end, None, y.at[0].add(amount), rates,
                stepsize_controller=diffrax.PIDController(tolerance, tolerance / 100),
                saveat=diffrax.SaveAt(ts=jnp.clip(samples, start, end), t1=True),
                adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints), max_steps=max_steps,
            )  # fmt: skip
            return sol.ys[-1], jnp.where((start <= samples) & (samples < end), sol.ys[:-1, 1], 0)

        intervals = times, jnp.append(times[1:], END), amounts
        return jax.lax.scan(interval, jnp.zeros(3), intervals)[1].sum(axis=0)

    return levels


def report(quick, rounds):
    inputs = list(map(jnp.asarray, records(4 if quick else 100)))

    def gradient(levels, tolerance=RTOL):
        each = jax.vmap(lambda *own: levels(*own, tolerance))
        return compiled(jax.grad(lambda *x: jnp.sum(each(*x) ** 2)), *inputs)

    peers = {"diffrax, every step kept": gradient(by_diffrax(MAX_STEPS))}
    if not quick:
        peers["diffrax, by default"] = gradient(by_diffrax(None))
    programs = {"`Event.at`": gradient(by_relaxad)} | peers
    fine = peers["diffrax, every step kept"] if quick else gradient(by_diffrax(None, 2048), 1e-11)
    interleave(list(programs.values()), rounds, twice=True)
    best = min(peers.values(), key=lambda x: x.seconds)
    rows = [
        [
            name,
            f"{1e3 * x.seconds:.3g}",
            f"{x.seconds / best.seconds:.2f}",
            f"{x.compile_seconds / best.compile_seconds:.2f}",
            f"{difference(x.run(), fine.run()):.0e}",
        ]
        for name, x in programs.items()
    ]
    return table(["gradient with doses", "ms", "over diffrax's best", "compile", "error"], rows)
