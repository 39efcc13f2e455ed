"""The README's figure: why keep a law, and how fast a gradient is."""

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import relaxad

from .races.contest import DIFFRAX, ratio, specialist

MARKERS = {"heyoka": "o", "CVODES": "s", "by hand": "^"}


def _orbits(axes):
    orbit = relaxad.problems.kepler(0.6) | {"t1": 120 * np.pi, "dt": 0.08}
    for ax, (relaxation, title, colour) in zip(
        axes,
        [
            ("none", "plain RK4", "C1"),
            ("projection", "relaxad's RK4, which keeps the energy", "C0"),
        ],
        strict=True,
    ):
        sol = relaxad.solve(**orbit, relaxation=relaxation, saveat="steps")
        ys = sol.ys[: sol.num_steps + 1]
        energies = jax.vmap(orbit["entropy"], (0, None))(ys, orbit["args"])
        drift = np.ptp(energies) / abs(energies[0])
        error = f"{drift:.0%}" if drift > 0.01 else f"{drift:.0e} of itself"
        ax.plot(ys[:, 0], ys[:, 1], colour, lw=0.3)
        ax.plot(0, 0, "k*")
        ax.set_title(f"{title}:\nthe energy drifts by {error}", fontsize=10)
        ax.set_aspect("equal")
        ax.set_axis_off()


def _ratios(ax, results):
    ratios = [ratio(found, DIFFRAX) or np.nan for found in results.values()]
    ax.barh(range(len(results)), np.subtract(ratios, 1), 0.6, 1, label="diffrax at its best")
    for peer, marker in MARKERS.items():
        own = [ratio(x, peer) if specialist(x) == peer else np.nan for x in results.values()]
        ax.plot(own, range(len(results)), marker, color="k", mfc="w", label=peer)
    ax.axvline(1, color="k", lw=0.8)
    ax.set_yticks(range(len(results)), list(results), fontsize=9)
    ax.set(xscale="log", ylim=(len(results) - 0.4, -0.6))
    ax.set_xlabel("left of 1, relaxad is faster;  * it also keeps a law")
    ax.set_xticks([0.01, 0.03, 0.1, 0.3, 1, 3, 10], ["0.01", "0.03", "0.1", "0.3", "1", "3", "10"])
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_title(
        "relaxad's time for a gradient over each peer's, at equal error, on a CPU", fontsize=11
    )
    ax.grid(axis="x", alpha=0.25)
    ax.legend(fontsize=9, loc="upper left")


def headline(results, path):
    figure = Figure((10, 5), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(1, 2.3))
    left.suptitle("A planet over 60 orbits", fontsize=11)
    _orbits(left.subplots(2, sharex=True, sharey=True))
    _ratios(right.subplots(), results)
    figure.savefig(path, dpi=100)
