"""The five figures of the paper, and the sweep over the sketch size."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .experiments import BEST, CLASSICAL, FULL, Experiment

_STYLES: dict[str, dict[str, Any]] = {
    FULL: {"color": "black", "linewidth": 1.0},
    BEST: {"color": "black", "linestyle": ":"},
    CLASSICAL: {"color": "0.65", "linewidth": 3.5, "zorder": 1},
    "orthogonal KSL": {"color": "#56b4e9", "linestyle": "--"},
    "orthogonal BUG": {"color": "#0060a8"},
    "oblique KSL": {"color": "#e69f00", "linestyle": "--"},
    "oblique BUG": {"color": "#c8281e"},
}
_ORTHOGONAL, _OBLIQUE = ["orthogonal KSL", "orthogonal BUG"], ["oblique KSL", "oblique BUG"]
# A draw that is about to fail can reach any value, which would flatten the curves.
_ELECTRIC = {"ylabel": "electric energy", "ylim": (1e-8, 1e4)}


def _draw(axes: Any, experiment: Experiment, quantity: str, methods: list[str], **labels: Any) -> None:
    """Medians with interquartile bands. A cross marks each draw where it failed."""
    for method in methods:
        low, median, high = experiment.quartiles(method, quantity)
        style = {"linewidth": 1.4} | _STYLES[method]
        axes.plot(experiment.times, median, label=method, **style)
        axes.fill_between(experiment.times, low, high, color=style["color"], alpha=0.2, linewidth=0)
        for values in experiment.curves[method][quantity].T:
            if np.isnan(values[-1]):
                last = np.isfinite(values).sum() - 1
                axes.plot(experiment.times[last], values[last], "x", color=style["color"], markersize=5)
    axes.set(**{"xlabel": "time $t$", "yscale": "log", "xlim": (0, experiment.times[-1])} | labels)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)


def _finished(figure: Figure, title: str) -> Figure:
    handles = {str(line.get_label()): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]}
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=len(handles), frameon=False, fontsize=9)
    figure.suptitle(title)
    return figure


def _panels(count: int, sharey: bool = False) -> tuple[Figure, Any]:
    figure = Figure((10.5 if count == 2 else 12, 4), layout="constrained")
    return figure, figure.subplots(1, count, sharey=sharey)


def _by_projection(experiment: Experiment, quantity: str, beside: list[str], title: str, **labels: Any) -> Figure:
    figure, (left, right) = _panels(2, sharey=True)
    _draw(left, experiment, quantity, beside + _ORTHOGONAL, title="Orthogonal projection", **labels)
    _draw(right, experiment, quantity, beside + _OBLIQUE, title="Oblique projection")
    return _finished(figure, title)


def motivation(plasma: Experiment) -> Figure:
    return _by_projection(plasma, "electric_energy", [FULL, CLASSICAL], "Two-stream instability at rank 8", **_ELECTRIC)


def errors(experiment: Experiment, title: str) -> Figure:
    return _by_projection(experiment, "error", [BEST, CLASSICAL], f"{title} at rank 8", ylabel="relative error")


def vlasov_poisson(plasma: Experiment) -> Figure:
    figure, (left, right) = _panels(2)
    sketched = _ORTHOGONAL + _OBLIQUE
    _draw(left, plasma, "error", [BEST, CLASSICAL, *sketched], ylabel="relative error", ylim=(1e-10, 1e3))
    _draw(right, plasma, "electric_energy", [FULL, CLASSICAL, *sketched], **_ELECTRIC)
    return _finished(figure, "Vlasov–Poisson (two-stream) at rank 8")


def conservation(plasma: Experiment) -> Figure:
    figure, (energy, drift, mass) = _panels(3)
    methods = [FULL, CLASSICAL, "orthogonal BUG", "oblique BUG"]
    _draw(energy, plasma, "total_energy", methods, ylabel="total energy", yscale="linear", ylim=(-50, 300))
    _draw(
        drift,
        plasma,
        "total_energy_drift",
        methods,
        ylabel="relative drift of total energy",
        ylim=(1e-10, 1e3),
    )
    _draw(mass, plasma, "mass", methods, ylabel="mass", yscale="linear", ylim=(-30, 90))
    return _finished(figure, "Conservation in the two-stream instability at rank 8")


def sketch_sizes(rows: list[dict[str, Any]]) -> Figure:
    """A dot for each draw, a cross if it failed, and a line through the medians."""
    rows = [row | {"total_energy_drift": min(row["total_energy_drift"], 100.0)} for row in rows]
    grids = sorted({row["n"] for row in rows})
    figure, panels = _panels(len(grids), sharey=True)
    oblique = _STYLES["oblique BUG"]
    for axes, n in zip(panels, grids, strict=True):
        classical, *draws = (row for row in rows if row["n"] == n)
        sizes = sorted({row["sketch_size"] for row in draws})
        axes.axhline(classical["total_energy_drift"], label=CLASSICAL, **_STYLES[CLASSICAL])
        for row in draws:
            axes.plot(row["sketch_size"], row["total_energy_drift"], "x" if row["failed_at"] else ".", **oblique)
        medians = [np.median([x["total_energy_drift"] for x in draws if x["sketch_size"] == size]) for size in sizes]
        axes.plot(sizes, medians, label="oblique BUG", **oblique)
        axes.set(title=f"n = {n}", xlabel="sketch size", xscale="log", yscale="log")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
    panels[0].set(ylabel="largest drift of total energy (cut at 100)")
    return _finished(figure, "Larger sketches on the two-stream instability at rank 8")
