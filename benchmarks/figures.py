"""The benchmark's plots."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .compare import over_diffrax
from .contenders import DECLARED, PROJECTED

QUANTITIES = {
    "forward": "forward time",
    "jvp": "JVP time",
    "jacfwd": "jacfwd time",
    "gradient": "gradient time",
    "compile": "compile time of the gradient",
    "bytes": "buffers of the gradient",
}


def comparison(results, title, path):
    figure = Figure((13, 6.5), layout="constrained")
    figure.suptitle(title, fontsize=9)
    for i, (key, label) in enumerate(QUANTITIES.items()):
        ax = figure.add_subplot(
            2, 3, i + 1, title=label, yscale="log", ylabel="over diffrax's best"
        )
        for k, (name, scheme) in enumerate({DECLARED: "RRK", PROJECTED: "projection"}.items()):
            ratios = [over_diffrax(found, name, key) for found in results.values()]
            places = [j + (k - 0.5) / 3 for j in range(len(results))]
            ax.bar(places, [x - 1 for x in ratios], 1 / 3, bottom=1, label=scheme)
        ax.axhline(1, color="k", lw=0.8)
        ax.set_xticks(range(len(results)), list(results), fontsize=9, rotation=30)
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)


def work_precision(results, title, path):
    figure = Figure((10, 7.5), layout="constrained")
    figure.suptitle(title, fontsize=9)
    for i, (name, curves) in enumerate(results.items()):
        labels = {"xlabel": "gradient time, ms", "ylabel": "relative error of the gradient"}
        ax = figure.add_subplot(2, 2, i + 1, title=name, **labels)
        for (label, points), look in zip(curves.items(), ("o-", "s-", "^--", "v--"), strict=True):
            ax.loglog(
                [1e3 * seconds for seconds, _ in points], [e for _, e in points], look, label=label
            )
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.grid(alpha=0.25)
        ax.legend(fontsize=8)
    figure.savefig(path, dpi=90)
