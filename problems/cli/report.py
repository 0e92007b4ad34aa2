"""The summary, table and figure of a run."""

import csv
import math
from pathlib import Path
from typing import Any

import torch_sdlra as sd

from .. import LandauDamping, Problem
from ..base import View

History = list[dict[str, float]]
_FIELDS = ("electric_energy", "magnetic_energy")
_ERRORS = ("estimated_error", "rank_error", "step_error", "error")
_CONSERVED = ("mass", "total_energy", "l2_norm")


def _measure_drifts(history: History) -> dict[str, list[float]]:
    """The relative change of each conserved observable. One that starts at zero is fed by a source, and has none."""
    first = history[0]
    return {key: [abs(row[key] / first[key] - 1) for row in history] for key in _CONSERVED if first.get(key)}


def _describe_errors(stats: dict[str, Any], last: dict[str, float]) -> dict[str, str]:
    names = {"discarded": "discarded", "singular_value_ratio": "σ_min/σ_max at most", "residual": "residual"}
    lines = {
        "signs of error": ", ".join(f"{text} {stats[key]:.1e}" for key, text in names.items() if stats[key] is not None)
    }
    if "estimated_error" in last:
        parts = f"rank {last['rank_error']:.1e}, step {last['step_error']:.1e}"
        lines["estimated error"] = f"{last['estimated_error']:.1e} ({parts})"
    return lines | ({"error": f"{last['error']:.1e} against the full solution"} if "error" in last else {})


def _describe_integrator(integrator: sd.Integrator) -> str:
    """Its name, with the settings that are not its defaults."""
    kind = type(integrator)
    defaults = kind().settings()
    changed = (f"{key}={value}" for key, value in integrator.settings().items() if value != defaults.get(key))
    return f"{kind.__name__}({', '.join(changed)})"


def summary(
    name: str,
    problem: Problem,
    integrator: sd.Integrator,
    solution: sd.Solution,
    history: History,
    folder: Path,
) -> str:
    stats, last = solution.stats, history[-1]
    steps, shape = max(1, stats["steps"]), problem.shape
    sizes = f"{shape[0]}^{len(shape)}" if len(shape) > 2 and len(set(shape)) == 1 else " × ".join(map(str, shape))
    phases = ", ".join(
        f"{phase} {1e3 * seconds / steps:.3g}" for phase, seconds in stats["phase_seconds"].items() if seconds
    )
    lines = {
        "problem": f"{name}, {sizes} = {math.prod(map(float, shape)):.3g} unknowns",
        "integrator": _describe_integrator(integrator),
        "run": f"{stats['steps']} steps to t = {solution.t[-1]:.6g} in {stats['seconds']:.3g} s",
        "ms per step": phases,
        "compiled rCholQR": f"{sd.compiled_calls()} kernel calls" if sd.compiled_calls() else "",
        "fused kernels": f"{sd.kernel_calls()} passes" if sd.kernel_calls() else "",
        "rank": f"{last['rank']} (at most {stats['max_rank']})",
    }
    if "iterations" in stats:
        changes, path = ", ".join(f"{x:.1e}" for x in stats["changes"]), stats["critical_path_seconds"]
        lines["parareal"] = f"{stats['iterations']} iterations with the changes {changes}; critical path {path:.3g} s"
    lines |= _describe_errors(stats, last)
    drifts = _measure_drifts(history)
    for key in (key for key in list(last)[2:] if key not in _ERRORS):
        drift = f" (largest drift {max(drifts[key]):.1e})" if key in drifts else ""
        lines[key] = f"{last[key]:.9g}{drift}"
    if isinstance(problem, LandauDamping):
        rate = problem.damping_rate([row["t"] for row in history], [row["electric_energy"] for row in history])
        lines["damping rate"] = (
            "needs two peaks; run to t = 5" if rate is None else f"{rate:.4f} (linear theory {problem.linear_rate})"
        )
    lines |= {"figure": str(folder / "figure.png"), "curves": f"tensorboard --logdir {folder}"}
    return "\n".join(f"{key:<17}{value}" for key, value in lines.items() if value)


def write(folder: Path, problem: Problem, history: History, view: View, t: float) -> None:
    from matplotlib.colors import CenteredNorm
    from matplotlib.figure import Figure

    with open(folder / "observables.csv", "w", newline="") as file:
        table = csv.DictWriter(file, list(history[-1]))  # A run that an older release began has fewer at first.
        table.writeheader()
        table.writerows(history)
    columns = {key: [row[key] for row in history] for key in history[0]}
    times, ranks = columns.pop("t"), columns.pop("rank")
    conserved = _measure_drifts(history)
    columns = {key: values for key, values in columns.items() if key not in (*conserved, *_ERRORS)}
    shown = {key: columns[key] for key in _FIELDS if key in columns} or columns
    shown |= {"rank": ranks} if len(set(ranks)) > 1 else {}
    count = 1 + len(shown) + bool(conserved)
    figure = Figure((4.2 * count, 3.4), layout="constrained")
    first, *others = figure.subplots(1, count, squeeze=False)[0]
    pixels = (view.values.abs() if view.values.is_complex() else view.values).cpu().mT.numpy()
    colours: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm()} if view.signed else {}
    image = first.imshow(pixels, origin="lower", aspect="auto", extent=view.extent, interpolation="bicubic", **colours)
    first.set(title=f"{view.title} at t = {t:.4g}", xlabel=problem.axes[0], ylabel=problem.axes[1])
    figure.colorbar(image)
    for axes, (key, values) in zip(others, shown.items(), strict=False):
        axes.plot(times, values)
        axes.set(title=key.replace("_", " "), xlabel="t", yscale="log" if key in _FIELDS else "linear")
    if isinstance(problem, LandauDamping):
        _draw_linear_theory(others[0], times, shown["electric_energy"], problem.linear_rate)
    for key, values in conserved.items():
        others[-1].semilogy(times[1:], [max(x, 1e-17) for x in values[1:]], label=key.replace("_", " "))
        others[-1].set(title="relative drift", xlabel="t")
        others[-1].legend(frameon=False)
    figure.savefig(folder / "figure.png", dpi=130)


def _draw_linear_theory(axes: Any, times: list[float], energy: list[float], rate: float) -> None:
    """The decay of the peaks, through the first of them. Before it, faster modes still count."""
    k = next((k for k in range(1, len(times) - 1) if energy[k - 1] < energy[k] >= energy[k + 1]), 0)
    line = [energy[k] * math.exp(-2 * rate * (t - times[k])) for t in times]
    axes.plot(times, line, "k--", linewidth=1, label=f"linear theory, exp(−2 · {rate} t)")
    axes.legend(frameon=False, loc="lower left")
