"""Pictures of states and solutions."""

import io
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def _figure(panels: int) -> tuple[Any, Sequence[Any]]:
    from matplotlib.figure import Figure  # Importing it takes half a second, which most runs never need.

    columns = min(panels, 3)
    rows = -(-panels // columns)
    figure: Any = Figure((4 * columns, 3.2 * rows), layout="constrained")

    def as_png() -> bytes:
        figure.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()

    def show(warn: bool = True) -> None:
        pyplot = _give_to_pyplot(figure)
        pyplot.show()
        pyplot.close(figure)

    # A script that uses pyplot expects its `show` to know the figure. A notebook would then show it twice.
    is_script = "ipykernel" not in sys.modules and threading.current_thread() is threading.main_thread()
    if is_script and "matplotlib.pyplot" in sys.modules:
        _give_to_pyplot(figure)
    figure.show = show
    figure._repr_png_ = as_png  # A notebook shows it even if pyplot has not been imported.
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]


def _give_to_pyplot(figure: Any) -> Any:
    """Only a figure that pyplot holds has a window."""
    from matplotlib import pyplot

    if figure.canvas.manager is None or not pyplot.fignum_exists(figure.canvas.manager.num):
        pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]
    return pyplot


@torch.no_grad()
def plot_state(y: Any) -> Any:
    if y.batch:
        raise ValueError(f"y is an ensemble of shape {y.batch}; plot one member, as in y[0].plot()")
    figure, (image, spectrum) = _figure(2)
    entries, values = y.sample().cpu(), y.singular_values()
    shown = (entries.abs() if entries.is_complex() else entries).mT.numpy(force=True)
    figure.colorbar(image.imshow(shown, origin="lower", aspect="auto", extent=(0, y.shape[0], 0, y.shape[1])))
    image.set(title="absolute values" if entries.is_complex() else "entries", xlabel="index 0", ylabel="index 1")
    for bond in [values] if isinstance(values, Tensor) else values:
        spectrum.semilogy(range(1, len(bond) + 1), bond.numpy(force=True), "o-", markersize=3)
    spectrum.set(title="singular values", xlabel="number")
    return figure


@torch.no_grad()
def plot_history(
    t: Tensor, states: Sequence[Any], observables: Callable[[Any], Mapping[str, Any]] | None, stats: Mapping[str, Any]
) -> Any:
    rows = [{"norm": y.norm(), "rank": y.rank} if observables is None else observables(y) for y in states]
    if not isinstance(rows[0], Mapping) or not rows[0]:
        raise TypeError("observables must return a dict of numbers, as in lambda y: {'norm': y.norm()}")
    curves = _list_error_curves(t, stats) if observables is None else {}
    figure, panels = _figure(len(rows[0]) + bool(curves))
    for label, (times, errors) in curves.items():
        panels[-1].plot(times, errors, ".-", label=label)
    if curves:
        panels[-1].set(title="signs of the error", xlabel="t", yscale="log")
        panels[-1].legend(frameon=False)
        panels[-1].sharex(panels[0])  # A short run has only one sample.
    for panel, name in zip(panels, rows[0], strict=False):
        values = torch.stack([torch.as_tensor(row[name]).cpu().flatten() for row in rows])
        values = values.abs() if values.is_complex() else values
        panel.plot(t.numpy(force=True), values.numpy(force=True))
        spans_decades = 0 < 1000 * values.min() < values.max()
        panel.set(title=name.replace("_", " "), xlabel="t", yscale="log" if spans_decades else "linear")
    return figure


def _list_error_curves(t: Tensor, stats: Mapping[str, Any]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The positive values of each, with their times. An ensemble shows its largest."""
    _, times, ratios, residuals = np.reshape(stats.get("rank_signals", ()), (-1, 4)).T
    curves = {"σ_min / σ_max": (times, ratios), "residual": (times, residuals)}
    curves["discarded"] = t[-1:].numpy(), np.array([stats.get("discarded", 0.0)])
    if errors := stats.get("estimated_error"):
        largest = np.reshape(errors, (len(errors), -1)).max(1)
        # With store=False only the last output is left, and after a failure the last time is no output.
        is_whole = len(largest) <= len(t)
        curves["estimated error"] = (t[: len(largest)].numpy(), largest) if is_whole else (t[-1:].numpy(), largest[-1:])
    return {label: (x[y > 0], y[y > 0]) for label, (x, y) in curves.items() if (y > 0).any()}
